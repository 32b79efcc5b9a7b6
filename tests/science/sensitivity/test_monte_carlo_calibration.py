"""`python -m benchmarks.calibration` runs the same studies at length."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.stats import gamma, poisson

import poissondet
from benchmarks import calibration, sky
from poissondet.science.chain.in_memory import array_field, clean_cubes, find_sources, workspace
from poissondet.science.geometry.grid import Grid
from poissondet.science.measurement.forced_photometry import forced_photometry
from poissondet.science.psf.psf_models import Gaussian
from poissondet.science.psf.psf_tables import psf_stamp
from poissondet.science.sensitivity.completeness import (
    asymptotic_curve,
    measure_curves,
    ratios_to_draw,
)
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.science.statistics.flux_nodes import MULTIPLES
from poissondet.settings import Settings


def known_background(counts, level, psf=calibration.KING, **settings):
    cubes = clean_cubes(counts, level, None)
    grid = Grid.tangent(0, 0, sky.PIXEL_ARCSEC, cubes.counts.shape[1:])
    return workspace(
        array_field(cubes, psf, Settings(**settings), grid), cubes, [True] * len(cubes.counts)
    )


@pytest.mark.parametrize(("level", "n_images", "n_fields"), [(0.01, 1, 4), (10, 1, 1), (1, 5, 1)])
def test_blank_fields_hold_n_false_detections(level, n_images, n_fields):
    side = 1000 if n_images == 1 else 700
    found, expected = calibration.false_detections(
        level, n_images, n_fields, side, min_likelihood=4.5
    )
    assert expected > 120
    assert found == pytest.approx(expected, rel=0.2)


def test_false_sources_reach_the_limit_of_gaussian_random_fields():
    """The density of peaks above z is z exp(-z²/2) / (2 σ² (2π)^1.5), for a Gaussian PSF."""
    sigma, likelihood, cash = 2.5, 12.0, 26.92
    work = known_background(
        np.zeros((600, 600)), 1e4, Gaussian(sigma_arcsec=4 * sigma), patch_half_width_px=10
    )
    density = np.sqrt(cash) * np.exp(-cash / 2) / (2 * (sigma**2 + 1 / 12) * (2 * np.pi) ** 1.5)
    assert Calibrator(work).false_rate(likelihood)(likelihood) == pytest.approx(
        600**2 * density, rel=0.12
    )


def test_the_threshold_can_be_chosen_for_a_number_of_false_detections():
    counts = np.random.default_rng(3).poisson(0.3, (800, 800))
    assert len(sky.detect(counts, false_per_field=100)) == pytest.approx(100, rel=0.25)
    calibrator = Calibrator(known_background(counts, 0.3))
    likelihood, _ = calibrator.threshold_for(0.01)
    assert calibrator.false_rate(likelihood + 0.3)(likelihood) == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize(
    ("level", "n_images"), [(0.003, 1), pytest.param(3, 5, marks=pytest.mark.slow)]
)
def test_completeness_is_as_predicted(level, n_images):
    _, predicted, measured = calibration.completeness(level, n_images, 30, spacing=32)
    # 225 sources at each rate, so two standard deviations of the count come on top of 0.05.
    assert np.all(
        np.abs(measured - predicted) < 0.05 + 2 * np.sqrt(predicted * (1 - predicted) / 225)
    )


@pytest.mark.parametrize("n_photons", [0, 1, 7])
def test_upper_limits_without_background_have_a_closed_form(n_photons):
    counts = np.zeros((21, 21))
    counts[10, 10] = n_photons
    work = known_background(counts, 1e-7, patch_half_width_px=4)
    found = forced_photometry(work, np.array([10.0]), np.array([10.0]), 0.9)["RATE_UPPER"]
    in_patch = psf_stamp(calibration.KING, 4, 4).sum()
    assert found[0] == pytest.approx(gamma.ppf(0.9, n_photons + 1) / in_patch, rel=0.01)


@pytest.mark.parametrize("counts", [3, 40])
def test_forced_rates_are_unbiased_and_upper_limits_cover(counts):
    random = np.random.default_rng(counts)
    places = sky.lattice(random, 1200, 40)
    images = [sky.draw(random, (1200, 1200), 0.2, places, counts / 2) for _ in range(2)]
    found = forced_photometry(known_background(images, 0.2), *places.T, 0.9)
    assert np.mean(found["RATE_UPPER"] >= counts) >= 0.88
    assert np.mean(found["RATE"]) == pytest.approx(counts, abs=0.8)


def test_a_faint_source_fitted_beside_its_place_is_not_taken_from_its_own_upper_limit():
    counts = np.zeros((41, 41))
    counts[[19, 20, 20, 21], [23, 23, 24, 24]] = 1
    work = known_background(counts, 0.01)
    place = np.array([20.0]), np.array([20.0])
    unknown = forced_photometry(work, *place, 0.9)["RATE_UPPER"]
    assert len(find_sources(work, Settings())[0]["RA"]) == 1
    assert forced_photometry(work, *place, 0.9)["RATE_UPPER"] == pytest.approx(unknown)


@pytest.mark.parametrize(("level", "limit_counts"), [(0.01, 5.0), (1.0, 28.0)])
def test_the_curve_from_weighted_trials_equals_the_share_found(level, limit_counts):
    """A box count stands in for the fit, so that the true chances have a closed form."""
    random, background = np.random.default_rng(1), 40 * level
    threshold = poisson.isf(1e-3, background)
    counts = random.poisson(background + limit_counts * ratios_to_draw(random.random(40_000)))
    signal = limit_counts * MULTIPLES
    logs = counts[:, None] * np.log1p(signal / background) - signal
    curve, net = measure_curves(
        logs, counts > threshold, np.full(counts.size, 1.1), np.ones(counts.size)
    )

    ratios = np.array([0.0625, 0.16, 0.49, 1, 2.25, 9])
    signal, false = 1.1 * limit_counts * ratios, poisson.sf(threshold, background)
    chance = (poisson.sf(threshold, background + signal) - false) / (1 - false)
    assert curve(ratios) == pytest.approx(chance, rel=0.04)
    linear = poisson.pmf(threshold, background) * signal
    assert net(ratios) == pytest.approx(chance - linear * (1 - chance), rel=0.04)


@pytest.mark.parametrize("level", [0.3, 3])
def test_a_negative_forced_rate_has_the_error_of_blank_sky(level):
    random = np.random.default_rng(4)
    work = known_background(random.poisson(level, (300, 300)), level)
    found = forced_photometry(work, *sky.lattice(random, 300, 14).T, 0.9)
    assert np.min(found["RATE"] / found["RATE_ERR"]) > -4
    assert found["RATE_ERR"].min() == pytest.approx(found["RATE"].std(), rel=0.15)


def test_a_field_too_narrow_to_calibrate_says_so(client, tmp_path):
    exposure = np.zeros((48, 48))
    exposure[:, 20] = 1000
    header = Grid.tangent(10, 10, 4, exposure.shape).wcs().to_header()
    fits.writeto(tmp_path / "img.fits", np.random.default_rng(0).poisson(exposure / 100), header)
    fits.writeto(tmp_path / "exp.fits", exposure, header)
    options = {"exposure": tmp_path / "exp.fits", "psf": "gauss:6", "progress": False}
    poissondet.run(tmp_path / "img.fits", tmp_path / "out", client=client, **options)
    assert "too few to calibrate" in Table.read(tmp_path / "out/fields.ecsv")["WARNINGS"][0]


def test_the_asymptotic_curve_is_that_of_simulated_sources_of_many_counts():
    work = known_background(np.zeros((300, 300)), 100)
    measured = Calibrator(work).completeness(6.0)
    ratios = [0.5, 1, 1.5]
    assert not measured.warnings
    assert asymptotic_curve(11.34, 3)(ratios) == pytest.approx(measured.curve(ratios), abs=0.04)
