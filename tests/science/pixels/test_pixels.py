"""Binning and smoothing, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from poissondet.kernels.maps.blocks import sample_smoothed
from poissondet.science.model.tile_pixels import sum_images
from poissondet.science.model.tiles import Box
from poissondet.science.pixels.blocks import block_sums
from poissondet.science.pixels.smoothing import smoothed

CUBE = np.random.default_rng(0).random((3, 131, 210), np.float32)


@pytest.mark.parametrize("side", [1, 2, 7, 300])
def test_images_are_summed_in_blocks(side):
    def binned(plane):
        for axis in (0, 1):
            plane = np.add.reduceat(plane.astype(float), range(0, plane.shape[axis], side), axis)
        return plane

    np.testing.assert_allclose(block_sums(CUBE, side)[1], binned(CUBE[1]), rtol=1e-5)
    box = Box(14, 131, 28, 210)
    expected = binned((2 * CUBE[0] + CUBE[2])[box.slices])
    np.testing.assert_allclose(sum_images(CUBE, [2, 0, 1], side, box), expected, rtol=1e-5)


@pytest.mark.parametrize("sigma", [0.8, 2.0, 5.5, 20.0])
def test_smoothing_is_a_gaussian_filter(sigma):
    expected = ndimage.gaussian_filter(CUBE, sigma, axes=(1, 2), mode="constant")
    np.testing.assert_allclose(smoothed(CUBE, sigma), expected, atol=0.01 if sigma > 3 else 2e-4)


def test_a_smoothed_plane_is_sampled_anywhere():
    y, x = np.random.default_rng(1).uniform(-4, 140, (2, 500))
    plane = ndimage.convolve(np.pad(CUBE[0], 6), np.outer([1, 2, 1], [1, 2, 1]) / 16)
    expected = ndimage.map_coordinates(plane, [y + 6, x + 6], order=1)
    np.testing.assert_allclose(sample_smoothed(CUBE[0], y, x), expected, atol=1e-6)
