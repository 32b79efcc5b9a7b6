"""Passes over whole images: painting sources, and moving between pixels and cells."""

import numpy as np

from poissondet.kernels.base.jit import Doubles, Floats, kernel
from poissondet.kernels.base.simd import WIDTH
from poissondet.kernels.base.strips import PAD
from poissondet.kernels.fit.cutouts import Pixels
from poissondet.kernels.fit.psf_evaluation import (
    AMPLITUDES,
    PROFILE_SIZE,
    RADIUS,
    WING_RADIUS,
    ImagePosition,
    PsfTables,
    X,
    Y,
    evaluate_psf,
    locate,
    magnification,
    nearest,
    psf_at,
)


@kernel
def render_sources(
    scene: Pixels, psf_tables: PsfTables, sources: Doubles, wings_only: bool, out: Floats
) -> None:
    """Add the sources' light to `out`, which is laid out as the scene's counts.

    `wings_only` caps a point source at its brightness on the edge of its patch.
    """
    profile, middle = np.empty((2, PROFILE_SIZE), np.float32), psf_tables.stamps.shape[1] // 2
    for source in sources:
        for image in range(psf_tables.group.size):
            first, left, top, columns, rows = scene.windows[image]
            rate = source[AMPLITUDES + psf_tables.group[image]] * scene.share[image]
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
            pixels = np.zeros((3, n + -n % WIDTH), np.float32)
            for row in range(y1 - y0):
                for column in range(x1 - x0):
                    i = np.uint64(row * (x1 - x0) + column)
                    pixels[0, i], pixels[1, i], pixels[2, i] = x0 - x + column, y0 - y + row, 1
            light = np.empty((1, pixels.shape[1]), np.float32)
            spot = ImagePosition(at.x - x, at.y - y, at.x_by_x, at.x_by_y, at.y_by_x, at.y_by_y)
            evaluate_psf(
                psf_tables, psf, spot, source[RADIUS], pixels, 0, n, light, np.bool_(False), profile
            )
            cap = np.float32(np.inf)
            if wings_only and source[RADIUS] == 0:
                cap = psf_tables.stamps[psf, middle, PAD + middle + psf_tables.half_width[psf]]
            for row in range(y1 - y0):
                start = first + (y0 - top + row) * columns + x0 - left
                for column in range(x1 - x0):
                    i, share = (
                        np.uint64(start + column),
                        light[0, np.uint64(row * (x1 - x0) + column)],
                    )
                    out[i] += np.float32(rate) * min(share, cap) * scene.exposure[i]


@kernel
def sum_cells(
    counts: Floats, template: Floats, background: Floats, light: Floats, cell: int
) -> Floats:
    """(3, image, y, x) per cell: counts less `light`, the template, and the template's maximum.

    Pixels are weighted down where the light, which is only a model, rivals the background.
    """
    n, rows, columns = counts.shape
    result = np.zeros((3, n, -(-rows // cell), -(-columns // cell)), np.float32)
    running = np.zeros((3, columns), np.float32)
    net, held, peak = running[0], running[1], running[2]
    for k in range(n):
        for y in range(rows):
            c, t, b, m = counts[k, y], template[k, y], background[k, y], light[k, y]
            for x in range(columns):
                weight = b[x] / (b[x] + m[x] + np.float32(1e-37))
                weight = np.float32(1) if m[x] == 0 else weight * weight
                weight = weight if t[x] > 0 else np.float32(0)
                net[x] += weight * (c[x] - m[x])
                held[x] += weight * t[x]
            for x in range(columns):
                peak[x] = t[x] if t[x] > peak[x] else peak[x]
            if (y + 1) % cell == 0 or y + 1 == rows:
                for column in range(result.shape[3]):
                    sum_net = sum_held = highest = np.float32(0)
                    for x in range(column * cell, min((column + 1) * cell, columns)):
                        i = np.uint64(x)
                        sum_net, sum_held = sum_net + net[i], sum_held + held[i]
                        highest = max(highest, peak[i])
                        net[i] = held[i] = peak[i] = 0
                    at = k, y // cell, column
                    result[0][at], result[1][at], result[2][at] = sum_net, sum_held, highest
    return result


@kernel
def scale_by_cells(
    template: Floats, factor: Floats, cell: int, top: int, left: int, out: Floats
) -> None:
    """Write the template, whose corner is (top, left), times the cells' factor, interpolated."""
    rows, columns = template.shape
    last_row, last_column = factor.shape[0] - 1, factor.shape[1] - 1
    above, below, done = np.zeros(columns, np.float32), np.zeros(columns, np.float32), -1
    for y in range(rows):
        v = min(max((top + y + 0.5) / cell - 0.5, 0.0), last_row)
        if int(v) != done:
            done = int(v)
            upper, lower = factor[done], factor[min(done + 1, last_row)]
            for x in range(columns):
                u = min(max((left + x + 0.5) / cell - 0.5, 0.0), last_column)
                i, j, part = int(u), min(int(u) + 1, last_column), u - int(u)
                above[x] = upper[i] + part * (upper[j] - upper[i])
                below[x] = lower[i] + part * (lower[j] - lower[i])
        down, source, target = np.float32(v - done), template[y], out[y]
        for x in range(columns):
            target[x] = source[x] * (above[x] + down * (below[x] - above[x]))
