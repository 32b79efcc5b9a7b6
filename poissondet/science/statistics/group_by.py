"""Sums and choices over groups of rows that lie next to each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Runs:
    """The runs of equal values in a key, or in several keys at once."""

    def __init__(self, *keys: NDArray[Any]) -> None:
        begins = np.ones(keys[0].size, bool)
        begins[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
        self.starts = np.flatnonzero(begins)
        self.sizes = np.diff(self.starts, append=begins.size)
        self.of_row = np.cumsum(begins) - 1

    def reduce(self, operation: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
        return operation.reduceat(values, self.starts) if len(values) else values

    def sum(self, values: NDArray[Any]) -> NDArray[Any]:
        return self.reduce(np.add, values.astype(np.int64) if values.dtype == bool else values)

    def first(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each row, the value of the first row of its run."""
        return values[self.starts][self.of_row]
