"""P_REAL on lists drawn from known densities of real and false detections."""

import numpy as np
import pytest

from poissondet.science.measurement.reliability import probability_real


def one_field(random, n_false, n_real, slope):
    false = 6 + random.exponential(size=random.poisson(n_false))
    real = 6 * random.random(random.poisson(n_real)) ** (-1 / slope)
    likelihood = np.concatenate([false, real])
    table = {"DET_ML": likelihood, "QUALITY": np.zeros(len(likelihood))}
    chances = probability_real(table, lambda at: n_false * np.exp(6 - at), 6, 0)
    return likelihood, np.arange(len(likelihood)) < len(false), chances


@pytest.mark.parametrize(("n_real", "slope"), [(0, 1), (30, 0.5), (100, 1), (2000, 0.7)])
def test_the_doubts_add_up_to_the_false_rows_in_each_bin(n_real, slope):
    random = np.random.default_rng(n_real)
    fields = [one_field(random, 10, n_real, slope) for _ in range(20 if n_real > 1000 else 100)]
    likelihood, is_false, chances = map(np.concatenate, zip(*fields, strict=True))
    for low, high in [(6, 7), (7, 9)]:
        within = (likelihood >= low) & (likelihood < high)
        n_false = is_false[within].sum()
        doubt = np.sum(1 - chances[within])
        assert doubt == pytest.approx(n_false, abs=0.15 * n_false + np.sqrt(n_false))
    assert np.all(chances[likelihood > 20] > 0.99)


def test_a_troubled_region_is_credited_with_its_share_of_real_sources():
    table = {"DET_ML": np.tile(np.geomspace(30, 300, 90), 2), "QUALITY": np.repeat([0.0, 3], 90)}
    chances = probability_real(table, lambda at: np.exp(6 - at), 6, troubled_share=0.1)
    assert np.all(chances[:90] == 1)
    assert chances[90:].sum() == pytest.approx(10, rel=0.05)


def test_a_field_with_no_detection_has_no_probability():
    empty = {"DET_ML": np.zeros(0), "QUALITY": np.zeros(0)}
    assert probability_real(empty, lambda at: 0.0, 6, 0).size == 0
