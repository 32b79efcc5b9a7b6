import numpy as np
import pytest

from poissondet.common.records import DetectionCurve
from poissondet.science.sensitivity import neighbours
from poissondet.science.sensitivity.beam import Beam, point_source
from poissondet.science.sensitivity.completeness import measure_curves, ratios_to_draw
from poissondet.science.statistics.flux_nodes import MULTIPLES
from poissondet.science.survey.confusion import Depth, confusion_factors

SIGMA = 2.0
GAUSSIAN = Beam(
    half_light=1.1774 * SIGMA,
    slope=50,
    patch_radius=4 * SIGMA,
    limit_counts=3000,
    n_amplitudes=1,
    min_likelihood=6,
    psf_tolerance=0.2,
    pixel_arcsec=4,
)
CURVE = DetectionCurve(ratios=(0, 0.5, 1.5, 12), probabilities=(0, 0, 1, 1))


def test_a_gaussian_beam_on_a_high_background_has_the_closed_forms():
    background = 3000**2 / (4 * np.pi * SIGMA**2 * (GAUSSIAN.threshold - 3))
    assert point_source(GAUSSIAN).background == pytest.approx(background, rel=0.04)
    response = neighbours.pair_response(GAUSSIAN)
    edges = np.cumsum(np.append(0, response.ring_areas)) / np.pi
    squares = (edges[1:] + edges[:-1]) / 2 / SIGMA**2
    assert response.gain[0] == pytest.approx(np.exp(-squares / 4), abs=0.01)
    left = 1 - (1 + squares / 2) * np.exp(-squares / 2)
    assert response.information[0] == pytest.approx(left, abs=0.02)


def test_only_brighter_detections_hide_a_source():
    hidden = 1 - neighbours.with_hidden_area(CURVE, GAUSSIAN, np.full(100, 6.0), 1e6)([1.5, 1000])
    # They hide it out to between two and four sigma.
    assert 100 * np.pi * (2 * SIGMA) ** 2 < 1e6 * hidden[0] < 100 * np.pi * (4 * SIGMA) ** 2
    assert hidden[1] == 0
    assert neighbours.with_hidden_area(CURVE, GAUSSIAN, np.zeros(0), 1e6)(1.0) == 0.5


def test_confusion_is_in_proportion_to_the_density():
    fluxes = np.geomspace(0.1, 1000, 201)
    per_bin = np.log(fluxes[1] / fluxes[0]) / fluxes * (3600 / 4) ** 2
    few, more = (
        confusion_factors(fluxes, per_bin / pixels, {Depth(1.0, GAUSSIAN): 1.0})[45:100] - 1
        for pixels in (1e6, 1e5)
    )
    assert few[-1] < 0 and np.abs(few).max() < 1e-4
    assert more == pytest.approx(10 * few, rel=0.01, abs=1e-6)


def test_the_curve_follows_the_counts_at_the_limit():
    """A box count stands in for the fit. Half the places have 4 counts at the limit, half 100."""
    random = np.random.default_rng(0)
    limits, backgrounds, least = np.repeat([(4, 0.01, 4), (100, 900, 1000)], 10_000, axis=0).T
    counts = random.poisson(backgrounds + limits * ratios_to_draw(random.random(limits.size)))
    signal = limits[:, None] * MULTIPLES
    logs = counts[:, None] * np.log1p(signal / backgrounds[:, None]) - signal
    curve = measure_curves(logs, counts >= least, np.ones(limits.size), limits**-0.5)[0]
    for place in (0, -1):
        true = np.mean(
            random.poisson(backgrounds[place] + 1.44 * limits[place], 10**5) >= least[place]
        )
        assert curve.at(limits[place] ** -0.5)(1.44) == pytest.approx(true, abs=0.015)
        assert abs(curve(1.44) - true) > 0.03
