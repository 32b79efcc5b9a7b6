import dask.array as da
import numpy as np
import pytest

import poissondet
from poissondet.science.maps import numpy_reference
from poissondet.science.psf.psf_models import King
from poissondet.science.psf.psf_tables import psf_stamp
from poissondet.science.statistics.det_ml import (
    cash_threshold,
    det_ml,
    map_likelihood,
    map_threshold,
)

KING = psf_stamp(King(core_arcsec=5.5, slope=1.5), 4, 4)
Y, X = np.mgrid[-4:5, -4:5]
LOPSIDED = KING * (1 + 0.15 * X + 0.05 * Y)
BACKGROUNDS = [0.001, 0.03, 1, 30, 2000]


def awkward_field(level, n_images=1, seed=0):
    """Varying background and exposure, a gap, a dead corner, a hole and a bright source."""
    random = np.random.default_rng(seed)
    background = level * random.uniform(0.5, 1.5, (n_images, 26, 35))
    exposure = 3e11 * random.uniform(0.5, 1, background.shape)
    exposure[:, :, 10:13] = exposure[:, 15:, 24:] = 0
    background[:, 2, 3] = -1e-3
    counts = random.poisson(background.clip(0)).astype(float)
    counts[:, 3:12, 14:23] += random.poisson(1e5 * LOPSIDED)
    counts[:, 20, 5] += 2
    counts[:, 13:17, :4] = 0
    return counts, background, exposure


def assert_same_statistic(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=0.01)


@pytest.mark.parametrize("level", BACKGROUNDS)
def test_cash_map_matches_the_reference(level):
    counts, background, exposure = awkward_field(level)
    found = poissondet.cash_map(counts[0], background[0], LOPSIDED, exposure[0])
    statistic, amplitude = numpy_reference.cash_map(counts, background, LOPSIDED[None], exposure)
    assert np.isnan(statistic).any()
    assert np.nanmin(amplitude) < 0
    assert_same_statistic(found.statistic, statistic)
    noise = poissondet.sensitivity_map(background[0], LOPSIDED, exposure[0]) / 4
    assert np.nanmax(np.abs(found.amplitude - amplitude) / (np.abs(amplitude) + noise)) < 1e-3


def test_free_and_fixed_spectra_match_the_reference():
    counts, background, exposure = awkward_field(0.3, n_images=2)
    exposure[1, :12, :9] = 0
    psfs = np.array([KING, LOPSIDED])
    fixed = poissondet.cash_map(
        counts, background, psfs, exposure, spectrum="fixed", relative_rates=[1, 3]
    )
    shares = np.array([0.25, 0.75])[:, None, None]
    assert_same_statistic(
        fixed.statistic, numpy_reference.cash_map(counts, background, psfs * shares, exposure)[0]
    )

    free = poissondet.cash_map(counts, background, psfs, exposure)
    apart = [
        numpy_reference.cash_map(
            *(cube[k : k + 1] for cube in (counts, background, psfs, exposure))
        )
        for k in range(2)
    ]
    assert_same_statistic(np.nan_to_num(free.statistic), np.nansum([u for u, _ in apart], axis=0))
    assert np.array_equal(np.isnan(free.amplitude), np.isnan([a for _, a in apart]))


def test_a_one_pixel_psf_has_a_closed_form():
    counts = np.arange(12.0).reshape(3, 4)
    found = poissondet.cash_map(counts, 2.5, [[0.5]])
    expected = 2 * (counts * np.log(np.maximum(counts, 1) / 2.5) - (counts - 2.5))
    np.testing.assert_allclose(found.statistic, expected, atol=1e-4)
    np.testing.assert_allclose(found.amplitude, (counts - 2.5) / 0.5, rtol=1e-5)


def test_a_noiseless_source_is_recovered_where_it_is():
    counts = np.full((21, 21), 0.2)
    counts[4:13, 9:18] += 37 * LOPSIDED
    found = poissondet.cash_map(counts, 0.2, LOPSIDED)
    assert np.unravel_index(found.statistic.argmax(), counts.shape) == (8, 13)
    assert found.amplitude[8, 13] == pytest.approx(37, rel=1e-3)


@pytest.mark.parametrize("level", BACKGROUNDS)
@pytest.mark.parametrize(("stage", "target"), [("peak", 14.34 - 3), ("map", 7.896 - 1)])
def test_sensitivity_matches_the_reference(level, stage, target):
    _, background, exposure = (cube[:, 8:, 6:] for cube in awkward_field(level))
    found = poissondet.sensitivity_map(background[0], LOPSIDED, exposure[0], stage=stage)
    expected = numpy_reference.sensitivity_map(background, LOPSIDED[None], exposure, target)
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_each_free_image_adds_a_fitted_parameter():
    background = np.full((5, 9, 9), 0.1)
    for spectrum, nu in (("free", 7), ("fixed", 3)):
        found = poissondet.sensitivity_map(background, KING, spectrum=spectrum)[4, 4]
        expected = numpy_reference.invert_mean_statistic(0.5, KING, cash_threshold(6.0, nu) - nu)
        assert found == pytest.approx(expected, rel=2e-3)


