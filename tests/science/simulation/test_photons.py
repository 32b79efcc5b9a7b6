import numpy as np
import pytest
from astropy.wcs import WCS
from scipy.stats import chi2

from poissondet.errors import InputError
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import Gaussian, King, PsfImage, PsfMap
from poissondet.science.simulation.photons import SimulatedSources, source_counts

SHAPE = (40, 48)
GRID = Grid.tangent(10, -30, 4, SHAPE, roll_deg=25)
FLAT = np.ones(SHAPE)


def draw(shape, x, y, rate, core=0.0, exposure=FLAT, grid=GRID):
    psf = shape if isinstance(shape, PsfMap) else PsfMap.uniform(shape, SHAPE)
    return source_counts(
        np.random.default_rng(1), exposure, psf, grid, SimulatedSources(x, y, rate, core)
    )


def king_shares(x, y, core, slope, to_arcsec=((4, 0), (0, 4))):
    """The closed form, summed over sub-pixels."""
    rows, columns = (np.indices(np.multiply(SHAPE, 15)) + 0.5) / 15 - 0.5
    offsets = np.tensordot(to_arcsec, [columns - x, rows - y], 1)
    density = (slope - 1) / (np.pi * core**2) * (1 + (offsets**2).sum(0) / core**2) ** -slope
    return density.reshape(SHAPE[0], 15, SHAPE[1], 15).mean((1, 3)) * abs(np.linalg.det(to_arcsec))


def assert_poisson(counts, mean):
    assert not counts[mean == 0].any()
    tested = mean > 5
    misfit = ((counts - mean)[tested] ** 2 / mean[tested]).sum()
    assert chi2.sf(misfit, tested.sum()) > 1e-3
    assert abs(counts.sum() - mean.sum()) < 4 * np.sqrt(mean.sum())


@pytest.mark.parametrize(("x", "y"), [(20.3, 17.6), (-2.0, 41.0)])
def test_counts_follow_the_psf_and_the_exposure_where_they_land(x, y):
    exposure = FLAT * np.linspace(500, 2000, SHAPE[1])
    exposure[:, 22] = 0
    counts = draw(King(core_arcsec=5.5, slope=1.5), x, y, 600, exposure=exposure)
    assert_poisson(counts, 600 * exposure * king_shares(x, y, 5.5, 1.5))


def test_an_extended_source_has_the_beta_profile():
    counts = draw(Gaussian(sigma_arcsec=0.01), 25, 20.2, 3e5, core=12)
    assert_poisson(counts, 3e5 * king_shares(25, 20.2, 12, 1.5))


def test_a_source_is_round_on_the_sky_when_pixels_are_skewed():
    to_arcsec = np.array([[-3.0, 2.0], [0.5, 5.0]])
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cd = ["RA---TAN", "DEC--TAN"], to_arcsec / 3600
    counts = draw(King(core_arcsec=9, slope=2), 25, 20, 3e5, grid=Grid.from_wcs(wcs, SHAPE))
    assert_poisson(counts, 3e5 * king_shares(25, 20, 9, 2, to_arcsec))


@pytest.mark.parametrize("oversampling", [1, 3])
def test_a_lopsided_psf_image_is_used_as_given(oversampling):
    values = np.array([[0, 0.1, 0], [0.05, 0.3, 0.2], [0, 0, 0.15]])
    fine = np.kron(values, np.ones((oversampling, oversampling))) / oversampling**2
    psf = PsfImage.from_array(fine, pixel_arcsec=None if oversampling == 1 else 4 / oversampling)
    expected = np.zeros(SHAPE)
    expected[9:12, 29:32] = 5e4 * values
    assert_poisson(draw(psf, 30, 10, 5e4), expected)


def test_each_source_takes_the_psf_of_its_zone():
    zones = np.zeros((5, 6), np.int16)
    zones[:, 3:] = 1
    psf = PsfMap((Gaussian(sigma_arcsec=0.1), Gaussian(sigma_arcsec=8)), zones)
    counts = draw(psf, [8, 36], [20, 20], 1e4)
    assert counts[20, 8] == pytest.approx(1e4, rel=0.04)
    assert counts[20, 36] == pytest.approx(1e4 / (2 * np.pi * 4), rel=0.2)


def test_too_many_photons_are_refused():
    with pytest.raises(InputError, match="photons"):
        draw(Gaussian(sigma_arcsec=4), 5, 5, 1e12)
