"""Manifests: a table with a row for each image."""

import csv
import difflib
import io
import os
import re
from collections import defaultdict
from collections.abc import Sequence

from poissondet.common import locations
from poissondet.errors import InputError
from poissondet.inputs.formats.specs import FieldSpec, ImageSpec, Plan
from poissondet.inputs.psf.psf_choice import located_psf
from poissondet.inputs.tables.delimited import MissingHeaderError
from poissondet.inputs.tables.table_reader import (
    cells,
    column_name,
    is_null,
    place,
    read_table,
)
from poissondet.inputs.tables.text import as_spreadsheet_text, key_of, number

PATH_COLUMNS = ("counts", "exposure", "background", "mask")
RESPONSE_COLUMNS = ("arf", "rmf")
_USUAL_COLUMNS = ("field", *PATH_COLUMNS, "psf", "instrument", "e_min_kev", "e_max_kev", "ecf")
COLUMNS = (*_USUAL_COLUMNS, *RESPONSE_COLUMNS)
_CURE = "A manifest needs the columns field and counts."
# Names that plainly mean one of ours. To pass over them would lose what the user stated.
_MISTAKEN = {
    "exposure": r"exp(osure)?_?(map|file|image)|exp",
    "background": r"(bkg|bg|background)_?(map|file|image)?",
    "mask": r"det_?mask|mask_?(map|file|image)",
    "psf": r"psf_?(map|file|image)",
    "arf": r"arf_?file|ancr_?file",
    "rmf": r"rmf_?file|rsp|resp(onse)?_?(file)?",
    "e_min_kev": r"e_?(min|lo)(_k?ev)?",
    "e_max_kev": r"e_?(max|hi)(_k?ev)?",
}


def read_manifest(path: str) -> Plan:
    """The fields that a manifest lists. None of their files is opened."""
    try:
        table = read_table(path, lambda keys: "field" in keys and "counts" in keys)
    except MissingHeaderError as error:
        raise InputError(f"{error} {_CURE}") from None
    names = {key_of(name): name for name in table.colnames}
    if missing := [key for key in COLUMNS[:2] if key not in names]:
        raise InputError(
            f"{path} is no image or event list, and has no column {missing[0]}. {_CURE}"
        )
    notes = [_unknown_column(path, key, names) for key in names if key not in COLUMNS]
    columns = {
        key: cells(table, name) for key in COLUMNS if (name := column_name(table, key, path))
    }
    folder = locations.parent(path)
    images: defaultdict[str, list[ImageSpec]] = defaultdict(list)
    for index, values in enumerate(zip(*columns.values(), strict=True)):
        row = {k: v for k, v in zip(columns, values, strict=True) if k == "field" or not is_null(v)}
        try:
            _add(images[_required(row, "field")], _image(row, folder))
        except InputError as error:
            raise InputError(f"{place(table, index, path)}: {error}") from None
    if not images:
        raise InputError(f"{path} lists no images. Add a row for each.")
    fields = (FieldSpec(name=name, images=tuple(listed)) for name, listed in images.items())
    return Plan(fields=tuple(fields), notes=tuple(notes))


def manifest_text(fields: Sequence[FieldSpec], folder: str) -> str:
    """CSV for a file in `folder`. The rows of a field with a problem are commented out."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    images = (image for field in fields for image in field.images)
    extra = RESPONSE_COLUMNS if any(image.arf or image.rmf for image in images) else ()
    writer.writerow([*_USUAL_COLUMNS, *extra])
    for field in fields:
        if field.problem:
            text.write(f"# {' '.join(field.problem.split())}\n")
        for image in field.images:
            if len(image.ecfs or ()) > max(len(image.bands_kev or ()), 1):
                raise InputError(
                    f"A manifest needs the band of each ECF of {image.counts}. Give --bands too."
                )
            paths = [_relative(getattr(image, key), folder) for key in (*PATH_COLUMNS, "psf")]
            texts = (field.name, *paths, image.instrument)
            responses = [_relative(getattr(image, key), folder) for key in extra]
            for index, band in enumerate(image.bands_kev or [("", "")]):
                ecf = image.ecfs[index % len(image.ecfs)] if image.ecfs else ""
                text.write("# " if field.problem else "")
                writer.writerow(
                    [*(as_spreadsheet_text(each or "") for each in texts), *band, ecf, *responses]
                )
    return text.getvalue()


def _relative(path: str | None, folder: str) -> str | None:
    if not path or not path.startswith("/") or locations.is_url(folder):
        return path
    relative = os.path.relpath(path, folder)
    if relative.startswith("../../"):
        return path
    # A spreadsheet would take these for formulae.
    return f"./{relative}" if relative[0] in "=+-@~ " else relative


def _unknown_column(path: str, key: str, names: dict[str, str]) -> str:
    absent = [column for column in COLUMNS if column not in names]
    meant = [column for column in absent if re.fullmatch(_MISTAKEN.get(column, "$^"), key)]
    meant = meant or difflib.get_close_matches(key, absent, 1, cutoff=0.85)
    question = f" Did you mean {meant[0]}?" if meant else ""
    # Release 1 read no responses, so its manifests may list them for the user's own sake.
    if meant and meant[0] not in RESPONSE_COLUMNS:
        raise InputError(f"{path} has an unknown column {names[key]!r}.{question}")
    return f"Column {names[key]!r} of {path} is not used.{question}"


def _add(images: list[ImageSpec], new: ImageSpec) -> None:
    """Rows that differ only in band and ECF are the bands of one cube or event list."""
    last = images[-1] if images and images[-1].counts == new.counts else None
    if last and last.bands_kev and new.bands_kev and bool(last.ecfs) == bool(new.ecfs):
        joined = {
            "bands_kev": last.bands_kev + new.bands_kev,
            "ecfs": (*(last.ecfs or ()), *(new.ecfs or ())) or None,
        }
        if last.model_copy(update=joined) == new.model_copy(update=joined):
            images[-1] = last.model_copy(update=joined)
            return
    images.append(new)


def _required(row: dict[str, str], key: str) -> str:
    if not row.get(key):
        raise InputError(f"{key} is empty. Fill it in, or remove the row.")
    return row[key]


def _image(row: dict[str, str], folder: str) -> ImageSpec:
    _required(row, "counts")
    paths = {
        key: locations.absolute(_slashed(row[key]), folder)
        for key in (*PATH_COLUMNS, *RESPONSE_COLUMNS)
        if key in row
    }
    low, high, ecf = (_number(row, key) for key in ("e_min_kev", "e_max_kev", "ecf"))
    if (low is None) != (high is None):
        raise InputError("give both e_min_kev and e_max_kev, or neither.")
    if low is not None and high is not None and not 0 <= low < high:
        raise InputError(f"the band {low:g} to {high:g} keV must rise from 0 or more.")
    if ecf is not None and ecf <= 0:
        raise InputError(f"ecf is {ecf:g}, and must be positive.")
    return ImageSpec(
        **paths,
        psf=located_psf(_slashed(row["psf"]), folder) if "psf" in row else None,
        instrument=row.get("instrument"),
        bands_kev=None if low is None or high is None else ((low, high),),
        ecfs=None if ecf is None else (ecf,),
    )


def _slashed(path: str) -> str:
    """Manifests written on Windows part folders with backslashes."""
    return path if "/" in path else path.replace("\\", "/")


def _number(row: dict[str, str], key: str) -> float | None:
    try:
        return number(row[key]) if key in row else None
    except ValueError:
        raise InputError(f"{key} is {row[key]!r}, which is not a number.") from None
