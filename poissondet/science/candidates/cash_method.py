"""The Cash statistic as one of the methods (Stewart 2009, appendices B.1.3, B.2.4 and B.2.5)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.kernels.maps.cash_on_patches import fit_patches
from poissondet.science.candidates.map_method import Array, Images, Method, Patch
from poissondet.science.maps.array_checks import Spectrum
from poissondet.science.maps.cash_map import cash_map
from poissondet.science.pixels.kernel_arrays import as_floats
from poissondet.science.statistics.det_ml import map_likelihood


class Cash(Method):
    uses_psf = True

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        self.per_image = spectrum == "free"

    def n_fitted(self, patch: Patch) -> int:
        return len(patch.background) if self.per_image else 1

    def fit(self, patch: Patch, counts: NDArray) -> tuple[Array, Array]:
        """U and the signed amplitude of each of (draw, image, pixel) counts.

        With a free spectrum the amplitude is the images' sum, each for its fraction of the source.
        """
        shape = (self.n_fitted(patch), -1)
        signal = patch.signal.reshape(shape).sum(axis=1)
        statistic, amplitude = np.zeros((2, len(counts), signal.size), np.float32)
        fit_patches(
            as_floats(counts.reshape(len(counts), *shape)),
            as_floats((patch.signal / patch.background).reshape(shape)),
            as_floats(signal),
            statistic,
            amplitude,
        )
        return statistic.sum(axis=1, dtype=float), amplitude @ (signal / signal.sum())

    def statistic(self, patch: Patch, counts: NDArray) -> Array:
        u, amplitude = self.fit(patch, counts)
        return np.where(amplitude > 0, u, np.nan)

    def likelihood(self, patch: Patch, u: ArrayLike) -> Array:
        return map_likelihood(u, self.n_fitted(patch))

    def likelihood_map(self, images: Images) -> Array:
        counts, background, exposure, psf, rate_fractions = images
        u, amplitudes = cash_map(
            counts,
            background,
            psf,
            exposure,
            spectrum=self.spectrum,
            relative_rates=list(rate_fractions),
        )
        amplitudes = amplitudes.reshape(-1, *u.shape)
        likelihood = map_likelihood(u, np.isfinite(amplitudes).sum(axis=0).clip(1))
        return np.where(np.isnan(u) | (np.nansum(amplitudes, axis=0) > 0), likelihood, 0)
