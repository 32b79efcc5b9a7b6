"""The Cash map and the sensitivity map in plain NumPy, one patch at a time.

These say what the kernels compute, and the tests hold the kernels to them. They take
(image, y, x) cubes and a (image, 2M + 1, 2M + 1) PSF times each image's fraction of the rate.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

Array = NDArray[np.float64]


def fit_amplitude(counts: Array, background: Array, signal: Array) -> tuple[float, float]:
    """U and the best amplitude, from the usable pixels of one patch (Stewart 2009, appendix A)."""
    lowest = -1 / np.max(signal / background)
    hit = (counts > 0) & (signal > 0)
    c, q = counts[hit], signal[hit] / background[hit]

    def slope(a: float) -> float:
        return float(np.sum(c * q / (1 + a * q)) - signal.sum())

    just_above = lowest * (1 - 1e-13)
    if slope(just_above) <= 0:
        best = lowest
    else:
        highest = c.sum() / signal.sum()
        best = brentq(slope, just_above, highest * 1.001, xtol=1e-14 * highest)
    return 2 * float(np.sum(c * np.log1p(best * q)) - best * signal.sum()), float(best)


def invert_mean_statistic(background: Array, signal: Array, target: float) -> float:
    """The a at which 2 Σ [(B + aS) ln(1 + aS/B) - aS] equals `target`."""

    def miss(log_a: float) -> float:
        source = np.exp(log_a) * signal
        terms = (background + source) * np.log1p(source / background) - source
        return 2 * float(terms.sum()) - target

    one_count = -np.log(signal.sum())
    return float(np.exp(brentq(miss, one_count - 15, one_count + 25)))


def cash_map(counts: Array, background: Array, psf: Array, exposure: Array) -> tuple[Array, Array]:
    """U and the amplitude that all the images share."""
    statistic, amplitude = np.full((2, *counts.shape[1:]), np.nan)
    for pixel, window, usable, signal in _patches(background, psf, exposure):
        statistic[pixel], amplitude[pixel] = fit_amplitude(
            counts[window][usable], background[window][usable], signal
        )
    return statistic, amplitude


def sensitivity_map(background: Array, psf: Array, exposure: Array, target: float) -> Array:
    """The amplitude at which the mean U, less its constant, reaches `target`."""
    limit = np.full(background.shape[1:], np.nan)
    for pixel, window, usable, signal in _patches(background, psf, exposure):
        limit[pixel] = invert_mean_statistic(background[window][usable], signal, target)
    return limit


def _patches(
    background: Array, psf: Array, exposure: Array
) -> Iterator[tuple[tuple[int, int], tuple[slice, ...], NDArray[np.bool_], Array]]:
    _, rows, columns = background.shape
    m = psf.shape[-1] // 2
    for y, x in np.ndindex(rows, columns):
        top, bottom = max(y - m, 0), min(y + m + 1, rows)
        left, right = max(x - m, 0), min(x + m + 1, columns)
        window = np.s_[:, top:bottom, left:right]
        psf_values = psf[:, top - y + m : bottom - y + m, left - x + m : right - x + m]
        usable = (exposure[window] > 0) & (background[window] > 0)
        signal = (exposure[window] * psf_values)[usable]
        if np.any(signal > 0):
            yield (y, x), window, usable, signal
