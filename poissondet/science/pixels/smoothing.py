"""Gaussian smoothing of the last two axes, as products with banded matrices.

The sums are taken at nodes about σ/2 apart, and interpolated back. So a wide kernel costs less than
a narrow one, and the cost follows the area.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats

_REACH_SIGMAS = 4.29
"""A Gaussian has fallen to 10⁻⁴ here."""
_BAND_ROWS = 48
"""Enough for a matrix product to run at full speed."""


class _Band(NamedTuple):
    """Some rows of a matrix, over the columns where they are not 0."""

    rows: slice
    columns: slice
    values: Floats


class GaussianNodes:
    """Sums under Gaussians of peak 1, for planes of one (y, x) shape. Beyond a plane there is 0."""

    def __init__(self, shape: tuple[int, ...], sigma: float, spacing: int | None = None) -> None:
        self._shape, self._sigma = shape[-2:], sigma
        self._spacing = spacing or max(round(sigma / 2), 1)

    def sums(self, planes: Floats, moments: tuple[int, int] = (0, 0), power: int = 1) -> Floats:
        """Σ g^power dy^m dx^n plane at each node, for `moments` m and n of offsets in sigmas."""
        down, across = (
            _gaussians(size, self._sigma, self._spacing, moment, power)
            for size, moment in zip(self._shape, moments, strict=True)
        )
        return _product(down, planes, across)

    def at_pixels(self, nodes: Floats) -> Floats:
        if self._spacing == 1:
            return nodes
        down, across = (_interpolation(size, self._spacing) for size in self._shape)
        return _product(down, nodes, across)


def smoothed(planes: Floats, sigma: float) -> Floats:
    """The convolution with a Gaussian of unit sum."""
    nodes = GaussianNodes(planes.shape, sigma)
    return nodes.at_pixels(nodes.sums(planes) / np.float32(2 * np.pi * sigma**2))


def _product(down: list[_Band], planes: Floats, across: list[_Band]) -> Floats:
    """down @ planes @ acrossᵀ."""
    planes = np.asarray(planes, np.float32)
    half = np.empty((*planes.shape[:-2], down[-1].rows.stop, planes.shape[-1]), np.float32)
    for rows, columns, values in down:
        np.matmul(values, planes[..., columns, :], out=half[..., rows, :])
    result = np.empty((*half.shape[:-1], across[-1].rows.stop), np.float32)
    flat, out = (each.reshape(-1, each.shape[-1]) for each in (half, result))
    for rows, columns, values in across:
        np.matmul(flat[:, columns], values.T, out=out[:, rows])
    return result


@lru_cache(maxsize=256)
def _gaussians(size: int, sigma: float, spacing: int, moment: int, power: int) -> list[_Band]:
    def weights(steps: Doubles) -> Doubles:
        offsets = steps / sigma
        return np.exp(-0.5 * power * offsets**2) * offsets**moment * (abs(offsets) < _REACH_SIGMAS)

    return _banded(_nodes(size, spacing), np.arange(size), _REACH_SIGMAS * sigma, weights)


@lru_cache(maxsize=256)
def _interpolation(size: int, spacing: int) -> list[_Band]:
    return _banded(
        np.arange(size), _nodes(size, spacing), spacing, lambda d: (1 - abs(d) / spacing).clip(0)
    )


def _nodes(size: int, spacing: int) -> np.ndarray:
    return np.arange(0, size + spacing - 1, spacing)


def _banded(
    outputs: np.ndarray, inputs: np.ndarray, reach: float, weights: Callable[[Doubles], Doubles]
) -> list[_Band]:
    """The matrix weights(input place - output place), which is 0 from `reach` on."""
    bands = []
    for first in range(0, len(outputs), _BAND_ROWS):
        places = outputs[first : first + _BAND_ROWS]
        columns = slice(*inputs.searchsorted([places[0] - reach, places[-1] + reach]).tolist())
        values = weights(inputs[columns] - places[:, None].astype(float)).astype(np.float32)
        bands.append(_Band(slice(first, first + len(places)), columns, values))
    return bands
