"""The sums of a line's fit, against SciPy's statistics and the line that made the counts."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from poissondet.kernels.lines import line_sums
from poissondet.kernels.lines.line_blocks import best_cut, compare_with_sky
from poissondet.kernels.lines.line_scoring import scoring_rows
from poissondet.kernels.lines.line_sums import GAP, RIDGE, STEP


@pytest.mark.parametrize(("on", "off"), [(30, 40), (3, 90), (0, 25), (12, 0)])
def test_the_cash_statistic_of_a_block_is_a_g_test(on, off):
    level, ratio, cash = compare_with_sky(np.array([[on], [10.0], [off], [40.0], [1.0]]))[:, 0]
    shared = (on + off) * np.array([0.2, 0.8])
    g = stats.power_divergence([on, off], shared, lambda_="log-likelihood").statistic
    assert cash == pytest.approx(g * np.sign(on - shared[0]))
    assert level == pytest.approx(off / 40, abs=0.02)
    assert (ratio > 1) == (cash > 0)


def running_sums(random, on_means):
    ones = np.ones(len(on_means))
    sums = [random.poisson(on_means), 5 * ones, random.poisson(20 * ones), 20 * ones, ones]
    return np.pad(np.cumsum(sums, axis=1), [(0, 0), (1, 0)])


@pytest.mark.parametrize("kind", [RIDGE, GAP, STEP])
def test_the_best_cut_is_where_the_height_changes(kind):
    running = running_sums(np.random.default_rng(0), np.repeat([8.0, 20.0], [70, 130]))
    cut, gain = best_cut(running, 0, 200, 10, kind, 0.0)
    assert abs(cut - 70) <= 2
    assert gain > 100
    assert best_cut(running, 60, 79, 10, kind, 0.0)[1] == 0


@pytest.mark.parametrize("kind", [RIDGE, STEP])
def test_the_gain_of_a_given_cut_in_an_even_line_is_a_chi_square(kind):
    random = np.random.default_rng(1)
    gains = [
        best_cut(running_sums(random, np.full(40, 12.0)), 0, 40, 20, kind, 0.0)[1]
        for _ in range(1000)
    ]
    assert stats.kstest(gains, stats.chi2(1).cdf).pvalue > 0.01


@pytest.mark.parametrize("kind", [RIDGE, GAP, STEP])
def test_one_step_of_scoring_gives_a_small_error_of_course_and_width(kind):
    along, across = (each.ravel() for each in np.mgrid[-60:60:1.0, -6:6:0.25])
    u, width, truth = along / 50, 1.5, (0.02, -0.03, 0.04, 0.01)

    def profile(shift, tilt, sag, growth):
        offset = (across - shift - tilt * u - sag * u * u) / (width * np.exp(growth))
        return ndtr(offset) if kind == STEP else np.exp(-0.5 * offset**2)

    heights = np.array([0.3, 0.5])
    peak = {RIDGE: 8, GAP: -10}.get(kind, 0) * heights[(along > 10) * 1] + 5 * (kind == STEP)
    near = np.ones((len(along), 7))
    near[:, line_sums.ALONG], near[:, line_sums.ACROSS] = along, across
    near[:, line_sums.MODEL], near[:, line_sums.EXPOSURE] = 10, 8
    near[:, line_sums.PROFILE] = profile(0, 0, 0, 0)
    near[:, line_sums.COUNTS] = np.where(abs(along) < 50, 10 + peak * profile(*truth), 1e6)
    levels = np.ones(120), np.full(120, 1.5 if kind == STEP else 1.0), -60
    line = kind, width, np.array([-50.0, 10.0, 50.0]), heights
    rows = scoring_rows(near, levels, line, 0.0, 50.0)
    step = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    assert step == pytest.approx([*truth, 0], abs=1.5e-3)
