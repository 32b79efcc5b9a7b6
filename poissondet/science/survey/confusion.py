"""What neighbours do to number counts, to first order in the density of sources."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Integers
from poissondet.science.sensitivity.beam import Beam, chance_of_passing, point_source
from poissondet.science.sensitivity.neighbours import at_ratios, chance_if_beside, pair_response

_RATIOS = np.geomspace(0.02, 2000, 76)
"""The rates over the limit that are summed over. Fainter sources are an even background."""
_LOGS = np.log(_RATIOS)
_STEP = _LOGS[1] - _LOGS[0]
_FAINTEST_OBJECT = 0.4
"""Fainter sources make no peak of their own, and add under 1% to any row of the counts."""
_DEPTHS = 6
"""A survey's depths are sampled at so many quantiles of its area."""
_MEASURED_FROM, _MEASURED_TO = 0.8, 4.0
"""Below the first ratio the population is carried on with its slope between the two."""
_STEEPEST_SLOPE = 1.7
"""Of N(>S). Euclidean counts have 1.5, and at 2 the confusion would have no bound."""
_ROUNDS = 3
"""Each leaves a part of the error that is about as large as the correction."""


class Depth(NamedTuple):
    """A kind of place in the survey."""

    limit: float
    beam: Beam


def confusion_factors(fluxes: Doubles, observed: Doubles, areas: Mapping[Depth, float]) -> Doubles:
    """The true density of sources over the density that appears, at each flux.

    The apparent counts are the true ones plus a term for each pair of sources:

        N_app(>S) = N(>S) + ∬ n(S₁) n(S₂) ∫ Δ(S; S₁, S₂, r) d²r dS₁ dS₂

    Δ is the change in the number above S when the fainter source lies at r from the brighter. It
    may add its flux to the brighter and be lost itself, and what stays undetected raises the
    background (docs/derivations.md). The equation is solved for N by iteration.

    Parameters
    ----------
    fluxes : (bin,)
        Rising in even steps of the logarithm.
    observed : (bin,), deg⁻²
        The apparent number of sources in each bin, as a smooth curve.
    areas
        Of each kind of place, with its limit in the unit of `fluxes`.
    """
    if not areas:
        return np.ones(fluxes.size)
    depths = sorted(areas, key=lambda depth: (depth.limit, repr(depth.beam)))
    quantiles = (np.arange(_DEPTHS) + 0.5) / _DEPTHS * sum(areas.values())
    chosen = np.searchsorted(np.cumsum([areas[depth] for depth in depths]), quantiles)
    log_fluxes, total, weights = np.log(fluxes), np.zeros(fluxes.size), np.zeros(fluxes.size)
    log_density = np.log(np.maximum(observed, 1e-300) / (log_fluxes[1] - log_fluxes[0]))
    for number, repeats in zip(*np.unique(chosen, return_counts=True), strict=True):
        limit, beam = depths[number]
        places = np.log(limit * _RATIOS)
        per_pixel = np.exp(np.interp(places, log_fluxes, log_density, right=-np.inf))
        excess = _apparent_excess(beam, per_pixel * (beam.pixel_arcsec / 3600) ** 2)
        # Each place counts by its part in the effective area.
        weight = repeats * chance_of_passing(beam, point_source(beam).excess_at(fluxes / limit))
        total += weight * np.interp(log_fluxes, places, excess)
        weights += weight
    return 1 / (1 + total / np.maximum(weights, 1e-300))


def _apparent_excess(beam: Beam, apparent: Doubles) -> Doubles:
    """The apparent density over the true one, less 1. Both are per pixel and unit of ln S."""
    measured = (_RATIOS >= _MEASURED_FROM) & (_RATIOS <= _MEASURED_TO) & (apparent > 0)
    excess, start = np.zeros(_RATIOS.size), np.argmax(measured)
    if measured.sum() < 2:
        return excess
    pairs = _pairs_in(beam)
    for _ in range(_ROUNDS):
        true = np.maximum(apparent, 1e-100) / (1 + excess)
        slope = np.polyfit(_LOGS[measured], np.log(true[measured]), 1)[0].clip(-_STEEPEST_SLOPE, 0)
        true[:start] = true[start] * np.exp(slope * (_LOGS[:start] - _LOGS[start]))
        change = -np.gradient(_change_above(pairs, true), _STEP) / true
        excess = np.interp(_LOGS.clip(np.log(_FAINTEST_OBJECT)), _LOGS, change).clip(-0.5, 1)
    return excess


