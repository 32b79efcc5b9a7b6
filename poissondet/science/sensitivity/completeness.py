"""The chance of detection at every brightness, from trials that each had one.

Each trial counts at every brightness, weighted by its likelihood there over its chance of having
been drawn. So the curve needs no model, and holds far below the faintest trial.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chndtr, logsumexp

from poissondet.common.records import DetectionCurve
from poissondet.common.typing import Doubles
from poissondet.science.statistics import flux_nodes

_ROOT_RATIOS = (0.5, 1.8)
"""Sources are drawn evenly in the square root of their ratio to the formula's limit, in which
the noise is even. This range holds all but the last 1% of the rise of the curve."""
_TYPICAL_SLOPE = 0.5
"""Of the chance against the sparsity: at 1.5 times the limit it falls from 0.89 for 80 counts to
0.64 for 3. It is the prior's width, which keeps a field of even depth from fitting its noise."""
_STEEPEST = 10.0
"""Of the logarithm of the chance, or of the chance of a miss, against the sparsity."""
_CURVE_RATIOS = np.linspace(0, 3.5, 71) ** 2


def ratios_to_draw(spread: ArrayLike) -> Doubles:
    """For numbers that are even from 0 to 1."""
    return np.interp(np.asarray(spread, float), (0, 1), _ROOT_RATIOS) ** 2


def measure_curves(
    logs: Doubles, found: NDArray[np.bool_], limits: Doubles, sparsity: Doubles
) -> tuple[DetectionCurve, DetectionCurve]:
    """The detection curve and the net detection curve, by multiple importance sampling.

        P(s) = mean(found × Λ(s) / ⟨Λ(r)⟩),    over the trials; r runs over the rates that are drawn
        C(s) = (P(s) − P(0)) / (1 − P(0))
        C_net(s) = C(s) − s P′(0) (1 − C(s))

    The net curve leaves out the false detections that an undetected source would cause by merely
    raising the background, since the background holds it already (docs/derivations.md).

    Parameters
    ----------
    logs : (trial, flux node)
        ln Λ, at `flux_nodes.MULTIPLES` times the formula's limit.
    found : (trial,)
        Whether the fit reached the threshold.
    limits : (trial,)
        The true limit over the formula's.
    sparsity : (trial,)
        One over the root of the counts at the limit. The chance is nearly linear in it, and its
        slope comes from a ridge regression with the same weights.
    """
    drawn = flux_nodes.interpolate(logs, ratios_to_draw(np.linspace(0.01, 0.99, 50))[None])
    log_drawn = logsumexp(drawn, axis=1) + np.log(len(logs) / drawn.shape[1])
    ratios = _CURVE_RATIOS.clip(flux_nodes.LEAST, flux_nodes.MOST)
    weights = np.exp(flux_nodes.interpolate(logs, limits[:, None] * ratios) - log_drawn[:, None])

    # The weights add up to 1 but for noise, which is best charged to the commoner outcome.
    hits, misses = found @ weights, ~found @ weights
    charged = np.maximum.accumulate(hits**2 / np.maximum(hits**2 + misses**2, 1e-300))
    with_noise = hits + charged * (1 - hits - misses)

    as_noise = np.exp(-log_drawn[found])
    by_noise = min(as_noise.sum(), 0.5)
    by_background = as_noise @ (flux_nodes.slope_at_zero(logs) * limits)[found] * ratios
    chance = (with_noise - by_noise) / (1 - by_noise)
    net = chance - by_background * (1 - chance)
    # Below this the detections' own likelihoods end, and the net curve must end with them.
    reach = (_CURVE_RATIOS / flux_nodes.LEAST).clip(max=1)
    mean = float(sparsity.mean())
    offsets, weights = sparsity - mean, weights / weights.sum(axis=0)
    covariance = (offsets * found) @ weights - (offsets @ weights) * (found @ weights)
    ridge = np.sum(weights**2, axis=0) / (2 * _TYPICAL_SLOPE) ** 2
    slopes = covariance / (offsets**2 @ weights + ridge)
    slopes -= slopes[0] * (1 - chance)
    # The slope vanishes with the chance, and so does its noise.
    slopes = slopes.clip(
        -_STEEPEST * (least := np.minimum(chance, 1 - chance).clip(0)), _STEEPEST * least
    )
    net_slopes = slopes * (net / np.maximum(chance, 1e-12)).clip(0, 1)
    return (
        _as_curve(chance * reach, mean, slopes * reach),
        _as_curve(net * (reach == 1), mean, net_slopes * (reach == 1)),
    )


def asymptotic_curve(target: float, nu: int) -> DetectionCurve:
    """The curve for many counts, where U is a noncentral χ² with ν degrees of freedom.

    `target` is what a source at the limit adds to the mean of U.
    """
    missed = chndtr(target + nu, nu, target * _CURVE_RATIOS**2)
    return _as_curve(1 - missed / missed[0])


def _as_curve(chances: Doubles, sparsity: float = 0.0, slopes: ArrayLike = ()) -> DetectionCurve:
    return DetectionCurve(
        ratios=tuple(_CURVE_RATIOS.round(4)),
        probabilities=tuple(np.maximum.accumulate(chances.clip(0, 1)).round(8)),
        sparsity=sparsity,
        slopes=tuple(np.asarray(slopes, float).round(5)),
    )
