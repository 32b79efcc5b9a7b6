"""1-sigma errors of fitted sources' positions, sizes and summed amplitudes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.uncertainty import fisher_matrix, profile_deviances
from poissondet.science.fitting.group_fit import GroupFit
from poissondet.science.model.sources import Sources

_DROP = 2.0
"""The position's error is read where U has fallen by this much: the 63% circle of two axes. With
few counts the likelihood is wider there than its curvature at the peak would say."""
_DROP_TOLERANCE = 0.5
"""One more rescaling follows, which is exact for a parabola, so this need not be tight."""
_MAX_WALKS = 6
_MAX_LOG_RADIUS_ERROR = 2.0
"""A core radius that is uncertain by more than a factor e² is simply unknown."""


class ShapeErrors(NamedTuple):
    """Each has a value for every source."""

    x: Doubles
    y: Doubles
    log_radius: Doubles
    amplitude_covariance: Doubles | None
    """(source, amplitude, amplitude): what position, size and close neighbours add to it."""


def shape_errors(
    fits: Sequence[GroupFit], among_neighbours: dict[int, GroupFit], half_widths: Doubles
) -> ShapeErrors:
    """Profile-likelihood errors of each source's position and core radius.

    Each is the distance at which U has fallen by 2, over √2, as the mean of both sides. The other
    two follow along the Fisher matrix F. Neighbours widen a variance by the ratio of F⁻¹ of the
    joint fit to F⁻¹ of the source alone.

    Parameters
    ----------
    fits : each source, fitted alone
    among_neighbours : by their places in `fits`, the sources that have neighbours close enough to
        trade counts with them. Each is the first of its group
    half_widths : (source), of their patches in pixels

    Returns
    -------
    The errors of x and y in pixels and of ln(core radius), and the amplitudes' added covariance.

    References
    ----------
    Cash 1979, ApJ 228, 939, for confidence intervals from the likelihood ratio.
    """
    n = fits[0].field.n_amplitudes
    own = _fisher_matrices(fits)
    covariance = _inverse(own)
    errors = _profile_errors(fits, covariance[:, n:, n:], half_widths)

    by_size = defaultdict(list)
    for index, group in among_neighbours.items():
        by_size[len(group.sources)].append(index)
    for size, chosen in by_size.items():
        joint = _fisher_matrices([among_neighbours[index] for index in chosen])
        first = np.append(np.arange(n) * size, n * size + np.arange(3))
        mine = np.s_[:, first[:, None], first]
        own[chosen], covariance[chosen] = joint[mine], _inverse(joint)[mine]
        held, free = (
            _diagonals(each)[:, n:] for each in (_inverse(own[chosen]), covariance[chosen])
        )
        errors[chosen] *= np.sqrt(np.divide(free, held, where=held > 0, out=np.ones(held.shape)))
    extra = covariance[:, :n, :n] - _inverse(own[:, :n, :n])
    return ShapeErrors(errors[:, 0], errors[:, 1], errors[:, 2], extra)


def _fisher_matrices(fits: Sequence[GroupFit]) -> Doubles:
    lower = np.array(
        [fisher_matrix(fit.cuts, fit.field.psf_tables, fit.sources.rows.copy()) for fit in fits]
    )
    return np.asarray(lower + np.tril(lower, -1).mT)


def _diagonals(matrices: Doubles) -> Doubles:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _inverse(fisher: Doubles) -> Doubles:
    """Parameters that the data say nothing of get no variance."""
    scale = np.where(_diagonals(fisher) > 0, _diagonals(fisher), np.inf) ** -0.5
    scales = scale[:, None] * scale[..., None]
    return np.linalg.inv(fisher * scales + 1e-6 * np.eye(fisher.shape[1])) * scales


def _profile_errors(fits: Sequence[GroupFit], covariance: Doubles, half_widths: Doubles) -> Doubles:
    """(source, 3). Where the Fisher matrix says nothing, the source is anywhere in its patch."""
    sigma, errors = np.sqrt(_diagonals(covariance)), np.outer(half_widths, [1.0, 1.0, 0.0])
    n_fitted = np.array([3 if fit.sources.is_extended[0] else 2 for fit in fits])
    for n in (2, 3):
        chosen = np.flatnonzero((n_fitted == n) & np.all(sigma[:, :n] > 0, axis=1))
        if len(chosen):
            directions = covariance[chosen] / np.where(sigma > 0, sigma, 1)[chosen, None]
            lengths = _walk(
                [fits[i] for i in chosen.tolist()],
                directions[:, :n],
                sigma[chosen, :n],
                half_widths[chosen],
            )
            errors[chosen, :n] = sigma[chosen, :n] * lengths / np.sqrt(_DROP)
    return errors


def _walk(
    fits: Sequence[GroupFit], directions: Doubles, sigma: Doubles, half_widths: Doubles
) -> Doubles:
    """(source, parameter): how many of its `directions` either way it takes for U to fall."""
    sources, n = Sources.concatenate(fit.sources for fit in fits), sigma.shape[1]
    directions = np.repeat(directions, 2, axis=1)
    directions[:, 1::2] *= -1
    # A PSF much sharper than a pixel leaves the likelihood flat within it and steep beyond.
    farthest = half_widths + sources.core_radius
    limits = np.column_stack([farthest, farthest, np.full(len(fits), _MAX_LOG_RADIUS_ERROR)])
    outer = np.repeat(limits[:, :n] / sigma, 2, axis=1)
    lengths, inner = np.minimum(np.sqrt(_DROP), outer), np.zeros_like(outer)
    walking = np.arange(len(fits))
    for _ in range(_MAX_WALKS):
        now = lengths[walking]
        trials = sources[np.repeat(walking, 2 * n)]
        steps = (directions[walking] * now[..., None]).reshape(-1, 3)
        trials.xy += steps[:, :2]
        trials.core_radius *= np.exp(steps[:, 2])
        tried = trials.rows.reshape(len(walking), 2 * n, -1)
        drop = np.array(
            [_drops(fits[i], rows) for i, rows in zip(walking.tolist(), tried, strict=True)]
        )
        low = inner[walking] = np.where(drop < _DROP, now, inner[walking])
        high = outer[walking] = np.where(drop < _DROP, outer[walking], now)
        guess = now * np.sqrt(_DROP / np.maximum(drop, 0.2))
        lengths[walking] = np.where((low <= guess) & (guess <= high), guess, (low + high) / 2)
        walking = walking[~np.all(np.abs(drop - _DROP) < _DROP_TOLERANCE, axis=1)]
        if not len(walking):
            break
    return np.asarray(lengths.reshape(-1, n, 2).mean(axis=2))


def _drops(fit: GroupFit, trials: Doubles) -> Doubles:
    return (
        profile_deviances(fit.cuts, fit.field.psf_tables, fit.sources.rows, trials) - fit.deviance
    )
