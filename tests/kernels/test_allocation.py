"""New arrays in kernels, against NumPy's."""

import numba
import numpy as np
import pytest

from poissondet.kernels.base.allocation import empty, zeros


@numba.njit
def made(n):
    return zeros(n), zeros((n, 3), np.float32), zeros((2, n, 5), np.bool_), empty((n, 2), np.int32)


@pytest.mark.parametrize("n", [0, 1, 7, 1000])
def test_they_are_laid_out_as_numpys_and_begin_on_a_line_of_the_cache(n):
    for used in made(n):
        used[...] = 1  # so that memory which is handed out again is not blank by chance
    found = made(n)
    found[3][...] = 0
    expected = [
        np.zeros(n),
        np.zeros((n, 3), np.float32),
        np.zeros((2, n, 5), bool),
        np.zeros((n, 2), np.int32),
    ]
    for ours, numpys in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, numpys, strict=True)
        assert ours.flags.c_contiguous
        assert n == 0 or ours.ctypes.data % 64 == 0


def test_a_negative_length_is_refused():
    with pytest.raises(ValueError, match="negative length"):
        made(-1)
