"""The one reader of users' tables: delimited text, ECSV, FITS, Parquet and VOTable."""

import csv
import io
import itertools
import re
import shlex
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from os import PathLike

import numpy as np
from astropy.table import Table

from poissondet.common import locations
from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import FITS_MARK
from poissondet.inputs.tables.text import decode, from_spreadsheet_text, key_of, read_bytes

HeaderTest = Callable[[list[str]], bool]
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_SEARCH_LINES = 200
"""VizieR's preamble, the longest that is common, has a line for each column."""
_ANGLE_UNITS = dict.fromkeys(("deg", "degree", "degrees"), "deg") | {"rad": "rad"}
_ANGLE_UNITS |= dict.fromkeys(("h", "hour", "hours"), "hourangle")
_ANGLE_UNITS |= dict.fromkeys(("h_m_s", "d_m_s", "hms", "dms", "hh_mm_ss", "dd_mm_ss"), "")
"""A first row that holds two of these is one of units."""
_NULLS = frozenset({"", "--", "-", "nan", "na", "n/a", "#n/a", "null", "none"})


def read_table(path: str | PathLike[str], is_header: HeaderTest | None = None) -> Table:
    """A table in any of the formats. The cells of delimited text stay text.

    `is_header` knows the header by the `key_of` its names, so that title rows can be passed over.
    `meta["lines"]` holds each row's line in a text file.
    """
    path, extension = locations.split_extension(str(path))
    content = read_bytes(path)
    if content.startswith(FITS_MARK):
        hdu = int(extension) if extension and extension.isdigit() else extension
        return _through_astropy(path, io.BytesIO(content), format="fits", hdu=hdu)
    if content.startswith(b"PAR1"):
        return _parquet(path, content)
    text = decode(content, path)
    if text.lstrip().startswith("# %ECSV"):
        return _through_astropy(path, text.lstrip().split("\n"), format="ascii.ecsv")
    if "<VOTABLE" in text[:2000]:
        return _through_astropy(path, io.BytesIO(content), format="votable")
    return _delimited(path, text, is_header or (lambda names: len(names) > 1))


def cells(table: Table, name: str) -> list[str]:
    """A column as trimmed text, empty where it is masked."""
    column = table[name]
    values = np.asarray(column).tolist()
    return [
        "" if masked else (v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip()
        for v, masked in zip(values, np.ma.getmaskarray(column).tolist(), strict=True)
    ]


def is_null(cell: str) -> bool:
    return cell.lower() in _NULLS


def place(table: Table, row: int, path: str) -> str:
    """Where a row is, for messages."""
    lines = table.meta.get("lines")
    return f"{path}, line {lines[row]}" if lines else f"{path}, row {row + 1}"


def _through_astropy(path: str, source: object, **options: object) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(source, **options)
    except Exception as error:  # Each format has exceptions of its own.
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(f"{path} cannot be read as a table ({cause}). Save it again.") from None
    table.meta.pop("lines", None)
    return table


def _parquet(path: str, content: bytes) -> Table:
    import pyarrow.parquet  # Slow to import, and astropy's own reader needs pandas too.

    try:
        table = pyarrow.parquet.read_table(io.BytesIO(content))
    except (OSError, pyarrow.ArrowException):
        raise InputError(f"{path} cannot be read as a Parquet table. Save it again.") from None
    return Table({name: table[name].to_numpy() for name in table.column_names})


def _delimited(path: str, text: str, is_header: HeaderTest) -> Table:
    lines = text.split("\n")
    start, delimiter, names = _find_header(path, lines, is_header)
    keys = [key_of(name) for name in names]
    # VizieR adds _RAJ2000, in degrees, to a catalogue's own RAJ2000.
    kept = ["" if f"_{name}" in names else key for name, key in zip(names, keys, strict=True)]
    if twice := [key for key, count in Counter(kept).items() if key and count > 1]:
        raise InputError(f"{path} has two columns named {twice[0]}. Remove or rename one.")
    width = max(n for n, key in enumerate(keys, 1) if key)
    rows, numbers = [], []
    for line, row in _rows(path, lines, start + 1, delimiter):
        is_rule = not "".join(row).strip("-=:+")
        is_header_again = row[0].lower() == names[0].lower() and list(map(key_of, row)) == keys
        if is_rule or is_header_again:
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
    units = {}
    if sum(unit is not None for unit in stated) >= 2:
        units = {
            name: unit for name, unit, key in zip(names, stated, kept, strict=False) if unit and key
        }
        rows, numbers = rows[1:], numbers[1:]
    columns = {
        name: np.array([from_spreadsheet_text(row[n]) for row in rows], dtype=object)
        for n, name in enumerate(names)
        if kept[n]
    }
    return Table(columns, units=units, meta={"lines": numbers})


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
