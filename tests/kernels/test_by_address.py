"""A kernel sees the same arrays through a set's address as Python does."""

import pickle
from dataclasses import dataclass, replace

import numba
import numpy as np
import pytest

from poissondet.kernels.base.by_address import ByAddress


@dataclass(frozen=True, eq=False)
class Arrays(ByAddress):
    cube: np.ndarray
    empty: np.ndarray
    rows: np.ndarray


@numba.njit
def copies(arrays):
    return arrays.cube[1:, ::2].copy(), arrays.empty.copy(), arrays.rows.copy()


def some_arrays():
    cube = np.random.default_rng(0).random((3, 5, 7), np.float32)
    return Arrays(cube, np.zeros((0, 2)), np.arange(6, dtype=np.int32).reshape(2, 3))


@pytest.mark.parametrize(
    "changed",
    [
        lambda arrays: arrays,
        lambda arrays: replace(arrays, rows=np.arange(4.0)),
        lambda arrays: pickle.loads(pickle.dumps(arrays)),
    ],
    ids=["same", "replaced", "pickled"],
)
def test_a_kernel_reads_the_sets_own_arrays(changed):
    first = some_arrays()
    copies(first)
    arrays = changed(first)
    arrays.rows[-1] += 10
    expected = arrays.cube[1:, ::2], arrays.empty, arrays.rows
    for found, own in zip(copies(arrays), expected, strict=True):
        np.testing.assert_array_equal(found, own, strict=True)


def test_an_array_with_gaps_is_refused():
    with pytest.raises(ValueError, match=r"Arrays\.rows is not contiguous"):
        replace(some_arrays(), rows=np.arange(9)[::2])
