"""One step in the fit of a line, as a linear least-squares problem."""

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import kernel
from poissondet.kernels.lines.line_sums import (
    ACROSS,
    ALONG,
    COUNTS,
    EXPOSURE,
    MODEL,
    PROFILE,
    RIDGE,
    STEP,
    WEIGHT,
)

_LEAST_OF_SKY = 0.2
"""So that the pixels of a dead gap do not get all the weight."""
_HEIGHT_ERROR = 0.1
"""A bright line's true height varies within a block by about this fraction."""
_OUTLYING_SIGMAS, _OUTLYING_COUNTS = 3.0, 2.0
"""Past their sum, Huber's weights keep an unmodelled source from pulling the line to itself."""
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


@kernel
def scoring_rows(
    near: Doubles,
    sky_levels: tuple[Doubles, Doubles, int],
    line: tuple[int, float, Doubles, Doubles],
    middle: float,
    half_length: float,
) -> Doubles:
    """(pixel, 6): √(w / v) times the five derivatives d of m, and times n − m.

    n is a pixel's counts, m their model with the line, v their variance and w their weight. d is by
    the line's shift, tilt, sag, log width and height; tilt and sag are shifts at its ends, in
    pixels. The products of the columns are the Fisher information and the score:

        I = Σ w d dᵀ / v,    s = Σ w d (n − m) / v

    Parameters
    ----------
    near : from `sum_across`. Those within `half_length` of `middle` along the line are used
    sky_levels : found over expected counts at each place on the right and on the left, and the
        distance along the line of the first place
    line : its kind, width, edges and heights
    """
    (right, left, start), (kind, width, edges, heights) = sky_levels, line
    rows, n = empty((len(near), 6)), 0
    for at in range(len(near)):
        along, across, profile = near[at, ALONG], near[at, ACROSS], near[at, PROFILE]
        if not abs(along - middle) < half_length:
            continue
        place, offset = np.uint64(min(int(along - start), len(right) - 1)), across / width
        if kind == STEP:
            sky = near[at, MODEL] * right[place]
            peak = near[at, MODEL] * max(left[place] - right[place], 0.0)
            by_shift = -peak * np.exp(-0.5 * offset**2) / (_ROOT_TWO_PI * width)
            by_height = peak * (profile - 0.5)
        else:
            block = 0
            for edge in range(1, len(heights)):
                block += edges[edge] < along
            sky = near[at, MODEL] * (right[place] + left[place]) / 2
            peak = heights[block] * (near[at, EXPOSURE] if kind == RIDGE else -sky)
            by_height = peak * profile
            by_shift = by_height * offset / width
        expected = max(sky + peak * profile, _LEAST_OF_SKY * sky) + 1e-9
        residual, variance = near[at, COUNTS] - expected, expected + (_HEIGHT_ERROR * peak) ** 2
        outlying = abs(residual) / (_OUTLYING_SIGMAS * np.sqrt(variance) + _OUTLYING_COUNTS)
        scale = np.sqrt(near[at, WEIGHT] / (variance * max(outlying, 1.0)))
        u, shifted, row = (along - middle) / half_length, scale * by_shift, rows[n]
        row[0], row[1], row[2], row[3] = shifted, shifted * u, shifted * u * u, shifted * across
        row[4], row[5] = scale * by_height, scale * residual
        n += 1
    return rows[:n]
