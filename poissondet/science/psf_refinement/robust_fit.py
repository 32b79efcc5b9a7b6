"""The fit of a correction to the PSF, which sources that are no points must not pull."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from poissondet.common.typing import Doubles
from poissondet.science.psf.psf_correction import LocalChange, Terms, design_matrices
from poissondet.science.psf_refinement.reference_sources import ReferenceSource
from poissondet.science.psf_refinement.shape_scores import Scores, ShapeLikelihood

PRIOR = Terms(
    width=0.2,
    growth=0.3,
    growth_bend=0.3,
    stretch=0.4,
    stretch_bend=0.4,
    wings=0.4,
    peak=0.7,
    drift_x=0.15,
    drift_diagonal=0.15,
)
"""The standard deviation of each term, if it is needed at all: about as far as a mission's usual
PSF has been seen to be off. `wings` is held tighter, to slopes of 1.42 to 1.63 about 1.5,
because it also moves flux beyond the apertures, where no count can check it."""
_NEEDED_TOGETHER = np.array([0, 1, 2, 3, 4, 5, 6, 7, 7])
"""Terms with one number are all in a model, or all out of it."""
_ODDS_NEEDED = np.array([1, 1, 1, 1, 1, 0.2, 0.2, 0.5])
"""Beforehand, for each of those numbers. A PSF's form is less often wrong than its size."""
_POINT_SCATTER = np.array([0.05, 0.08, 0.08, 0.2, 0.2])
"""Of a `LocalChange` among true points, from their spectra and the PSF's finer structure. It also
keeps any one source, however bright, from counting for more than about four of 300 counts."""
_OWN_FORM = np.array([0, 0, 0, PRIOR.wings, PRIOR.peak])
"""This further scatter keeps the one source that says most of the PSF's form from saying more than
the prior does. Faint ones say little of it, so one on a poor background would set every rate."""
_TABULATED_SCATTER = np.array([0.05, 1.0, 1.0, 2.0, 2.0])
"""The round average of a PSF image says nothing of its ellipse, and little of its wings."""


class _Kind(NamedTuple):
    """How far from a point a kind of source lies, as a `LocalChange`.

    It is seen through one linear step from a point, in which a wider source also seems peaked.
    """

    mean: tuple[float, ...]
    scatter: tuple[float, ...]
    weight: float
    """In the prior on the kinds' fractions, as a number of sources."""


_KINDS = {
    "point": _Kind((0, 0, 0, 0, 0), (0, 0, 0, 0, 0), 4),
    "barely resolved": _Kind((0.38, 0, 0, 0, 0.35), (0.08, 0.05, 0.05, 0.1, 0.2), 0.1),
    "cluster": _Kind((0.65, 0, 0, 0, 0.8), (0.25, 0.1, 0.1, 0.2, 0.4), 0.4),
    "blend or pile-up": _Kind((0.35, 0, 0, 0, 0), (0.25, 0.5, 0.5, 1, 1), 0.3),
    "hot pixel": _Kind((-0.8, 0, 0, 0, 0), (0.6, 0.5, 0.5, 1, 1), 0.01),
}
_KIND_MEANS, _KIND_SCATTERS, _KIND_COUNTS = map(np.array, zip(*_KINDS.values(), strict=True))
_MOST_TOO_SHARP = 0.003
"""Hot pixels stay this rare in the fit, so that the sharpest group of sources sets the PSF."""
_ANNEALING = (0.3, 0.2, 0.12, 0.06, 0, 0, 0, 0)
"""Scatter that is added at first, so that the many points decide before the few bright ones."""
_OTHER_STARTS = (-0.3, 0.0)
"""Values of `width` that the fit also starts from, since most sources may be clusters."""
_SUSPECT_WIDENING = 0.1
"""Those starts are spared if all the sources fit a PSF that is no more than this much wider."""
_MAX_STEPS, _LAST_STEP = 8, 0.01
"""The pixels are visited again until no source's width or stretch changes by more than this."""
_NO_CASE = 0.2
"""If the given PSF is still this probable after one step, further steps would not reject it."""


