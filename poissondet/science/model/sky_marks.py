"""Where a field holds structure, and where its sky could not be modelled."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.science.model.tiles import Box

MARK_PX = 4
"""The side of a marked block: about a point source's core in most images."""


class Mark(IntFlag):
    TROUBLED = 1
    """The model fails here, so the catalogue and the maps make no promise."""
    LINE = 2
    """On a streak, an arc, a warm column or a step in level."""
    DIFFUSE = 4
    """On emission that the background holds, such as a remnant."""
    PILED_UP = 8
    """The core of a point source that has lost counts there."""
    SPOKES = 16
    """The core of a point source whose wings have spokes, or are brighter than the PSF's."""
    SPARED = 32
    """The middle of an extended source whose misfit troubles the sky around it."""


ONLY_LONE_POINTS = Mark.TROUBLED | Mark.SPARED
"""Where other points would only pave the model's error."""


@dataclass(frozen=True, eq=False)
class SkyMarks:
    """The `Mark` bits of each block of a field's grid."""

    bits: NDArray[np.uint8] | None = None
    """(y, x). None where nothing is marked, as in most fields."""

    def any(self, mark: Mark) -> bool:
        return self.bits is not None and bool((self.bits & np.uint8(mark)).any())

    def at(self, x: ArrayLike, y: ArrayLike) -> NDArray[np.uint8]:
        """The bits at positions in pixels. One beyond the grid has those of the nearest edge."""
        if self.bits is None:
            return np.zeros(np.broadcast(x, y).shape, np.uint8)
        row, column = (
            ((np.asarray(values) + 0.5) // MARK_PX).clip(0, size - 1).astype(int)
            for values, size in zip((y, x), self.bits.shape, strict=True)
        )
        return np.asarray(self.bits[row, column])

    def troubled(self, box: Box) -> NDArray[np.bool_]:
        """For each pixel of a box."""
        rows, columns = np.ogrid[box.slices]
        return np.asarray(self.at(columns, rows) & np.uint8(Mark.TROUBLED) > 0)


NO_MARKS = SkyMarks()


def mark_blocks(shape: tuple[int, int]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The x and y of the middle of each block of a grid."""
    rows, columns = Box.whole(shape).in_blocks(MARK_PX).shape
    y, x = (np.indices((rows, columns)) + 0.5) * MARK_PX - 0.5
    return x, y
