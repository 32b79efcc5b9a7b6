"""The filters that mission software records in a header's data subspace.

`DSTYPn` names a column and `DSVALn` gives the ranges that it was cut to. An event had to pass
all of these, or else all of an alternative: `2DSVALn`, `3DSVALn` and so on, which repeat only
the values that differ.
"""

import math
import re
from collections import defaultdict

from poissondet.inputs.formats.header_cards import Cards

Ranges = tuple[tuple[float, float], ...]
"""Rising and apart. An open end is infinite."""
EVERYTHING: Ranges = ((-math.inf, math.inf),)

_VALUE_KEY = re.compile(r"(\d*)DSV(?:AL?)?(\d+)")


def alternatives(cards: Cards, *columns: str) -> set[tuple[Ranges, ...]]:
    """The ranges of some columns in each of the alternatives that an event could pass."""
    numbers = [_numbers(cards, column) for column in columns]
    if not any(numbers):
        return {(EVERYTHING,) * len(columns)}
    texts: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for key in cards.raw:
        if "DSV" in key and (match := _VALUE_KEY.fullmatch(key)):
            texts[match[1]][match[2]] = cards.text(key)
    first = texts[""]
    return {
        tuple(
            _passing_all([(first | own).get(n, "") for n in each], column)
            for each, column in zip(numbers, columns, strict=True)
        )
        for own in texts.values()
    }


def kept_ranges(cards: Cards, column: str) -> Ranges:
    """The values of a column that any alternative lets pass."""
    return _joined([each for (ranges,) in alternatives(cards, column) for each in ranges], column)


def filter_text(cards: Cards, column: str, part: str = "DSVAL") -> str:
    """The first filter on a column as it is written, or with `DSUNI` its unit."""
    return cards.text(*(f"{part}{n}" for n in _numbers(cards, column)))


def _numbers(cards: Cards, column: str) -> list[str]:
    keys = (key for key in cards.raw if key.startswith("DSTYP"))
    return [key[5:] for key in keys if cards.text(key).upper() == column]


def _passing_all(texts: list[str], column: str) -> Ranges:
    kept = EVERYTHING
    for text in texts:
        shared = [(max(a, c), min(b, d)) for a, b in kept for c, d in _parsed(text)]
        kept = _joined([(low, high) for low, high in shared if low <= high], column)
    return kept


def _parsed(text: str) -> Ranges:
    """As in `(1000:2000`, `:12` or `0:0,2:2`. Tables, shapes and bit masks restrict nothing."""
    try:
        ends = [part.strip(" ()[]").split(":") for part in text.split(",")]
        if ends == [[""]]:
            return EVERYTHING
        return tuple((float(end[0] or "-inf"), float(end[-1] or "inf")) for end in ends)
    except ValueError:
        return EVERYTHING


def _joined(ranges: list[tuple[float, float]], column: str) -> Ranges:
    """Ranges of whole numbers meet where one starts on the number after the other's end."""
    joined: list[tuple[float, float]] = []
    for low, high in sorted(ranges):
        if joined and low <= joined[-1][1] + (column != "ENERGY"):
            joined[-1] = (joined[-1][0], max(high, joined[-1][1]))
        else:
            joined.append((low, high))
    return tuple(joined)