class _Mixture(NamedTuple):
    """A local maximum of the posterior, with every term free."""

    log_posterior: float
    is_point: Doubles
    gradient: Doubles
    fisher: Doubles


class Solution(NamedTuple):
    terms: Terms
    covariance: Doubles
    """With every term free, and so on the safe side."""
    chance_unchanged: float
    """The posterior probability that the given PSF needs no correction."""
    is_point: Doubles
    """Each source's probability of being a point."""
    width_scatter: float
    """Of ln(width) among the points about the fit, beyond their counting noise."""


def fit_correction(
    sources: Sequence[ReferenceSource], offsets: NDArray[np.complex128], prior: Terms = PRIOR
) -> Solution:
    """The posterior mean of a correction to the PSF, by Bayesian model averaging.

    Each term is either 0 or drawn from a normal prior (a spike-and-slab prior). The models are
    weighted by their evidence, so a term that the data do not call for stays at 0. Each source is
    a point, a cluster or something else, and is weighted by its probability of being a point
    (expectation-maximisation). docs/derivations.md has the formulae.

    Parameters
    ----------
    sources : the reference sources
    offsets : (source), x + iy from the optical axis, in field radii
    prior : the standard deviation of each term; 0 holds it

    References
    ----------
    Mitchell & Beauchamp 1988, J. Am. Stat. Assoc. 83, 1023; Dempster, Laird & Rubin 1977,
    J. R. Stat. Soc. B 39, 1.
    """
    likelihood, design = ShapeLikelihood(sources), design_matrices(offsets)
    is_tabulated = np.array([source.is_tabulated for source in sources])
    scatter = np.where(is_tabulated[:, None], _TABULATED_SCATTER, _POINT_SCATTER)
    terms = np.zeros(len(prior))
    for step in range(_MAX_STEPS):
        score, information = likelihood.scores(LocalChange(*(design @ terms).T))
        at_given = Scores(score + _times(information, design @ terms), information)
        solution = _solve(at_given, design, scatter, np.array(prior), terms if step else None)
        moved, terms = np.abs(design @ (solution.terms - terms)), np.array(solution.terms)
        if moved[:, :3].max() < _LAST_STEP or (step == 0 and solution.chance_unchanged > _NO_CASE):
            break
    return solution


def _solve(
    scores: Scores, design: Doubles, scatter: Doubles, prior: Doubles, last: Doubles | None
) -> Solution:
    """The fit of the likelihood's quadratic form, which `scores` gives about no change."""
    climb = partial(_climb, scores, design, scatter, prior)
    best = climb(np.zeros(prior.size), _ANNEALING)
    # Clusters can only make the PSF seem wider.
    change = LocalChange(*(design @ _posterior_covariance(best.fisher, prior**2) @ best.gradient).T)
    if np.sum(best.is_point < 0.5) > 1 or change.log_width.mean() > _SUSPECT_WIDENING:
        starts = (
            [np.array(Terms(width=width)) for width in _OTHER_STARTS] if last is None else [last]
        )
        others = [climb(start, [0] * len(_ANNEALING)) for start in starts]
        best = max([best, *others], key=lambda mixture: mixture.log_posterior)

    switches = np.array(list(itertools.product((0, 1), repeat=_ODDS_NEEDED.size)))
    variances = switches[:, _NEEDED_TOGETHER] * prior**2
    means = _posterior_covariance(best.fisher, variances) @ best.gradient
    volumes = np.linalg.slogdet(np.eye(prior.size) + variances[..., None] * best.fisher)[1]
    # Beforehand, no change at all is as probable as all the others together.
    odds, is_unchanged = np.exp(switches @ np.log(_ODDS_NEEDED)), ~variances.any(axis=1)
    odds /= np.where(is_unchanged, odds @ is_unchanged, odds @ ~is_unchanged)
    chances = softmax((means @ best.gradient - volumes) / 2 + np.log(odds))
    terms = chances @ means
    return Solution(
        Terms(*terms.tolist()),
        _posterior_covariance(best.fisher, prior**2),
        float(chances @ is_unchanged),
        best.is_point,
        _width_scatter(scores, design @ terms, best.is_point),
    )


