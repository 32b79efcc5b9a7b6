"""log N - log S, free of Eddington bias and of false detections.

Each source is shared out between noise and every true brightness, by its likelihood times the
population, and each part is divided by the effective area there (Georgakakis et al. 2008, MNRAS
388, 1205). The population is a smooth curve fitted to the same sources, and its uncertainty is in
the errors.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.science.survey.confusion import Depth, confusion_factors
from poissondet.science.survey.flux_classes import LikelihoodClasses
from poissondet.science.survey.sky_area import BINS_PER_DEX, FluxGrid

BINS_PER_ROW = 5
"""The table has a row every 0.1 dex."""
BINS_PER_KNOT = 15
"""The population may bend every 0.3 dex, the width of a faint source's likelihood."""
BEND_SIGMA = 0.3
"""The prior on the change of the logarithmic slope from one knot to the next. The X-ray
sky's slope changes by about 0.9 over three knots."""
SLOPE, SLOPE_SIGMA = -1.0, 1.0
"""A loose prior on the mean slope of N(>S), which matters only with a handful of sources."""
LEAST_COMPLETENESS = 0.1
"""Rows start where this fraction of sources is found, in the area within a factor 5 in depth."""
_CONFUSION_ERROR = 0.3
"""The part of the correction for confusion that is uncertain, mostly with the faint slope."""


class _Odds(NamedTuple):
    """Of each class of detections."""

    by_bin: Doubles
    of_noise: Doubles

    def total(self, density: Doubles) -> Doubles:
        return self.by_bin @ density + self.of_noise

    def posteriors(self, density: Doubles) -> Doubles:
        """What they lack of 1 is the chance of being false."""
        return self.by_bin * density / self.total(density)[:, None]


class Areas(NamedTuple):
    """(bin,) areas in deg²."""

    within_limit: Doubles
    effective: Doubles
    """Weighted by the detection curves."""
    net: Doubles
    """Weighted by the net detection curves (docs/derivations.md)."""


