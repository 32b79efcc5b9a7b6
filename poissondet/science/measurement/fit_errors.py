"""1-sigma errors of a fitted source's position, size and summed amplitudes."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.psf_evaluation import RADIUS
from poissondet.kernels.fit.uncertainty import fisher_matrix, profile_deviances
from poissondet.science.fitting.deblend import GroupContext, GroupFit

# The position's error is read where U has fallen by this much: the 63% circle of two axes. With
# few counts the likelihood is wider there than its curvature at the peak would say.
_DROP = 2.0


class ShapeErrors(NamedTuple):
    x: float
    y: float
    log_radius: float
    amplitude_covariance: Doubles | None
    """What position, size and close neighbours add to the covariance of the amplitudes."""


def shape_errors(context: GroupContext, fitted: GroupFit, neighbours: Doubles) -> ShapeErrors:
    """For a source fitted alone, whose `neighbours` are close enough to trade counts with it."""
    psf_tables, n_amplitudes = context.field.psf_tables, context.field.n_amplitudes
    own = _symmetric(fisher_matrix(fitted.cuts, psf_tables, fitted.sources.copy()))
    covariance = _inverse(own)
    errors = _profile_errors(context, fitted, covariance[n_amplitudes:, n_amplitudes:])

    if len(neighbours):
        members = np.concatenate([fitted.sources, neighbours])
        joint = _symmetric(fisher_matrix(context.cut(members), psf_tables, members))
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
    source, n = fitted.sources, 3 if fitted.sources[0, RADIUS] > 0 else 2
    sigma = np.sqrt(np.diag(covariance))
    if not np.all(sigma[:n] > 0):
        return np.array([np.inf, np.inf, 0]).clip(max=context.half_width)
    directions = np.repeat((covariance / np.where(sigma > 0, sigma, 1))[:n], 2, axis=0)
    directions[1::2] *= -1
    # A PSF much sharper than a pixel leaves the likelihood flat within it and steep beyond.
    longest = np.repeat(
        np.array([context.half_width + source[0, RADIUS]] * 2 + [2.0])[:n] / sigma[:n], 2
    )
    lengths = np.minimum(np.sqrt(_DROP), longest)
    inner, outer = np.zeros(2 * n), longest.copy()
    for _ in range(6):
        trials, steps = np.repeat(source, 2 * n, axis=0), directions * lengths[:, None]
        trials[:, :2] += steps[:, :2]
        trials[:, RADIUS] *= np.exp(steps[:, 2])
        drop = (
            profile_deviances(fitted.cuts, context.field.psf_tables, source, trials)
            - fitted.deviance
        )
        inner, outer = (
            np.where(drop < _DROP, lengths, inner),
            np.where(drop < _DROP, outer, lengths),
        )
        guess = lengths * np.sqrt(_DROP / np.maximum(drop, 0.2))
        lengths = np.where((inner <= guess) & (guess <= outer), guess, (inner + outer) / 2)
        if np.all(np.abs(drop - _DROP) < 0.5):
            break
    sigma[:n] *= lengths.reshape(n, 2).mean(axis=1) / np.sqrt(_DROP)
    return sigma
