"""Between a visit's own pixels and the nearest of another grid's."""

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import kernel

Edges = tuple[int, int, int, int]
"""The top, bottom, left and right of a box."""

_HALF = 0.500001
"""The nudge settles the ties of grids that are half a pixel apart."""


@kernel
def nearest_pixels(warp: Doubles, box: Edges, target: Edges) -> NDArray[np.int32]:
    """For each pixel of `box`, its flat index in `target`; one past the last if it misses.

    `warp` is (axis, 10), as `PsfTables.warp` is for one image.
    """
    (top, bottom, left, right), rows, columns = box, target[1] - target[0], target[3] - target[2]
    result = empty((bottom - top) * (right - left), np.int32)
    places = empty((2, right - left))
    for y in range(top, bottom):
        for axis in range(2):
            k, out, corner = warp[axis], places[axis], target[2 - 2 * axis]
            a, b = k[0] + y * (k[2] + y * (k[5] + y * k[9])), k[1] + y * (k[4] + y * k[8])
            c, d = k[3] + y * k[7], k[6]
            for i in range(right - left):
                x = float(left + i)
                out[i] = np.floor(a + x * (b + x * (c + x * d)) + _HALF) - corner
        indices = result[(y - top) * (right - left) :]
        for i in range(right - left):
            column, row = places[0, i], places[1, i]
            inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
            indices[i] = row * columns + column if inside else rows * columns
    return result


@kernel
def add_at(values: Floats, lands_on: NDArray[np.int32], scale: float, out: Floats) -> None:
    """Add each value times `scale` to the pixel of the flat `out` that it lands on, if any."""
    for i in range(values.size):
        at = np.uint64(lands_on[i])
        if at < np.uint64(out.size):
            out[at] += values[i] * np.float32(scale)


@kernel
def take_from(values: Floats, nearest: NDArray[np.int32], scale: float, out: Floats) -> None:
    """Set each pixel of the flat `out` to its nearest value times `scale`, or to 0 without one."""
    for i in range(out.size):
        at = np.uint64(nearest[i])
        out[i] = values[at] * np.float32(scale) if at < np.uint64(values.size) else 0
