"""The bands that each counts file holds, and the maps that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from poissondet.common import locations
from poissondet.common.typing import Band, Doubles
from poissondet.common.wording import counted
from poissondet.errors import InputError
from poissondet.inputs import missions
from poissondet.inputs.formats import hdu_roles
from poissondet.inputs.formats.data_subspace import Ranges, kept_ranges
from poissondet.inputs.formats.fits_reader import FITS_MARK, FitsFiles, Hdu
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.formats.size_limits import MAX_IMAGES_PER_FIELD
from poissondet.inputs.formats.specs import ImageSpec
from poissondet.inputs.formats.stream import Stream
from poissondet.inputs.loading import energy_bands, exposure_cubes
from poissondet.inputs.loading.events import Events
from poissondet.inputs.missions import xmm
from poissondet.inputs.missions.instrument import Instrument

_MAP_WORDS = {"exposure": "an exposure map", "background": "a background map", "mask": "a mask"}


@dataclass(frozen=True, eq=False)
class Layer:
    """One band of one counts file. No pixel has been read."""

    spec: ImageSpec
    hdu: Hdu
    cards: Cards
    events: Events | None
    instrument: Instrument | None
    instrument_name: str | None
    exposure: Hdu | None
    background: Hdu | None
    mask: Hdu | str | None
    """An image, a table of polygons, or the path of a DS9 region file."""
    cube_kev: Doubles | None
    """The energy of each plane, where the exposure is a cube such as Fermi's."""
    band: Band | None = None
    ecf: float | None = None
    index: int = 0
    n_bands: int = 1

    @property
    def path(self) -> str:
        return self.spec.counts

    @property
    def label(self) -> str:
        name = locations.name(self.path)
        if self.n_bands == 1 and not (self.events and self.band):
            return name
        return f"{name} {energy_bands.band_text(self.band) if self.band else self.index + 1}"

    @property
    def camera(self) -> tuple[str, str] | None:
        """The observation and instrument, where both are known."""
        observation = self.cards.text("OBS_ID", "OBSID")
        return (observation, self.instrument_name) if observation and self.instrument_name else None

    @property
    def part(self) -> str:
        """Tells one camera's exposures apart."""
        return self.cards.text("EXP_ID", "EXPIDSTR", "TSTART")

    @property
    def exposure_name(self) -> str | None:
        """As XMM has them, such as S001."""
        product = missions.recognise(self.hdu.file.path)
        return self.cards.text("EXPIDSTR") or (product.part if product else None)

    def plane_of(self, hdu: Hdu, *, may_share: bool = True) -> int:
        if hdu.n_planes == self.n_bands:
            return self.index
        if hdu.n_planes == 1 and may_share:
            return 0
        raise InputError(
            f"{hdu.path} has {counted(hdu.n_planes, 'plane')} for the "
            f"{counted(self.n_bands, 'band')} of {self.path}. Give one for each band."
        )


def layers_of(specs: tuple[ImageSpec, ...], files: FitsFiles, warnings: list[str]) -> list[Layer]:
    """Each band of each counts file: an image, a cube's planes, or the bands of an event list."""
    _check_number(len(specs), specs[0])
    layers: list[Layer] = []
    events: dict[str, Events] = {}
    for spec in specs:
        whole = _whole_file(spec, files, events, warnings)
        _check_number(len(layers) + (1 if whole.events else whole.hdu.n_planes), spec)
        if whole.events:
            bands = _event_bands(whole, whole.events, warnings)
        else:
            bands = dict(enumerate(_image_bands(whole, warnings)))
        n_bands, ecfs = len(spec.bands_kev or bands), spec.ecfs or (None,)
        if len(ecfs) not in (1, n_bands):
            raise InputError(
                f"ecf has {len(ecfs)} values for the {counted(n_bands, 'band')} of {spec.counts}. "
                "Give one, or one for each band."
            )
        layers += [
            replace(whole, band=band, ecf=ecfs[n % len(ecfs)], index=n, n_bands=n_bands)
            for n, band in bands.items()
        ]
    _check_number(len(layers), specs[0])
    return layers


