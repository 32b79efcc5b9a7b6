"""Between pixels and square blocks of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.maps.blocks import add_images


def block_sums(values: NDArray[Any], side: int) -> NDArray[Any]:
    """Sums over squares of the last two axes. Those at the far edges may be smaller."""
    if side == 1:
        return values
    if values.dtype == np.float32:
        return _float_sums(values, side)
    rows = values[..., ::side, :].copy()
    for first in range(1, side):
        part = values[..., first::side, :]
        rows[..., : part.shape[-2], :] += part
    total = rows[..., ::side].copy()
    for first in range(1, side):
        part = rows[..., first::side]
        total[..., : part.shape[-1]] += part
    return total


def _float_sums(values: Floats, side: int) -> Floats:
    planes = np.require(values, requirements=["C", "W"]).reshape(-1, 1, *values.shape[-2:])
    sums = np.zeros((len(planes), *(-(-size // side) for size in values.shape[-2:])), np.float32)
    for plane, out in zip(planes, sums, strict=True):
        add_images(plane, np.ones(1, np.float32), 0, 0, side, out)
    return sums.reshape(*values.shape[:-2], *sums.shape[1:])


def enlarged(values: NDArray[Any], side: int, shape: tuple[int, ...]) -> NDArray[Any]:
    """Each value repeated over its square, in an image of this shape."""
    return values.repeat(side, -2).repeat(side, -1)[..., : shape[-2], : shape[-1]]


def values_at(planes: Floats, row: Integers, column: Integers) -> Floats:
    """Those of the last two axes at some pixels, and 0 beyond them."""
    rows, columns = planes.shape[-2:]
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    flat = planes.reshape(*planes.shape[:-2], -1)
    return np.asarray(flat.take((row * columns + column) * inside, axis=-1) * inside)
