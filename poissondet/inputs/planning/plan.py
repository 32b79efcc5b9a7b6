"""From what the user names to the fields of a run."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from poissondet.common import files, locations
from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import FITS_MARK, FitsFiles, Hdu
from poissondet.inputs.formats.hdu_roles import is_event_list
from poissondet.inputs.formats.specs import FieldSpec, ImageSpec, Plan, with_distinct_names
from poissondet.inputs.formats.stream import Stream
from poissondet.inputs.loading import energy_bands
from poissondet.inputs.planning.discovery import discover, single_file
from poissondet.inputs.planning.manifest import RESPONSE_COLUMNS, read_manifest
from poissondet.inputs.psf.psf_choice import chosen_instrument, located_psf
from poissondet.inputs.tables.text import key_of
from poissondet.settings.input_settings import ImageSettings

_REASONS_SHOWN = 5
_FILE_OPTIONS = ("exposure", "background", "mask", "psf", *RESPONSE_COLUMNS)


def make_plan(inputs: Sequence[str], settings: ImageSettings) -> Plan:
    """The fields to run. Files that a manifest lists, or whose names tell all, are not opened."""
    plan = draft_plan(inputs, settings)
    check_runnable(plan, inputs)
    return plan


def check_runnable(plan: Plan, inputs: Sequence[str]) -> None:
    if not plan.fields:
        reasons = " ".join(f"{each}." for each in plan.ignored[:_REASONS_SHOWN])
        more = " `poissondet scan` lists the rest." if plan.ignored[_REASONS_SHOWN:] else ""
        raise InputError(
            f"Found no counts image or event list in {', '.join(map(str, inputs))}. "
            f"{reasons}{more}".strip()
        )
    if all(field.problem for field in plan.fields):
        raise InputError(plan.fields[0].problem)


def draft_plan(inputs: Sequence[str], settings: ImageSettings) -> Plan:
    """As `make_plan`, but also when nothing can be run."""
    given = [_located(str(each)) for each in inputs]
    paths = list(dict.fromkeys(map(_own_manifest_or, given)))
    listed = [
        f"The folder is read as its manifest lists it: {path}."
        for path in paths
        if path not in given
    ]
    kinds = {path: _kind(path) for path in paths}
    loose = [path for path in paths if kinds[path] != "manifest"]
    plans = [read_manifest(path) for path in paths if kinds[path] == "manifest"]
    if len(loose) == 1 and kinds[loose[0]] == "fits":
        plans.append(single_file(loose[0], settings))
    elif loose:
        folders = (path for path in loose if kinds[path] == "folder")
        images = [path for path in loose if kinds[path] == "fits"]
        within = [file for folder in folders for file in files.inputs_under(folder)]
        plans.append(discover(images, within, settings))
    fields, renamings = with_distinct_names([field for plan in plans for field in plan.fields])
    options = _options(settings, fields)
    fields = [_with_options(field, options, settings) for field in fields]
    _check_listed_once(plans)
    used = {options.get(key) for key in _FILE_OPTIONS}
    return Plan(
        fields=tuple(fields),
        notes=(*listed, *(note for plan in plans for note in plan.notes), *renamings),
        ignored=tuple(each for plan in plans for each in plan.ignored if each.path not in used),
    )


def _located(path: str) -> str:
    if not path.strip():
        raise InputError("An input is empty. Give an image, event list, manifest or folder.")
    return locations.absolute(path)


def _own_manifest_or(location: str) -> str:
    manifest = f"{location.rstrip('/')}/manifest.csv"
    return manifest if files.is_folder(location) and files.exists(manifest) else location


def _kind(location: str) -> str:
    if files.is_folder(location):
        return "folder"
    path = locations.split_extension(location)[0]
    with Stream(path) as stream, suppress(InputError):
        start = b""  # Where the file is damaged, its name decides.
        start = stream.read(0, len(FITS_MARK))
    if start != FITS_MARK:
        named_fits = any(end in path.lower()[-9:] for end in (".fit", ".ftz", ".img", ".evt"))
        return "fits" if named_fits else "manifest"
    first = _first_with_data(location)
    return "manifest" if first and _lists_fields(first) else "fits"


def _lists_fields(hdu: Hdu) -> bool:
    names = [] if hdu.is_image or is_event_list(hdu) else hdu.column_names
    return "counts" in map(key_of, names) and "CHANNEL" not in names


def _first_with_data(location: str) -> Hdu | None:
    """An image, an event list or a manifest."""
    with suppress(InputError), FitsFiles(0) as opened:  # Its field reports a fault.
        named = opened.named(location)
        for hdu in [named] if named else opened.file(location).hdus():
            if hdu.is_image or is_event_list(hdu) or _lists_fields(hdu):
                return hdu
    return None


def _check_listed_once(plans: list[Plan]) -> None:
    seen: set[str] = set()
    for plan in plans:
        counts = {image.counts for field in plan.fields for image in field.images}
        if twice := counts & seen:
            raise InputError(f"{min(twice)} is in two of the inputs. Give only one of them.")
        seen |= counts


def _options(settings: ImageSettings, fields: list[FieldSpec]) -> dict[str, Any]:
    options: dict[str, Any] = {"bin_arcsec": settings.bin_arcsec}
    chosen_instrument(settings)
    options["psf"] = settings.psf and located_psf(settings.psf)
    n_images = sum(len(field.images) for field in fields)
    for key in ("exposure", "background", "mask"):
        if path := getattr(settings, key):
            if n_images > 1 and key != "mask":
                raise InputError(
                    f"{key} belongs to a single image, and the inputs hold {n_images}. "
                    "List each image's map in a manifest; `poissondet scan` writes one."
                )
            options[key] = locations.absolute(path)
    options |= {
        k: locations.absolute(path) for k in RESPONSE_COLUMNS if (path := getattr(settings, k))
    }
    for key in _FILE_OPTIONS:
        if "/" in (path := options.get(key) or ""):
            Stream(locations.split_extension(path)[0]).close()
    return {key: value for key, value in options.items() if value is not None}


def _with_options(field: FieldSpec, options: dict[str, Any], settings: ImageSettings) -> FieldSpec:
    """Maps and the PSF replace what the inputs give. The other options only fill gaps."""
    responses = {key: options[key] for key in RESPONSE_COLUMNS if key in options}
    images = []
    for index, image in enumerate(field.images):
        update = {key: value for key, value in options.items() if key not in responses}
        if settings.instrument and not image.instrument:
            update["instrument"] = settings.instrument
        if not (image.arf or image.rmf):
            update |= responses
        if settings.ecf and not image.ecfs and not (image.arf or image.rmf):
            update["ecfs"] = _ecfs(image, index, field, settings)
        if settings.bands_kev and not image.bands_kev and not field.problem:
            update["bands_kev"] = settings.bands_kev
        images.append(image.model_copy(update=update) if update else image)
    return field.model_copy(update={"images": tuple(images)})


def _holds_events(location: str) -> bool:
    first = _first_with_data(location)
    return first is not None and is_event_list(first)


def _ecfs(
    image: ImageSpec, index: int, field: FieldSpec, settings: ImageSettings
) -> tuple[float, ...]:
    ecfs, chosen = settings.ecf or (), settings.bands_kev or ()
    is_by_band = bool(image.bands_kev) and len(ecfs) == len(chosen)
    if len(ecfs) == 1 or (len(field.images) == 1 and not is_by_band):
        return ecfs
    if len(ecfs) == len(chosen):
        own = image.bands_kev or chosen
        pairs = [(band, ecf) for band, ecf in zip(chosen, ecfs, strict=True)]
        found = tuple(
            ecf for each in own for band, ecf in pairs if energy_bands.same_band(band, each)
        )
        if len(found) == len(own):
            return found
        if len(field.images) == 1 and len(own) == len(ecfs):
            return ecfs  # for the file's own bands
    elif not (chosen or image.bands_kev) and _holds_events(image.counts):
        return ecfs  # for the instrument's own bands
    elif len(ecfs) == len(field.images):
        return (ecfs[index],)
    raise InputError(
        f"ecf has {len(ecfs)} values, which fit neither bands_kev nor the {len(field.images)} "
        f"images of field {field.name}. Give one for each, or an ecf column in a manifest."
    )
