"""From header cards to a grid on the sky."""

import itertools
import re
import warnings
from functools import lru_cache

import numpy as np
from astropy import units
from astropy.coordinates import BaseCoordinateFrame
from astropy.io.fits import Header
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import Hdu
from poissondet.inputs.formats.header_cards import Cards
from poissondet.science.geometry.grid import Grid

_NUMBER_KEY = re.compile(
    r"(CRPIX|CRVAL|CDELT|CROTA)[12]|(CD|PC)0*[12](_|00)[12]|PV[12]_\d+|L(ON|AT)POLE"
    r"|(A|B|AP|BP)_(ORDER|\d+_\d+)"
)
_LONGITUDE, _LATITUDE = r"(RA--|[GES]LON)-\w{3}", r"(DEC-|[GES]LAT)-\w{3}"
GRID_TOLERANCE_PX = 0.05
"""Tools round the reference pixel, as SAS does by 0.006. A shift this small changes no fit."""
FRAME_TOLERANCE_ARCSEC = 0.05
"""Tools label the same grid FK5 or ICRS, which differ by 0.03 arcsec."""


_COLUMN_KEYS = {"TCTYP": "CTYPE", "TCRVL": "CRVAL", "TCRPX": "CRPIX", "TCDLT": "CDELT"}
_COLUMN_KEYS |= {"TCUNI": "CUNIT", "TCROT": "CROTA"}
_MATRIX_KEYS = {"TP": "PC", "TPC": "PC", "TC": "CD", "TCD": "CD"}
_SYSTEM_NAMES = {"J2000": "FK5", "B1950": "FK4"}
_ANGLE_UNITS = {
    r"|deg.*": "deg",
    r"rad(ians?)?": "rad",
    r"arcmin.*": "arcmin",
    r"arcsec.*": "arcsec",
    r"h|hrs?|hours?|hourangle": "hourangle",
}
_EQUINOX_YEARS = (1800, 2200)
"""Outside these, the card holds something else, such as 0 or a Julian date."""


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
        if key[:1] in "CPLAB" and _NUMBER_KEY.fullmatch(key)
        if (number := cards.number(key)) is not None
    }
    needed = ["CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"]
    if not any(re.match(r"CD\d|PC", key) for key in values):
        needed += ["CDELT1", "CDELT2"]
    if missing := [key for key in needed if key not in values]:
        raise InputError(f"{path} has an incomplete WCS. Add {', '.join(missing)} to its header.")
    for axis in "12":
        values[f"CTYPE{axis}"] = cards.text(f"CTYPE{axis}").upper()
        values[f"CUNIT{axis}"] = _angle_unit(cards.text(f"CUNIT{axis}"))
    values |= frame_cards(cards)
    try:
        return _parsed(tuple(sorted(values.items())), shape)
    except (ValueError, KeyError, RuntimeError, MemoryError) as error:
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(f"{path} has a WCS that cannot be used ({cause}). Repair it.") from None


def frame_cards(cards: Cards, column: int | None = None) -> dict[str, str | float]:
    """`RADESYS` and `EQUINOX`, in whichever old or per-column form a header states them."""
    own_system, own_equinox = ([f"{key}{column}"] if column else [] for key in ("RADE", "EQUI"))
    system = cards.text(*own_system, "RADESYS", "RADECSYS").upper()
    year = cards.text(*own_equinox, "EQUINOX", "EPOCH")
    # A column's own frame and the file's are not mixed, as in FK4 with the equinox 2000.
    if cards.text(*own_system) and system != cards.text("RADESYS", "RADECSYS").upper():
        year = cards.text(*own_equinox)
    values: dict[str, str | float] = {}
    if system:
        values["RADESYS"] = _SYSTEM_NAMES.get(system, system)
    equinox = Cards({"YEAR": year.lstrip("JB")}).number("YEAR")
    if equinox and _EQUINOX_YEARS[0] < equinox < _EQUINOX_YEARS[1]:
        values["EQUINOX"] = equinox
    return values


def equatorial_frame(cards: Cards, path: str, column: int | None = None) -> BaseCoordinateFrame:
    """The frame of a table's RA and Dec, by the rules of the FITS standard.

    That is ICRS where nothing is stated, and FK4 for a bare equinox before 1984. `column` is the
    number of the RA column, counted from 1.
    """
    values = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"} | frame_cards(cards, column)
    wcs = WCS(Header(values), fix=False)
    try:
        return wcs_to_celestial_frame(wcs)
    except ValueError:
        raise InputError(
            f"{path} is in the frame {values.get('RADESYS')}, which is not known. "
            "Give RADESYS as ICRS, FK5 or FK4."
        ) from None


def degrees_per(unit: str, path: str) -> float:
    """Of an angle's unit, however it is spelled. No unit means degrees."""
    try:
        return float(units.Unit(_angle_unit(unit)).to("deg"))
    except ValueError:
        raise InputError(f"{path} gives angles in {unit!r}. Give them in deg or rad.") from None


def _angle_unit(text: str) -> str:
    spelled = (unit for form, unit in _ANGLE_UNITS.items() if re.fullmatch(form, text.lower()))
    return next(spelled, text.lower())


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


@lru_cache(maxsize=64)
def corner_within(grid: Grid, wider: Grid) -> tuple[int, int] | None:
    """The row and column at which `wider` holds the pixels of `grid`; None if it does not."""
    middle = (np.array(grid.shape[::-1]) - 1) // 2
    corner = np.rint(np.array(wider.to_pixel(*grid.to_sky(*middle))) - middle)[::-1]
    if not np.all((corner >= 0) & (corner + grid.shape <= wider.shape)):
        return None
    wcs = wider.wcs()
    wcs.wcs.crpix = wcs.wcs.crpix - corner[::-1]
    is_same = disagreement(Grid.from_wcs(wcs, grid.shape), grid) is None
    return (int(corner[0]), int(corner[1])) if is_same else None


def column_cards(table: Hdu, x: str = "X", y: str = "Y") -> Cards:
    """The WCS of two columns of a table, as the cards that an image would have."""
    cards = table.cards
    axes = list(enumerate((table.column_names.index(name) + 1 for name in (x, y)), 1))
    keys = {f"{own}{n}": f"{key}{i}" for own, key in _COLUMN_KEYS.items() for i, n in axes}
    for (i, n), (j, k) in itertools.product(axes, axes):
        keys |= {f"{own}{n}_{k}": f"{key}{i}_{j}" for own, key in _MATRIX_KEYS.items()}
    found = Cards({key: cards.raw[own] for own, key in keys.items() if own in cards.raw})
    return found.over(Cards.of(frame_cards(cards, axes[0][1])))