def test_calibration_mends_the_formula_where_counts_are_few():
    """The simulated limits are 1.98 and 26.5 counts."""

    def limit(level, **options):
        background = np.full((200, 200), level)
        return poissondet.sensitivity_map(background, KING, likelihood=8, stage="map", **options)[
            99, 99
        ]

    assert limit(0.001) == pytest.approx(2.48, rel=0.02)
    assert limit(0.001, calibrated=True) == pytest.approx(1.98, rel=0.05)
    assert limit(1, calibrated=True) == pytest.approx(limit(1), rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_dask_arrays_give_the_same_bits_lazily(seed):
    counts, background, exposure = awkward_field(
        10.0 ** (seed - 2), n_images=1 + seed % 2, seed=seed
    )
    if len(counts) == 1:
        counts, background = counts[0], background[0]
    chunks = (1, *np.random.default_rng(seed).integers(3, 20, 2))[-counts.ndim :]
    lazy = poissondet.cash_map(da.from_array(counts, chunks), background, LOPSIDED, exposure[0])
    limit = poissondet.sensitivity_map(da.from_array(background, chunks), LOPSIDED, exposure[0])
    whole = poissondet.cash_map(counts, background, LOPSIDED, exposure[0])
    expected = (*whole, poissondet.sensitivity_map(background, LOPSIDED, exposure[0]))
    for found, values in zip((*lazy, limit), expected, strict=True):
        assert isinstance(found, da.Array)
        assert found.shape == values.shape
        np.testing.assert_array_equal(found.compute(scheduler="synchronous"), values)


def test_a_psf_may_be_larger_than_the_image():
    counts = np.array([[3, 0, 1], [0, 5, 2]], ">i2")
    expected = numpy_reference.cash_map(
        counts[None], np.ones((1, 2, 3)), KING[None], np.ones((1, 2, 3))
    )
    assert_same_statistic(poissondet.cash_map(counts, 1, KING).statistic, expected[0])
    lazy = poissondet.cash_map(da.from_array(counts, 1), 1, KING).statistic
    assert_same_statistic(lazy.compute(scheduler="synchronous"), expected[0])


def test_nan_and_masked_pixels_are_left_out():
    counts, background, exposure = (cube[0] for cube in awkward_field(1))
    expected = poissondet.cash_map(counts, background, KING, exposure).statistic
    bad, filled = exposure == 0, np.where(exposure == 0, 1e11, exposure)
    for changed in (np.where(bad, np.nan, counts), np.ma.masked_array(counts, bad)):
        np.testing.assert_array_equal(
            poissondet.cash_map(changed, background, KING, filled).statistic, expected
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((5, 5)), 1, np.ones((4, 4))), "odd"),
        ((np.ones((5, 5)), np.ones((5, 6)), KING), "one grid"),
        ((np.ones((5, 5)), np.ones(5), KING), "one grid"),
        ((-np.ones((5, 5)), 1, KING), "negative"),
        ((np.ones(5), 1, KING), "shape"),
        ((np.ones((5, 5)), 1, -KING), "fractions"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(poissondet.InputError, match=message):
        poissondet.cash_map(*arguments)


def test_likelihoods_have_their_closed_forms():
    u = np.array([0, 1, 30, 999, 1001, 1e6])
    np.testing.assert_allclose(det_ml(u, 2), u / 2, rtol=1e-12)
    np.testing.assert_allclose(det_ml(u, 4), u / 2 - np.log1p(u / 2), rtol=1e-10)
    assert cash_threshold(6.0, 3) == pytest.approx(14.34, abs=0.005)
    for likelihood in (2.0, 8.0, 900.0):
        assert map_likelihood(map_threshold(likelihood, 17), 17) == pytest.approx(likelihood)


@pytest.mark.parametrize("calibrated", [False, True])
def test_one_background_for_each_image_goes_with_one_exposure_map(calibrated):
    levels, exposure = np.reshape([0.5, 2.0], (2, 1, 1)), np.full((20, 30), 100.0)
    short, full = (
        poissondet.sensitivity_map(background, KING, exposure=exposure, calibrated=calibrated)
        for background in (levels, levels * np.ones(exposure.shape))
    )
    np.testing.assert_array_equal(short, full)
