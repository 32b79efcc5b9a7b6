import numpy as np
import pytest
from scipy import optimize, stats

from poissondet.science.candidates.box_methods import poisson_likelihood
from poissondet.science.candidates.map_method import Patch
from poissondet.science.candidates.methods import METHODS, map_stage
from poissondet.science.comparison.monte_carlo import Estimate, NullTail, limits
from poissondet.science.comparison.studies import model, stamp
from poissondet.science.maps import numpy_reference

MAP_STAGES = ["box", "eboxdetect", "boxcash", "linear", "cash_free"]
RATES = np.array([0.25, 0.75])


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture(scope="module")
def field():
    """Two images with uneven background and exposure, a lopsided PSF, gaps and a dead corner."""
    rng = np.random.default_rng(5)
    shape = (2, 19, 23)
    background, exposure = rng.uniform(0.05, 2, shape), rng.uniform(500, 1500, shape)
    exposure[0, :, 14:], exposure[:, :7, :7], background[1, 11] = 0, 0, 0
    counts = rng.poisson(background + 0.1).astype(float)
    counts[:, 12:15, 8:11] += 9
    return counts, background, exposure, stamp(2) * rng.uniform(0.5, 1, (2, 5, 5))


def slow_likelihood(name, images):
    """The paper's appendix, on each image's usable (counts, background, signal, exposure)."""
    c, b, e = (np.array([image[k].sum() for image in images]) for k in (0, 1, 3))
    if name == "box":
        return -stats.poisson.logsf(c.sum() - 1, b.sum())
    if name == "eboxdetect":
        return -stats.chi2.logsf(-2 * stats.poisson.logsf(c - 1, b).sum(), 2 * len(c))
    if name == "linear":
        c, b, s, _ = np.concatenate(images, axis=1)
        a = numpy_reference.invert_mean_statistic(b, s, stats.chi2.isf(2 * np.exp(-8), 1) - 1)
        w = np.log1p(a * s / b)
        return -stats.gamma.logsf(w @ c, (w @ b) ** 2 / (w**2 @ b), scale=w**2 @ b / (w @ b))
    if name == "boxcash":
        u, a = 2 * (stats.poisson.logpmf(c, c) - stats.poisson.logpmf(c, b)), (c - b) / e
    else:
        u, a = np.transpose([numpy_reference.fit_amplitude(*image[:3]) for image in images])
        a = a * [image[4, 0] for image in images]
    return np.log(2) - stats.chi2.logsf(u.sum(), len(c)) if a.sum() > 0 else 0


@pytest.mark.parametrize("name", MAP_STAGES)
def test_a_map_holds_the_papers_formula_for_each_patch(name, field):
    counts, background, exposure = (np.pad(cube, ((0, 0), (2, 2), (2, 2))) for cube in field[:3])
    expected = np.full((19, 23), np.nan)
    for y, x in np.ndindex(expected.shape):
        images = []
        for k, psf in enumerate(field[3]):
            c, b, e = (cube[k, y : y + 5, x : x + 5] for cube in (counts, background, exposure))
            columns = [c, b, e * psf * RATES[k], e * psf.sum(), np.full_like(e, RATES[k])]
            if (usable := (b > 0) & (e > 0)).any():
                images.append(np.array(columns[: 5 if name == "cash_free" else 4])[:, usable])
        if images:
            expected[y, x] = slow_likelihood(name, images)
    assert np.isnan(expected).any() and np.nanmax(expected) > 50
    np.testing.assert_allclose(map_stage(name, *field, RATES), expected, rtol=2e-3, atol=5e-3)


@pytest.mark.parametrize("name", MAP_STAGES)
def test_a_map_depends_neither_on_the_tile_nor_on_the_padding_of_the_psf(name, field):
    whole = map_stage(name, *field, RATES)
    tile = map_stage(name, *(cube[:, 3:, 5:] for cube in field[:3]), field[3], RATES)
    np.testing.assert_array_equal(tile[2:, 2:], whole[5:, 7:])
    padded = np.pad(field[3], ((0, 0), (2, 2), (2, 2)))
    np.testing.assert_allclose(map_stage(name, *field[:3], padded, RATES), whole, 1e-4, 1e-4)


