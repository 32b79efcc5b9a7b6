"""The methods that use only each image's total in a box (Stewart 2009, section 4.2, appendix B)."""

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import correlate1d
from scipy.special import gammainc, gammaln, xlogy

from poissondet.science.candidates.map_method import Array, Images, Method, Patch
from poissondet.science.statistics.det_ml import det_ml, map_likelihood


def poisson_likelihood(counts: ArrayLike, mean: ArrayLike) -> Array:
    """-ln of the chance of so many counts or more. It is finite for any positive mean."""
    counts, mean = np.broadcast_arrays(np.asarray(counts, float), np.asarray(mean, float))
    chance = np.where(counts > 0, gammainc(counts, mean), 1)
    result = np.array(0.0 - np.log(np.maximum(chance, 1e-300)))
    deep = chance < 1e-290
    c, b = counts[deep], mean[deep]
    # This far out, the terms of the tail fall geometrically.
    result[deep] = b - xlogy(c, b) + gammaln(c + 1) + np.log1p(-b / (c + 1))
    return result


class BoxMethod(Method):
    """The totals have images on their first axis, and are 0 for an image with no usable pixel."""

    uses_psf = False

    @abstractmethod
    def _statistic(self, counts: Array, background: Array, signal: Array) -> Array: ...

    @abstractmethod
    def _likelihood(self, u: ArrayLike, background: Array) -> Array: ...

    def statistic(self, patch: Patch, counts: NDArray) -> Array:
        background = patch.background.sum(axis=1, keepdims=True)
        # A patch's amplitudes are in counts, so the images' excesses add up as they are.
        return self._statistic(counts.sum(axis=2, dtype=float).T, background, np.ones(1))

    def likelihood(self, patch: Patch, u: ArrayLike) -> Array:
        return self._likelihood(u, patch.background.sum(axis=1))

    def likelihood_map(self, images: Images) -> Array:
        counts, background, exposure = (_box_sums(cube, images.psf) for cube in images[:3])
        # A box method knows no PSF, so it spreads the source evenly over the box.
        mean_psf_value = [psf.sum() / _box_side(psf) ** 2 for psf in images.psf]
        u = self._statistic(counts, background, exposure * np.reshape(mean_psf_value, (-1, 1, 1)))
        likelihood = np.where(np.isnan(u), 0, self._likelihood(np.nan_to_num(u), background))
        return np.where(background.any(axis=0), likelihood, np.nan)


class SlidingBox(BoxMethod):
    """U is the counts in the box, summed over images. Its formulae are exact."""

    per_image = False

    def _statistic(self, counts: Array, background: Array, signal: Array) -> Array:
        return counts.sum(axis=0)

    def _likelihood(self, u: ArrayLike, background: Array) -> Array:
        return poisson_likelihood(u, background.sum(axis=0))

    def threshold(self, patch: Patch, likelihood: float) -> float:
        return float(np.ceil(super().threshold(patch, likelihood)))


class EboxDetect(BoxMethod):
    """U = -2 Σ ln P over images. Its P = Q(N, U/2) holds only where counts are many."""

    per_image = True

    def _statistic(self, counts: Array, background: Array, signal: Array) -> Array:
        return 2 * poisson_likelihood(counts, background).sum(axis=0)

    def _likelihood(self, u: ArrayLike, background: Array) -> Array:
        return det_ml(u, 2 * _n_images(background))


class BoxCash(BoxMethod):
    """The Cash statistic of the totals: U = 2 Σ [C ln(C/B) - (C - B)]."""

    per_image = True

    def n_fitted(self, patch: Patch) -> int:
        return len(patch.background)

    def _statistic(self, counts: Array, background: Array, signal: Array) -> Array:
        excess = counts - background
        u = 2 * (xlogy(counts, counts / np.where(background > 0, background, 1)) - excess)
        amplitude = (excess / np.where(signal > 0, signal, np.inf)).sum(axis=0)
        return np.where(amplitude > 0, u.sum(axis=0), np.nan)

    def _likelihood(self, u: ArrayLike, background: Array) -> Array:
        return map_likelihood(u, _n_images(background))


def _n_images(background: Array) -> NDArray[np.int64]:
    return np.maximum((background > 0).sum(axis=0), 1)


def _box_side(psf: NDArray) -> int:
    """The side of the square that a PSF fills, which may be padded with zeros."""
    return 2 * int(np.abs(np.argwhere(psf > 0) - len(psf) // 2).max(initial=0)) + 1


def _box_sums(cube: NDArray, psfs: NDArray) -> Array:
    sums = np.empty(cube.shape)
    for image, psf, total in zip(cube, psfs, sums, strict=True):
        box = np.ones(_box_side(psf))
        # A running sum would round differently wherever a tile starts.
        along_rows = correlate1d(image.astype(float), box, axis=1, mode="constant")
        correlate1d(along_rows, box, axis=0, mode="constant", output=total)
    return sums
