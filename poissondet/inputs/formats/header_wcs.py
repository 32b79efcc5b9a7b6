"""From header cards to a grid on the sky."""

import re
import warnings
from functools import lru_cache

import numpy as np
from astropy.io.fits import Header
from astropy.wcs import WCS

from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import Cards, Hdu
from poissondet.science.geometry.grid import Grid

_NUMBER_KEY = re.compile(
    r"(CRPIX|CRVAL|CDELT|CROTA)[12]|(CD|PC)0*[12](_|00)[12]|PV[12]_\d+|L(ON|AT)POLE"
    r"|(A|B|AP|BP)_(ORDER|\d+_\d+)"
)
_LONGITUDE, _LATITUDE = r"(RA--|[GES]LON)-\w{3}", r"(DEC-|[GES]LAT)-\w{3}"
GRID_TOLERANCE_PX = 0.05
FRAME_TOLERANCE_ARCSEC = 0.05
"""Tools label the same grid FK5 or ICRS, which differ by 0.03 arcsec."""


def has_sky(cards: Cards) -> bool:
    first, second = sorted(
        (cards.text("CTYPE1").upper(), cards.text("CTYPE2").upper()),
        key=lambda kind: re.match(_LONGITUDE, kind) is None,
    )
    return bool(re.match(_LONGITUDE, first) and re.match(_LATITUDE, second))


def grid_of(hdu: Hdu) -> Grid:
    rows, columns = hdu.shape[-2:]
    return grid_from_cards(hdu.cards, (rows, columns), hdu.path)


def grid_from_cards(cards: Cards, shape: tuple[int, int], path: str) -> Grid:
    if not has_sky(cards):
        raise InputError(
            f"{path} has no celestial WCS on its first two axes. Add CTYPE, CRVAL, CRPIX and "
            "CDELT cards, such as those of the file it was made from."
        )
    values: dict[str, str | float] = {
        key: number
        for key in cards.raw
        if key[0] in "CPLAB" and _NUMBER_KEY.fullmatch(key)
        if (number := cards.number(key)) is not None
    }
    needed = ["CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"]
    if not any(re.match(r"CD\d|PC", key) for key in values):
        needed += ["CDELT1", "CDELT2"]
    if missing := [key for key in needed if key not in values]:
        raise InputError(f"{path} has an incomplete WCS. Add {', '.join(missing)} to its header.")
    for axis in "12":
        values[f"CTYPE{axis}"] = cards.text(f"CTYPE{axis}").upper()
        unit = cards.text(f"CUNIT{axis}").lower()
        values[f"CUNIT{axis}"] = "deg" if unit.startswith("deg") or not unit else unit
    if system := cards.text("RADESYS", "RADECSYS").upper():
        values["RADESYS"] = "FK5" if system == "J2000" else system
    lettered = re.fullmatch(r"[JB](\d{4}(\.\d*)?)", cards.text("EQUINOX"))
    equinox = float(lettered[1]) if lettered else cards.number("EQUINOX", "EPOCH")
    if equinox and 1800 < equinox < 2200:
        values["EQUINOX"] = equinox
    try:
        return _parsed(tuple(sorted(values.items())), shape)
    except (ValueError, KeyError, RuntimeError, MemoryError) as error:
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(f"{path} has a WCS that cannot be used ({cause}). Repair it.") from None


@lru_cache(maxsize=64)
def _parsed(values: tuple[tuple[str, str | float], ...], shape: tuple[int, int]) -> Grid:
    header = Header([(key, int(v) if key.endswith("ORDER") else v) for key, v in values])
    with warnings.catch_warnings(action="ignore"):
        grid = Grid.from_wcs(WCS(header, naxis=2), shape)
        if not grid.pixel_arcsec() > 0:
            raise ValueError("its pixels have no size on the sky")
    grid.to_sky(0, 0)  # Refuses an unknown frame now.
    return grid


@lru_cache(maxsize=64)
def disagreement(grid: Grid, other: Grid) -> str | None:
    """How two grids differ, or None where their pixels are the same."""
    if grid.shape != other.shape:
        return "{1} x {0} pixels against {3} x {2}".format(*grid.shape, *other.shape)
    if grid.header == other.header:
        return None
    steps = np.linspace(0, 1, 7)
    x, y = np.meshgrid(steps * (grid.shape[1] - 1), steps * (grid.shape[0] - 1))
    ra, dec = grid.to_sky(x, y)
    on_sky = np.isfinite(ra)
    other_x, other_y = other.to_pixel(ra[on_sky], dec[on_sky])
    own_x, own_y = grid.to_pixel(ra[on_sky], dec[on_sky])
    shift_px = np.max(np.hypot(other_x - own_x, other_y - own_y), initial=0)
    if shift_px <= max(GRID_TOLERANCE_PX, FRAME_TOLERANCE_ARCSEC / grid.pixel_arcsec()):
        return None
    return f"shifted by up to {shift_px:.3g} pixels" if np.isfinite(shift_px) else "other skies"
