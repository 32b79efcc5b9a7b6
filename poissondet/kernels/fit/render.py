"""The model counts of sources, on whole images."""

import numpy as np

from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import kernel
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
