"""The optimised linear filter (Stewart 2009, appendices B.1.2 and B.2.3).

The weights are ln(1 + aS/B), with a at the limit. By the Neyman-Pearson lemma no statistic finds
a source of that amplitude more often, so they need no numerical search.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.science.candidates.map_method import Array, Images, Method, Patch
from poissondet.science.maps.numpy_reference import invert_mean_statistic
from poissondet.science.maps.sensitivity_map import DetectionRule, formula_limits
from poissondet.science.statistics.det_ml import det_ml, map_threshold

TUNED_LIKELIHOOD = 8.0
"""The paper's threshold. The filter's power changes little with it."""
BAND_PIXELS = 2**15
"""A map is filtered in bands of rows that stay in the processor's cache."""


class LinearFilter(Method):
    """U = Σ w c. Its P is that of the gamma distribution with the same mean and variance."""

    uses_psf = True
    per_image = False

    def weights(self, patch: Patch) -> Array:
        target = map_threshold(TUNED_LIKELIHOOD, 1) - 1
        limit = invert_mean_statistic(patch.background, patch.signal, target)
        return np.log1p(limit * patch.signal / patch.background)

    def statistic(self, patch: Patch, counts: NDArray) -> Array:
        return np.tensordot(counts, self.weights(patch), axes=2)

    def likelihood(self, patch: Patch, u: ArrayLike) -> Array:
        weights = self.weights(patch)
        weighted = weights * patch.background
        return _gamma_likelihood(np.asarray(u), weighted.sum(), (weights * weighted).sum())

    def likelihood_map(self, images: Images) -> Array:
        counts, background, exposure, psfs, rate_fractions = images
        rule = DetectionRule(TUNED_LIKELIHOOD, "map", "fixed", list(rate_fractions))
        limit = formula_limits(background, psfs, exposure, rule).amplitude
        contrast = (
            rate_fractions.astype(np.float32)[:, None, None]
            * exposure
            / np.where(background > 0, background, 1)
        )
        rows, columns = limit.shape
        reach, height = psfs.shape[1] // 2, max(BAND_PIXELS // columns, 1)
        sums = np.zeros((3, rows, columns))
        for psf, *planes in zip(psfs, counts, background, contrast, strict=True):
            padded = np.pad(planes, ((0, 0), (reach, reach), (reach, reach)))
            for top in range(0, rows, height):
                band = slice(top, top + height)
                _add_patches(sums[:, band], padded[:, top:], psf, limit[band])
        return _gamma_likelihood(sums[0], sums[1], sums[2])


def _add_patches(sums: Array, padded: NDArray, psf: NDArray, limit: NDArray) -> None:
    """Add Σ w c, Σ w B and Σ w² B over each pixel's patch, with that pixel's own weights."""
    rows, columns = limit.shape
    for j, psf_row in enumerate(psf):
        row_sums = np.zeros(sums.shape, np.float32)
        for i in np.flatnonzero(psf_row):
            counts, background, contrast = padded[:, j : j + rows, i : i + columns]
            weights = np.log1p(limit * psf_row[i] * contrast)
            weighted = weights * background
            row_sums[0] += weights * counts
            row_sums[1] += weighted
            row_sums[2] += weighted * weights
        sums += row_sums


def _gamma_likelihood(u: NDArray, mean: NDArray, variance: NDArray) -> Array:
    """-ln Q(mean/w, U/w), where w = variance/mean is the paper's equivalent weight."""
    scale = 2 * mean / np.where(variance > 0, variance, np.nan)
    return det_ml(u * scale, mean * scale)
