"""Lists of sky positions."""

import re
from collections.abc import Sequence
from os import PathLike

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from poissondet.common.typing import Doubles
from poissondet.errors import InputError
from poissondet.inputs.formats.header_wcs import degrees_per
from poissondet.inputs.tables import ds9
from poissondet.inputs.tables.angles import degrees, halves
from poissondet.inputs.tables.delimited import MissingHeaderError
from poissondet.inputs.tables.position_columns import frames_of_rows, position_columns
from poissondet.inputs.tables.table_reader import cells, column_name, place, read_table
from poissondet.inputs.tables.text import key_of, shown_name

_NAME_COLUMNS = (
    r"name|(source|src|object|obj|target|iau)_?name|main_id|identifier|designation",
    r"object|target|label",
    r"source|(source|src|obj|object)?_?id|id_src|detuid",
    r"\w+_name",
)
"""The columns that may name a position, from the likeliest on."""
_UNIT_IN_NAME = re.compile(r"(h|hrs?|hours?|rad|radians?|dms)(_1)?$")
_USUAL_FRAME = re.compile(r"(?i)icrs|fk5|j2000(\.0)?|deg(rees?)?")
_OTHER_FRAME = re.compile(r"(?i)gal(actic)?|ecl(iptic)?|fk4|[bj]19\d\d(\.\d)?|rad(ians?)?|hours?")
"""Such a word beside a bare position says how to read the numbers, and is no name."""
_LABELLED = re.compile(r"(?i)\s*ra\b\s*[=:]?(.+?)[\s,;]+dec\b\s*[=:]?(.+)")
_CURE = "Name its columns RA and DEC (ICRS), or GLON and GLAT."


def read_positions(path: str | PathLike[str]) -> Table:
    """The positions that a table, a DS9 file or a bare list holds, as `positions_of` gives them."""
    try:
        table = read_table(path, lambda keys: position_columns(keys) is not None, _without_header)
    except MissingHeaderError as error:
        raise InputError(f"{error} {_CURE}") from None
    return positions_in(table, shown_name(str(path)))


def typed_positions(texts: Sequence[str]) -> Table:
    """Positions typed as `RA DEC` in ICRS, each of which may have a name before or after it."""
    rows = []
    for text in texts:
        if (row := _named_position(text)) is None:
            raise InputError(
                f'{text!r} is not a position. Give RA and Dec in ICRS, as in "150.1 -2.3" in '
                'degrees or "10:00:24 -02:18:00". For another frame or unit, give a table.'
            )
        rows.append(row)
    names, ra, dec = zip(*rows, strict=True)
    return positions_of(SkyCoord(list(ra), list(dec), unit="deg"), names)


def positions_of(coords: SkyCoord, names: Sequence[str] = ()) -> Table:
    """`NAME`, and `RA` and `DEC` in ICRS degrees. A position without a name gets its row number."""
    sky = coords.icrs.spherical
    ra, dec = np.ravel(sky.lon.deg), np.ravel(sky.lat.deg)
    numbered = [name or str(row) for row, name in enumerate(names or [""] * ra.size, 1)]
    return Table({"NAME": numbered, "RA": ra, "DEC": dec}, units={"RA": "deg", "DEC": "deg"})


def positions_in(table: Table, path: str) -> Table:
    """The positions of a table that was read from `path`, as `positions_of` gives them."""
    whole = [column for column in table.itercols() if isinstance(column, SkyCoord)]
    if not whole and position_columns(map(key_of, table.colnames)) is None:
        raise InputError(f"{path} has no columns of positions. {_CURE}")
    if len(table) == 0:
        raise InputError(f"{path} lists no positions. Add a row for each.")
    positions = positions_of(whole[0] if whole else _coordinates(table, path), _names(table, path))
    if (unknown := np.flatnonzero(~np.isfinite(positions["RA"] + positions["DEC"]))).size:
        raise InputError(f"{place(table, unknown[0], path)} has no position. Remove that row.")
    return positions


def _names(table: Table, path: str) -> list[str]:
    keys = [key_of(name) for name in table.colnames]
    for pattern in _NAME_COLUMNS:
        if found := [key for key in keys if re.fullmatch(f"({pattern})(_1)?", key)]:
            return cells(table, str(column_name(table, min(found, key=len), path)))
    return []


def _coordinates(table: Table, path: str) -> SkyCoord:
    columns = position_columns(map(key_of, table.colnames))
    assert columns
    lon_name, lat_name = (str(column_name(table, key, path)) for key in (columns.lon, columns.lat))
    may_be_hours = columns.system != "gal"
    if lon_name == lat_name:
        parted = [halves(cell) for cell in cells(table, lon_name)]
        lon = np.array([degrees(text, may_be_hours=may_be_hours) for text, _ in parted])
        lat = np.array([degrees(text, may_be_hours=False) for _, text in parted])
    else:
        lon = _degrees(table, lon_name, path, may_be_hours=may_be_hours)
        lat = _degrees(table, lat_name, path, may_be_hours=False)
    for name, is_right, advice in (
        (lon_name, _is_longitude(lon), f"0 to 360, or {'hh' if may_be_hours else 'dd'}:mm:ss"),
        (lat_name, np.abs(lat) <= 90, "-90 to 90, or dd:mm:ss"),
    ):
        if not is_right.all():
            row = int(np.argmin(is_right))
            raise InputError(
                f"{place(table, row, path)}: {name} is {cells(table, name)[row]!r}. "
                f"Give degrees from {advice}."
            )
    for frame, rows in frames_of_rows(table, columns, path):
        sky = SkyCoord(lon[rows], lat[rows], unit="deg", frame=frame).icrs
        lon[rows], lat[rows] = sky.ra.deg, sky.dec.deg
    return SkyCoord(lon, lat, unit="deg")


