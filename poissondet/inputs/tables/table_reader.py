"""The one reader of users' tables, in whichever format they come."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.table.meta import get_header_from_yaml

from poissondet.common import locations
from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import FITS_MARK
from poissondet.inputs.tables.delimited import HeaderTest, MissingHeaderError, read_delimited
from poissondet.inputs.tables.spreadsheets import ZIP_MARK, sheet_texts
from poissondet.inputs.tables.text import decode, key_of, read_bytes, shown_name

_NULLS = frozenset({"", "--", "-", "nan", "na", "n/a", "#n/a", "null", "none"})
_FRAME_KEYS = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
_IPAC = re.compile(r"\s*(\\.*\n\s*)*(\|.*\|[ \t]*\n)+[^|]*(\n|\Z)")
"""Keywords behind a backslash, then lines of names between bars, then a row with no bar."""

TextReader = Callable[[str, str], Table | None]
"""Takes a file's text and name, and gives its table if it knows the form."""


def read_table(
    path: str | PathLike[str], is_header: HeaderTest, other_text: TextReader | None = None
) -> Table:
    """A table from delimited text, .xlsx, ECSV, FITS, IPAC, Parquet or VOTable.

    The cells of delimited text and spreadsheets stay text, and `meta["lines"]` holds each row's
    line. Whatever the file says of its coordinate frame is in `meta`, under the keywords of FITS.

    Parameters
    ----------
    path
        A path or URL, or `-` for standard input. `[NAME]` at its end picks an HDU or a sheet.
    is_header
        Knows the header by the `key_of` its names, so that title rows can be passed over.
    other_text
        Is tried on plain text before it is taken for a delimited table.
    """
    path, part = locations.split_extension(str(path))
    content, path = read_bytes(path), shown_name(path)
    if content.startswith(FITS_MARK):
        return _fits(path, content, part)
    if content.startswith(b"PAR1"):
        return _parquet(path, content)
    if content.startswith(ZIP_MARK):
        return _workbook(path, sheet_texts(content, path), part, is_header)
    text = decode(content, path)
    if text.lstrip().startswith("# %ECSV"):
        with _parsing(path):
            table = Table.read(text.lstrip().split("\n"), format="ascii.ecsv")
        table.meta.pop("lines", None)
        return table
    if "<VOTABLE" in text[:2000]:
        return _votable(path, content)
    if _IPAC.match(text.rstrip()):
        return _ipac(path, text)
    table = other_text(text, path) if other_text else None
    return read_delimited(path, text, is_header) if table is None else table


def column_name(table: Table, key: str, path: str) -> str | None:
    """The name of the column whose `key_of` is this, if there is one."""
    names = [name for name in table.colnames if key_of(name) == key]
    # VizieR adds _RAJ2000, in degrees, to a catalogue's own RAJ2000.
    names = [name for name in names if f"_{name}" not in names]
    if len(names) > 1:
        raise InputError(f"{path} has two columns named {key}. Remove or rename one.")
    return names[0] if names else None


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


@contextmanager
def _parsing(path: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # Each format has exceptions of its own.
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(f"{path} cannot be read as a table ({cause}). Save it again.") from None


def _fits(path: str, content: bytes, extension: str | None) -> Table:
    with _parsing(path), fits.open(io.BytesIO(content), character_as_bytes=True) as hdus:
        for hdu in hdus:
            for column in getattr(hdu, "columns", ()):
                # eSASS gives unsigned bytes a null of -99, which astropy cannot hold.
                if column.format.endswith("B") and not 0 <= (column.null or 0) <= 255:
                    column.null = None
        chosen = int(extension) if extension and extension.isdigit() else extension
        table = Table.read(hdus, format="fits", hdu=chosen).copy()
        if not any(key in table.meta for key in _FRAME_KEYS):
            table.meta |= {key: hdus[0].header[key] for key in _FRAME_KEYS if key in hdus[0].header}
    return table


def _votable(path: str, content: bytes) -> Table:
    from astropy.io import votable

    with _parsing(path):
        document = votable.parse(io.BytesIO(content), verify="ignore")
        first = document.get_first_table()
        table = first.to_table(use_names_over_ids=True)
        systems = {system.ID: system for system in document.iter_coosys()}
    for number, field in enumerate(first.fields, 1):
        # A file's only system holds for all columns, whether or not they refer to it.
        system = next(iter(systems.values())) if len(systems) == 1 else systems.get(field.ref)
        if system is not None and (name := re.search("ICRS|FK[45]", str(system.system))):
            table.meta |= {f"RADE{number}": name[0], f"EQUI{number}": system.equinox or ""}
    return table


def _ipac(path: str, text: str) -> Table:
    with _parsing(path):
        # A minus sign that strays under a bar belongs to the number on its right.
        table = Table.read(text.split("\n"), format="ascii.ipac", definition="right")
    table.meta = {key: entry["value"] for key, entry in table.meta.get("keywords", {}).items()}
    return table


def _parquet(path: str, content: bytes) -> Table:
    import pyarrow.parquet  # Slow to import, and astropy's own reader needs pandas too.

    with _parsing(path):
        stored = pyarrow.parquet.read_table(io.BytesIO(content))
        table = Table({name: stored[name].to_numpy() for name in stored.column_names})
        if described := (stored.schema.metadata or {}).get(b"table_meta_yaml"):
            _describe(table, get_header_from_yaml(described.decode().split("\n")))
    return table


def _describe(table: Table, header: dict[str, Any]) -> None:
    """Add the units and the frame that astropy noted when it wrote a Parquet file."""
    for column in header["datatype"]:
        table[column["name"]].unit = column.get("unit")
    meta = header.get("meta", {})
    table.meta |= {key: meta[key] for key in _FRAME_KEYS if key in meta}
    for mixin in meta.get("__serialized_columns__", {}).values():
        if mixin.get("frame") in ("fk4", "fk5"):
            table.meta["RADESYS"] = mixin["frame"]
            table.meta["EQUINOX"] = mixin["equinox"].jyear if "equinox" in mixin else ""


def _workbook(path: str, sheets: dict[str, str], name: str | None, is_header: HeaderTest) -> Table:
    """The named sheet, or the only one that has the needed columns."""
    if name is not None and name not in sheets:
        raise InputError(f"{path} has no sheet {name}. Its sheets are {', '.join(sheets)}.")
    tables, lack = {}, MissingHeaderError(f"{path} is empty.")
    for title, text in sheets.items():
        if text.strip() and name in (None, title):
            try:
                tables[title] = read_delimited(path, text, is_header)
            except MissingHeaderError as error:
                lack = error
    if len(tables) > 1:
        raise InputError(
            f"{path} has such a table on the sheets {' and '.join(tables)}. "
            f"Choose one, as in {path}[{next(iter(tables))}]."
        )
    if not tables:
        raise lack
    return tables.popitem()[1]