def with_sound_background(layers: list[Layer], warnings: list[str]) -> list[Layer]:
    """One image's layers, without a background that was made for other exposures than theirs.

    XMM's pipeline makes one background for a camera, from the exposures that its header lists.
    """
    present = {layer.exposure_name for layer in layers}
    maps = list(dict.fromkeys(layer.background for layer in layers if layer.background))
    covered = {name for hdu in maps for name in xmm.exposures_covered(hdu.cards)}
    if not covered or None in present or covered == present:
        return layers
    camera = f"{layers[0].instrument_name} " if layers[0].instrument_name else ""
    warnings.append(
        f"The {camera}background maps cover the exposures {', '.join(sorted(covered))}, but the "
        f"images are of {', '.join(sorted(map(str, present)))}. The background is estimated."
    )
    return [replace(layer, background=None) for layer in layers]


def grouped_exposures(layers: list[Layer]) -> list[list[Layer]]:
    """The layers that make each image: a camera's exposures in one band are added."""
    groups: list[list[Layer]] = []
    for index, layer in enumerate(layers):
        for other in layers[:index]:
            _check_distinct(layer, other)
        for group in groups:
            if _are_exposures_of_one_image(layer, group[0]):
                group.append(layer)
                break
        else:
            groups.append([layer])
    return groups


def _are_exposures_of_one_image(one: Layer, other: Layer) -> bool:
    return (
        one.camera is not None
        and one.camera == other.camera
        and bool(one.part and other.part and one.part != other.part)
        and bool(one.band and other.band and energy_bands.same_band(one.band, other.band))
        and (one.exposure is None, one.background is None)
        == (other.exposure is None, other.background is None)
    )


def _check_distinct(one: Layer, other: Layer) -> None:
    overlap = bool(one.band and other.band and energy_bands.overlap(one.band, other.band))
    if one.hdu == other.hdu:
        are_apart = (
            one.band and other.band and not overlap if one.events else one.index != other.index
        )
        twice = not are_apart
    elif one.camera and other.camera and one.camera[0] == other.camera[0] and one.instrument:
        is_same = one.camera == other.camera and bool(one.part) and one.part == other.part
        is_summed = other.instrument is not None and (
            other.instrument.name in one.instrument.sum_of
            or one.instrument.name in other.instrument.sum_of
        )
        chips = {_chips(layer.cards) for layer in (one, other)}
        twice = overlap and ((is_same and len(chips) == 1) or is_summed)
    else:
        twice = False
    if twice:
        raise InputError(
            f"{one.path} and {other.path} hold the same photons, which would count twice. "
            "Keep one, or give bands that do not overlap."
        )


def _chips(cards: Cards) -> tuple[Ranges, ...]:
    """Filters other than on energy, by which two images of one exposure may be disjoint."""
    return tuple(kept_ranges(cards, column) for column in ("CCD_ID", "CCDNR"))


def _check_number(count: int, spec: ImageSpec) -> None:
    if count > MAX_IMAGES_PER_FIELD:
        raise InputError(
            f"The field of {spec.counts} has {count:,} images or more, past the limit of "
            f"{MAX_IMAGES_PER_FIELD}. Sum some bands, or split the field."
        )


def _whole_file(
    spec: ImageSpec, files: FitsFiles, events: dict[str, Events], warnings: list[str]
) -> Layer:
    hdu = hdu_roles.find_hdu(files, spec.counts, "counts")
    cards, product = hdu.cards, missions.recognise(hdu.file.path)
    if (role := hdu_roles.role_of_header(hdu)) in _MAP_WORDS:
        raise InputError(f"{hdu.path} is {_MAP_WORDS[role]}, not counts. Give the counts image.")
    name = spec.instrument
    instrument = missions.instrument_named(name) if name else None
    instrument = instrument or missions.instrument_of(cards)
    if instrument is None and product and product.instrument:
        instrument = missions.instrument_named(product.instrument)
    if name is None or missions.instrument_named(name):
        name = instrument.name if instrument else cards.text("INSTRUME") or None
    if hdu.is_table and hdu.path not in events:
        events[hdu.path] = Events(hdu, instrument, warnings)
    exposure = hdu_roles.find_hdu(files, spec.exposure, "exposure") if spec.exposure else None
    return Layer(
        spec,
        hdu,
        cards,
        events.get(hdu.path),
        instrument,
        name,
        exposure=exposure,
        background=hdu_roles.find_hdu(files, spec.background, "background")
        if spec.background
        else None,
        mask=_mask(spec.mask, files) if spec.mask else None,
        cube_kev=exposure_cubes.plane_energies_kev(exposure) if exposure else None,
    )


