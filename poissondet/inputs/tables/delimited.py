"""Tables as text, with commas, semicolons, tabs, bars or spaces between their cells."""

import csv
import itertools
import re
import shlex
from collections.abc import Callable, Iterator

import numpy as np
from astropy.table import Table

from poissondet.errors import InputError
from poissondet.inputs.tables.text import from_spreadsheet_text, key_of

HeaderTest = Callable[[list[str]], bool]
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_SEARCH_LINES = 200
"""VizieR's preamble, the longest that is common, has a line for each column."""
_ANGLE_UNITS = dict.fromkeys(("deg", "degree", "degrees"), "deg")
_ANGLE_UNITS |= dict.fromkeys(("rad", "radian", "radians"), "rad")
_ANGLE_UNITS |= dict.fromkeys(("h", "hour", "hours"), "hourangle")
_ANGLE_UNITS |= dict.fromkeys(("h_m_s", "hms", "hh_mm_ss"), "")
_ANGLE_UNITS |= dict.fromkeys(("d_m_s", "dms", "dd_mm_ss"), "d:m:s")
"""A first row that holds two of these is one of units."""
_TOTAL = re.compile(r"(grand_|sub_?)?totals?|sum|summe|gesamt")
_NO_WORDS = re.compile(r"[\d\s.,:%+-]*([eE][+-]?\d+)?")


def read_delimited(path: str, text: str, is_header: HeaderTest) -> Table:
    """Columns of text. `meta["lines"]` holds the line of each row."""
    lines = text.split("\n")
    start, delimiter, names = _find_header(path, lines, is_header)
    keys = [key_of(name) for name in names]
    width = max(n for n, key in enumerate(keys, 1) if key)
    rows, numbers = [], []
    for line, row in _rows(path, lines, start + 1, delimiter):
        is_rule = not "".join(row).strip("-=:+")
        is_header_again = row[0].lower() == names[0].lower() and list(map(key_of, row)) == keys
        if is_rule or is_header_again or _is_total(row):
            continue
        # Where spaces or too few cells hide which column is empty, nothing can be trusted.
        if any(row[width:]) or (delimiter == " " and len(row) != width):
            raise InputError(
                f"{path}, line {line} has {len(row)} cells under {width} column names. "
                "Put quotes round any cell that holds the separator, such as a decimal comma."
            )
        rows.append(row[:width] + [""] * (width - len(row)))
        numbers.append(line)
    stated = [_ANGLE_UNITS.get(key_of(cell)) for cell in rows[0]] if rows else []
    if sum(unit is not None for unit in stated) >= 2:
        rows, numbers = rows[1:], numbers[1:]
    else:
        stated = [None] * width
    table = Table(meta={"lines": numbers})
    for n, name in enumerate(names):
        if keys[n]:
            # A repeated name is an error only to a caller that needs that column.
            while name in table.colnames:
                name += " "
            table[name] = np.array([from_spreadsheet_text(row[n]) for row in rows], dtype=object)
            table[name].unit = stated[n] or None
    return table


def _is_total(row: list[str]) -> bool:
    """A spreadsheet's row of sums: the word Total, and otherwise nothing but numbers."""
    first, *rest = [cell for cell in row if cell]
    return _TOTAL.fullmatch(key_of(first)) is not None and all(map(_NO_WORDS.fullmatch, rest))


def _find_header(path: str, lines: list[str], is_header: HeaderTest) -> tuple[int, str, list[str]]:
    """The first line that passes the test. One behind a # counts only if no other does."""
    head = list(enumerate(lines[:_HEADER_SEARCH_LINES]))
    bare = [(n, line) for n, line in head if not line.lstrip().startswith("#")]
    behind_mark = [(n, line.lstrip("# ")) for n, line in head if line.lstrip().startswith("#")]
    # A title may hold the same words as the header, so spaces are the last resort.
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):
        for n, line in itertools.chain(bare, reversed(behind_mark)):
            splits = [(d, _split(line[:100_000], d)) for d in delimiters]
            for delimiter, names in sorted(splits, key=lambda split: -len(split[1])):
                if any(keys := [key_of(name) for name in names]) and is_header(keys):
                    return n, delimiter, names
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty. Check the path.")
    first = next((line for _, line in bare if line.strip()), "")
    raise MissingHeaderError(
        f"{path} lacks the column names that are needed; it starts {first[:60]!r}."
    )


class MissingHeaderError(InputError):
    """The caller knows which names were expected."""


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in row]
    if '"' not in line or line.count('"') % 2:
        return line.split()
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.quotes, words.escape, words.commenters = True, '"', "", ""
    return list(words)


def _rows(
    path: str, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    line_number = start
    # "#1" may be a name, so a comment needs its space or must lack the separator.
    comment = re.compile(rf"\s*#(\s|[^{re.escape(delimiter)}]*$)")

    def content() -> Iterator[str]:
        nonlocal line_number
        for line in lines[start:]:
            line_number += 1
            if line.strip() and not comment.match(line):
                yield line + "\n"

    if delimiter == " ":
        rows: Iterator[list[str]] = (_split(line, " ") for line in content())
    else:
        rows = csv.reader(content(), delimiter=delimiter, skipinitialspace=True)
    try:
        previous = start
        for row in rows:
            if any(cell.count("\n") and cell.endswith("\n") for cell in row[-1:]):
                raise InputError(f"{path}: a quote after line {previous} is never closed.")
            previous = line_number
            yield line_number, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"{path}, line {line_number}: {error}. Check its quotes.") from None
