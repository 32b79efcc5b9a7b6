import numpy as np
import pytest

from poissondet.kernels.maps.regrid import add_at, nearest_pixels, take_from
from poissondet.science.stacking.warp import apply_warp


@pytest.mark.parametrize("seed", range(3))
def test_pixels_move_as_in_numpy(seed):
    rng = np.random.default_rng(seed)
    warp = np.eye(2, 10, 1) + rng.normal(0, 1, (2, 10)) * np.repeat(
        [4, 0.2, 3e-3, 1e-4], range(1, 5)
    )
    y, x = np.mgrid[3:30, 5:46].reshape(2, -1)
    column, row = np.rint(apply_warp(warp, np.column_stack([x, y]))).astype(int).T - [[8], [2]]
    inside = (column >= 0) & (column < 30) & (row >= 0) & (row < 20)
    nearest = nearest_pixels(warp, (3, 30, 5, 46), (2, 22, 8, 38))
    assert 100 < inside.sum() < inside.size
    np.testing.assert_array_equal(nearest, np.where(inside, 30 * row + column, 600))

    values, sums = rng.random(x.size, np.float32), np.zeros(600, np.float32)
    add_at(values, nearest, 2.0, sums)
    np.testing.assert_allclose(sums, 2 * np.bincount(nearest, values, 601)[:600], rtol=1e-6)
    take_from(sums, nearest, 0.5, values)
    np.testing.assert_array_equal(values, np.append(sums, 0)[nearest] / 2)
