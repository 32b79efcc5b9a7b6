"""What every method offers, and the two forms of data that it works on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from poissondet.science.maps.array_checks import as_rate_fractions

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Patch:
    """The model of the pixels around one position, as two (image, pixel) arrays."""

    background: Array
    signal: Array
    """The counts that the method expects of a source of amplitude 1."""

    @classmethod
    def flat(cls, psf: Array, background: ArrayLike, spectrum: ArrayLike = 1.0) -> Self:
        """From each image's counts per pixel and its fraction of the source."""
        signal = np.outer(np.asarray(spectrum), psf)
        return cls(np.outer(np.asarray(background), np.ones(psf.size)), signal)


class Images(NamedTuple):
    """(image, y, x) cubes that are all 0 on a pixel that cannot be used."""

    counts: NDArray[np.float32]
    background: NDArray[np.float32]
    exposure: NDArray[np.float32]
    psf: NDArray[np.float32]
    rate_fractions: Array
    """Each image's fraction of the assumed source's rate."""

    @classmethod
    def cleaned(
        cls,
        counts: ArrayLike,
        background: ArrayLike,
        exposure: ArrayLike,
        psf: ArrayLike,
        relative_rates: Any,
    ) -> Self:
        cubes = np.array(np.broadcast_arrays(counts, background, exposure), np.float32)
        cubes[:, ~(np.isfinite(cubes).all(axis=0) & (cubes[1:] > 0).all(axis=0))] = 0
        rate_fractions = as_rate_fractions(relative_rates, cubes.shape[1])
        return cls(cubes[0], cubes[1], cubes[2], np.asarray(psf, np.float32), rate_fractions)


class Method(ABC):
    """A statistic U with the paper's formulae for it. `monte_carlo` measures how true they are."""

    uses_psf: bool
    """False if all pixels of the box weigh the same."""
    per_image: bool
    """True if each image is judged alone, so that no spectrum is assumed."""

    @abstractmethod
    def statistic(self, patch: Patch, counts: NDArray) -> Array:
        """U of each of (draw, image, pixel) counts; NaN where a negative fit is dropped."""

    @abstractmethod
    def likelihood(self, patch: Patch, u: ArrayLike) -> Array:
        """-ln of the nominal chance that background alone gives this U or more."""

    @abstractmethod
    def likelihood_map(self, images: Images) -> Array:
        """`likelihood` of the patch around every pixel."""

    def n_fitted(self, patch: Patch) -> int:
        return 0

    def mean_statistic(self, patch: Patch, source: Array) -> float:
        """⟨U⟩ given a source's mean counts: U of the mean counts, plus 1 per fitted amplitude."""
        u = self.statistic(patch, (patch.background + source)[None])[0]
        return float(np.nan_to_num(u)) + self.n_fitted(patch)

    def threshold(self, patch: Patch, likelihood: float) -> float:
        """The least U that reaches a nominal likelihood."""
        return rising_root(lambda u: float(self.likelihood(patch, u)) - likelihood)

    def sensitivity(self, patch: Patch, threshold: float, signal: Array | None = None) -> float:
        """The amplitude whose ⟨U⟩ is `threshold`. The true `signal` may differ from the patch's."""
        shape = patch.signal if signal is None else signal
        return rising_root(lambda a: self.mean_statistic(patch, a * shape) - threshold)


def rising_root(function: Callable[[float], float]) -> float:
    """Where a rising function of a positive number reaches 0; 0 if it starts above."""
    low, high = 0.0, 1.0
    if function(low) >= 0:
        return low
    while function(high) < 0:
        low, high = high, 4 * high
    return float(brentq(function, low, high, rtol=1e-7))
