"""The rotation that takes one list of positions onto another, of which most may be strangers."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from poissondet.columns.flags import Quality
from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Integers
from poissondet.science.astrometry.pointing import PointingCorrection, cross_matrix, rotation_axes
from poissondet.science.geometry import sphere

MIN_SOURCES = 3
"""Two pairs leave one number over to check a shift and a roll by."""
MAX_SHIFT_ARCSEC, MAX_SHIFT_PX, MAX_ROLL_DEG = 20.0, 4.0, 0.6
"""The search covers the larger shift. Each is several times the worst of today's missions."""
LEAST_ODDS = 1000.0
"""By Markov's inequality, strangers reach these odds in under one field in a thousand."""

_ERROR_FLOOR_PX = 0.08
"""Keeps one bright source, whose centre the PSF model limits, from deciding alone."""
_MOST_SOURCES, _MOST_GUESSES, _MOST_VOTES, _MOST_ROLLS = 200, 100, 1500, 41
"""These bound the work. The most precise sources come first, and hold most of the information."""
_DENSITY_REACHES = 3.0
"""Strangers are counted this many times as far out as counterparts are sought."""
_FRACTION_PENALTY = 2.0
"""ln of the odds that fitting the fraction with counterparts gains: it is known to about 1/7."""
_ROUNDS = 8
"""Of expectation-maximisation, after which the rotation moves by a small part of its error."""


class Positions(NamedTuple):
    """Unit vectors, and their errors along one axis."""

    directions: Doubles
    error_arcsec: Doubles

    @classmethod
    def of_points(cls, detections: Columns, pixel_arcsec: float) -> Self:
        """The trusted point sources, the most precise first."""
        error = detections["RADEC_ERR"] / np.sqrt(2)
        trusted = detections["QUALITY"] <= Quality.AFFECTED
        rows = np.flatnonzero(trusted & (error > 0) & ~(detections["EXT"] > 0))
        rows = rows[np.argsort(error[rows], kind="stable")]
        directions = sphere.unit_vectors(detections["RA"][rows], detections["DEC"][rows])
        return cls(directions, np.hypot(error[rows], _ERROR_FLOOR_PX * pixel_arcsec))


class Tie(NamedTuple):
    """A measured rotation ω, which moves the direction p by ω × p."""

    rotation_arcsec: Doubles
    information: Doubles
    """(3, 3): the inverse of its covariance."""
    rows: Integers
    other_rows: Integers
    """The likely pairs, in both lists."""


class _Pairs(NamedTuple):
    """Every source with each position that could be its counterpart."""

    row: Integers
    """Among the sources that are used."""
    source_row: Integers
    other_row: Integers
    direction: Doubles
    offset_arcsec: Doubles
    variance: Doubles
    peak_odds: Doubles
    """Of a counterpart against a stranger, where the two coincide."""
    n_sources: int
    """Those that have the other list's positions around them at all."""


def search_reach_arcsec(pixel_arcsec: float, radius_deg: float) -> float:
    """How far from a source of a field of this radius its counterpart may lie."""
    by_roll = np.radians(MAX_ROLL_DEG) * 3600 * min(radius_deg, 60)
    return max(MAX_SHIFT_ARCSEC, MAX_SHIFT_PX * pixel_arcsec) + float(by_roll)


def reference_margin_deg(pixel_arcsec: float, radius_deg: float) -> float:
    """How far beyond a field `find_tie` looks at the other list."""
    return _DENSITY_REACHES * search_reach_arcsec(pixel_arcsec, radius_deg) / 3600


def find_tie(sources: Positions, others: Positions, pixel_arcsec: float) -> Tie | None:
    """Maximum-likelihood registration of two lists, by a mixture of counterparts and strangers.

    A fraction f of the sources has a counterpart, and strangers have the local density ρ. Against
    strangers alone, the rotation ω has the likelihood ratio

        Λ(ω, f) = Π_i [1 − f + f Σ_j N(q_j − p_i − ω × p_i; σ_ij) / ρ_i]

    A vote among the pairs gives the start, and expectation-maximisation the peak. The tie holds
    if the Bayes factor, Λ averaged over the rotations that were searched, reaches `LEAST_ODDS`.

    Parameters
    ----------
    sources
        The p_i, the most precise first.
    others
        The q_j: a reference catalogue, or another field's sources.
    pixel_arcsec
        The side of a pixel, which scales the search.

    Returns
    -------
    The rotation that takes the sources onto the others; None where the match is weak.
    """
    pairs = _candidate_pairs(sources, others, pixel_arcsec)
    if pairs is None:
        return None
    axes = rotation_axes(*map(float, sphere.angles(sphere.middle(pairs.direction))))
    # The prior puts the ends of the search at two sigma.
    widths = np.array([search_reach_arcsec(pixel_arcsec, 0)] * 2 + [3600 * MAX_ROLL_DEG]) / 2
    prior = axes.T / widths**2 @ axes
    rotation, fraction = _vote(pairs, axes), 0.5
    torques = np.cross(pairs.direction, pairs.offset_arcsec)
    for _ in range(_ROUNDS):
        misses = pairs.offset_arcsec - pairs.direction @ cross_matrix(rotation).T
        odds = fraction * pairs.peak_odds * np.exp(-(misses**2).sum(axis=1) / pairs.variance / 2)
        ratios = 1 - fraction + np.bincount(pairs.row, odds, pairs.n_sources)
        chances = odds / ratios[pairs.row]
        weights = chances / pairs.variance
        information = weights.sum() * np.eye(3) - (pairs.direction.T * weights) @ pairs.direction
        rotation = np.linalg.solve(information + prior, weights @ torques)
        fraction = (chances.sum() + 0.5) / (pairs.n_sources + 1)

    information = _observed_information(pairs, misses, chances, information)
    occam = np.linalg.slogdet(information + prior)[1] - np.linalg.slogdet(prior)[1]
    log_odds = np.log(ratios).sum() - (occam + rotation @ prior @ rotation) / 2 - _FRACTION_PENALTY
    likely = chances > 0.5
    if log_odds < np.log(LEAST_ODDS) or chances.sum() < MIN_SOURCES - 0.5:
        return None
    return Tie(rotation, information + prior, pairs.source_row[likely], pairs.other_row[likely])