@pytest.mark.parametrize("name", MAP_STAGES)
def test_a_very_bright_source_peaks_at_a_finite_likelihood(name):
    counts = np.zeros((1, 21, 21))
    counts[0, 6:15, 6:15] = np.rint(1e7 * stamp())
    likelihood = map_stage(name, counts, 1e-3, 1.0, stamp()[None])
    assert np.isfinite(likelihood).all()
    assert likelihood.argmax() == 10 * 21 + 10


@pytest.mark.parametrize("name", METHODS)
def test_patches_and_maps_agree(name, rng):
    method, patch = METHODS[name], model(0.5, bands=5)
    counts = rng.poisson(patch.background + 25 * patch.signal)
    on_map = map_stage(
        name,
        counts.reshape(5, 9, 9),
        patch.background.reshape(5, 9, 9),
        1.0,
        [stamp()] * 5,
        patch.signal.sum(axis=1),
    )
    on_patch = method.likelihood(patch, method.statistic(patch, counts[None]))
    assert on_patch[0] == pytest.approx(on_map[4, 4], rel=1e-3)


@pytest.mark.parametrize(("counts", "mean"), [(0, 2), (3, 0.1), (400, 2), (14_000, 10_000)])
def test_the_poisson_tail_includes_the_count_itself(counts, mean):
    terms = stats.poisson.logpmf(np.arange(counts, counts + 500), mean)
    expected = -np.logaddexp.reduce(terms)
    assert poisson_likelihood(counts, mean) == pytest.approx(expected, abs=2e-3)


def test_no_search_over_the_weights_improves_the_linear_filter():
    patch, method = model(3.0, half_width=2), METHODS["linear"]
    b, s = patch.background[0], patch.signal[0]

    def limit(w):
        u = stats.gamma.isf(np.exp(-8), (w @ b) ** 2 / (w**2 @ b), scale=w**2 @ b / (w @ b))
        return (u - w @ b) / (w @ s)

    best = optimize.minimize(limit, np.ones(25), bounds=[(1e-3, 100)] * 25).fun
    assert method.sensitivity(patch, method.threshold(patch, 8)) == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("likelihood", [8, 20])
def test_importance_sampling_finds_the_exact_tail_of_the_box(likelihood, rng):
    method, patch = METHODS["box"], model(0.1)
    threshold = stats.poisson.isf(np.exp(-likelihood), 8.1) + 1
    tail = NullTail(method, patch, [likelihood], 20_000, rng)
    chance, error = tail.chance(threshold)
    assert abs(chance - stats.poisson.sf(threshold - 1, 8.1)) < 4 * error < 0.12 * chance
    assert tail.threshold(likelihood).value == pytest.approx(threshold)
    assert method.threshold(patch, likelihood) == threshold


def test_importance_sampling_agrees_with_plain_draws_for_five_free_bands(rng):
    method, patch = METHODS["cash_free"], Patch.flat(stamp(1), [0.3] * 5, [0.2] * 5)
    threshold = method.threshold(patch, 5)
    plain = method.statistic(patch, rng.poisson(0.3, (200_000, 5, 9))) >= threshold
    chance, error = NullTail(method, patch, [5], 20_000, rng).chance(threshold)
    assert abs(chance - plain.mean()) < 3.5 * np.hypot(error, np.sqrt(plain.sum()) / plain.size)


def test_simulated_limits_scatter_about_the_exact_ones_as_their_errors_say(rng):
    method, patch = METHODS["box"], model(1.0, half_width=1)
    runs = np.array(
        [limits(method, patch, patch.signal, Estimate(22, 0), 2000, rng) for _ in range(60)]
    )
    exact = (np.array([22, stats.gamma.median(22)]) - 9) / patch.signal.sum()
    pulls = (runs[..., 0] - exact) / runs[..., 1]
    np.testing.assert_allclose(pulls.mean(axis=0), 0, atol=0.45)
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.3)


def test_thresholds_scatter_as_their_errors_say(rng):
    method, patch = METHODS["cash_fixed"], model(1000.0, half_width=1)
    runs = np.array([NullTail(method, patch, [8], 4000, rng).threshold(8) for _ in range(60)])
    assert runs[:, 0].mean() == pytest.approx(stats.chi2.isf(2 * np.exp(-8), 1), abs=0.06)
    assert runs[:, 0].std() == pytest.approx(runs[:, 1].mean(), rel=0.3)
