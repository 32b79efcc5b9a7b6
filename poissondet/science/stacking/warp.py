"""Cubic maps between two grids, so that kernels can place a source without calling a WCS."""

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.science.model.tiles import Box

# The powers of x and y, in the order of `PsfTables.warp`.
_X_POWERS = np.array([0, 1, 0, 2, 1, 0, 3, 2, 1, 0])
_Y_POWERS = np.array([0, 0, 1, 0, 1, 2, 0, 1, 2, 3])


def fit_warp(source: Doubles, target: Doubles) -> Doubles:
    """The (axis, 10) coefficients that take (n, 2) points nearest to their targets."""
    design = _terms(source)
    scale = np.abs(design).max(axis=0).clip(1e-30)
    return np.ascontiguousarray(np.linalg.lstsq(design / scale, target)[0].T / scale)


def apply_warp(warp: Doubles, points: Doubles) -> Doubles:
    return _terms(points) @ warp.T


def nearest_pixels(warp: Doubles, box: Box, target: Box) -> NDArray[np.int32]:
    """For each pixel of `box`, its flat index in `target`; one past the last if it misses."""
    x, y = np.arange(box.left, box.right, dtype=float), np.arange(box.top, box.bottom)[:, None]
    place = []
    for k in warp:
        by_power = [
            k[power == _X_POWERS] @ y.T ** np.arange(4 - power)[:, None] for power in range(4)
        ]
        a, b, c, d = (values[:, None] for values in by_power)
        # The nudge settles the ties of grids that are half a pixel apart.
        place.append(np.floor(a + x * (b + x * (c + x * d)) + 0.500001))
    column, row = place[0] - target.left, place[1] - target.top
    rows, columns = target.shape
    inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
    return np.where(inside, row * columns + column, rows * columns).astype(np.int32).ravel()


def warped_box(warp: Doubles, box: Box, shape: tuple[int, int]) -> Box:
    """The pixels of an image of this shape that may land in `box`."""
    x, y = np.meshgrid(
        np.linspace(box.left - 1, box.right, 5), np.linspace(box.top - 1, box.bottom, 5)
    )
    points = apply_warp(warp, np.column_stack([x.ravel(), y.ravel()]))
    (left, top), (right, bottom) = (
        ends.astype(int).tolist() for ends in (points.min(axis=0), points.max(axis=0))
    )
    return Box(top, bottom, left, right).grown(3, shape)


def _terms(points: Doubles) -> Doubles:
    return points[:, :1] ** _X_POWERS * points[:, 1:] ** _Y_POWERS