def _observed_information(
    pairs: _Pairs, misses: Doubles, chances: Doubles, if_known: Doubles
) -> Doubles:
    """Louis' formula: what is lost by not knowing which pairs are true is the scores' variance."""
    scores = np.cross(pairs.direction, misses) / pairs.variance[:, None]
    means = np.array([np.bincount(pairs.row, chances * score) for score in scores.T])
    observed = if_known - (scores.T * chances) @ scores + means @ means.T
    # Short of the peak, the difference can be negative. No match that holds loses this much.
    least = if_known / 5
    return observed if np.linalg.eigvalsh(observed - least).min() > 0 else least


def _candidate_pairs(sources: Positions, others: Positions, pixel_arcsec: float) -> _Pairs | None:
    if min(len(sources.directions), len(others.directions)) < MIN_SOURCES:
        return None
    radius_deg = sphere.separation_deg(sources.directions, sphere.middle(sources.directions)).max()
    reach = float(sphere.chord(search_reach_arcsec(pixel_arcsec, radius_deg) / 3600))
    tree = KDTree(others.directions)
    around = tree.query_ball_point(sources.directions, _DENSITY_REACHES * reach, return_length=True)
    used = np.flatnonzero(around)[:_MOST_SOURCES]
    if used.size < MIN_SOURCES:
        return None
    near = tree.query_ball_point(sources.directions[used], reach, return_sorted=True)
    row = np.repeat(np.arange(used.size), [len(rows) for rows in near])
    if row.size < MIN_SOURCES:
        return None
    own, other = used[row], np.concatenate(near).astype(np.int64)
    variance = sources.error_arcsec[own] ** 2 + others.error_arcsec[other] ** 2
    density = around[own] / (np.pi * (_DENSITY_REACHES * reach * sphere.ARCSEC_PER_RADIAN) ** 2)
    offsets = (others.directions[other] - sources.directions[own]) * sphere.ARCSEC_PER_RADIAN
    peak_odds = 1 / (2 * np.pi * variance * density)
    return _Pairs(row, own, other, sources.directions[own], offsets, variance, peak_odds, used.size)


def _vote(pairs: _Pairs, axes: Doubles) -> Doubles:
    """The rotation that suits most pairs, of those that each roll and each single pair suggest."""
    voters = slice(_MOST_VOTES)
    north, east = axes[0], -axes[1]
    plane = east + 1j * north
    places, offsets = pairs.direction[voters] @ plane, pairs.offset_arcsec[voters] @ plane
    variance, peak_odds = pairs.variance[voters], pairs.peak_odds[voters]
    # One step of roll moves a typical source by about its error.
    steps = 3600 * MAX_ROLL_DEG * np.sqrt(np.mean(np.abs(places) ** 2) / np.median(variance))
    half = min(int(steps), _MOST_ROLLS // 2)
    rolls = 3600 * MAX_ROLL_DEG * np.arange(-half, half + 1) / (half + 0.5)
    shifts = offsets + 1j * rolls[:, None] * places
    guesses = shifts[:, :_MOST_GUESSES]
    joint = variance + variance[:_MOST_GUESSES, None]
    apart = np.abs(shifts[:, None] - guesses[..., None]) ** 2
    scores = np.log1p(peak_odds * variance / joint * np.exp(-np.minimum(apart / joint / 2, 30)))
    roll, guess = np.unravel_index(scores.sum(axis=2).argmax(), guesses.shape)
    return np.array([guesses[roll, guess].real, guesses[roll, guess].imag, rolls[roll]]) @ axes


def systematic_left_arcsec(
    correction: PointingCorrection, radius_deg: float, pixel_arcsec: float
) -> float:
    """The error, both axes in quadrature, that a correction leaves at a field's typical source."""
    by_roll = np.radians(correction.roll_error_deg) * 3600 * radius_deg / np.sqrt(2)
    by_shift = np.sqrt(2) * correction.shift_error_arcsec
    return float(np.linalg.norm([by_shift, by_roll, _ERROR_FLOOR_PX * pixel_arcsec]))
