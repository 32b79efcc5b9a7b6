"""What each file of a folder is, from its name and, where that is not enough, its header."""

import re
from dataclasses import replace

import numpy as np

from poissondet.common import locations
from poissondet.common.typing import Band
from poissondet.errors import InputError
from poissondet.inputs import missions
from poissondet.inputs.formats import hdu_roles, header_wcs
from poissondet.inputs.formats.fits_reader import FITS_MARK, FitsFiles, Hdu
from poissondet.inputs.formats.fits_tables import table_with
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.formats.stream import Stream
from poissondet.inputs.loading import energy_bands
from poissondet.inputs.loading.clean_image import not_counts
from poissondet.inputs.loading.events import Events
from poissondet.inputs.loading.exposure_cubes import plane_energies_kev
from poissondet.inputs.loading.exposure_units import peak_of, stated_unit
from poissondet.inputs.missions import xmm
from poissondet.inputs.missions.instrument import Product, unused
from poissondet.inputs.psf.psf_files import is_psf_table

_NOT_FITS = re.compile(
    r"\.(png|gif|jpe?g|pdf|ps|html?|txt|log|md|asc|xml|py|sh|toml|tar|zip)$", re.I
)
_NO_OBSERVATION = ("", "0", "none", "unknown", "n/a", "string")
"""The last is what SIXTE's templates leave in the card."""
_NOT_COUNTS = "its name or header says it is not counts"
LAST_RANK = 9
_MASK_PEAKS = (0, 1, 255)
_LEAST_CUBE_CM2_S = 1e5
"""Fermi gathers this in a minute. Its cubes of counts and of models stay far below."""
_SAMPLE_PIXELS = 1 << 20
"""The whole of a usual image, and a bound on the time that a large one takes."""


def describe(location: str, by_folder: hdu_roles.Role | None = None) -> Product:
    """What a file is. One whose archive name gives its role and observation is not opened."""
    name = locations.name(location)
    by_mission = missions.recognise(location)
    if by_mission and (by_mission.observation or by_mission.role == "other"):
        return by_mission
    if _NOT_FITS.search(name):
        return unused(location, "not a FITS file")
    if name.lower().endswith(".reg"):
        return unused(location, "a region file; to use it as a mask, give it as mask")
    by_name = hdu_roles.role_of_name(name) or by_folder
    return _opened(by_mission or Product(location, by_name or "counts"))


def reconsidered(passed_over: Product) -> Product:
    """A file that the user named, and that only its name spoke against, by its contents.

    It ranks last, since a pattern such as `pps/*` names much that is not meant.
    """
    path = passed_over.path
    if hdu_roles.SOURCE_MASK.search(locations.name(path)):
        return passed_over
    by_name = hdu_roles.role_of_name(locations.name(path))
    found = _opened(Product(path, "counts" if by_name in (None, "other") else by_name))
    if found.role == "other" or found.reason or (found.role == "counts" and fault_as_counts(path)):
        return passed_over
    return replace(found, rank=LAST_RANK, reason=passed_over.reason)


def _opened(named: Product) -> Product:
    location, name = named.path, locations.name(named.path)
    try:
        with Stream(locations.split_extension(location)[0]) as stream:
            is_fits = stream.read(0, len(FITS_MARK)) == FITS_MARK
        if not is_fits and hdu_roles.stem(name).removesuffix(".img") == name:
            return unused(location, "not a FITS file")
        with FitsFiles(0) as files:
            return _from_header(location, files, named)
    except InputError:
        # It keeps its place, so that the field fails with the cause and is not quietly thinner.
        return replace(named, reason=_NOT_COUNTS)


def fault_as_counts(location: str) -> str | None:
    """What rules an image out as counts, judged by its middle rows."""
    try:
        with FitsFiles(0) as files:
            return _sample_fault(hdu_roles.find_hdu(files, location, "counts"))
    except InputError:
        return None


def maps_inside(location: str) -> dict[str, str]:
    """The extensions of a counts file that are named as its exposure and background."""
    try:
        with FitsFiles(0) as files:
            found: dict[str, list[str]] = {}
            for hdu in files.file(locations.split_extension(location)[0]).hdus():
                role = hdu_roles.role_of_name(hdu.name) if hdu.is_image else None
                if role in ("exposure", "background"):
                    found.setdefault(role, []).append(f"{hdu.file.path}[{hdu.name}]")
    except InputError:
        return {}
    return {role: paths[0] for role, paths in found.items() if len(paths) == 1}


