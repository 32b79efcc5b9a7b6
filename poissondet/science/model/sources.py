"""A list of sources with named fields, over the array that the kernels read."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.common.typing import Doubles
from poissondet.kernels.fit import source_row


class _Field:
    """Some columns of `Sources.rows`. It is read as a view, so its items can be assigned."""

    def __init__(self, columns: int | slice) -> None:
        self._columns = columns

    def __get__(self, sources: "Sources", owner: type) -> Doubles:
        return sources.rows[:, self._columns]

    def __set__(self, sources: "Sources", values: ArrayLike) -> None:
        sources.rows[:, self._columns] = values


class Sources:
    """Point-like and extended sources. Lengths are in pixels of the field's grid, from 0.

    Each field has one value per source. Indexing gives `Sources` again, even for a single number.
    """

    __slots__ = ("rows",)

    x = _Field(source_row.X)
    y = _Field(source_row.Y)
    xy = _Field(slice(source_row.X, source_row.Y + 1))
    """(source, 2)."""
    core_radius = _Field(source_row.CORE_RADIUS)
    """That of the beta model; 0 for a point."""
    wing_radius = _Field(source_row.WING_RADIUS)
    """Beyond this the source's counts are too faint to be modelled."""
    excess_cash = _Field(source_row.EXCESS_CASH)
    """U less the number of fitted parameters, which is what noise adds to it."""
    extent_gain = _Field(source_row.EXTENT_GAIN)
    """The U that the extent gains over a point, beyond what an error in the PSF could give."""
    not_converged = _Field(source_row.UNSETTLED)
    """1 if its joint fit ran out of steps, or was to other images or PSFs."""
    is_outer_component = _Field(source_row.IS_HALO)
    """1 for an extended source that may be no more than the outskirts of another."""
    amplitudes = _Field(slice(source_row.AMPLITUDES, None))
    """(source, amplitude). `Field.rate_per_amplitude` turns them into a rate."""

    def __init__(self, rows: Doubles) -> None:
        self.rows = rows

    @classmethod
    def zeros(cls, n_sources: int, n_amplitudes: int) -> Self:
        return cls(np.zeros((n_sources, source_row.AMPLITUDES + n_amplitudes)))

    @classmethod
    def concatenate(cls, lists: Iterable["Sources"]) -> Self:
        return cls(np.concatenate([sources.rows for sources in lists]))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> "Sources":
        rows = self.rows[index]
        return Sources(rows if rows.ndim == 2 else rows[None].copy())

    def __setitem__(self, index: Any, sources: "Sources") -> None:
        self.rows[index] = sources.rows

    def copy(self) -> "Sources":
        return Sources(self.rows.copy())

    def without(self, index: Any) -> "Sources":
        kept = np.ones(len(self.rows), bool)
        kept[index] = False
        return Sources(self.rows[kept])

    @property
    def is_extended(self) -> NDArray[np.bool_]:
        return self.core_radius > 0

    def distance_to(self, xy: Doubles) -> Doubles:
        return np.sqrt((self.x - xy[0]) ** 2 + (self.y - xy[1]) ** 2)
