"""A map's peaks and the zones near some places, against SciPy and plain distances."""

import numpy as np
import pytest
from scipy import ndimage

from poissondet.kernels.maps.peak_search import local_maxima, mark_zones_near


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (30, 41)])
def test_peaks_are_the_highest_pixels_with_a_positive_rate_about_them(shape):
    height, rate = np.random.default_rng(0).normal(0.5, 1, (2, *shape)).astype(np.float32)
    counted = np.where(rate > 0, height, -np.inf)
    expected = (rate > 0) & (counted == ndimage.maximum_filter(counted, 3, mode="nearest"))
    found = local_maxima(height, rate, np.arange(height.size))
    np.testing.assert_array_equal(found, np.flatnonzero(expected))


def test_of_equal_neighbours_the_first_is_the_peak():
    ones = np.ones((3, 4), np.float32)
    assert local_maxima(ones, ones, np.arange(12)).tolist() == [0]


@pytest.mark.parametrize("seed", range(20))
def test_every_zone_with_a_pixel_in_a_circle_is_marked_and_no_far_one(seed):
    random = np.random.default_rng(seed)
    places, radii = random.uniform(-30, 130, (4, 2)), random.uniform(1, 35, 4)
    marked = np.zeros((10, 13), bool)
    mark_zones_near(places, radii, marked)
    y, x = np.mgrid[:80, :104][..., None]
    beyond = (np.hypot(x - places[:, 0], y - places[:, 1]) - radii).min(axis=-1)
    nearest = beyond.reshape(10, 8, 13, 8).min(axis=(1, 3))
    assert marked[nearest < 0].all() and not marked[nearest > 1.5].any()
