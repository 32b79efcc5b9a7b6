"""FITS files written piece by piece, so that no table or image is ever held whole.

astropy makes every header. Only the data are written here, because astropy cannot stream rows.
"""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import IO, Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from poissondet.common import files
from poissondet.products.formats.schema import Rows, Schema, ascii_text
from poissondet.store.provenance import Provenance

BLOCK_BYTES = 2880
"""The FITS standard pads each header and each run of data to a multiple of this."""
VALUE_END = 30
"""The column of a card at which a short value ends, in the standard's fixed format."""
PIECE_BYTES = 1 << 24
"""Rows are read back in pieces of this size: small beside a worker's memory."""

Card = tuple[str, Any, str]
"""A keyword, its value and its comment."""


@cache
def fits_unit(unit: str) -> str:
    return u.Unit(unit).to_string("fits")


def _card(keyword: str, value: Any, comment: str) -> fits.Card:
    """A card in ASCII. Its comment is cut to fit, which astropy would do only with a warning."""
    value = ascii_text(value) if isinstance(value, str) else value
    used = max(len(fits.Card(keyword, value).image.rstrip()), VALUE_END) + len(" / ")
    return fits.Card(keyword, value, ascii_text(comment)[: max(fits.Card.length - used, 0)])


def with_cards(header: fits.Header, cards: Iterable[Card]) -> fits.Header:
    header.extend((_card(*card) for card in cards), strip=False)
    return header


def write_header(file: IO[bytes], header: fits.Header) -> None:
    file.write(header.tostring().encode("ascii"))


def pad(file: IO[bytes]) -> None:
    file.write(bytes(-file.tell() % BLOCK_BYTES))


def append_image(
    file: IO[bytes],
    shape: tuple[int, int],
    strips: Iterable[NDArray[Any]],
    cards: Iterable[Card],
    wcs_header: str,
) -> None:
    """Add a float32 image to an open file. It is the primary HDU if the file is empty.

    Parameters
    ----------
    file
        Open to write bytes, and at its end.
    shape
        The rows and columns of the whole image.
    strips
        Runs of whole rows, from the first row on.
    cards
        Keywords to add to the header.
    wcs_header
        The cards of the image's WCS, as `Grid.header` holds them.
    """
    kind = fits.ImageHDU if file.tell() else fits.PrimaryHDU
    header = kind(np.empty((1, 1), np.float32)).header
    header["NAXIS2"], header["NAXIS1"] = shape
    with_cards(header, cards).extend(fits.Header.fromstring(wcs_header))
    write_header(file, header)
    for strip in strips:
        file.write(np.ascontiguousarray(strip, ">f4").data)
    pad(file)


def _table_header(schema: Schema) -> fits.Header:
    """That of the empty table. Descriptions stand twice, as astropy and as TOPCAT read them."""
    table = Table(
        np.empty(0, schema.dtype),
        units={column.name: column.unit for column in schema.columns if column.unit},
        descriptions={column.name: column.description for column in schema.columns},
    )
    with io.BytesIO() as empty:
        table.write(empty, format="fits")
        empty.seek(0)
        header = _second_header(empty)
    for number, column in enumerate(schema.columns, 1):
        header[f"TCOMM{number}"] = ascii_text(column.description)
    return header


def _second_header(file: IO[bytes]) -> fits.Header:
    """The header that follows a primary HDU without data."""
    fits.Header.fromfile(file)
    return fits.Header.fromfile(file)


class TableStream:
    """The table of a FITS file that is being written."""

    def __init__(self, file: IO[bytes], schema: Schema, cards: Iterable[Card]) -> None:
        self._file, self._start = file, file.tell()
        self._dtype = schema.dtype.newbyteorder(">")
        self._header = with_cards(_table_header(schema), cards)
        self.n_rows = 0
        write_header(file, self._header)

    def write(self, rows: Rows) -> None:
        stored = rows.astype(self._dtype)
        for name in self._dtype.names or ():
            if self._dtype[name].kind == "b":
                stored[name].view(np.uint8)[:] = np.where(rows[name], ord("T"), ord("F"))
        self._file.write(stored.view(np.uint8).data)
        self.n_rows += rows.size

    def finish(self) -> None:
        """Go back to the header, to state the number of rows."""
        pad(self._file)
        self._file.seek(self._start)
        self._header["NAXIS2"] = self.n_rows
        write_header(self._file, self._header)


@contextmanager
def writing_table(
    path: str, name: str, schema: Schema, provenance: Provenance, cards: Iterable[Card] = ()
) -> Iterator[TableStream]:
    """Write a file of one table, which replaces `path` only if the block ends without error."""
    with files.replacing(path) as partial, partial.open("wb") as file:
        write_header(file, with_cards(fits.PrimaryHDU().header, provenance.cards()))
        stream = TableStream(file, schema, [("EXTNAME", name, ""), *cards, *provenance.cards()])
        yield stream
        stream.finish()


def read_table_pieces(path: str) -> Iterator[tuple[fits.Header, Rows]]:
    """Read back what `writing_table` wrote. A logical column comes as b"T" or b"F"."""
    with files.open_file(path) as file:
        header = _second_header(file)
        forms = {header[f"TTYPE{n + 1}"]: header[f"TFORM{n + 1}"] for n in range(header["TFIELDS"])}
        columns = [fits.Column(name, "1A" if form == "L" else form) for name, form in forms.items()]
        dtype = fits.ColDefs(columns).dtype.newbyteorder(">")
        piece_rows = PIECE_BYTES // dtype.itemsize
        for start in range(0, header["NAXIS2"], piece_rows):
            size = min(piece_rows, header["NAXIS2"] - start)
            yield header, np.frombuffer(file.read(size * dtype.itemsize), dtype)
