"""The sky covered so far, roughly, in a fixed amount of memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np

ORDER = 10
"""HEALPix cells of 3.4 arcmin. A field covers those whose centres it holds."""
N_CELLS = 12 * 4**ORDER
SKY_DEG2 = 4 * np.pi * np.degrees(1) ** 2
MAX_DOTS = 3000


class SkyCoverage:
    """The union of the fields' cells, and a picture of it that coarsens as it grows."""

    def __init__(self) -> None:
        self._bits = np.zeros(N_CELLS // 8, np.uint8)
        self._n_covered = 0
        self._dots: set[int] = set()
        self._dot_order = ORDER

    @property
    def area_deg2(self) -> float:
        return float(self._n_covered * SKY_DEG2 / N_CELLS)

    def add(self, ranges: Iterable[tuple[int, int]]) -> None:
        cells = np.concatenate([np.arange(0), *(np.arange(*pair) for pair in ranges)])
        byte, bit = cells >> 3, (1 << (cells & 7)).astype(np.uint8)
        self._n_covered += int(np.count_nonzero(self._bits[byte] & bit == 0))
        np.bitwise_or.at(self._bits, byte, bit)
        self._dots.update(np.unique(cells >> 2 * (ORDER - self._dot_order)).tolist())
        while len(self._dots) > MAX_DOTS:
            self._dots = {dot >> 2 for dot in self._dots}
            self._dot_order -= 1

    def picture(self) -> dict[str, Any]:
        """The centres and the size of the dots, in degrees."""
        from astropy_healpix import healpix_to_lonlat

        cells = np.fromiter(self._dots, np.int64)
        ra, dec = healpix_to_lonlat(cells, 2**self._dot_order, order="nested")
        return {
            "ra": ra.deg.round(3).tolist(),
            "dec": dec.deg.round(3).tolist(),
            "dot_deg": float(np.sqrt(SKY_DEG2 / (12 * 4**self._dot_order))),
        }
