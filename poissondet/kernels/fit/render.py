"""Passes over whole images: rendering sources, and moving between pixels and blocks."""

import numpy as np

from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import helper, kernel
from poissondet.kernels.base.simd import minimum, store, store_first
from poissondet.kernels.base.stamps import PAD
from poissondet.kernels.base.wide_simd import WIDE, lane_numbers, load, load_first, splat
from poissondet.kernels.fit.cutouts import ImagePixels
from poissondet.kernels.fit.psf_evaluation import (
    ImagePosition,
    PlacedSource,
    PsfTables,
    evaluate_psf,
    locate,
    magnification,
    nearest,
    new_scratch,
    psf_at,
)
from poissondet.kernels.fit.source_row import AMPLITUDES, CORE_RADIUS, WING_RADIUS, X, Y


@kernel
def render_sources(
    images: ImagePixels, psf_tables: PsfTables, sources: Doubles, wings_only: bool, out: Floats
) -> None:
    """Add the sources' model counts to `out`, which is laid out as `images.counts` is.

    `wings_only` caps a point source at its brightness on the edge of its patch.
    """
    scratch, middle = new_scratch(), psf_tables.stamps.shape[1] // 2
    pixels, unit_counts = empty((3, 0), np.float32), empty((1, 0), np.float32)
    for source in sources:
        for image in range(psf_tables.amplitude_index.size):
            first, left, top, columns, rows = images.windows[image]
            rate = (
                source[AMPLITUDES + psf_tables.amplitude_index[image]] * images.relative_rate[image]
            )
            at = locate(psf_tables, image, source[X], source[Y])
            x, y, reach = (
                nearest(at.x),
                nearest(at.y),
                nearest(source[WING_RADIUS] * magnification(at)),
            )
            x0, x1 = max(x - reach, left), min(x + reach + 1, left + columns)
            y0, y1 = max(y - reach, top), min(y + reach + 1, top + rows)
            if not rate > 0 or x1 <= x0 or y1 <= y0:
                continue
            psf, n = psf_at(psf_tables, image, at), (x1 - x0) * (y1 - y0)
            if pixels.shape[1] < n + WIDE:
                rows_of_work = empty((4, (n // WIDE + 2) * WIDE), np.float32)
                pixels, unit_counts = rows_of_work[:3], rows_of_work[3:]
                pixels[:] = 1
            for row in range(y1 - y0):  # Each overwrites what the last one spilled.
                for column in range(0, x1 - x0, WIDE):
                    to = row * (x1 - x0) + column
                    store(pixels, to, lane_numbers() + (x0 - x + column))
                    store(pixels, pixels.shape[1] + to, splat(y0 - y + row))
            position = ImagePosition(at.x - x, at.y - y, at.x_by_x, at.x_by_y, at.y_by_x, at.y_by_y)
            placed = PlacedSource(psf, position, source[CORE_RADIUS])
            evaluate_psf(psf_tables, placed, pixels, (0, n), unit_counts, scratch)
            cap = np.float32(np.inf)
            if wings_only and source[CORE_RADIUS] == 0:
                cap = psf_tables.stamps[psf, middle, PAD + middle + psf_tables.half_width[psf]]
            for row in range(y1 - y0):
                start = first + (y0 - top + row) * columns + x0 - left
                for column in range(0, x1 - x0, WIDE):
                    i, n_left = start + column, x1 - x0 - column
                    values = minimum(load(unit_counts, row * (x1 - x0) + column), cap)
                    own = values * rate * load_first(images.exposure, i, n_left)
                    store_first(out, i, n_left, load_first(out, i, n_left) + own)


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
