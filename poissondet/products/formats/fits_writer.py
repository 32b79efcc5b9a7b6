"""FITS files written piece by piece, so that no table or image is ever held whole."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import IO, Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from poissondet.common import files
from poissondet.products.formats.schema import Rows, Schema, ascii_text
from poissondet.store.provenance import Provenance

BLOCK_BYTES = 2880
CARD_WIDTH = 80
COMMENT_WIDTH = 70
PIECE_BYTES = 1 << 24
FORMATS = {"?": "L", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D"}

Card = tuple[str, Any, str]


@cache
def fits_unit(unit: str) -> str:
    return u.Unit(unit).to_string("fits")


@lru_cache(maxsize=4096, typed=True)
def _card_image(keyword: str, value: Any, comment: str) -> str:
    """One card, its comment cut to fit. The cache spares every field the same slow formatting."""
    value = ascii_text(value) if isinstance(value, str) else value
    bare = fits.Card(keyword, value).image
    if len(bare) > CARD_WIDTH:
        return bare
    start = bare.rstrip().ljust(30)
    fits_comment = comment and len(start) + len(" / ") < CARD_WIDTH
    return (
        f"{start} / {ascii_text(comment)}"[:CARD_WIDTH].ljust(CARD_WIDTH) if fits_comment else bare
    )


def _header(cards: Iterable[Card], verbatim: str = "") -> bytes:
    images = "".join(_card_image(*card) for card in cards)
    text = images + verbatim + "END"
    return (text + " " * (-len(text) % BLOCK_BYTES)).encode("ascii")


def _structure(extension: str | None, bitpix: int, *axes: int) -> list[Card]:
    return [
        ("XTENSION", extension, "") if extension else ("SIMPLE", True, ""),
        ("BITPIX", bitpix, ""),
        ("NAXIS", len(axes), ""),
        *((f"NAXIS{number}", size, "") for number, size in enumerate(axes, 1)),
        *([("PCOUNT", 0, ""), ("GCOUNT", 1, "")] if extension else [("EXTEND", True, "")]),
    ]


def _pad(file: IO[bytes]) -> None:
    file.write(bytes(-file.tell() % BLOCK_BYTES))


def append_image(
    file: IO[bytes],
    shape: tuple[int, int],
    strips: Iterable[NDArray[Any]],
    cards: Iterable[Card],
    wcs_header: str,
) -> None:
    """Add a float32 image to an open file; it is the primary one if the file is empty."""
    structure = _structure("IMAGE" if file.tell() else None, -32, shape[1], shape[0])
    file.write(_header([*structure, *cards], wcs_header.rstrip().removesuffix("END")))
    for strip in strips:
        file.write(strip.astype(">f4").data)
    _pad(file)


def _astropy_descriptions(schema: Schema) -> str:
    """COMMENT cards that repeat the descriptions for astropy, which does not read TCOMM."""
    described = [{"name": c.name, "description": c.description} for c in schema.columns]
    lines = [f"- {json.dumps(entry)}" for entry in described]
    lines = ["--BEGIN-ASTROPY-SERIALIZED-COLUMNS--", "datatype:", *lines]
    lines += ["meta: {__serialized_columns__: {}}", "--END-ASTROPY-SERIALIZED-COLUMNS--"]
    cards = []
    for line in lines:
        while len(line) > COMMENT_WIDTH:
            cards.append(f"{line[:COMMENT_WIDTH]}\\")
            line = line[COMMENT_WIDTH:]
        cards.append(line)
    return "".join(f"COMMENT {text}".ljust(CARD_WIDTH) for text in cards)


class TableStream:
    """The table of a FITS file that is being written."""

    def __init__(self, file: IO[bytes], schema: Schema, cards: Iterable[Card]) -> None:
        self._file, self._start = file, file.tell()
        self._cards: list[Card] = [("TFIELDS", len(schema.columns), "")]
        self._dtype = schema.dtype.newbyteorder(">")
        self.n_rows = 0
        for number, (name, kind, unit, description) in enumerate(schema.columns, 1):
            form = FORMATS.get(kind, f"{self._dtype[name].itemsize}A")
            described: list[Card] = [(f"TTYPE{number}", name, ""), (f"TFORM{number}", form, "")]
            described += [(f"TUNIT{number}", fits_unit(unit), "")] if unit else []
            self._cards += [*described, (f"TCOMM{number}", description, "")]
        self._cards += cards
        self._comments = _astropy_descriptions(schema)
        self._write_header()

    def write(self, rows: Rows) -> None:
        stored = rows.astype(self._dtype)
        for name in self._dtype.names or ():
            if self._dtype[name].kind == "b":
                stored[name].view(np.uint8)[:] = np.where(rows[name], ord("T"), ord("F"))
        self._file.write(stored.view(np.uint8).data)
        self.n_rows += rows.size

    def finish(self) -> None:
        _pad(self._file)
        self._file.seek(self._start)
        self._write_header()

    def _write_header(self) -> None:
        structure = _structure("BINTABLE", 8, self._dtype.itemsize, self.n_rows)
        self._file.write(_header([*structure, *self._cards], self._comments))


@contextmanager
def writing_table(
    path: str, name: str, schema: Schema, provenance: Provenance, cards: Iterable[Card] = ()
) -> Iterator[TableStream]:
    """Write a file of one table, which replaces `path` only if the block ends without error."""
    with files.replacing(path) as partial, partial.open("wb") as file:
        file.write(_header([*_structure(None, 8), *provenance.cards()]))
        stream = TableStream(file, schema, [("EXTNAME", name, ""), *cards, *provenance.cards()])
        yield stream
        stream.finish()


def read_table_pieces(path: str) -> Iterator[tuple[fits.Header, Rows]]:
    """Read back what `writing_table` wrote. A logical column comes as b"T" or b"F"."""
    kinds = {form: f">{kind}" for kind, form in FORMATS.items()} | {"L": "S1"}
    with files.open_file(path) as file:
        fits.Header.fromfile(file)
        header = fits.Header.fromfile(file)
        forms = {header[f"TTYPE{n + 1}"]: header[f"TFORM{n + 1}"] for n in range(header["TFIELDS"])}
        dtype = np.dtype([(name, kinds.get(form, f"S{form[:-1]}")) for name, form in forms.items()])
        piece_rows = PIECE_BYTES // dtype.itemsize
        for start in range(0, header["NAXIS2"], piece_rows):
            size = min(piece_rows, header["NAXIS2"] - start)
            yield header, np.frombuffer(file.read(size * dtype.itemsize), dtype)
