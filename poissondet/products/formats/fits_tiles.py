"""A tile-compressed FITS image (FITS standard 4.0, section 10), written piece by piece.

It loses nothing. astropy would hold the whole image, and compress each tile of an empty margin.
"""

import gzip
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from poissondet.products.formats.fits_writer import Card, pad, with_cards, write_header

_TILE_ROWS = 32
"""Enough to compress well, and few enough for a reader to take a part of the image cheaply."""
_MOST_SHORT_HEAP_BYTES = 2**30
"""Up to this size of image, 32-bit offsets reach every tile. Old readers know no others."""


def append_compressed_image(
    file: IO[bytes],
    shape: tuple[int, int],
    strips: Iterable[NDArray[Any]],
    cards: Iterable[Card],
    wcs_header: str,
) -> None:
    """As `fits_writer.append_image`, to a file that has its primary HDU."""
    is_short = 4 * shape[0] * shape[1] <= _MOST_SHORT_HEAP_BYTES
    descriptors = np.zeros((-(-shape[0] // _TILE_ROWS), 2), ">i4" if is_short else ">i8")
    header = _header(shape, len(descriptors), "1PB" if is_short else "1QB")
    with_cards(header, cards).extend(fits.Header.fromstring(wcs_header))
    start = file.tell()
    write_header(file, header)
    file.write(descriptors.data)
    heap_bytes, last_tile, compressed = 0, b"", b""
    for number, tile in enumerate(_tiles(strips)):
        if tile != last_tile:  # The tiles of an empty margin are all alike.
            by_significance = np.frombuffer(tile, np.uint8).reshape(-1, 4).T.tobytes()
            last_tile, compressed = tile, gzip.compress(by_significance, 1, mtime=0)
        descriptors[number] = len(compressed), heap_bytes
        heap_bytes += file.write(compressed)
    pad(file)
    end = file.tell()
    header["PCOUNT"] = heap_bytes
    header["TFORM1"] += f"({descriptors[:, 0].max()})"
    file.seek(start)
    write_header(file, header)
    file.write(descriptors.data)
    file.seek(end)


def _header(shape: tuple[int, int], n_tiles: int, form: str) -> fits.Header:
    header = fits.BinTableHDU.from_columns([fits.Column("COMPRESSED_DATA", form)]).header.copy()
    header.update(NAXIS2=n_tiles, TFORM1=form, ZIMAGE=True, ZTENSION="IMAGE", ZBITPIX=-32, ZNAXIS=2)
    header.update(ZNAXIS1=shape[1], ZNAXIS2=shape[0], ZPCOUNT=0, ZGCOUNT=1)
    header.update(ZTILE1=shape[1], ZTILE2=_TILE_ROWS, ZCMPTYPE="GZIP_2", ZQUANTIZ="NONE")
    return header


def _tiles(strips: Iterable[NDArray[Any]]) -> Iterator[bytes]:
    """The big-endian values of each run of `_TILE_ROWS` rows, and of those that are left."""
    parts, n_rows = [], 0
    for strip in strips:
        cuts = range(_TILE_ROWS - n_rows, len(strip), _TILE_ROWS)
        for part in np.split(np.ascontiguousarray(strip, ">f4"), cuts):
            parts.append(part.tobytes())
            if not (n_rows := (n_rows + len(part)) % _TILE_ROWS):
                yield b"".join(parts)
                parts = []
    if parts:
        yield b"".join(parts)
