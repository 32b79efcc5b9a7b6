"""The sky covered so far, roughly, in a fixed amount of memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from poissondet.common.indices import spans
from poissondet.science.geometry import healpix
from poissondet.science.geometry.field_outline import Outline
from poissondet.science.geometry.sphere import unit_vectors

ORDER = 10
"""HEALPix cells of 3.4 arcmin."""
CELL_DEG2 = healpix.pixel_area_deg2(ORDER)
MAX_DOTS = 3000
"""The page draws them all every second."""
MAX_RANKED_CELLS = 200_000
"""The outline of a wider field is close enough to its footprint as it stands."""


def cells_of(outline: Outline) -> tuple[tuple[int, int], ...]:
    """Ranges of cells with a field's area: those of its outline that are nearest its middle."""
    cells = healpix.pixels_touching(outline.ranges, ORDER)
    if len(cells) <= MAX_RANKED_CELLS:
        nearness = unit_vectors(*healpix.centres(cells, ORDER)) @ unit_vectors(
            outline.ra, outline.dec
        )
        cells = np.sort(
            cells[np.argsort(-nearness)[: max(1, round(outline.area_deg2 / CELL_DEG2))]]
        )
    ranges = healpix.coarsen(healpix.ranges_of(cells, ORDER), healpix.FINEST_ORDER, ORDER)
    return tuple(map(tuple, ranges.tolist()))


class SkyCoverage:
    """The union of the fields' cells, and a picture of it that coarsens as it grows."""

    def __init__(self) -> None:
        self._bits = np.zeros(12 * 4**ORDER // 8, np.uint8)
        self._n_covered = 0
        self._dots: set[int] = set()
        self._dot_order = ORDER

    @property
    def area_deg2(self) -> float:
        return self._n_covered * CELL_DEG2

    def add(self, ranges: Sequence[tuple[int, int]]) -> None:
        cells = spans(*np.array(ranges, np.int64).reshape(-1, 2).T)
        byte, bit = cells >> 3, (1 << (cells & 7)).astype(np.uint8)
        self._n_covered += int(np.count_nonzero(self._bits[byte] & bit == 0))
        np.bitwise_or.at(self._bits, byte, bit)
        self._dots.update(np.unique(cells >> 2 * (ORDER - self._dot_order)).tolist())
        while len(self._dots) > MAX_DOTS:
            self._dots = {dot >> 2 for dot in self._dots}
            self._dot_order -= 1

    def picture(self) -> dict[str, Any]:
        """The centres and the size of the dots, in degrees."""
        ra, dec = healpix.centres(np.fromiter(self._dots, np.int64), self._dot_order)
        return {
            "ra": ra.round(3).tolist(),
            "dec": dec.round(3).tolist(),
            "dot_deg": healpix.pixel_area_deg2(self._dot_order) ** 0.5,
        }
