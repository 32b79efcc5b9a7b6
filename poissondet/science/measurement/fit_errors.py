"""1-sigma errors of a fitted source's position, size and summed amplitudes."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.uncertainty import fisher_matrix, profile_deviances
from poissondet.science.fitting.group_fit import GroupContext, GroupFit
from poissondet.science.model.sources import Sources

# The position's error is read where U has fallen by this much: the 63% circle of two axes. With
# few counts the likelihood is wider there than its curvature at the peak would say.
_DROP = 2.0
_DROP_TOLERANCE = 0.5
"""One more rescaling follows, which is exact for a parabola, so this need not be tight."""
_MAX_WALKS = 6
_MAX_LOG_RADIUS_ERROR = 2.0
"""A core radius that is uncertain by more than a factor e² is simply unknown."""


class ShapeErrors(NamedTuple):
    x: float
    y: float
    log_radius: float
    amplitude_covariance: Doubles | None
    """What position, size and close neighbours add to the covariance of the amplitudes."""


def shape_errors(context: GroupContext, fitted: GroupFit, neighbours: Sources) -> ShapeErrors:
    """Profile-likelihood errors of a source's position and core radius.

    Each is the distance at which U has fallen by 2, over √2, as the mean of both sides. The other
    two follow along the Fisher matrix F. Neighbours widen a variance by the ratio of F⁻¹ of the
    joint fit to F⁻¹ of the source alone.

    Parameters
    ----------
    fitted : the source, fitted alone
    neighbours : the sources that are close enough to trade counts with it

    Returns
    -------
    The errors of x and y in pixels and of ln(core radius), and the amplitudes' added covariance.

    References
    ----------
    Cash 1979, ApJ 228, 939, for confidence intervals from the likelihood ratio.
    """
    psf_tables, n_amplitudes = context.field.psf_tables, context.field.n_amplitudes
    own = _symmetric(fisher_matrix(fitted.cuts, psf_tables, fitted.sources.rows.copy()))
    covariance = _inverse(own)
    errors = _profile_errors(context, fitted, covariance[n_amplitudes:, n_amplitudes:])

    if len(neighbours):
        members = Sources.concatenate([fitted.sources, neighbours])
        joint = _symmetric(fisher_matrix(context.cut(members), psf_tables, members.rows))
        mine = np.append(
            np.arange(n_amplitudes) * len(members), n_amplitudes * len(members) + np.arange(3)
        )
        own, covariance = joint[np.ix_(mine, mine)], _inverse(joint)[np.ix_(mine, mine)]
        held = np.diag(_inverse(own))[n_amplitudes:]
        errors *= np.sqrt(
            np.divide(np.diag(covariance)[n_amplitudes:], held, where=held > 0, out=np.ones(3))
        )
    extra = covariance[:n_amplitudes, :n_amplitudes] - _inverse(own[:n_amplitudes, :n_amplitudes])
    return ShapeErrors(errors[0], errors[1], errors[2], extra)


def _symmetric(lower: Doubles) -> Doubles:
    return lower + np.tril(lower, -1).T


def _inverse(fisher: Doubles) -> Doubles:
    """Parameters that the data say nothing of get no variance."""
    diagonal = np.diag(fisher)
    scale = np.divide(1, np.sqrt(diagonal), where=diagonal > 0, out=np.zeros(len(fisher)))
    scales = scale * scale[:, None]
    return np.linalg.inv(fisher * scales + 1e-6 * np.eye(len(fisher))) * scales


def _profile_errors(context: GroupContext, fitted: GroupFit, covariance: Doubles) -> Doubles:
    """Walk each of x, y and ln(radius) both ways, the other two following, until U falls."""
    source, n = fitted.sources, 3 if fitted.sources.is_extended[0] else 2
    sigma = np.sqrt(np.diag(covariance))
    if not np.all(sigma[:n] > 0):
        return np.array([np.inf, np.inf, 0]).clip(max=context.half_width)
    directions = np.repeat((covariance / np.where(sigma > 0, sigma, 1))[:n], 2, axis=0)
    directions[1::2] *= -1
    # A PSF much sharper than a pixel leaves the likelihood flat within it and steep beyond.
    farthest = context.half_width + source.core_radius[0]
    longest = np.repeat(np.array([farthest, farthest, _MAX_LOG_RADIUS_ERROR])[:n] / sigma[:n], 2)
    lengths = np.minimum(np.sqrt(_DROP), longest)
    inner, outer = np.zeros(2 * n), longest.copy()
    for _ in range(_MAX_WALKS):
        trials, steps = source[[0] * 2 * n], directions * lengths[:, None]
        trials.xy += steps[:, :2]
        trials.core_radius *= np.exp(steps[:, 2])
        drop = (
            profile_deviances(fitted.cuts, context.field.psf_tables, source.rows, trials.rows)
            - fitted.deviance
        )
        inner, outer = (
            np.where(drop < _DROP, lengths, inner),
            np.where(drop < _DROP, outer, lengths),
        )
        guess = lengths * np.sqrt(_DROP / np.maximum(drop, 0.2))
        lengths = np.where((inner <= guess) & (guess <= outer), guess, (inner + outer) / 2)
        if np.all(np.abs(drop - _DROP) < _DROP_TOLERANCE):
            break
    sigma[:n] *= lengths.reshape(n, 2).mean(axis=1) / np.sqrt(_DROP)
    return sigma