def _is_longitude(lon: Doubles | float) -> np.ndarray:
    return np.asarray((lon >= -180) & (lon <= 360))


def _degrees(table: Table, name: str, path: str, *, may_be_hours: bool) -> Doubles:
    """A column in degrees, by its own unit or the one in its name. NaN where it has no angle."""
    column = table[name]
    in_name = _UNIT_IN_NAME.search(key_of(name))
    unit = str(column.unit or "") or (in_name[1] if in_name else "")
    is_sexagesimal = ":" in unit or unit in ("hms", "dms")
    may_be_hours &= not re.fullmatch(r"d+[:_]?m+[:_]?s+", unit.strip('"'))
    per_unit = 1.0 if is_sexagesimal else degrees_per(unit, f"Column {name} of {path}")
    if column.dtype.kind in "iuf" and column.ndim == 1:
        return np.ma.filled(np.ma.array(column, dtype=float), np.nan).view(np.ndarray) * per_unit
    return np.array(
        [
            degrees(cell, may_be_hours=may_be_hours, degrees_per_unit=per_unit)
            for cell in cells(table, name)
        ]
    )


def _without_header(text: str, path: str) -> Table | None:
    """The table of a DS9 file, or of lines that each hold just a position. None for other text."""
    if ds9.is_region_file(text):
        return _centres_of_shapes(text, path)
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    rows = []
    for number, line in lines:
        if line.startswith("#"):
            if any(position_columns(map(key_of, line[1:].split(d))) for d in (None, *",;\t|")):
                return None  # The header is behind a comment mark, and may state other units.
            if frame := _OTHER_FRAME.fullmatch(line.strip("#: ")):
                raise InputError(
                    f"{path}, line {number} names the frame {frame[0]}. Give ICRS positions, or "
                    "add a row of column names, such as GLON and GLAT."
                )
        elif row := _named_position(line):
            rows.append(row)
        elif rows:
            raise InputError(f"{path}, line {number}: {line[:60]!r} is not a position. {_CURE}")
        else:
            return None
    return Table(rows=rows, names=("NAME", "RA", "DEC")) if rows else None


def _named_position(text: str) -> tuple[str, float, float] | None:
    """A name, RA and Dec. A name may lead or follow, and is told from a number by a letter."""
    word = r"""("[^"]*"|(?![\d.,:+\-hmsd°'"]+(?:\s|$))[^\s,;|]*[^\W\d][^\s,;|]*)"""
    gap = r"[\s,;|]+"
    if labelled := _LABELLED.fullmatch(text):
        text = f"{labelled[1].strip()} {labelled[2].strip()}"
    readings = [("", text)]
    if before := re.fullmatch(f"{word}{gap}(.+)", text):
        readings.append((before[1], before[2]))
    if after := re.fullmatch(f"(.+?){gap}{word}", text):
        if after[2] == "S":  # It may stand for south.
            return None
        readings.append((after[2], after[1]))
    for name, position in readings:
        if _OTHER_FRAME.fullmatch(name):
            return None
        lon, lat = halves(position)
        ra, dec = degrees(lon, may_be_hours=True), degrees(lat, may_be_hours=False)
        if _is_longitude(ra) and abs(dec) <= 90:
            return "" if _USUAL_FRAME.fullmatch(name) else name.strip('"'), ra, dec
    return None


def _centres_of_shapes(text: str, path: str) -> Table:
    shapes = [shape for shape in ds9.read_shapes(text, path) if shape.kind not in ds9.ANNOTATIONS]
    for shape in shapes:
        if shape.frame not in ds9.SKY_FRAMES:
            raise InputError(
                f"{shape.where} is in {shape.frame} coordinates. Save the regions in fk5 or icrs."
            )
        if shape.kind == "polygon":
            raise InputError(f"{shape.where} is a polygon, which has no one position. Remove it.")
    lon, lat = np.reshape([shape.sky_degrees() for shape in shapes], (-1, 2)).T
    if not (is_right := _is_longitude(lon) & (np.abs(lat) <= 90)).all():
        raise InputError(
            f"{shapes[np.argmin(is_right)].where} has no position on the sky. Mend it."
        )
    frames = np.array([shape.frame for shape in shapes])
    for frame in set(frames):
        rows = frames == frame
        sky = SkyCoord(lon[rows], lat[rows], unit="deg", frame=ds9.SKY_FRAMES[frame]).icrs
        lon[rows], lat[rows] = sky.ra.deg, sky.dec.deg
    return Table({"NAME": [shape.label for shape in shapes], "RA": lon, "DEC": lat})