def _from_header(location: str, files: FitsFiles, named: Product) -> Product:
    name = locations.name(location)
    path = locations.split_extension(location)[0]
    file = files.file(path)
    has_pixels = any(hdu.is_image or hdu_roles.is_event_list(hdu) for hdu in file.hdus())
    if (named.role == "psf" or not has_pixels) and is_psf_table(file):
        return _calibration(named, list(file.hdus())[-1].cards)
    if has_pixels:
        is_maybe_counts = named.role in ("events", "other")
        hdu = hdu_roles.find_hdu(files, location, "counts" if is_maybe_counts else named.role)
        role = _role(hdu, named.role)
    elif named.role == "mask" and (table := table_with(file, "X", "Y", "SHAPE", "CCD_ID")):
        hdu, role = table, "mask"
    else:
        return unused(location, "holds no image and no events with sky positions")
    cards = hdu.cards
    if role == "other":
        return unused(location, _NOT_COUNTS)
    if role == "events" and cards.text("EVTYPE").upper() == "PIXEL":
        return unused(location, "SIXTE's raw events, in which a photon may count several times")
    has_sky = hdu.is_image and header_wcs.has_sky(cards)
    if role == "counts" and hdu_roles.role_of_name(name) is None:
        if not has_sky:
            return Product(location, "other", reason="has no celestial WCS", is_faulty=True)
        if fault := _sample_fault(hdu):
            return Product(location, "other", reason=fault, is_faulty=True)
    instrument = missions.instrument_of(cards)
    observation = cards.text("OBS_ID", "OBSID")
    # Maps inherit the filters of whatever they were made from, so only their names tell the band.
    in_header = energy_bands.band_of(cards, instrument) if role in ("counts", "events") else None
    in_name = energy_bands.band_in_name(name) if hdu.n_planes == 1 else None
    # A name says what a list of events holds, and not which bands to bin it into.
    is_from_name = bool(in_name and not in_header and not named.band_kev) and role != "events"
    return replace(
        named,
        role=role,
        observation=None if observation.lower() in _NO_OBSERVATION else observation,
        instrument=instrument.name if instrument else cards.text("INSTRUME") or None,
        part=cards.text("EXPIDSTR") or None,
        band_kev=in_header or named.band_kev or in_name,
        band_is_from_name=is_from_name,
        is_smooth=role == "exposure" and plane_energies_kev(hdu) is not None,
        grid=header_wcs.grid_of(hdu) if has_sky and role != "psf" else None,
    )


def _calibration(named: Product, cards: Cards) -> Product:
    """A table of an instrument's PSF, which belongs to no one observation."""
    instrument = missions.instrument_of(cards)
    name = xmm.camera_behind(cards) or (instrument.name if instrument else None)
    return replace(named, role="psf", instrument=name)


def _role(hdu: Hdu, by_name: hdu_roles.Role) -> hdu_roles.Role:
    """Contents outrank the header, and the header outranks the name."""
    role = hdu_roles.role_of_header(hdu) or by_name
    if not hdu.is_image:
        return role
    suggested = {role, *hdu_roles.roles_in_name(locations.name(hdu.file.path))}
    has_unit = stated_unit(hdu.cards.text("BUNIT")) is not None
    # Masks are made from exposure maps, and often keep a part of their name or header.
    if (
        "mask" in suggested
        and role in ("mask", "exposure")
        and ("exposure" in suggested or has_unit)
    ):
        peak = peak_of(hdu)
        is_relative = role == "exposure" and _sample_fault(hdu) is not None
        return "mask" if peak in _MASK_PEAKS and not is_relative else "exposure"
    if suggested == {"counts"} and hdu_roles.role_of_name(locations.name(hdu.file.path)) is None:
        is_cube = plane_energies_kev(hdu) is not None and peak_of(hdu) > _LEAST_CUBE_CM2_S
        return "exposure" if has_unit or is_cube else role
    return role


def band_of_events(location: str) -> Band | None:
    """The span of the energies in a list, which has to be read whole for it."""
    events = _events(location)
    if events is None or events.energy_kev is None:
        return None
    return float(events.energy_kev.min()), float(events.energy_kev.max())


def images_of_events(location: str, images: list[Product]) -> list[Product]:
    """The images that most events of a list fall on."""
    if not images or (events := _events(location)) is None:
        return []
    return [each for each in images if each.grid and np.mean(events.pixels(each.grid) >= 0) > 0.5]


def _events(location: str) -> Events | None:
    """None for a list that is empty or cannot be read, which its field will report."""
    try:
        with FitsFiles(0) as files:
            hdu = hdu_roles.find_hdu(files, location, "counts")
            events = Events(hdu, missions.instrument_of(hdu.cards), []) if hdu.is_table else None
    except InputError:
        return None
    return events if events and events.count else None


def _sample_fault(hdu: Hdu) -> str | None:
    if not hdu.is_image or hdu.own_cards.number("BSCALE") not in (None, 1):
        return None
    height, width = hdu.shape[-2:]
    start = max((height - _SAMPLE_PIXELS // width) // 2, 0)
    values = hdu.rows()(start, height - start).astype(float)
    return not_counts(np.where(np.isfinite(values), values, 0), corner_xy=(0, start))
