"""Each detection's likelihood against brightness, beside a plain sum over a fine grid of places."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from benchmarks import sky
from poissondet.science.chain.in_memory import find_sources
from poissondet.science.statistics import flux_likelihood, flux_nodes
from poissondet.settings import Settings
from tests.science.sensitivity.test_monte_carlo_calibration import known_background

HALF_WIDTH = 5
CORE_PX = sky.CORE_ARCSEC / sky.PIXEL_ARCSEC


def king_in_pixel(dx, dy):
    def corner(x, y):
        return np.arctan(x * y / (CORE_PX * np.sqrt(CORE_PX**2 + x**2 + y**2))) / (2 * np.pi)

    return sum(4 * i * j * corner(dx + i, dy + j) for i in (-0.5, 0.5) for j in (-0.5, 0.5))


def reference(counts, level, x, y, radius_px, rates):
    """ln of the mean likelihood ratio over a disc."""
    steps = np.linspace(-radius_px, radius_px, 61)
    dx, dy = (
        grid[np.hypot(steps, steps[:, None]) < radius_px] for grid in np.meshgrid(steps, steps)
    )
    rows, columns = np.indices((2 * HALF_WIDTH + 1,) * 2).reshape(2, -1) - HALF_WIDTH
    rows, columns = rows + round(y), columns + round(x)
    signal = rates[:, None, None] * king_in_pixel(
        columns - (x + dx)[:, None], rows - (y + dy)[:, None]
    )
    logs = np.sum(counts[rows, columns] * np.log1p(signal / level) - signal, axis=-1)
    return logsumexp(logs, axis=1) - np.log(dx.size)


@pytest.mark.parametrize(("level", "n_counts"), [(0.003, 6), (0.3, 25), (0.3, 200), (100, 400)])
def test_the_stored_likelihood_is_the_integral_over_position(level, n_counts):
    random, ratios = np.random.default_rng(n_counts), np.geomspace(0.06, 4, 40)
    errors = []
    for _ in range(8):
        counts = sky.draw(random, (25, 25), level, random.uniform(11.7, 12.3, 2), n_counts)
        work = known_background(counts, level, patch_half_width_px=HALF_WIDTH, extended=False)
        found = find_sources(work, Settings())[0]
        if found["RA"].size != 1:
            continue
        x, y = found["X_IMA"][0] - 1, found["Y_IMA"][0] - 1
        if np.abs([x - round(x), y - round(y)]).max() > 0.4:  # The patch may be a neighbour's.
            continue
        radius_px = np.sqrt(found[flux_likelihood.AREA][0] / np.pi) * 3600 / sky.PIXEL_ARCSEC
        exact = reference(counts, level, x, y, radius_px, ratios * found["ASSUMED_RATE"][0])
        stored = np.column_stack([found[name] for name in flux_likelihood.LOGS])
        logs = np.array([flux_nodes.interpolate(stored, ratios[None])[0], exact])
        errors.append(np.diff([softmax(logs, axis=1) @ np.log(ratios), logsumexp(logs, axis=1)]))
    assert len(errors) >= 3
    in_brightness, in_odds = np.abs(errors).max(axis=0)
    assert in_brightness < 0.005 and in_odds < 0.06
