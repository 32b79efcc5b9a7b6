"""Cubic maps between two grids, so that kernels can place a source without calling a WCS."""

import numpy as np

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
