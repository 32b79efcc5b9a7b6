"""The bands that each counts file holds, and the maps that go with them."""

from dataclasses import dataclass, replace

from poissondet.common import locations
from poissondet.common.typing import Band
from poissondet.errors import InputError
from poissondet.inputs import missions
from poissondet.inputs.formats import hdu_roles
from poissondet.inputs.formats.data_subspace import filter_on
from poissondet.inputs.formats.fits_reader import FITS_MARK, Cards, FitsFiles, Hdu
from poissondet.inputs.formats.size_limits import MAX_IMAGES_PER_FIELD
from poissondet.inputs.formats.specs import ImageSpec
from poissondet.inputs.formats.stream import Stream
from poissondet.inputs.loading import energy_bands
from poissondet.inputs.loading.events import Events
from poissondet.inputs.missions.instrument import Instrument

_MAP_WORDS = {"exposure": "an exposure map", "background": "a background map", "mask": "a mask"}


@dataclass(frozen=True)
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
    """An image, or the path of a region file."""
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
    def has_exposure_at_edges(self) -> bool:
        """Fermi's exposure cubes hold a plane for each edge of a band."""
        return (
            self.exposure is not None
            and self.exposure.n_planes == self.n_bands + 1
            and any(hdu.name == "ENERGIES" for hdu in self.exposure.file.hdus())
        )

    def plane_of(self, hdu: Hdu, *, may_share: bool = True) -> int:
        if hdu.n_planes == self.n_bands:
            return self.index
        if hdu.n_planes == 1 and may_share:
            return 0
        raise InputError(
            f"{hdu.path} has {hdu.n_planes} plane{'s' * (hdu.n_planes > 1)} for the "
            f"{self.n_bands} band{'s' * (self.n_bands > 1)} of {self.path}. Give one for each band."
        )


def layers_of(specs: tuple[ImageSpec, ...], files: FitsFiles, warnings: list[str]) -> list[Layer]:
    _check_number(len(specs), specs[0])
    layers: list[Layer] = []
    events: dict[str, Events] = {}
    for spec in specs:
        whole = _whole_file(spec, files, events)
        _check_number(len(layers) + (1 if whole.events else whole.hdu.n_planes), spec)
        listed = _event_bands(whole, warnings) if whole.events else _image_bands(whole, warnings)
        ecfs = spec.ecfs or (None,)
        if len(ecfs) not in (1, len(listed)):
            raise InputError(
                f"ecf has {len(ecfs)} values for the {len(listed)} bands of {spec.counts}. "
                "Give one, or one for each band."
            )
        layers += [
            replace(whole, band=band, ecf=ecfs[n % len(ecfs)], index=n, n_bands=len(listed))
            for n, band in enumerate(listed)
        ]
    _check_number(len(layers), specs[0])
    return layers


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


def _chips(cards: Cards) -> tuple[str, ...]:
    """Filters other than on energy, by which two images of one exposure may be disjoint."""
    return tuple(filter_on(cards, column) for column in ("CCD_ID", "CCDNR"))


def _check_number(count: int, spec: ImageSpec) -> None:
    if count > MAX_IMAGES_PER_FIELD:
        raise InputError(
            f"The field of {spec.counts} has {count:,} images or more, past the limit of "
            f"{MAX_IMAGES_PER_FIELD}. Sum some bands, or split the field."
        )


def _whole_file(spec: ImageSpec, files: FitsFiles, events: dict[str, Events]) -> Layer:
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
        events[hdu.path] = Events(hdu, instrument)
    return Layer(
        spec,
        hdu,
        cards,
        events.get(hdu.path),
        instrument,
        name,
        exposure=hdu_roles.find_hdu(files, spec.exposure, "exposure") if spec.exposure else None,
        background=hdu_roles.find_hdu(files, spec.background, "background")
        if spec.background
        else None,
        mask=_mask(spec.mask, files) if spec.mask else None,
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
            f"{layer.path} holds {n_planes} image{'s' * (n_planes > 1)}, but {len(given)} "
            f"band{'s are' if len(given) > 1 else ' is'} given for it. Give one for each, or none."
        )
    for band, own in zip(given, stated, strict=True):
        if own and not energy_bands.same_band(band, own):
            warnings.append(
                f"{layer.path} is taken as {energy_bands.band_text(band)}, "
                f"though its header says {energy_bands.band_text(own)}."
            )
    return list(given)


def _event_bands(layer: Layer, warnings: list[str]) -> list[Band | None]:
    """The chosen bands, or else the instrument's, within what the list was filtered to."""
    kept = energy_bands.band_of(layer.cards, layer.instrument)
    wanted = layer.spec.bands_kev
    if wanted is None:
        if not (layer.instrument and layer.events and layer.events.has_energies):
            return [kept]
        usual = layer.instrument.bands_kev
        wanted = tuple(band for band in usual if not kept or energy_bands.overlap(band, kept))
        if not wanted:
            return [kept]
    listed: list[Band | None] = []
    for band in wanted:
        if kept and not energy_bands.overlap(band, kept):
            raise InputError(
                f"{layer.path} holds only {energy_bands.band_text(kept)}, and nothing of "
                f"{energy_bands.band_text(band)}. Choose bands_kev within it."
            )
        cut = (max(band[0], kept[0]), min(band[1], kept[1])) if kept else band
        if is_cut := not energy_bands.same_band(cut, band):
            held, asked = energy_bands.band_text(cut), energy_bands.band_text(band)
            warnings.append(f"{layer.path} holds only {held} of {asked}.")
        listed.append(cut if is_cut else band)
    return listed
