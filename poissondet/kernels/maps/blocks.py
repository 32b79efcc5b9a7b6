"""Passes over whole images that move between pixels and blocks."""

import numpy as np

from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import helper, kernel


@kernel
def sum_blocks(
    counts: Floats, template: Floats, background: Floats, source_counts: Floats, block: int
) -> Floats:
    """(3, image, y, x) per block: counts less the sources', the template, and its maximum.

    Pixels are weighted down where the sources, which are only a model, rival the background.
    """
    n, rows, columns = counts.shape
    result = zeros((3, n, -(-rows // block), -(-columns // block)), np.float32)
    running = zeros((3, columns), np.float32)
    net, held, peak = running[0], running[1], running[2]
    for k in range(n):
        for y in range(rows):
            c, t, b, m = counts[k, y], template[k, y], background[k, y], source_counts[k, y]
            for x in range(columns):
                weight = b[x] / (b[x] + m[x] + np.float32(1e-37))
                weight = np.float32(1) if m[x] == 0 else weight * weight
                weight = weight if t[x] > 0 else np.float32(0)
                net[x] += weight * (c[x] - m[x])
                held[x] += weight * t[x]
            for x in range(columns):
                peak[x] = t[x] if t[x] > peak[x] else peak[x]
            if (y + 1) % block == 0 or y + 1 == rows:
                for column in range(result.shape[3]):
                    sum_net = sum_held = highest = np.float32(0)
                    for x in range(column * block, min((column + 1) * block, columns)):
                        i = np.uint64(x)
                        sum_net, sum_held = sum_net + net[i], sum_held + held[i]
                        highest = max(highest, peak[i])
                        net[i] = held[i] = peak[i] = 0
                    at = k, y // block, column
                    result[0][at], result[1][at], result[2][at] = sum_net, sum_held, highest
    return result


@kernel
def add_images(cube: Floats, weights: Floats, top: int, left: int, side: int, out: Floats) -> None:
    """Add to the (y, x) `out` the weighted sum of a cube's images, in squares from (top, left)."""
    bottom = min(top + side * out.shape[0], cube.shape[1])
    width = min(side * out.shape[1], cube.shape[2] - left)
    running = zeros(side * out.shape[1], np.float32)
    for row in range(out.shape[0]):
        sums = running if side > 1 else out[row]
        for y in range(top + side * row, min(top + side * (row + 1), bottom)):
            for k in range(len(cube)):
                if weights[k]:
                    values, weight = cube[k, y, left:], weights[k]
                    for x in range(width):
                        sums[np.uint64(x)] += weight * values[np.uint64(x)]
        if side > 1:
            _fold(running, side, out[row])


@helper
def _fold(running: Floats, side: int, out: Floats) -> None:
    """Add the sums of runs of `side` values to `out`, and clear them."""
    if side == 2:  # the usual case, which the compiler can then do by lanes
        for column in range(out.size):
            out[column] += running[np.uint64(2 * column)] + running[np.uint64(2 * column + 1)]
    else:
        for first in range(side):
            for column in range(out.size):
                out[column] += running[np.uint64(side * column + first)]
    for at in range(running.size):
        running[at] = 0


@kernel
def sample_smoothed(plane: Floats, y: Doubles, x: Doubles) -> Doubles:
    """A plane that is smoothed by (1, 2, 1) / 4 along both axes, at any places. It is 0 outside."""
    result = zeros(x.size)
    for i in range(x.size):
        top, left = int(np.floor(y[i])) - 1, int(np.floor(x[i])) - 1
        v, u = y[i] - top - 1, x[i] - left - 1
        down, across = (1 - v, 2 - v, 1 + v, v), (1 - u, 2 - u, 1 + u, u)
        for row in range(max(top, 0), min(top + 4, plane.shape[0])):
            for column in range(max(left, 0), min(left + 4, plane.shape[1])):
                result[i] += down[row - top] * across[column - left] * plane[row, column] / 16
    return result


@kernel
def scale_by_blocks(
    template: Floats, factor: Floats, block: int, top: int, left: int, out: Floats
) -> None:
    """Write the template, whose corner is (top, left), times the blocks' factor, interpolated."""
    rows, columns = template.shape
    last_row, last_column = factor.shape[0] - 1, factor.shape[1] - 1
    above, below, done = zeros(columns, np.float32), zeros(columns, np.float32), -1
    before, part = empty(columns, np.uint64), empty(columns, np.float32)
    for x in range(columns):
        u = min(max((left + x + 0.5) / block - 0.5, 0.0), last_column)
        before[x], part[x] = int(u), u - int(u)
    for y in range(rows):
        v = min(max((top + y + 0.5) / block - 0.5, 0.0), last_row)
        # The first row needs two rows of blocks, and from then on the lower one moves up.
        for row in range(int(v) if done < 0 else done + 2, int(v) + 2):
            above, below, blocks, done = below, above, factor[min(row, last_row)], int(v)
            for x in range(columns):
                i = before[x]
                j = min(i + np.uint64(1), np.uint64(last_column))
                below[x] = blocks[i] + part[x] * (blocks[j] - blocks[i])
        down, source, target = np.float32(v - done), template[y], out[y]
        for x in range(columns):
            target[x] = source[x] * (above[x] + down * (below[x] - above[x]))
