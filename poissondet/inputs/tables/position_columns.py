"""Which columns of a table hold its positions, and in which frame."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from astropy.coordinates import BaseCoordinateFrame, Galactic
from astropy.table import Table

from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.formats.header_wcs import equatorial_frame
from poissondet.inputs.tables.table_reader import cells, column_name, is_null
from poissondet.inputs.tables.text import key_of, number

_OWNER = r"(?P<owner>(sc|src|source|target|obj|object|(sky_?)?coords?|pos|position)_)?"
_SYSTEM = r"_?(?P<system>j?2000|icrs|fk5|b?1950|fk4)?(_0)?"
_UNIT = r"_?(deg|degrees?|hms|dms|hours?|hrs?|h|rad|radians?)?"
_OF_MATCH = r"(?P<side>_1)?"
"""TOPCAT ends the names of the first table of a match like this."""
_AXES = {
    "equatorial": ("ra|r_a|right_?ascension|alpha", "dec?|decl|declination|delta"),
    "galactic": ("glon|l|lii", "glat|b|bii"),
}
_PATTERNS = {
    kind: [re.compile(f"{_OWNER}({names}){_SYSTEM}{_UNIT}{_OF_MATCH}") for names in axes]
    for kind, axes in _AXES.items()
}
_DOUBTFUL = re.compile(r"(alpha|delta|ra_?h)(_1)?$")
"""Alpha is often a spectral index, and RAh may hold only the whole hours."""
_BOTH_IN_ONE = re.compile(
    r"(coord\d?|coords|coordinates|position|ra_?dec)(_(?P<system>icrs|fk5|fk4|gal)(_\w+)?|_j2000)?"
)
"""Such as SIMBAD's `coord1 (ICRS,J2000/2000)`."""
_SYSTEM_CARDS: dict[str, dict[str, str]] = {
    "2000": {},
    "icrs": {},
    "fk5": {"RADESYS": "FK5"},
    "1950": {"RADESYS": "FK4"},
    "fk4": {"RADESYS": "FK4"},
}
_ROW_CARDS = {"radesys": "RADESYS", "frame": "FRAME", "equinox": "EQUINOX", "epoch": "EPOCH"}
"""Columns that give each row a frame of its own."""
_FRAME_NAME = re.compile(r"(?i)icrs|fk[45]|[bj]\d{4}|gal\w*|ecl\w*")
EQUINOX_STEP_YEARS = 25
"""Standard equinoxes fall every 25 years. Any other EPOCH is the date of the positions."""


class PositionColumns(NamedTuple):
    """By their `key_of`. Where one column holds whole positions, `lon` and `lat` both name it."""

    lon: str
    lat: str
    system: str
    """`gal`, a key of `_SYSTEM_CARDS`, or empty where the names do not tell."""


def position_columns(keys: Iterable[str]) -> PositionColumns | None:
    """The plainest pair of columns: equatorial before Galactic, and J2000 before B1950."""
    keys = list(keys)
    for kind, patterns in _PATTERNS.items():
        lons, lats = ([m for key in keys if (m := each.fullmatch(key))] for each in patterns)
        pairs = [(lon, lat) for lon in lons for lat in lats if _family(lon) == _family(lat)]
        if pairs:
            lon, lat = min(pairs, key=_order_of_choice)
            system = "gal" if kind == "galactic" else (lon["system"] or "").lstrip("jb")
            return PositionColumns(lon[0], lat[0], system)
    whole = next(filter(None, map(_BOTH_IN_ONE.fullmatch, keys)), None)
    return PositionColumns(whole[0], whole[0], whole["system"] or "") if whole else None


def _order_of_choice(
    pair: tuple[re.Match[str], re.Match[str]],
) -> tuple[int, tuple[bool, str, str], int]:
    n_doubtful = sum(bool(_DOUBTFUL.search(each[0])) for each in pair)
    return n_doubtful, _family(pair[0]), len(pair[0][0] + pair[1][0])


def _family(match: re.Match[str]) -> tuple[bool, str, str]:
    """What two columns must share to be a pair. Lesser families are preferred."""
    is_old = (match["system"] or "").endswith(("1950", "fk4"))
    return is_old, match["side"] or "", match["owner"] or ""


def frames_of_rows(
    table: Table, columns: PositionColumns, path: str
) -> list[tuple[BaseCoordinateFrame, list[int]]]:
    """Each frame in a table, and the rows that are in it.

    The names of the columns decide first, then columns such as `frame` and `equinox`, and then the
    file's keywords. Where nothing is stated, the frame is ICRS.
    """
    every_row = list(range(len(table)))
    if columns.system == "gal":
        return [(Galactic(), every_row)]
    if columns.system:
        return [(equatorial_frame(Cards.of(_SYSTEM_CARDS[columns.system]), path), every_row)]
    per_row = {
        card: cells(table, name)
        for key, card in _ROW_CARDS.items()
        if (name := column_name(table, key, path))
    }
    rows_by_cards: dict[tuple[tuple[str, str], ...], list[int]] = {}
    for row in every_row:
        own = _frame_cards({card: values[row] for card, values in per_row.items()})
        rows_by_cards.setdefault(tuple(own.items()), []).append(row)
    of_file = _frame_cards({str(key).upper(): str(value) for key, value in table.meta.items()})
    ra_number = [key_of(name) for name in table.colnames].index(columns.lon) + 1
    return [
        (equatorial_frame(Cards.of(dict(own) or of_file), path, ra_number), rows)
        for own, rows in rows_by_cards.items()
    ]


def _frame_cards(values: dict[str, str]) -> dict[str, str]:
    """The values that may bear on the frame."""
    cards = {key: value for key, value in values.items() if not is_null(value)}
    if not _is_equinox(cards.get("EPOCH", "")):
        cards.pop("EPOCH", None)
    if not _FRAME_NAME.fullmatch(cards.get("FRAME", "")):  # It may be the number of an exposure.
        cards.pop("FRAME", None)
    return ({"RADESYS": cards.pop("FRAME")} if "FRAME" in cards else {}) | cards


def _is_equinox(epoch: str) -> bool:
    with suppress(ValueError):
        year = number(epoch.upper().lstrip("JB"))
        return year <= 2000 and year % EQUINOX_STEP_YEARS == 0
    return False
