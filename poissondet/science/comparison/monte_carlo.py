"""Thresholds and sensitivities by simulation, with standard errors (Stewart 2009, section 3.2).

All of it is importance sampling. Patches are drawn from a mixture of models, and each is weighted
by its likelihood under the model of interest over that under the mixture. So one set of draws
gives a tail of e⁻²⁰, or ⟨U⟩ at many amplitudes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from poissondet.science.candidates.map_method import Array, Method, Patch
from poissondet.science.statistics.det_ml import map_threshold

PIXELS_AT_ONCE = 2**20
"""A batch of draws takes 8 MB."""
SPECTRA_PER_LEVEL = 96
"""The directions in which five free amplitudes may stray. Fewer only make the errors larger."""
PILOT_DRAWS = 1500
"""A first pass that brackets the limit, so that the real draws all lie near it."""
U_RESOLUTION = 1e-4
"""Patches that differ only by a symmetry have the same U to within this."""


class Estimate(NamedTuple):
    value: float
    error: float


class SimulatedLimits(NamedTuple):
    mean: Estimate
    """The paper's sensitivity: the amplitude at which the mean U of the kept fits is U_det."""
    half: Estimate
    """The amplitude that reaches U_det half of the time."""


class NullTail:
    """The distribution of U on background alone, sampled well around the given likelihoods."""

    def __init__(
        self,
        method: Method,
        patch: Patch,
        likelihoods: Sequence[float],
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        models = np.concatenate([_impostors(method, patch, level, rng) for level in likelihoods])
        # Some draws of plain background keep every weight bounded.
        plain = np.repeat(patch.background[None], max(len(models) // 8, 1), axis=0)
        u, weights = sample(method, patch, np.concatenate([models, plain]), plain[:1], draws, rng)
        kept = ~np.isnan(u)
        steps, step = np.unique(np.rint(u[kept] / U_RESOLUTION), return_inverse=True)
        self._values = steps * U_RESOLUTION
        moments = [np.bincount(step, weights[0, kept] ** power) / u.size for power in (1, 2)]
        self._chance, square = (np.append(np.cumsum(m[::-1])[::-1], 0) for m in moments)
        self._error = np.sqrt(np.maximum(square - self._chance**2, 0) / u.size)

    def chance(self, u: float) -> Estimate:
        """The chance of a kept fit with this U or more."""
        step = np.searchsorted(self._values, u - U_RESOLUTION)
        return Estimate(self._chance[step], self._error[step])

    def threshold(self, likelihood: float) -> Estimate:
        """The least U that occurs and whose chance is at most exp(-likelihood)."""

        def reaching(chance: float) -> float:
            return self._values.take(np.searchsorted(-self._chance, -chance), mode="clip")

        goal = np.exp(-likelihood)
        u = reaching(goal)
        error = self.chance(u).error
        return Estimate(u, (reaching(goal - error) - reaching(goal + error)) / 2)


def limits(
    method: Method,
    patch: Patch,
    signal: Array,
    threshold: Estimate,
    draws: int,
    rng: np.random.Generator,
) -> SimulatedLimits:
    """The limits for a source whose true shape is `signal`. Errors include the threshold's."""
    amplitudes = method.sensitivity(patch, threshold.value, signal) * np.geomspace(0.02, 4, 40)
    for count in (PILOT_DRAWS, draws):
        models = patch.background + amplitudes[:, None, None] * signal
        u, weights = sample(method, patch, models, models, count, rng)
        means, mean_errors = weighted_means(u, weights)
        margin = u - threshold.value + U_RESOLUTION
        found, found_errors = weighted_means(1.0 * (margin >= 0), weights)
        shift = weighted_means(0.5 * (abs(margin) < threshold.error), weights)[0]
        result = SimulatedLimits(
            _crossing(amplitudes, means, np.hypot(mean_errors, threshold.error), threshold.value),
            _crossing(amplitudes, found, np.hypot(found_errors, shift), 0.5),
        )
        low = min(a - 4 * error for a, error in result)
        high = max(a + 4 * error for a, error in result)
        amplitudes = np.linspace(max(0.95 * low, 0), 1.05 * high, 16)
    return result


def sample(
    method: Method,
    patch: Patch,
    mixture: Array,
    targets: Array,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Multiple importance sampling of a method's statistic.

    Counts c are drawn from one of M models at random. Their weight under a target model t is

        w = L_t(c) / (Σ_m L_m(c) / M)

    which is the balance heuristic (docs/derivations.md).

    Parameters
    ----------
    method, patch
        What is applied to each draw, and the background and PSF that it assumes.
    mixture, targets : (model, image, pixel)
        Mean counts of the models that are drawn from, and of those that are asked about.

    Returns
    -------
    U as (draw,), and the weights as (target, draw).
    """
    models = np.concatenate([mixture, targets]).reshape(-1, patch.background.size)
    log_gain = np.log(models / patch.background.ravel())
    statistics, weights = [], []
    for counts in draw_counts(mixture, draws, rng):
        statistics.append(method.statistic(patch, counts))
        log_l = log_gain @ counts.reshape(len(counts), -1).T - models.sum(axis=1, keepdims=True)
        log_mixture = logsumexp(log_l[: len(mixture)], axis=0) - np.log(len(mixture))
        weights.append(np.exp(log_l[len(mixture) :] - log_mixture))
    return np.concatenate(statistics), np.concatenate(weights, axis=1)


def draw_counts(mixture: Array, draws: int, rng: np.random.Generator) -> Iterator[Array]:
    """(draw, image, pixel) counts in pieces of bounded size, each from a random model."""
    batch = max(PIXELS_AT_ONCE // mixture[0].size, 1)
    for start in range(0, draws, batch):
        chosen = rng.integers(len(mixture), size=min(batch, draws - start))
        yield rng.poisson(mixture[chosen]).astype(float)


def weighted_means(values: NDArray, weights: Array) -> tuple[Array, Array]:
    """The mean under each row of weights, leaving out NaN, and its standard error."""
    kept = ~np.isnan(values)
    normalised = weights[:, kept] / weights[:, kept].sum(axis=1, keepdims=True)
    means = normalised @ values[kept]
    return means, np.linalg.norm(normalised * (values[kept] - means[:, None]), axis=1)


def _crossing(amplitudes: Array, curve: Array, errors: Array, level: float) -> Estimate:
    """Where a rising curve reaches a level. Beyond the sampled range it is taken as straight."""
    after = int(np.clip(np.searchsorted(np.maximum.accumulate(curve), level), 1, curve.size - 1))
    slope = (curve[after] - curve[after - 1]) / (amplitudes[after] - amplitudes[after - 1])
    amplitude = amplitudes[after] + (level - curve[after]) / slope
    return Estimate(max(amplitude, 0.0), abs(errors[after] / slope))


def _impostors(method: Method, patch: Patch, likelihood: float, rng: np.random.Generator) -> Array:
    """Mean counts like the fluctuations that most often fool a method at this likelihood."""
    n_free = len(patch.background) if method.per_image else 1
    # Each free amplitude strays by so many sigma, in any direction that is not mostly a deficit.
    sigmas = rng.standard_normal((SPECTRA_PER_LEVEL if n_free > 1 else 1, n_free))
    sigmas *= np.sign(sigmas.sum(axis=1, keepdims=True))
    sigmas *= np.sqrt(map_threshold(likelihood, n_free) / (sigmas**2).sum(axis=1, keepdims=True))

    background = patch.background.reshape(n_free, -1)
    shape = (patch.signal if method.uses_psf else patch.background).reshape(n_free, -1)
    contrast = shape / background
    contrast /= contrast.max(axis=1, keepdims=True)
    peaks = np.concatenate([np.linspace(-0.95, 0, 20), np.geomspace(1e-3, 1e7, 200)])
    factors = []
    for b, q, wanted in zip(background, contrast, sigmas.T, strict=True):
        excess = np.outer(peaks, q)
        reached = np.sign(peaks) * np.sqrt(2 * ((1 + excess) * np.log1p(excess) - excess) @ b)
        factors.append(1 + np.outer(np.interp(wanted, reached, peaks), q))
    return np.stack(factors, axis=1).reshape(-1, *patch.background.shape) * patch.background
