"""A tile-compressed FITS image (FITS standard 4.0, section 10), written piece by piece.

It loses nothing. astropy would hold the whole image, and compress each tile of an empty margin.
"""

import math
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray
from zlib_ng import gzip_ng

from poissondet.common.bits import as_bits
from poissondet.products.formats.fits_writer import Card, pad, with_cards, write_header

_TILE_SHAPE = 64, 256
"""Enough to compress well. A reader takes a part cheaply, and a margin is mostly blank tiles."""
_LEVEL = 2
"""The first level of zlib-ng leaves half as many bytes again."""
_NAN_BITS = as_bits(np.array(np.nan, ">f4"))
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
    n_tiles = math.prod(-(-size // side) for size, side in zip(shape, _TILE_SHAPE, strict=True))
    descriptors = np.zeros((n_tiles, 2), ">i4" if is_short else ">i8")
    header = _header(shape, descriptors, "1PB" if is_short else "1QB")
    with_cards(header, cards).extend(fits.Header.fromstring(wcs_header))
    start = file.tell()
    write_header(file, header)
    file.write(descriptors.data)
    heap_bytes = 0
    for number, compressed in enumerate(_compressed_tiles(strips)):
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


def _header(shape: tuple[int, int], descriptors: NDArray[Any], form: str) -> fits.Header:
    header = fits.BinTableHDU().header.copy()
    header.update(NAXIS1=descriptors[0].nbytes, TFIELDS=1, TTYPE1="COMPRESSED_DATA")
    header.update(
        NAXIS2=len(descriptors), TFORM1=form, ZIMAGE=True, ZTENSION="IMAGE", ZBITPIX=-32, ZNAXIS=2
    )
    header.update(ZNAXIS1=shape[1], ZNAXIS2=shape[0], ZPCOUNT=0, ZGCOUNT=1)
    header.update(
        ZTILE1=min(_TILE_SHAPE[1], shape[1]),
        ZTILE2=min(_TILE_SHAPE[0], shape[0]),
        ZCMPTYPE="GZIP_2",
        ZQUANTIZ="NONE",
    )
    return header


def _compressed_tiles(strips: Iterable[NDArray[Any]]) -> Iterator[bytes]:
    blanks: dict[tuple[int, ...], bytes] = {}
    for rows in _in_runs(strips, _TILE_SHAPE[0]):
        is_blank = (as_bits(rows) == _NAN_BITS).all(axis=0)
        for left in range(0, rows.shape[1], _TILE_SHAPE[1]):
            tile = rows[:, left : left + _TILE_SHAPE[1]]
            if not is_blank[left : left + _TILE_SHAPE[1]].all():
                yield _compressed(tile)
            else:
                yield blanks.get(tile.shape) or blanks.setdefault(tile.shape, _compressed(tile))


def _compressed(tile: NDArray[Any]) -> bytes:
    by_significance = np.moveaxis(tile[..., None].view(np.uint8), -1, 0)
    return gzip_ng.compress(by_significance.tobytes(), _LEVEL, mtime=0)


def _in_runs(strips: Iterable[NDArray[Any]], height: int) -> Iterator[NDArray[Any]]:
    """The big-endian values of each run of so many rows, and of those that are left."""
    parts, n_rows = [], 0
    for strip in strips:
        for part in np.split(np.asarray(strip, ">f4"), range(height - n_rows, len(strip), height)):
            parts.append(part)
            if not (n_rows := (n_rows + len(part)) % height):
                yield np.concatenate(parts, dtype=">f4") if parts[1:] else part
                parts = []
    if parts:
        yield np.concatenate(parts, dtype=">f4")
