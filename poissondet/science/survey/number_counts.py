"""log N - log S, free of Eddington bias and of false detections.

Each source is spread over true brightness by its likelihood times the population, and each part is
divided by the effective area there (Georgakakis et al. 2008, MNRAS 388, 1205). The population is a
smooth curve fitted to the same sources, and its uncertainty is in the errors.
"""

import numpy as np

from poissondet.science.records import Columns
from poissondet.science.survey.area import STEPS_PER_DEX, Ladder
from poissondet.science.survey.likelihoods import SURE_EXCESS, Shapes
from poissondet.science.survey.sphere import Floats

ROW_STEPS = 5
KNOT_STEPS = 15
BEND_SIGMA = 0.3
"""The prior on the change of the logarithmic slope from one knot to the next."""
SLOPE, SLOPE_SIGMA = -1.0, 1.0
"""A loose prior on the mean slope of N(>S), which matters only with a handful of sources."""
BRIGHTNESS_ERROR = 0.05
"""How far a rebuilt likelihood lies from the exact one at the limit. N moves about as much."""
LEAST_COMPLETENESS = 0.1
"""Rows start where this share of sources is found, in the area within a factor 5 in depth."""


def number_counts(
    shapes: Shapes, ladder: Ladder, area: Floats, effective: Floats, n_false: float
) -> Columns:
    """The table's columns, given both areas at each rung and the expected false detections."""
    likelihoods = shapes.on(ladder)
    real = _chance_real(shapes, n_false)
    weights = shapes.sizes * real
    basis, prior, prior_mean = _model(ladder)
    knots = _fit(likelihoods, weights, effective, basis, prior, prior_mean)
    posteriors = _posteriors(likelihoods, np.exp(basis @ knots))
    found = weights @ posteriors
    scores = posteriors @ basis
    covariance = np.linalg.inv(scores.T @ (scores * weights[:, None]) + prior)

    def total(windows: Floats) -> tuple[Floats, Floats]:
        per_area = np.divide(windows, effective, out=np.zeros_like(windows), where=effective > 0)
        shares = posteriors @ per_area.T
        # A source counts both by its own share and by its pull on the fitted population.
        response = ((per_area * found) @ basis - (shares.T * weights) @ scores) @ covariance
        influence = shares + scores @ response.T
        # The false share of one more source is taken off the other doubtful ones.
        doubt = weights * (1 - real)
        handed_on = np.outer(1 - real, doubt @ influence / max(doubt.sum(), 1e-9))
        influence = real[:, None] * influence + handed_on
        variance = shapes.sizes @ influence**2 + np.sum((response @ prior) * response, axis=1)
        return weights @ shares, np.sqrt(variance)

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


def with_brightness_error(counts: Columns, whole_area: float) -> Columns:
    """Add what the rebuilt likelihoods may be off by, which fades as sources outshine the limit."""
    half_found = (
        np.interp(whole_area / 2, counts["AREA_EFFECTIVE"], counts["LIMIT"])
        if counts["LIMIT"].size
        else 0
    )
    shift = BRIGHTNESS_ERROR * np.minimum(1, np.sqrt(half_found / counts["LIMIT"]))
    return counts | {
        "N_ERR": np.hypot(counts["N_ERR"], shift * counts["N"]),
        "DN_DLOGS_ERR": np.hypot(counts["DN_DLOGS_ERR"], shift * counts["DN_DLOGS"]),
    }


def _rows(ladder: Ladder, area: Floats, effective: Floats, found: Floats) -> np.ndarray:
    within_two, within_five = (np.interp(n * ladder.values, ladder.values, area) for n in (2, 5))
    complete = (within_two > 0) & (effective >= LEAST_COMPLETENESS * within_five)
    begun = np.logical_or.accumulate(complete | (effective >= LEAST_COMPLETENESS * area[-1]))
    sources_above = np.cumsum(found[::-1])[::-1]
    return np.flatnonzero((ladder.rungs % ROW_STEPS == 0) & begun & (sources_above >= 0.5))


def _chance_real(shapes: Shapes, n_false: float) -> Floats:
    """The odds of being false fall as exp(-DET_ML), and are scaled to give `n_false` in all."""
    doubt = np.where(shapes.excess < SURE_EXCESS, np.exp(-shapes.excess), 0)
    low, high = -30.0, 5.0
    for _ in range(40):
        odds = doubt * np.exp(middle := (low + high) / 2)
        low, high = (
            (middle, high) if shapes.sizes @ (odds / (1 + odds)) < n_false else (low, middle)
        )
    return 1 / (1 + odds)


def _model(ladder: Ladder) -> tuple[Floats, Floats, Floats]:
    """ln of the density per rung is linear between knots: their basis, and their prior."""
    n_knots = max(-(-(ladder.size - 1) // KNOT_STEPS) + 1, 3)
    basis = np.maximum(1 - np.abs(np.arange(ladder.size)[:, None] / KNOT_STEPS - range(n_knots)), 0)
    spacing = np.log(10) * KNOT_STEPS / STEPS_PER_DEX
    slopes = np.diff(np.eye(n_knots), axis=0) / spacing
    terms = np.vstack([np.diff(slopes, axis=0) / BEND_SIGMA, slopes.mean(axis=0) / SLOPE_SIGMA])
    return basis, terms.T @ terms, SLOPE * spacing * np.arange(n_knots)


def _posteriors(likelihoods: Floats, density: Floats) -> Floats:
    joint = likelihoods * density
    return joint / joint.sum(axis=1, keepdims=True)


def _fit(
    likelihoods: Floats, weights: Floats, area: Floats, basis: Floats, prior: Floats, mean: Floats
) -> Floats:
    """The knots that maximise Σ ln ∫ L n dS - ∫ n A dS with their prior, by Newton's method."""

    def merit(knots: Floats) -> float:
        density = np.exp(basis @ knots)
        penalty = (knots - mean) @ prior @ (knots - mean) / 2
        return float(weights @ np.log(likelihoods @ density) - density @ area - penalty)

    knots = mean + np.log(weights.sum() / (np.exp(basis @ mean) @ area))
    for _ in range(200):
        density = np.exp(basis @ knots)
        posteriors = _posteriors(likelihoods, density)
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