class _Pairs(NamedTuple):
    """What a neighbour does to the sources about S."""

    cells: Integers
    """(lift,): the flat index of S and the neighbour. Only lifts that matter are listed."""
    raised_from: Doubles
    """ln of the faintest source that the neighbour lifts above S."""
    raised_to: Doubles
    """ln of the brightest, given which of the two is the brighter."""
    raising_area: Doubles
    """The area in which it does so, in pixels."""
    hiding_area: Doubles
    """(S, neighbour): the area in which it makes a source of S vanish."""
    sheet: Doubles
    """(S, neighbour): the rate that a source loses, for one such neighbour in every pixel."""


@lru_cache(maxsize=16)
def _pairs_in(beam: Beam) -> _Pairs:
    """It works on the axes S, neighbour and ring."""
    response = pair_response(beam)
    areas, own, other = response.ring_areas, _RATIOS[:, None, None], _RATIOS[:, None]
    found = chance_of_passing(beam, point_source(beam).excess_at(_RATIOS))[:, None]
    resolved = np.minimum(chance_if_beside(beam, _RATIOS, _RATIOS), found)
    gain, halfway, apart = (
        at_ratios(table, _RATIOS)
        for table in (response.gain, response.gain_halfway, response.information.clip(0, 1))
    )
    # A fainter neighbour gives its flux unless it is in the model. The fit of two that are alike
    # moves between them, and takes more.
    alike = other / np.maximum(own - other, other)
    taken = other * (gain[:, None] + alike * (2 * halfway - 1 - gain).clip(0)[:, None])
    by_fainter = np.maximum(own - taken, other), own, (1 - resolved) * areas
    # A brighter one gives flux only while it is undetected, and where the two make two peaks.
    lifted = np.maximum(own - other * gain, own / 2)
    by_brighter = lifted, np.minimum(own, other), (1 - found) * apart * areas
    shape = lifted.shape
    low, high, area = (
        np.concatenate([np.broadcast_to(part, shape) for part in parts], axis=2)
        for parts in zip(by_fainter, by_brighter, strict=True)
    )
    kept = found * resolved.swapaxes(0, 1) / found[..., None] + (1 - found) * apart
    hiding = (1 - kept) @ areas * np.heaviside(_RATIOS - _RATIOS[:, None], 0.5)
    matters = (low < high) & (area > 1e-4) & (own > _FAINTEST_OBJECT / 1.5)
    lifts = np.flatnonzero(matters) // area.shape[2], np.log(low[matters]), np.log(high[matters])
    sheet = np.outer(gain @ areas, _RATIOS * (1 - found[:, 0]))
    return _Pairs(*lifts, area[matters], hiding, sheet)


def _change_above(pairs: _Pairs, density: Doubles) -> Doubles:
    """The apparent N(>S) less the true one, per pixel."""

    def above(values: Doubles) -> Doubles:
        return (np.cumsum(values[::-1])[::-1] - values / 2) * _STEP

    # On a logarithmic scale the interpolation is exact for a power law, however small the step.
    logs = np.log(above(density))
    low, high = (
        np.exp(np.interp(ends, _LOGS, logs)) for ends in (pairs.raised_from, pairs.raised_to)
    )
    neighbours = density * _STEP
    lifted = np.bincount(pairs.cells, (low - high) * pairs.raising_area, _RATIOS.size**2)
    raised = lifted.reshape(_RATIOS.size, -1) @ neighbours
    hidden = above(density * (pairs.hiding_area @ neighbours))
    # The slope that the interpolation has just below S, so that faint neighbours cancel exactly.
    slope = -np.diff(logs, prepend=2 * logs[0] - logs[1]) / _STEP * np.exp(logs) / _RATIOS
    return raised - hidden - slope * (pairs.sheet @ neighbours)
