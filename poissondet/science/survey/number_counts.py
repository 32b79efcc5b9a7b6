"""log N - log S, free of Eddington bias and of false detections.

Each source is shared out between noise and every true brightness, by its likelihood times the
population, and each part is divided by the effective area there (Georgakakis et al. 2008, MNRAS
388, 1205). The population is a smooth curve fitted to the same sources, and its uncertainty is in
the errors.
"""

from typing import NamedTuple

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.science.survey.flux_classes import LikelihoodClasses
from poissondet.science.survey.sky_area import STEPS_PER_DEX, FluxGrid

ROW_STEPS = 5
KNOT_STEPS = 15
BEND_SIGMA = 0.3
"""The prior on the change of the logarithmic slope from one knot to the next."""
SLOPE, SLOPE_SIGMA = -1.0, 1.0
"""A loose prior on the mean slope of N(>S), which matters only with a handful of sources."""
LEAST_COMPLETENESS = 0.1
"""Rows start where this share of sources is found, in the area within a factor 5 in depth."""


class _Odds(NamedTuple):
    """Of each class of detections."""

    by_rung: Doubles
    of_noise: Doubles

    def total(self, density: Doubles) -> Doubles:
        return self.by_rung @ density + self.of_noise

    def posteriors(self, density: Doubles) -> Doubles:
        """What they lack of 1 is the chance of being false."""
        return self.by_rung * density / self.total(density)[:, None]


def number_counts(
    shapes: LikelihoodClasses, ladder: FluxGrid, area: Doubles, effective: Doubles, net: Doubles
) -> Columns:
    """The table's columns, given the area at each rung: hard, and by both detection curves."""
    sizes, odds = shapes.sizes, _Odds(shapes.on(ladder), shapes.of_noise / shapes.sizes)
    basis, prior, prior_mean = _model(ladder)
    population = np.exp(basis @ _fit(odds, sizes, net, basis, prior, prior_mean))
    posteriors = odds.posteriors(population)
    found = sizes @ posteriors
    confused = _confused(shapes, ladder, population * (1 - effective / effective[-1]))
    scores = posteriors @ basis
    covariance = np.linalg.inv(scores.T @ (scores * sizes[:, None]) + prior)

    def total(windows: Doubles) -> tuple[Doubles, Doubles]:
        per_area = np.divide(windows, net, out=np.zeros_like(windows), where=net > 0)
        shares = posteriors @ per_area.T
        # A source counts both by its own share and by its pull on the fitted population.
        response = ((per_area * found) @ basis - (shares.T * sizes) @ scores) @ covariance
        influence = shares + scores @ response.T
        variance = sizes @ influence**2 + np.sum((response @ prior) * response, axis=1)
        return sizes @ shares, np.sqrt(variance + (confused @ shares) ** 2)

    rows = _rows(ladder, area, effective, found)
    above = np.heaviside(np.arange(ladder.size) - rows[:, None], 0.5)
    within = above - np.heaviside(np.arange(ladder.size) - rows[:, None] - ROW_STEPS, 0.5)
    density, error = total(above)
    per_dex, per_dex_error = total(within * STEPS_PER_DEX / ROW_STEPS)
    return {
        "LIMIT": ladder.values[rows],
        "N": density,
        "N_ERR": error,
        "DN_DLOGS": per_dex,
        "DN_DLOGS_ERR": per_dex_error,
        "N_SOURCES": above @ found,
        "AREA_EFFECTIVE": effective[rows],
    }


def _confused(shapes: LikelihoodClasses, ladder: FluxGrid, undetected: Doubles) -> Doubles:
    """About how many sources of each class are owed to undetected neighbours.

    These add a variance σ² to each brightness S, which raises counts of slope -1 by 3σ²/S².
    Brighter neighbours hide some sources in turn, so it serves as an error and not a correction.
    """
    squares = np.interp(shapes.measured, ladder.values, np.cumsum(undetected * ladder.values**2))
    return np.minimum(3 * shapes.beams_deg2 * squares / shapes.measured**2, shapes.sizes)


def _rows(ladder: FluxGrid, area: Doubles, effective: Doubles, found: Doubles) -> np.ndarray:
    within_two, within_five = (np.interp(n * ladder.values, ladder.values, area) for n in (2, 5))
    complete = (within_two > 0) & (effective >= LEAST_COMPLETENESS * within_five)
    begun = np.logical_or.accumulate(complete | (effective >= LEAST_COMPLETENESS * area[-1]))
    sources_above = np.cumsum(found[::-1])[::-1]
    return np.flatnonzero((ladder.rungs % ROW_STEPS == 0) & begun & (sources_above >= 0.5))


def _model(ladder: FluxGrid) -> tuple[Doubles, Doubles, Doubles]:
    """ln of the density per rung is linear between knots: their basis, and their prior."""
    n_knots = max(-(-(ladder.size - 1) // KNOT_STEPS) + 1, 3)
    basis = np.maximum(1 - np.abs(np.arange(ladder.size)[:, None] / KNOT_STEPS - range(n_knots)), 0)
    spacing = np.log(10) * KNOT_STEPS / STEPS_PER_DEX
    slopes = np.diff(np.eye(n_knots), axis=0) / spacing
    terms = np.vstack([np.diff(slopes, axis=0) / BEND_SIGMA, slopes.mean(axis=0) / SLOPE_SIGMA])
    return basis, terms.T @ terms, SLOPE * spacing * np.arange(n_knots)


def _fit(
    odds: _Odds, weights: Doubles, area: Doubles, basis: Doubles, prior: Doubles, mean: Doubles
) -> Doubles:
    """Newton's method for the knots that maximise Σ ln(1 + ∫ L n dS) - ∫ n A dS and the prior."""

    def merit(knots: Doubles) -> float:
        density = np.exp(basis @ knots)
        penalty = (knots - mean) @ prior @ (knots - mean) / 2
        return float(weights @ np.log(odds.total(density)) - density @ area - penalty)

    knots = mean + np.log(weights.sum() / (np.exp(basis @ mean) @ area))
    for _ in range(200):
        density = np.exp(basis @ knots)
        posteriors = odds.posteriors(density)
        surplus, scores = density * area - weights @ posteriors, posteriors @ basis
        gradient = -surplus @ basis - prior @ (knots - mean)
        # The negative part of the curvature is left out, so that every step leads uphill.
        curvature = (basis.T * np.maximum(surplus, 0)) @ basis + (scores.T * weights) @ scores
        step = np.linalg.solve(curvature + prior, gradient)
        if step @ gradient < 1e-6:
            break
        step /= max(np.abs(step).max() / 2, 1)
        start = merit(knots)
        while merit(knots + step) < start and np.abs(step).max() > 1e-9:
            step /= 2
        knots = knots + step
    return knots
