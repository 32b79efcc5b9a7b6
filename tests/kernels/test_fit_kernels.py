"""The fit's kernels, called directly, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import gamma

from benchmarks import sky
from poissondet.kernels.fit import uncertainty
from poissondet.kernels.fit.cutouts import BASE, COLUMN, COUNTS, ROW, cut_out
from poissondet.kernels.fit.levenberg_marquardt import fit
from poissondet.kernels.fit.significance import Significance, source_significance
from poissondet.science.candidates.peaks import as_candidates
from poissondet.science.chain.in_memory import array_field, clean_cubes
from poissondet.science.model.tile_pixels import VisitScene
from poissondet.science.model.tiles import Box
from poissondet.science.psf.psf_models import Elliptical, King
from poissondet.settings import Settings

CORE_PX = 3.0
KING = King(core_arcsec=CORE_PX, slope=1.5)
NOBODY = np.zeros(0, np.int64)


def cut(counts, background, places, psf=KING, exposure=None):
    cubes = clean_cubes(counts, background, exposure)
    field = array_field(cubes, psf, Settings(patch_half_width_px=9))
    scene = VisitScene(field, Box(0, 41, 0, 41), cubes, np.zeros(1, bool))
    sources = as_candidates(field, *np.array(places, float).T, np.zeros(len(places)))
    apertures, others = np.zeros(len(places)), field.no_sources().rows
    cuts = cut_out(scene.pixels, field.psf_tables, sources.rows, apertures, others, NOBODY)
    return field, cuts, sources


def king(x, y, ratio=1):
    """On a 41 x 41 image, from 5 x 5 samples of each pixel. Its long axis is x."""
    steps = (np.arange(205) - 2) / 5
    square = (steps - x) ** 2 / ratio + (steps[:, None] - y) ** 2 * ratio
    fine = 0.5 / (np.pi * CORE_PX**2) * (1 + square / CORE_PX**2) ** -1.5
    return fine.reshape(41, 5, 41, 5).mean(axis=(1, 3))


def test_a_cut_holds_each_usable_pixel_of_the_patches_once():
    counts, exposure = np.arange(41 * 41).reshape(41, 41) % 7, np.ones((41, 41))
    exposure[:, 8] = 0
    _, cuts, _ = cut(counts, 0.5, [(4, 20), (12, 24)], exposure=exposure)
    pixels = cuts.pixels[:, : cuts.start[-1]]
    pixels = pixels[:, pixels[BASE] == 0.5]
    x, y = (pixels[[COLUMN, ROW]] + cuts.origin[0, :, None]).astype(int)
    times, expected = np.zeros((2, 41, 41))
    np.add.at(times, (y, x), 1)
    expected[11:30, :14] = expected[15:34, 3:22] = 1
    np.testing.assert_array_equal(times, expected * exposure)
    np.testing.assert_array_equal(pixels[COUNTS], counts[y, x])
    assert not cuts.pixels[COUNTS, cuts.last_hit[0] : cuts.start[-1]].any()


@pytest.mark.parametrize("n_counts", [0, 20, 5000])
def test_the_amplitude_and_u_maximise_the_poisson_likelihood(n_counts):
    counts = sky.draw(np.random.default_rng(1), (41, 41), 0.5, (20, 20), n_counts, core_arcsec=12)
    field, cuts, source = cut(counts, 0.5, [(20, 20)])
    table = source_significance(cuts, field.psf_tables, source.rows, field.judged_by)
    c, s = counts[11:30, 11:30], king(20, 20)[11:30, 11:30]
    best = minimize_scalar(
        lambda a: -2 * np.sum(c * np.log1p(a * s / 0.5) - a * s), bounds=(-0.5 / s.max(), 1e4)
    )
    assert Significance(*table[0]).cash == pytest.approx(-best.fun, rel=2e-3, abs=0.01)
    assert field.rates(source)[0] == pytest.approx(best.x, rel=2e-3, abs=0.05)


@pytest.mark.parametrize("ratio", [1, 2])
def test_the_fit_recovers_a_pair_from_its_mean_counts(ratio):
    counts = np.rint(100 + 6e5 * king(17.3, 20.4, ratio) + 3e5 * king(23.1, 18.8, ratio))
    psf = Elliptical(round=KING, axis_ratio=ratio, angle_deg=0)
    field, cuts, sources = cut(counts, 100, [(16, 21), (24, 18)], psf)
    sources.amplitudes = 5e5 / field.rate_per_amplitude
    assert fit(cuts, field.psf_tables, sources.rows, field.bounds(5.0))[1]
    np.testing.assert_allclose(sources.xy, [(17.3, 20.4), (23.1, 18.8)], atol=0.02)
    np.testing.assert_allclose(field.rates(sources), [6e5, 3e5], rtol=0.005)


def test_the_fisher_matrix_is_that_of_numerical_derivatives():
    model = 100 + 1e5 * king(20.2, 19.9)
    field, cuts, source = cut(np.rint(model), 100, [(20.2, 19.9)])
    found = uncertainty.fisher_matrix(cuts, field.psf_tables, source.rows)
    by_x = 1e5 * (king(20.21, 19.9) - king(20.19, 19.9)) / 0.02
    by_amplitude = king(20.2, 19.9) * field.relative_rates[0]
    expected = [np.sum((slope**2 / model)[11:30, 11:30]) for slope in (by_amplitude, by_x)]
    np.testing.assert_allclose(np.diag(found)[:2], expected, rtol=0.01)


@pytest.mark.parametrize("n_counts", [0, 1, 12])
def test_without_background_the_upper_limit_and_errors_have_closed_forms(n_counts):
    counts = np.zeros((41, 41))
    counts[20, 20] = n_counts
    field, cuts, source = cut(counts, 1e-9, [(20, 20)])
    terms = uncertainty.inspect(cuts, field.psf_tables, source.rows, np.zeros(2))[0]
    [limit] = uncertainty.upper_limits(terms, cuts, field.psf_tables.starts, 0.9) * terms.signal
    assert limit == pytest.approx(gamma.ppf(0.9, n_counts + 1), rel=0.01)
    if n_counts:
        runs = uncertainty.solve_runs(terms, cuts, field.psf_tables.starts)
        rise = brentq(lambda d: 2 * (d - n_counts * np.log1p(d / n_counts)) - 1, 0, 100)
        found = uncertainty.AmplitudeFits(*runs).rise * terms.signal
        assert found == pytest.approx(rise, rel=0.02)
