import numpy as np
import pytest
from scipy.signal import fftconvolve

from poissondet.science.candidates.peaks import as_candidates
from poissondet.science.chain.in_memory import array_field, clean_cubes, workspace
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import Elliptical, Gaussian, King, PsfImage
from poissondet.science.psf.psf_tables import Pixel, psf_stamp, psf_table
from poissondet.settings import Settings

KING = King(core_arcsec=5.5, slope=1.5)
FINE = 41


def king(radius_squared, core=1.375):
    return 0.5 / (np.pi * core**2) * (1 + radius_squared / core**2) ** -1.5


def integrated(brightness, half_width, x=0.0, y=0.0):
    """A brightness of (dx, dy) in pixels, summed on a fine grid."""
    side = 2 * half_width + 1
    steps = (np.arange(side * FINE) + 0.5) / FINE - half_width - 0.5
    return (
        brightness(steps - x, steps[:, None] - y).reshape(side, FINE, side, FINE).mean(axis=(1, 3))
    )


def painted(psf, x, y, radius=0, grid=None):
    """The fitter's model of a unit source, around the middle of a 41 x 41 image."""
    cubes = clean_cubes(np.zeros((41, 41)), 1, None)
    field = array_field(cubes, psf, Settings(), grid or Grid.tangent(0, 0, 4, (41, 41)))
    source = as_candidates(field, np.array([20 + x]), np.array([20 + y]), np.zeros(1))
    source.core_radius, source.wing_radius, source.amplitudes = (
        radius,
        30,
        1 / field.relative_rates[0],
    )
    [light] = workspace(field, cubes, [True]).each_tile(
        "", lambda tile: tile.scene.model_image(source, background=False)
    )
    return light.reshape(41, 41)


@pytest.mark.parametrize("seed", range(3))
def test_a_shifted_king_is_integrated_over_pixels(seed):
    x, y = np.random.default_rng(seed).uniform(-0.5, 0.5, 2)
    expected = integrated(lambda dx, dy: king(dx**2 + dy**2), 20, x, y)
    np.testing.assert_allclose(psf_stamp(KING, 4, 20, (x, y)), expected, rtol=1e-3)
    np.testing.assert_allclose(painted(KING, x, y), expected, rtol=0.01)