def _mask(location: str, files: FitsFiles) -> Hdu | str:
    with Stream(locations.split_extension(location)[0]) as stream:
        is_fits = stream.read(0, len(FITS_MARK)) == FITS_MARK
    return hdu_roles.find_hdu(files, location, "mask") if is_fits else location


def _image_bands(layer: Layer, warnings: list[str]) -> list[Band | None]:
    given, n_planes = layer.spec.bands_kev, layer.hdu.n_planes
    if n_planes > 1:
        stated = energy_bands.bands_of_cube(layer.hdu)
    else:
        product = missions.recognise(layer.hdu.file.path)
        named = product.band_kev if product else None
        stated = [energy_bands.band_of(layer.cards, layer.instrument) or named]
        if stated[0] is None and len(layer.hdu.shape) > 2:
            stated = energy_bands.bands_of_cube(layer.hdu)
    if given is None:
        return stated
    if len(given) != n_planes:
        raise InputError(
            f"{layer.path} holds {counted(n_planes, 'image')}, but {len(given)} "
            f"band{'s are' if len(given) > 1 else ' is'} given for it. Give one for each, or none."
        )
    for band, own in zip(given, stated, strict=True):
        if own and not energy_bands.same_band(band, own):
            warnings.append(
                f"{layer.path} is taken as {energy_bands.band_text(band)}, "
                f"though its header says {energy_bands.band_text(own)}."
            )
    return list(given)


def _event_bands(layer: Layer, events: Events, warnings: list[str]) -> dict[int, Band | None]:
    """The chosen bands, or else the usual ones, each cut to what the list holds.

    The keys are their places among the chosen bands, of which a list may lack some.
    """
    wanted = layer.spec.bands_kev or _usual_bands(layer, events)
    if not wanted:
        return {0: _band_kept(layer, events, None)}
    span = (min(low for low, _ in wanted), max(high for _, high in wanted))
    kept = _band_kept(layer, events, span) or span
    bands: dict[int, Band | None] = {}
    for n, band in enumerate(wanted):
        asked = energy_bands.band_text(band)
        if energy_bands.overlap(band, kept):
            cut = (max(band[0], kept[0]), min(band[1], kept[1]))
            if is_cut := not energy_bands.same_band(cut, band):
                warnings.append(
                    f"{layer.path} holds only {energy_bands.band_text(cut)} of {asked}."
                )
            bands[n if layer.spec.bands_kev else len(bands)] = cut if is_cut else band
        elif layer.spec.bands_kev:
            warnings.append(f"{layer.path} holds nothing of {asked}.")
    if not bands and layer.spec.bands_kev:
        raise InputError(
            f"{layer.path} holds only {energy_bands.band_text(kept)}, and nothing of "
            f"{energy_bands.band_text(span)}. Choose bands_kev within it."
        )
    return bands or {0: kept}


def _usual_bands(layer: Layer, events: Events) -> Sequence[Band]:
    if events.energy_kev is None:
        return ()
    if layer.cube_kev is not None:
        n_planes = layer.background.n_planes if layer.background else None
        if n_planes == 1:
            return [(layer.cube_kev[0], layer.cube_kev[-1])]
        return exposure_cubes.bands_between(layer.cube_kev, n_planes)
    return layer.instrument.bands_kev if layer.instrument else ()


def _band_kept(layer: Layer, events: Events, wanted: Band | None) -> Band | None:
    """What a list was cut to: by its header or its name, and then by its own energies."""
    kept, energies = energy_bands.band_of(layer.cards, layer.instrument), events.energy_kev
    if energies is None:
        return kept
    named = energy_bands.band_in_name(locations.name(layer.hdu.file.path))
    if named and events.count and energy_bands.holds(named, energies.min(), energies.max()):
        kept = named
    if wanted is None or (kept and not energy_bands.overlap(kept, wanted)):
        return kept
    span = (max(kept[0], wanted[0]), min(kept[1], wanted[1])) if kept else wanted
    return energy_bands.band_filled(energies, span)
