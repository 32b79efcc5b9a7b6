"""The rules of an injection test, against closed forms and brute force."""

import numpy as np
import pytest
from astropy.stats import binom_conf_interval
from scipy.spatial.distance import cdist, pdist

from poissondet.science.simulation import injection_statistics
from poissondet.science.simulation.injection_statistics import Outcome


def test_places_keep_their_distance_and_favour_no_part_of_the_image():
    rng = np.random.default_rng(1)
    copies = [injection_statistics.jittered_lattice(rng, (50, 70), 24.0) for _ in range(3000)]
    assert min(pdist(places).min() for places in copies) >= 20
    x, y = np.concatenate(copies).T
    counts = np.histogram2d(y, x, (10, 14), [(-0.5, 49.5), (-0.5, 69.5)])[0]
    expected = 3000 * 25 / 24**2
    assert counts.sum() == len(x)
    assert np.abs(counts - expected).max() < 4.5 * np.sqrt(expected)


def test_copies_with_few_sources_still_draw_every_ratio_in_its_due_share():
    rng = np.random.default_rng(2)
    ratios = np.concatenate([injection_statistics.draw_ratios(rng, 3) for _ in range(1400)])
    counts = np.unique(ratios, return_counts=True)[1]
    assert counts == pytest.approx([900, 900, 900, 900, 300, 300], rel=0.15)


def test_places_near_real_detections_are_left_out():
    rng = np.random.default_rng(3)
    places, real = rng.uniform(0, 100, (500, 2)), rng.uniform(0, 100, (12, 2))
    radii, cores = rng.uniform(1, 4, 500), np.array([9.0, 4] + [0] * 10)
    expected = np.all(cdist(places, real) > 2 * radii[:, None] + cores, axis=1)
    assert np.array_equal(injection_statistics.is_clear(places, radii, real, cores), expected)
    assert injection_statistics.is_clear(places, radii, real[:0], cores[:0]).all()


def test_a_source_takes_the_nearest_detection_within_its_radius():
    sources = {
        "X": [10, 40],
        "Y": [20, 20],
        "MATCH_RADIUS": [3, 3],
        "RATIO": [2, 1],
        "LIMIT": [5, 5],
    }
    detections = {
        "X_IMA": [13.5, 9, 44.1],
        "Y_IMA": [21, 21, 21],
        "RATE": [99, 12, 5],
        "EXT": [0, 0, 7],
    }
    sources, detections = (
        {name: np.array(values, float) for name, values in table.items()}
        for table in (sources, detections)
    )
    assert injection_statistics.match(sources, detections).rate_ratios == (1.2, None)
    assert (
        injection_statistics.blank_row([injection_statistics.match(sources, detections)] * 2, 0)[
            "N_EXTENDED"
        ]
        == 2
    )
    nothing = {name: values[:0] for name, values in detections.items()}
    assert injection_statistics.match(sources, nothing).rate_ratios == (None, None)


@pytest.mark.parametrize("n_found", [0, 170, 400])
def test_the_error_of_completeness_is_wilsons(n_found):
    rates = [1.0] * n_found + [None] * (400 - n_found)
    outcome = Outcome(n_detections=0, ratios=[1] * 400, rate_ratios=rates)
    [row] = injection_statistics.source_rows([outcome], np.full(400, 0.4))
    low, high = binom_conf_interval(n_found, 400)
    assert row["COMPLETENESS"] == n_found / 400
    assert row["COMPLETENESS_ERR"] == pytest.approx((high - low) / 2, rel=1e-4)
    assert row["N_PREDICTED"] == pytest.approx(160)


def test_the_flux_bias_has_the_error_of_a_median():
    rates = np.random.default_rng(4).normal(1.1, 0.2, 10_000)
    outcome = Outcome(n_detections=0, ratios=[1] * 10_000, rate_ratios=rates.tolist())
    [row] = injection_statistics.source_rows([outcome], np.ones(10_000))
    assert row["FLUX_BIAS"] == pytest.approx(0.1, abs=0.008)
    assert row["FLUX_BIAS_ERR"] == pytest.approx(1.253 * 0.2 / 100, rel=0.25)