def _climb(
    scores: Scores,
    design: Doubles,
    scatter: Doubles,
    prior: Doubles,
    terms: Doubles,
    annealing: Sequence[float],
) -> _Mixture:
    """Expectation-maximisation from these terms, with a step for each value of added scatter."""
    fractions = _KIND_COUNTS / _KIND_COUNTS.sum()
    on_form = np.diagonal(scores.information, axis1=1, axis2=2) @ _OWN_FORM**2
    for added in annealing:
        variance = scatter**2 + (added * np.array([1, 1.5, 1.5, 2, 2])) ** 2
        means, variances = (
            design @ terms + _KIND_MEANS[:, None],
            variance + _KIND_SCATTERS[:, None] ** 2,
        )
        by_kind = _log_evidence(scores, means, variances) + np.log(fractions)[:, None]
        evidence = np.logaddexp.reduce(by_kind)
        log_posterior = evidence.sum() - np.sum((terms / prior.clip(1e-9)) ** 2) / 2
        chances = np.exp(by_kind - evidence)
        if not added:
            fractions = (chances.sum(axis=1) + _KIND_COUNTS) / (len(design) + _KIND_COUNTS.sum())
            fractions[-1] = min(fractions[-1], _MOST_TOO_SHARP)
        variance[np.argmax(chances[0] * on_form)] += _OWN_FORM**2
        score, information = _with_scatter(scores, variance)
        gradient = np.einsum("s,sij,si->j", chances[0], design, score)
        fisher = np.tensordot(chances[0], design.mT @ information @ design, 1)
        terms = _posterior_covariance(fisher, prior**2) @ gradient
    return _Mixture(float(log_posterior), chances[0], gradient, fisher)


def _times(matrices: Doubles, vectors: Doubles) -> Doubles:
    return (matrices @ vectors[..., None])[..., 0]


def _posterior_covariance(information: Doubles, variances: Doubles) -> Doubles:
    """(information + 1 / variances)⁻¹, in a form that allows a variance of 0."""
    identity = np.eye(variances.shape[-1])
    return np.linalg.solve(
        identity + variances[..., None] * information, variances[..., None] * identity
    ).astype(float)


def _with_scatter(scores: Scores, variance: Doubles) -> Scores:
    """The likelihood of the field's PSF, if each source's own scatters about it by so much."""
    kept = np.linalg.inv(
        np.eye(variance.shape[-1]) + scores.information * variance[:, None]
    ).astype(float)
    return Scores(_times(kept, scores.score), kept @ scores.information)


def _log_evidence(scores: Scores, mean: Doubles, variance: Doubles) -> Doubles:
    """Of each source, if its own change is drawn from a normal distribution."""
    score, information = scores
    left = score - _times(information, mean)
    widened = np.eye(variance.shape[-1]) + variance[..., None] * information
    gain = left * np.linalg.solve(widened, (variance * left)[..., None])[..., 0]
    volume = np.linalg.slogdet(widened)[1]
    return (np.sum((score + left) * mean + gain, axis=-1) - volume) / 2


def _width_scatter(scores: Scores, fitted: Doubles, is_point: Doubles) -> float:
    """The moment estimate of DerSimonian & Laird (1986, Control. Clin. Trials 7, 177)."""
    left = (scores.score - _times(scores.information, fitted))[:, 0]
    information = scores.information[:, 0, 0].clip(1e-9)
    excess = is_point @ (left**2 / information - 1) / max(is_point @ information, 1e-9)
    return float(np.sqrt(max(excess, 0)))
