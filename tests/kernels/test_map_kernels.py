"""The shortcuts of a run's two maps, against the exact sums and against NumPy."""

import numpy as np
import pytest

import poissondet
from poissondet.kernels.maps.cash_kernel import AmplitudeMaps, SharedAmplitudes, fit_amplitude_map
from poissondet.kernels.maps.panels import MapInputs
from poissondet.science.maps import numpy_reference
from poissondet.science.maps.sensitivity_map import LimitModel, solve_limits
from poissondet.science.pixels.kernel_arrays import as_floats, padded_map
from poissondet.science.psf.psf_models import Gaussian, King
from poissondet.science.psf.psf_stamps import pack_stamps, uniform_stamps
from poissondet.science.psf.psf_tables import psf_stamp

SHAPE = 90, 163
"""Several panels, and not whole zones."""
PSFS = [
    psf_stamp(King(core_arcsec=1.4, slope=1.5), 1, 4),
    psf_stamp(King(core_arcsec=2.5, slope=1.5), 1, 10) * np.linspace(0.8, 1.2, 21),
    psf_stamp(Gaussian(sigma_arcsec=1.5), 1, 6),
]
MIN_COVERAGE = 0.15


def sky(level):
    """Two vignetted images with a gap, an edge, a source's wings and a step of 1% in exposure."""
    y, x = np.indices(SHAPE)
    exposure = np.array([1 / (1 + (x * x + y * y) / size**2) for size in (400, 600)])
    exposure[:, :, 120:] *= 1.009
    background = level * (0.6 * exposure + 0.4) * (1 + 20 / (1 + np.hypot(x - 20, y - 20) / 2) ** 3)
    exposure[0, np.abs(x - y / 3 - 40) < 2] = exposure[1, y > 80] = exposure[:, 70:, :15] = 0
    zones = np.random.default_rng(0).integers(len(PSFS), size=(2, 12, 21))
    return as_floats(background), as_floats(exposure), pack_stamps(PSFS, zones)


