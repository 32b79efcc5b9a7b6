"""Lists of sources to simulate."""

from os import PathLike
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import NDArray

from poissondet.columns.column import FLUX_UNIT
from poissondet.common.records import Columns
from poissondet.errors import InputError
from poissondet.inputs.tables.delimited import MissingHeaderError
from poissondet.inputs.tables.position_lists import positions_in
from poissondet.inputs.tables.table_reader import (
    cells,
    column_name,
    is_null,
    place,
    read_table,
)
from poissondet.inputs.tables.text import number

_RULES = {
    "RA": ("deg", -360, 720),
    "DEC": ("deg", -90, 90),
    "FLUX": (FLUX_UNIT, 0, 1e-3),
    "RATE": ("ct / s", 0, 1e9),
    "EXT": ("arcsec", 0, 1e5),
    "VARIABILITY": ("", 0, 2),
}
"""Each column's unit, and its least and greatest value."""
_OPTIONAL = ("EXT", "VARIABILITY")
_NEEDS = "needs the columns RA, DEC, and FLUX or RATE."


def read_sources(sources: Any) -> Columns:
    """RA, DEC, FLUX or else RATE, EXT and VARIABILITY, from a file, a table or a dict."""
    found: Columns = {}
    if isinstance(sources, str | PathLike):
        where = str(sources)
        try:
            table = read_table(where, lambda keys: "flux" in keys or "rate" in keys)
        except MissingHeaderError:
            raise InputError(f"{where} {_NEEDS}") from None
        positions = positions_in(table, where)
        found = {name: np.array(positions[name]) for name in ("RA", "DEC")}
    else:
        where, table = "The table of sources", Table(sources)
    given = {key: name for key in _RULES if (name := column_name(table, key.lower(), where))}
    for key in ("RA", "DEC", "FLUX" if "FLUX" in given else "RATE", *_OPTIONAL):
        if key in found:
            continue
        if key not in given and key not in _OPTIONAL:
            raise InputError(f"{where} {_NEEDS}")
        found[key] = (
            _numbers(table, given[key], key, where) if key in given else np.zeros(len(table))
        )
    return found | {"RA": found["RA"] % 360}


def _numbers(table: Table, name: str, key: str, where: str) -> NDArray[np.float64]:
    unit, low, high = _RULES[key]
    scale, stated = 1.0, table[name].unit
    if stated and unit:
        try:
            scale = stated.to(unit, equivalencies=[(units.Hz, units.ct / units.s)])
        except ValueError:
            raise InputError(f"{where} has {name} in {stated}. Give it in {unit}.") from None
    values = np.zeros(len(table))
    for row, cell in enumerate(cells(table, name)):
        try:
            values[row] = 0 if key in _OPTIONAL and is_null(cell) else scale * number(cell)
        except ValueError:
            values[row] = np.nan
        if not low <= values[row] <= high:
            raise InputError(
                f"{place(table, row, where)}: {name} is {cell!r}. "
                f"Give a number from {low:g} to {high:g} {unit or 'dex'}."
            )
    return values
