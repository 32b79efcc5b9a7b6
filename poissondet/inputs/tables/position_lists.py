"""Lists of sky positions."""

import re
from collections.abc import Sequence
from os import PathLike

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from poissondet.errors import InputError
from poissondet.inputs.tables.table_reader import MissingHeaderError, cells, place, read_table
from poissondet.inputs.tables.text import key_of, number, plain

_HEAD = r"((sc|src|source)_)?"
_TAIL = r"_?(j?2000|icrs)?_?(deg|degrees?|hms|dms|hours?|h|rad)?"
_RA = re.compile(rf"{_HEAD}(ra|r_a|right_?ascension|alpha){_TAIL}")
_DEC = re.compile(rf"{_HEAD}(dec?|decl|declination|delta){_TAIL}")
_GLON, _GLAT = (re.compile(rf"({names})(_deg)?") for names in ("glon|l|lii", "glat|b|bii"))
_NAMES = ("name", "source_name", "src_name", "iauname", "designation", "object", "target")
_NAMES_OF_NUMBERS = ("source", "id", "source_id", "src_id", "srcid")
_SEXAGESIMAL = re.compile(
    r"""([+-]?)\s*(\d+)\s*([:hd°\s])\s*(\d+(?:[.,]\d+)?)\s*"""
    r"""(?:[:m'′’\s]\s*(?:(\d+(?:[.,]\d*)?)\s*(?:s|"|''|′′|”)?)?)?"""
)
_CURE = "Name its columns RA and DEC (ICRS), or GLON and GLAT."


def read_positions(path: str | PathLike[str]) -> Table:
    """`NAME`, and `RA` and `DEC` in ICRS degrees. Without names, the row numbers from 1."""
    path = str(path)
    try:
        table = read_table(path, lambda keys: _coordinate_keys(keys) is not None)
    except MissingHeaderError as error:
        raise InputError(f"{error} {_CURE}") from None
    columns = {key_of(name): name for name in table.colnames}
    keys = _coordinate_keys(list(columns))
    if keys is None:
        raise InputError(f"{path} has no columns of positions. {_CURE}")
    if len(table) == 0:
        raise InputError(f"{path} lists no positions. Add a row for each.")
    is_equatorial = _RA.fullmatch(keys[0]) is not None
    lon = _degrees(table, columns[keys[0]], path, (-180, 360), may_be_hours=is_equatorial)
    lat = _degrees(table, columns[keys[1]], path, (-90, 90), may_be_hours=False)
    if not is_equatorial:
        sky = SkyCoord(lon, lat, unit="deg", frame="galactic").icrs
        lon, lat = sky.ra.deg, sky.dec.deg
    name_key = next((key for key in _NAMES + _NAMES_OF_NUMBERS if key in columns), None)
    names = cells(table, columns[name_key]) if name_key else [""] * len(table)
    return positions_of(SkyCoord(lon, lat, unit="deg"), names)


def positions_of(coords: SkyCoord, names: Sequence[str] = ()) -> Table:
    """`NAME`, and `RA` and `DEC` in ICRS degrees. A position without a name gets its row number."""
    sky = coords.icrs.spherical
    ra, dec = np.ravel(sky.lon.deg), np.ravel(sky.lat.deg)
    numbered = [name or str(row) for row, name in enumerate(names or [""] * ra.size, 1)]
    return Table({"NAME": numbered, "RA": ra, "DEC": dec}, units={"RA": "deg", "DEC": "deg"})


def _coordinate_keys(keys: list[str]) -> tuple[str, str] | None:
    for patterns in ((_RA, _DEC), (_GLON, _GLAT)):
        lon, lat = ([key for key in keys if pattern.fullmatch(key)] for pattern in patterns)
        if lon and lat:
            return min(lon, key=len), min(lat, key=len)
    return None


def _degrees(
    table: Table, name: str, path: str, allowed: tuple[int, int], *, may_be_hours: bool
) -> NDArray[np.float64]:
    column = table[name]
    per_unit = _degrees_per_unit(column.unit, key_of(name), f"Column {name} of {path}")
    if column.dtype.kind in "iuf" and column.ndim == 1:
        values = np.ma.filled(np.ma.array(column, dtype=float), np.nan) * per_unit
    else:
        values = np.array([_angle(cell, per_unit, may_be_hours) for cell in cells(table, name)])
    wrong = np.flatnonzero(~((values >= allowed[0]) & (values <= allowed[1])))
    if wrong.size:
        raise InputError(
            f"{place(table, wrong[0], path)}: {name} is {cells(table, name)[wrong[0]]!r}. Give "
            f"degrees from {max(allowed[0], -90 * (allowed[1] == 90))} to {allowed[1]}, or "
            f"{'hh' if may_be_hours else 'dd'}:mm:ss."
        )
    return np.asarray(values)


def _degrees_per_unit(unit: units.UnitBase | None, key: str, where: str) -> float:
    stated = str(unit or "").lower() or key.rpartition("_")[2]
    if stated in ("h", "hour", "hours", "hourangle"):
        return 15
    if stated == "rad":
        return float(np.degrees(1))
    if not unit or stated.startswith("deg") or ":" in stated:
        return 1
    if not unit.is_equivalent(units.deg):
        raise InputError(f"{where} is in {unit}, which is no angle. Give degrees.")
    return float(unit.to(units.deg))


def _angle(cell: str, per_unit: float, may_be_hours: bool) -> float:
    """NaN for what is no angle."""
    text = plain(cell.replace("º", "°")).lower().lstrip("'")
    try:
        if decimal := re.fullmatch(r"(.*\d)\s*(°|d|deg|h)", text):
            return number(decimal[1]) * (15 if decimal[2] == "h" else 1)
        return number(text) * per_unit
    except ValueError:
        match = _SEXAGESIMAL.fullmatch(text)
    if not match or (match[3] == "h" and not may_be_hours):
        return np.nan
    whole, minutes = int(match[2]), number(match[4])
    seconds = number((match[5] or "0").rstrip(",."))
    if minutes >= 60 or seconds > 60:
        return np.nan
    in_hours = may_be_hours and match[3] not in "d°"
    size = (whole + minutes / 60 + seconds / 3600) * (15 if in_hours else 1)
    return -size if match[1] == "-" else size