def number_counts(
    classes: LikelihoodClasses, flux_grid: FluxGrid, areas: Areas, depths: Mapping[Depth, float]
) -> Columns:
    """log N – log S by the method of Georgakakis et al. (2008, MNRAS 388, 1205).

    Source i has the true flux S with the probability p_i(S) = L_i(S) n(S) / (1 + ∫ L_i n dS), where
    L_i is its odds against noise and n the fitted population. Then

        N(> S) = Σ_i ∫_S f(S′) p_i(S′) / A_net(S′) dS′

    Parameters
    ----------
    classes
        The point sources' odds L, in deg².
    flux_grid
        The true fluxes or rates S.
    areas
        For each S.
    depths
        The area of each kind of place in the survey, for the correction f for confusion.

    Returns
    -------
    The columns of number_counts.ecsv.
    """
    area, effective, net = areas
    sizes, odds = classes.sizes, _Odds(classes.on(flux_grid), classes.of_noise / classes.sizes)
    basis, prior, prior_mean = _model(flux_grid)
    population = np.exp(basis @ _fit(odds, sizes, net, basis, prior, prior_mean))
    posteriors = odds.posteriors(population)
    found = sizes @ posteriors
    factors = confusion_factors(flux_grid.values, population, depths)
    scores = posteriors @ basis
    covariance = np.linalg.inv(scores.T @ (scores * sizes[:, None]) + prior)

    def total(windows: Doubles) -> tuple[Doubles, Doubles]:
        per_area = np.divide(windows * factors, net, out=np.zeros_like(windows), where=net > 0)
        contributions = posteriors @ per_area.T
        # A source counts both by its own contribution and by its pull on the fitted population.
        response = ((per_area * found) @ basis - (contributions.T * sizes) @ scores) @ covariance
        influence = contributions + scores @ response.T
        variance = sizes @ influence**2 + np.sum((response @ prior) * response, axis=1)
        confusion = _CONFUSION_ERROR * (per_area * (1 - 1 / factors)) @ found
        return sizes @ contributions, np.sqrt(variance + confusion**2)

    rows = _rows(flux_grid, area, effective, found)
    above = np.heaviside(np.arange(flux_grid.size) - rows[:, None], 0.5)
    within = above - np.heaviside(np.arange(flux_grid.size) - rows[:, None] - BINS_PER_ROW, 0.5)
    density, error = total(above)
    per_dex, per_dex_error = total(within * BINS_PER_DEX / BINS_PER_ROW)
    # An empty row is known no better than to one source.
    middles = np.minimum(rows + BINS_PER_ROW // 2, flux_grid.size - 1)
    one_source = BINS_PER_DEX / BINS_PER_ROW / np.maximum(net[middles], 1e-30)
    return {
        "LIMIT": flux_grid.values[rows],
        "N": density,
        "N_ERR": error,
        "DN_DLOGS": per_dex,
        "DN_DLOGS_ERR": np.maximum(per_dex_error, one_source),
        "N_SOURCES": above @ found,
        "AREA_EFFECTIVE": effective[rows],
    }


def _rows(flux_grid: FluxGrid, area: Doubles, effective: Doubles, found: Doubles) -> np.ndarray:
    within_two, within_five = (
        np.interp(n * flux_grid.values, flux_grid.values, area) for n in (2, 5)
    )
    complete = (within_two > 0) & (effective >= LEAST_COMPLETENESS * within_five)
    begun = np.logical_or.accumulate(complete | (effective >= LEAST_COMPLETENESS * area[-1]))
    sources_above = np.cumsum(found[::-1])[::-1]
    return np.flatnonzero((flux_grid.bins % BINS_PER_ROW == 0) & begun & (sources_above >= 0.5))


def _model(flux_grid: FluxGrid) -> tuple[Doubles, Doubles, Doubles]:
    """ln of the density per bin is linear between knots: their basis, and their prior."""
    n_knots = max(-(-(flux_grid.size - 1) // BINS_PER_KNOT) + 1, 3)
    basis = np.maximum(
        1 - np.abs(np.arange(flux_grid.size)[:, None] / BINS_PER_KNOT - range(n_knots)), 0
    )
    spacing = np.log(10) * BINS_PER_KNOT / BINS_PER_DEX
    slopes = np.diff(np.eye(n_knots), axis=0) / spacing
    terms = np.vstack([np.diff(slopes, axis=0) / BEND_SIGMA, slopes.mean(axis=0) / SLOPE_SIGMA])
    return basis, terms.T @ terms, SLOPE * spacing * np.arange(n_knots)


def _fit(
    odds: _Odds, sizes: Doubles, net_area: Doubles, basis: Doubles, prior: Doubles, mean: Doubles
) -> Doubles:
    """Newton's method for the knots that maximise Σ ln(1 + ∫ L n dS) - ∫ n A dS and the prior."""

    def merit(knots: Doubles) -> float:
        density = np.exp(basis @ knots)
        penalty = (knots - mean) @ prior @ (knots - mean) / 2
        return float(sizes @ np.log(odds.total(density)) - density @ net_area - penalty)

    knots = mean + np.log(sizes.sum() / (np.exp(basis @ mean) @ net_area))
    for _ in range(200):
        density = np.exp(basis @ knots)
        posteriors = odds.posteriors(density)
        surplus, scores = density * net_area - sizes @ posteriors, posteriors @ basis
        gradient = -surplus @ basis - prior @ (knots - mean)
        # The negative part of the curvature is left out, so that every step leads uphill.
        curvature = (basis.T * np.maximum(surplus, 0)) @ basis + (scores.T * sizes) @ scores
        step = np.linalg.solve(curvature + prior, gradient)
        if step @ gradient < 1e-6:
            break
        step /= max(np.abs(step).max() / 2, 1)
        start = merit(knots)
        while merit(knots + step) < start and np.abs(step).max() > 1e-9:
            step /= 2
        knots = knots + step
    return knots
