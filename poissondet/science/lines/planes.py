"""The images that structure is sought in."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Floats, Integers

Mask = NDArray[np.bool_]


class Planes(NamedTuple):
    """(y, x) sums over some of a field's images."""

    counts: Floats
    model: Floats
    """The counts expected from all that is known: background, structure and sources."""
    sources: Floats
    """The sources' part of the model."""
    weight: Floats
    """From 1 on plain sky to 0 on unusable pixels and under bright point sources."""
    exposure: Floats

    def binned(self, side: int) -> "Planes":
        """The weights go into the sums."""
        counts, model, sources, exposure = (
            block_sums(each * self.weight, side)
            for each in (self.counts, self.model, self.sources, self.exposure)
        )
        return Planes(counts, model, sources, (model > 0).astype(np.float32), exposure)

    def weighted_sums(self, side: int) -> tuple[Floats, Floats]:
        """The counts found and expected in squares of pixels."""
        found, expected = (
            block_sums(each * self.weight, side) for each in (self.counts, self.model)
        )
        return found, expected


def block_sums(values: NDArray[Any], side: int) -> NDArray[Any]:
    """Sums over squares of the last two axes. Those at the far edges may be smaller."""
    if side == 1:
        return values
    rows = values[..., ::side, :].copy()
    for first in range(1, side):
        part = values[..., first::side, :]
        rows[..., : part.shape[-2], :] += part
    total = rows[..., ::side].copy()
    for first in range(1, side):
        part = rows[..., first::side]
        total[..., : part.shape[-1]] += part
    return total


def enlarged(values: NDArray[Any], side: int, shape: tuple[int, ...]) -> NDArray[Any]:
    """Each value repeated over its square, in an image of this shape."""
    return values.repeat(side, -2).repeat(side, -1)[..., : shape[-2], : shape[-1]]


def values_at(planes: Floats, row: Integers, column: Integers) -> Floats:
    """Those of the last two axes at some pixels, and 0 beyond them."""
    rows, columns = planes.shape[-2:]
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    flat = planes.reshape(*planes.shape[:-2], -1)
    return np.asarray(flat.take((row * columns + column) * inside, axis=-1) * inside)
