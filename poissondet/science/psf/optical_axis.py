"""The optical axis of a pointed observation, from the vignetting in its exposure map."""

import numpy as np

from poissondet.common.typing import Doubles, Floats

BLOCKS_ACROSS = 32
"""The exposed area is cut into about this many blocks a side. Each is then wider than a chip gap,
and narrower than a chip."""
_MIN_SLOPES = 40
"""Fewer blocks than this could agree on a point by chance."""
_MIN_VIGNETTING = 0.1
"""The least fall of ln(exposure) across the field. A smaller one may be the detector's."""
_AGREEMENT_RAD = 0.15
"""A slope agrees with an axis if it points at it within this. A block's own size allows less."""
_MIN_AGREEING = 0.5
"""A pointing has most of its slopes agree, and a scan or a mosaic far fewer."""


def block_maxima(exposure: Floats, side: int) -> Floats:
    """The largest exposure in each square block, which leaves out chip gaps and bad columns."""
    for _ in range(2):  # Down the columns, where NumPy is quick, and then the other way.
        whole = len(exposure) - len(exposure) % side
        maxima = [np.fmax.reduce(exposure[:whole].reshape(-1, side, exposure.shape[1]), axis=1)]
        if whole < len(exposure):
            maxima.append(np.fmax.reduce(exposure[whole:], keepdims=True))
        exposure = np.ascontiguousarray(np.concatenate(maxima).T)
    return exposure


def optical_axis(exposure: Floats, sample_px: int = 1) -> tuple[float, float] | None:
    """The point about which the exposure falls evenly, or None if there is none.

    Vignetting depends on the off-axis angle alone, so every slope of the exposure points at the
    axis. It is the point nearest to all those lines, by least squares with Cauchy's weights. The
    steps between chips point elsewhere, and lose their weight.

    Parameters
    ----------
    exposure : (y, x), the map, or its `block_maxima`
    sample_px : the side of those blocks

    Returns
    -------
    x and y, in pixels of the map from 0.
    """
    exposure = np.where(np.isfinite(exposure) & (exposure > 0), exposure, np.float32(0))
    side = max(round(np.sqrt(np.count_nonzero(exposure)) / BLOCKS_ACROSS), 1)
    blocks = block_maxima(exposure, side).astype(float)
    if min(blocks.shape) < 3:
        return None
    by_y, by_x = np.gradient(np.log(np.where(blocks > 0, blocks, np.nan)))
    steepness = np.hypot(by_x, by_y)
    row, column = np.nonzero((steepness > 0) & (blocks > 0))
    if len(row) < _MIN_SLOPES:
        return None
    if np.median(steepness[row, column]) * BLOCKS_ACROSS / 2 < _MIN_VIGNETTING:
        return None
    places = column + 1j * row
    uphill = (by_x + 1j * by_y)[row, column] / steepness[row, column]
    axis = places[np.argmax(blocks[row, column])]
    for tolerance in np.geomspace(1, _AGREEMENT_RAD / 2, 8):
        miss = np.angle((axis - places) / uphill)
        weights = 1 / (1 + (miss / tolerance) ** 2) ** 2 / (np.abs(axis - places) ** 2 + 9)
        axis = _nearest_point(places, uphill, weights)
    if np.mean(np.abs(np.angle((axis - places) / uphill)) < _AGREEMENT_RAD) < _MIN_AGREEING:
        return None
    step = side * sample_px
    return float((axis.real + 0.5) * step - 0.5), float((axis.imag + 0.5) * step - 0.5)


def _nearest_point(places: np.ndarray, directions: np.ndarray, weights: Doubles) -> complex:
    """To lines through `places`. Points and directions are complex numbers."""
    normals = np.column_stack([-directions.imag, directions.real]) * np.sqrt(weights)[:, None]
    offsets = normals[:, 0] * places.real + normals[:, 1] * places.imag
    return complex(*np.linalg.lstsq(normals, offsets)[0])
