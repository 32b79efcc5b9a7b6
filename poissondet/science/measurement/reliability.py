"""P_REAL: the probability that a detection is a source and not noise."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from poissondet.columns.flags import Quality
from poissondet.common.records import Columns
from poissondet.common.typing import Doubles

_FITTED_SPAN = 4.0
"""The real sources' density is fitted up to this many times the threshold. Noise ends far below
that, and over so short a range any population is close to a power law."""
_SLOPES = np.linspace(-3, 3.5, 27)
_SLOPE_PRIOR = (1.5, 1.5)
"""The mean and spread of the power. N(>S) ∝ 1/S gives 1.5 to 2, and a survey that has run out of
sources gives less."""
_ARTEFACT_FRACTION = 0.17
"""In mocks with streaks, arcs, bright chips and remnants, this accounts for the false detections
from DET_ML 9 on, which are twice those of noise."""
_FLAGGED_IN_ERROR = 0.01
"""About this fraction of real sources is flagged as possibly spurious."""


def false_among(table: Columns, rows: slice | NDArray[np.bool_] = slice(None)) -> float:
    """Σ (1 − P_REAL) over those of the rows that are trusted."""
    doubt = 1 - table["P_REAL"][rows]
    return float(np.nansum(doubt[table["QUALITY"][rows] <= Quality.AFFECTED]))


def probability_real(
    detections: Columns,
    n_false_above: Callable[[float], float],
    threshold: float,
    troubled_share: float,
    *,
    has_structure: bool = False,
) -> Doubles:
    """Each detection's posterior probability of being real, in the two-groups model.

        P_REAL = ⟨ t(L) / (t(L) + f(L)) ⟩

    L is DET_ML. f is the density of false detections, which the field's own simulations give. The
    density of real ones is t = A L^-γ, and the mean is over the posterior of A and γ, given the
    Poisson likelihood of the trusted detections. The sum of 1 - P_REAL over any of them is then
    the expected number of false ones. A detection that is not trusted may also be an artefact, so
    its probability is multiplied by the fraction of such rows that real sources could account for.

    Parameters
    ----------
    detections
        The field's whole table, with DET_ML and QUALITY.
    n_false_above
        The expected number of false detections above a DET_ML, outside the troubled regions.
    troubled_share
        The fraction of the field's area that is troubled.
    has_structure
        Lines or diffuse regions are in the background. Their models are never exact, so a part of
        the false detections is then taken to fall as L⁻³, far more slowly than noise does.

    References
    ----------
    Efron 2008, Statistical Science 23, 1, for the local false discovery rate.
    """
    likelihood, quality = detections["DET_ML"], detections["QUALITY"]
    trusted, top = quality <= Quality.AFFECTED, _FITTED_SPAN * threshold
    faint = likelihood < top
    nodes = np.linspace(threshold, top, 41)
    false_above = np.array(
        [[n_false_above(node + step) for step in (-0.25, 0.25)] for node in nodes]
    )
    log_false = np.log((2 * (false_above[:, 0] - false_above[:, 1])).clip(1e-300))
    false = np.exp(np.interp(likelihood[faint], nodes, log_false))
    if has_structure:
        tail = n_false_above(threshold) * 2 * threshold**2 / likelihood[faint] ** 3
        false += _ARTEFACT_FRACTION * (tail - false)

    # Even in the root of the number of real ones, which is Jeffreys's prior for a Poisson mean.
    n_fitted = np.count_nonzero(faint & trusted)
    root = np.sqrt(n_fitted)
    numbers = (
        max(root / 3 - 3, 0) + (np.arange(60) + 0.5) / 60 * min(root + 3, root / 1.5 + 6)
    ) ** 2
    log_nodes = np.linspace(0, np.log(_FITTED_SPAN), 60)
    norms = threshold * np.trapezoid(np.exp(np.outer(1 - _SLOPES, log_nodes)), log_nodes)
    shapes = (likelihood[faint] / threshold) ** -_SLOPES[:, None] / norms[:, None]
    logs = np.array(
        [
            np.log(number * shapes + false)[:, trusted[faint]].sum(axis=1) - number
            for number in numbers
        ]
    )
    logs -= 0.5 * ((_SLOPES - _SLOPE_PRIOR[0]) / _SLOPE_PRIOR[1]) ** 2
    posterior = np.exp(logs - logsumexp(logs))
    result = np.ones(len(likelihood))
    result[faint] = sum(
        weights @ (number * shapes / (number * shapes + false))
        for number, weights in zip(numbers, posterior, strict=True)
    )

    fractions = {
        Quality.POSSIBLY_SPURIOUS: _FLAGGED_IN_ERROR,
        Quality.TROUBLED: troubled_share / max(1 - troubled_share, 0.05),
    }
    for grade, fraction in fractions.items():
        doubted = quality == grade
        # Of rows at least this strong: the real ones that are due, over those that were found.
        due = fraction * (_sums_above(likelihood, result * trusted) + 0.5)
        found = _sums_above(likelihood, doubted.astype(float))
        result[doubted] *= np.minimum(due[doubted] / found[doubted], 1)
    return result.clip(0, 1)


def _sums_above(likelihood: Doubles, values: Doubles) -> Doubles:
    order = np.argsort(-likelihood, kind="stable")
    sums = np.empty(len(order))
    sums[order] = np.cumsum(values[order])
    return sums