@pytest.mark.parametrize("sigma", [0.15, 0.5, 4])
def test_a_gaussian_may_be_far_smaller_or_larger_than_a_pixel(sigma):
    def brightness(dx, dy):
        return np.exp(-(dx**2 + dy**2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)

    expected = integrated(brightness, 20, 0.37, -0.21)
    found = painted(Gaussian(sigma_arcsec=4 * sigma), 0.37, -0.21)
    np.testing.assert_allclose(found, expected, atol=0.005 * expected.max())
    half_width = len(psf_table(Gaussian(sigma_arcsec=4 * sigma), Pixel(4, 4)).stamp) // 2
    assert 2 * sigma <= half_width <= max(3 * sigma, 2)


@pytest.mark.parametrize("core_px", np.geomspace(0.4, 4, 9).round(2))
def test_a_king_of_any_width_is_good_to_a_percent_of_its_peak_and_keeps_its_flux(core_px):
    psf = King(core_arcsec=4 * core_px, slope=1.5)
    for x, y in ((0, 0), (0.5, 0.5), (0.2, -0.4)):
        expected = integrated(lambda dx, dy: king(dx**2 + dy**2, core_px), 20, x, y)
        found = painted(psf, x, y)
        assert np.abs(found - expected).max() < 0.011 * psf_stamp(psf, 4, 0).item()
        assert found.sum() == pytest.approx(expected.sum(), rel=4e-3)


def test_a_lopsided_image_is_used_as_given_and_shifted():
    def brightness(dx, dy):
        return 0.03 * np.exp(-((dx - 1) ** 2) / 8 - (dy + 0.5 * dx) ** 2 / 5)

    given = integrated(brightness, 12)
    np.testing.assert_allclose(painted(given, 0, 0)[8:33, 8:33], given, atol=1e-7)
    np.testing.assert_allclose(
        painted(given, 0.4, -0.3), integrated(brightness, 20, 0.4, -0.3), atol=2e-4
    )


def test_an_image_on_finer_pixels_keeps_its_flux():
    fine = PsfImage.from_array(psf_stamp(KING, 1.3, 60), pixel_arcsec=1.3)
    np.testing.assert_allclose(
        psf_stamp(fine, 4, 8, (0.2, 0.1)), psf_stamp(KING, 4, 8, (0.2, 0.1)), rtol=2e-3
    )


@pytest.mark.parametrize("radius", [1.5, 4.3, 11])
def test_an_extended_source_is_the_beta_model_convolved_with_the_psf(radius):
    steps = np.arange(-600, 601) / 5
    square = steps**2 + steps[:, None] ** 2
    fine = fftconvolve(king(square, radius), king(square), "same") / 25
    expected = fine[498:703, 498:703].reshape(41, 5, 41, 5).mean(axis=(1, 3))
    np.testing.assert_allclose(painted(KING, 0, 0, radius), expected, rtol=0.015)


@pytest.mark.parametrize("matrix", [[[0.5, 0], [0, 1]], [[1, 0.4], [0, 1]]])
def test_stretched_and_sheared_pixels_see_a_round_psf_as_an_ellipse(matrix):
    wcs = Grid.tangent(0, 0, 4, (41, 41)).wcs()
    wcs.wcs.pc = matrix

    def brightness(dx, dy):
        return np.linalg.det(matrix) * king((matrix[0][0] * dx + matrix[0][1] * dy) ** 2 + dy**2)

    expected = integrated(brightness, 20, 0.3, 0.1)
    found = painted(KING, 0.3, 0.1, grid=Grid.from_wcs(wcs, (41, 41)))
    np.testing.assert_allclose(found, expected, rtol=0.04)


def misfit_per_photon(found, expected):
    """The χ² that each photon adds. A round model of an ellipse of 2:1 gives about 0.1."""
    return np.sum((found - expected) ** 2 / expected)


def elliptical_king(dx, dy, ratio, angle_deg):
    turned = (dx + 1j * dy) * np.exp(-1j * np.radians(angle_deg))
    return king(turned.real**2 / ratio + turned.imag**2 * ratio)


@pytest.mark.parametrize(("ratio", "angle_deg"), [(1.3, 0), (2, 30), (2.6, 125)])
def test_an_elliptical_psf_in_the_fit_and_in_the_maps(ratio, angle_deg):
    shape = Elliptical(round=KING, axis_ratio=ratio, angle_deg=angle_deg)

    def brightness(dx, dy):
        return elliptical_king(dx, dy, ratio, angle_deg)

    expected, found = integrated(brightness, 20, 0.3, -0.2), painted(shape, 0.3, -0.2)
    assert misfit_per_photon(found, expected) < 0.001
    assert found.sum() == pytest.approx(expected.sum(), rel=0.005)
    stamp = psf_table(shape, Pixel(4, 4)).stamp
    centred = integrated(brightness, len(stamp) // 2)
    assert misfit_per_photon(stamp, centred) < 0.001
    assert np.sum(centred**2) > 0.99 * np.sum(expected**2)


@pytest.mark.parametrize("radius", [1.5, 8])
def test_a_round_cluster_is_rounder_than_an_elliptical_psf(radius):
    steps = np.arange(-600, 601) / 5
    psf = elliptical_king(steps, steps[:, None], 2, 30)
    fine = fftconvolve(king(steps**2 + steps[:, None] ** 2, radius), psf, "same") / 25
    expected = fine[498:703, 498:703].reshape(41, 5, 41, 5).mean(axis=(1, 3))
    found = painted(Elliptical(round=KING, axis_ratio=2, angle_deg=30), 0, 0, radius)
    assert misfit_per_photon(found, expected) < 0.002
