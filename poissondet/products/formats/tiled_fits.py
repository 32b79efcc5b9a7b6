"""A FITS file of float32 images that is filled tile by tile, so that none is held whole."""

from collections.abc import Iterable
from typing import IO

from astropy.io import fits

from poissondet.common.typing import Floats
from poissondet.products.formats.fits_writer import BLOCK_BYTES
from poissondet.science.model.tiles import Box

PIXEL_BYTES = 4


class TiledImages:
    """Writes an HDU for each header at once, and leaves room for its (y, x) pixels."""

    def __init__(
        self, file: IO[bytes], shape: tuple[int, int], headers: Iterable[fits.Header]
    ) -> None:
        self._file, self._columns, self._starts = file, shape[1], list[int]()
        size = shape[0] * shape[1] * PIXEL_BYTES
        axes = [("BITPIX", -32), ("NAXIS", 2), ("NAXIS1", shape[1]), ("NAXIS2", shape[0])]
        for header in headers:
            if self._starts:
                structure = [("XTENSION", "IMAGE"), *axes, ("PCOUNT", 0), ("GCOUNT", 1)]
            else:
                structure = [("SIMPLE", True), *axes, ("EXTEND", True)]
            file.write(fits.Header([*structure, *header.cards]).tostring().encode("ascii"))
            self._starts.append(file.tell())
            file.seek(size + -size % BLOCK_BYTES, 1)
        file.truncate()

    def write(self, hdu: int, box: Box, values: Floats) -> None:
        for row, pixels in enumerate(values.astype(">f4", order="C"), box.top):
            self._file.seek(self._starts[hdu] + (row * self._columns + box.left) * PIXEL_BYTES)
            self._file.write(pixels.data)