def covered_patches(y, x, background, exposure, stamps):
    """For each image that takes part at a pixel: where its usable pixels are, and their S."""
    for k, zones in enumerate(stamps.zones):
        psf = PSFS[zones[y // 8, x // 8]]
        m = len(psf) // 2
        rows, columns = np.nonzero(np.pad(exposure[k], m)[y : y + 2 * m + 1, x : x + 2 * m + 1])
        if psf[rows, columns].sum() > MIN_COVERAGE * psf.sum():
            pixels = np.full(len(rows), k), y + rows - m, x + columns - m
            yield pixels, psf[rows, columns] * exposure[pixels]


def some_pixels(n):
    return np.random.default_rng(1).integers(SHAPE, size=(n, 2)).tolist()


@pytest.mark.parametrize("level", [0.001, 0.03, 1, 100])
def test_a_runs_limits_are_within_half_a_percent(level):
    background, exposure, stamps = sky(level)
    knots = np.geomspace(2, 300, 5), np.array([0.8, 0.9, 1.1, 1.1, 1.0])
    targets = np.array([11.0, 11, 13])
    model = LimitModel(np.arange(2), np.array([0.3, 0.7]), stamps, targets, MIN_COVERAGE)
    exact = solve_limits(background, exposure, model._replace(exact=True))
    found = solve_limits(background, exposure, model._replace(correction=knots))
    corrected = exact.amplitude * np.interp(exact.counts, *knots)
    np.testing.assert_allclose(found.amplitude, corrected, rtol=5e-3)
    np.testing.assert_array_equal(found.rate_seen, exact.rate_seen)

    for y, x in some_pixels(60):
        parts, expected = list(covered_patches(y, x, background, exposure, stamps)), np.nan
        if parts:
            b = np.concatenate([background[pixels] for pixels, _ in parts])
            s = np.concatenate([own * model.relative_rates[pixels[0]] for pixels, own in parts])
            expected = numpy_reference.invert_mean_statistic(b, s, targets[len(parts)])
        np.testing.assert_allclose(exact.amplitude[y, x], expected, rtol=1e-3)


@pytest.mark.parametrize("level", [0.001, 100])
@pytest.mark.parametrize("step", [0.03, 0.059, 0.3])
@pytest.mark.parametrize(
    "psf",
    [
        *PSFS,
        psf_stamp(Gaussian(sigma_arcsec=0.6), 1, 2),
        psf_stamp(Gaussian(sigma_arcsec=3.3), 1, 8),
    ],
    ids=["narrow", "wide", "gaussian", "sharp", "wide gaussian"],
)
def test_limits_hold_on_a_staircase_of_exposure_and_by_dim_columns_and_pixels(level, step, psf):
    y, x = np.indices(SHAPE)
    is_dim = np.where(
        y < 30, (x // 12 + y // 17) % 2, (x > 130) | (x == 30) | (x == 80) & (y == 60)
    )
    exposure, stamps = as_floats(1 - step * is_dim[None]), uniform_stamps(psf[None], SHAPE)
    model = LimitModel(np.arange(1), np.ones(1), stamps, np.full(2, 11.0), MIN_COVERAGE)
    found, exact = (
        solve_limits(level * exposure, exposure, model._replace(exact=exact)).amplitude
        for exact in (False, True)
    )
    np.testing.assert_allclose(found, exact, rtol=5e-3)


@pytest.mark.parametrize("level", [0.01, 0.3, 5])
@pytest.mark.parametrize("starts", [[0, 1, 2], [0, 2]], ids=["free", "fixed"])
def test_a_runs_cash_map_matches_the_reference(level, starts):
    background, exposure, stamps = sky(level)
    random = np.random.default_rng(2)
    counts = as_floats(random.poisson(background))
    counts[:, 40:49, 100:109] += random.poisson(200 * PSFS[0])
    maps = padded_map((3, *SHAPE))
    shared = SharedAmplitudes(np.arange(2), np.array(starts), MIN_COVERAGE, exact=False)
    inputs = MapInputs(background, exposure, np.ones(2, np.float32))
    fit_amplitude_map(counts, inputs, stamps, shared, AmplitudeMaps(*maps))

    for y, x in [(44, 104), (44, 107), *some_pixels(120)]:
        parts = [
            np.array([counts[pixels], background[pixels], signal], float)
            for pixels, signal in covered_patches(y, x, background, exposure, stamps)
        ]
        fits = [np.hstack(parts)] if parts and len(starts) == 2 else parts
        expected = sum(numpy_reference.fit_amplitude(*fit)[0] for fit in fits)
        assert maps[0, y, x] == pytest.approx(expected, rel=3e-3, abs=0.05)
        assert maps[2, y, x] == len(fits)


@pytest.mark.parametrize("psf", PSFS, ids=["narrow", "wide", "gaussian"])
def test_nodes_stand_for_the_wings_only_where_they_may(psf):
    """Sources of every brightness on a dense background, a deficit, and an all but empty pixel."""
    random, m = np.random.default_rng(3), len(psf) // 2
    for level in (0.5, 300):
        background = np.full((1, 3, 60), float(level))
        model = background.copy()
        for x, peak in zip((8, 22, 36), (-0.9, 2, 8), strict=True):
            model[0, :, x - 4 : x + 5] *= 1 + peak * psf[m - 1 : m + 2, m - 4 : m + 5] / psf.max()
        counts, exposure = random.poisson(model), np.full(model.shape, 1e-12)
        background[0, 1, 50], counts[0, 1, 50] = 1e-11, 1
        found = poissondet.cash_map(counts[0], background[0], psf, exposure[0]).statistic
        expected = numpy_reference.cash_map(counts, background, psf[None], exposure)[0]
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=0.01)


def test_no_bit_depends_on_where_the_zones_and_panels_begin():
    background, exposure, _ = sky(0.32)  # dense in some places only
    counts = np.random.default_rng(4).poisson(background)

    def maps(part):
        own = background[part], PSFS[0], exposure[part]
        cash = poissondet.cash_map(counts[part], *own, spectrum="fixed")
        return np.array([*cash, poissondet.sensitivity_map(*own)])

    np.testing.assert_array_equal(maps(np.s_[:, 3:, 5:])[:, 4:, 4:], maps(np.s_[:])[:, 7:, 9:])
