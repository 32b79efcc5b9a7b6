"""What users write as `psf`, and the PSF of an instrument across an image."""

import difflib
import re
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from poissondet.common import files, locations
from poissondet.common.typing import Band
from poissondet.errors import InputError
from poissondet.inputs import missions
from poissondet.inputs.formats.fits_reader import Cards
from poissondet.inputs.missions.instrument import Instrument, RoundShape
from poissondet.inputs.tables.text import number, plain
from poissondet.science.geometry.grid import Grid
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.psf.psf_models import Gaussian, King, PsfMap, zone_centres

NAMES = ("xmm", "pn", "mos1", "mos2", "chandra", "erosita", "swift", "nustar", "rosat")
CHOICES = f"king:CORE_ARCSEC,SLOPE, gauss:SIGMA_ARCSEC, a FITS file or one of {', '.join(NAMES)}"
_USUAL_ENERGY_KEV = 1.5
_WIDTHS_ARCSEC = (1e-3, 1e5)


def located_psf(text: str, folder: str = "") -> str:
    """A checked `psf`. A file's becomes an absolute path, and only that holds a slash."""
    text = text.strip()
    if parse_psf(text) is not None:
        return plain(text)
    if "." in text or "/" in text or files.exists(locations.absolute(text, folder)):
        return locations.absolute(text, folder)
    near = difflib.get_close_matches(text.lower(), NAMES, 1)
    hint = f"Did you mean {near[0]}?" if near else f"Give {CHOICES}."
    raise InputError(f"psf {text!r} is no known instrument and no file. {hint}")


@lru_cache(maxsize=256)
def parse_psf(text: str) -> RoundShape | Instrument | None:
    """None for what can only be a file."""
    kind, colon, rest = plain(text).lower().partition(":")
    kind = kind.strip()
    if not colon or "/" in text:
        return missions.instrument_named(text)
    numbers = re.sub(r'arcsec|"|′′', "", rest).strip()
    # With a semicolon or a space between two numbers, a comma is a decimal comma.
    parts = re.split(r"\s*;\s*|,?\s+,?", numbers) if re.search(r"[;\s]", numbers) else [numbers]
    if kind == "king" and len(parts) == 1:
        parts = numbers.split(",")
    try:
        width, *others = (number(part) for part in parts if part)
        if _WIDTHS_ARCSEC[0] <= width <= _WIDTHS_ARCSEC[1]:
            if kind in ("gauss", "gaussian") and not others and not re.search(r",\d{3}$", rest):
                return Gaussian(sigma_arcsec=width)
            if kind == "king" and len(others) == 1 and others[0] <= 100:
                return King(core_arcsec=width, slope=others[0])
    except ValueError:
        pass
    raise InputError(
        f"psf {text!r} is not understood. Write king:CORE_ARCSEC,SLOPE with a slope above 1, as in "
        "king:5.5,1.5, or gauss:SIGMA_ARCSEC, as in gauss:6; widths must be positive."
    )


def instrument_psf(
    instrument: Instrument, cards: Cards, grid: Grid, band: Band | None, warnings: list[str]
) -> PsfMap:
    """The PSF at the band's middle energy, in rings 1 arcmin wide about the optical axis."""
    energy_kev = float(np.sqrt(max(band[0], 0.2) * band[1])) if band else _USUAL_ENERGY_KEV
    if instrument.psf_caveat:
        warnings.append(instrument.psf_caveat)
    axis = _optical_axis(instrument, cards) if instrument.field_radius_arcmin else None
    if axis is not None:
        rings = _rings(grid, axis)
        if rings.min() <= instrument.field_radius_arcmin:
            rings = np.minimum(rings, int(instrument.field_radius_arcmin))
            shapes = [instrument.psf(energy_kev, ring) for ring in range(rings.max() + 1)]
            return psf_map_of(shapes, rings)
    if instrument.field_radius_arcmin:
        warnings.append(
            f"The header gives no pointing on the image, so the on-axis PSF of {instrument.name} "
            "is used everywhere. Add RA_PNT and DEC_PNT."
        )
    return PsfMap.uniform(instrument.psf(energy_kev, 0), grid.shape)


def psf_map_of(shapes: list[RoundShape], choice: NDArray[np.integer]) -> PsfMap:
    """Each zone's choice among shapes, keeping one of each shape that is used."""
    used = np.flatnonzero(np.bincount(choice.ravel()))
    kept = list(dict.fromkeys(shapes[index] for index in used))
    new_index = np.zeros(len(shapes), np.int16)
    new_index[used] = [kept.index(shapes[index]) for index in used]
    return PsfMap(tuple(kept), new_index[choice])


def _optical_axis(instrument: Instrument, cards: Cards) -> tuple[float, float] | None:
    for key in instrument.axis_keys:
        ra, dec = cards.number(f"RA_{key}"), cards.number(f"DEC_{key}")
        if ra is not None and dec is not None:
            return ra, dec
    # The missions project their images about the pointing.
    ra, dec = cards.number("CRVAL1"), cards.number("CRVAL2")
    is_own = missions.instrument_of(cards) is not None and cards.text("CTYPE1").startswith("RA")
    return (ra, dec) if is_own and ra is not None and dec is not None else None


@lru_cache(maxsize=4)
def _rings(grid: Grid, axis: tuple[float, float]) -> NDArray[np.int16]:
    """Each zone's off-axis angle, in whole arcmin."""
    cosine = unit_vectors(*grid.to_sky(*zone_centres(grid.shape))) @ unit_vectors(*axis)
    angle_arcmin = 60 * np.degrees(np.arccos(np.clip(np.nan_to_num(cosine), -1, 1)))
    return np.rint(angle_arcmin).astype(np.int16)
