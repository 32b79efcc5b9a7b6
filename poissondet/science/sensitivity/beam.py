"""A place in a field, reduced to the few numbers that its selection function depends on.

The images become one image of even background, and the PSF a round King profile. That would be
too rough for a limit, but serves for ratios to the limit: of an extended source's, or of a
neighbour's effect.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chndtr, ndtr, ndtri

from poissondet.common.records import Record
from poissondet.common.typing import Doubles
from poissondet.science.psf.psf_models import King
from poissondet.science.statistics.det_ml import cash_threshold

_SLOPES = np.array([1.2, 1.3, 1.4, 1.5, 1.7, 2.0, 2.5, 3.5, 8.0])
"""The King slopes to choose from. The last is a Gaussian in all but name."""
_BACKGROUNDS = np.geomspace(1e-9, 1e9, 90)
"""In counts a pixel: five to a decade, over more than any real image has."""
_PATCH_RINGS = 16
"""Of the sums over a patch, along its radius."""


class Beam(Record):
    """Lengths are in pixels. Its values are rounded, so that many places share one's tables."""

    half_light: float
    slope: float
    patch_radius: float
    """Of the circle with the area of the patch."""
    limit_counts: float
    """What a point source at the limit puts in the patch."""
    n_amplitudes: int
    min_likelihood: float
    psf_tolerance: float
    pixel_arcsec: float

    @property
    def psf(self) -> King:
        """With pixels in place of arcsec."""
        core = self.half_light / np.sqrt(2 ** (1 / (self.slope - 1)) - 1)
        return King(core_arcsec=core, slope=self.slope)

    @property
    def threshold(self) -> float:
        """The U that a point source must reach."""
        return cash_threshold(self.min_likelihood, self.n_amplitudes + 2)

    def brightness(self, radius: Doubles) -> Doubles:
        """The fraction of a point source's counts on a pixel at this distance."""
        core = self.psf.core_arcsec
        return (self.slope - 1) / (np.pi * core**2) * (1 + (radius / core) ** 2) ** -self.slope


class PointSource(NamedTuple):
    """A point source in a beam, against its rate over the limit."""

    background: float
    """In counts per pixel: the even level at which the beam has its `limit_counts`."""
    counts_at_limit: float
    """In the whole PSF."""
    ratios: Doubles
    excess: Doubles
    """What it adds to the mean of U."""
    spread: Doubles
    """The standard deviation of √U."""
    probits: Doubles
    """Its chance of passing the threshold, in standard deviations of a normal."""

    def excess_at(self, ratio: ArrayLike) -> Doubles:
        return _power_law(ratio, self.ratios, self.excess)

    def ratio_at(self, excess: ArrayLike) -> Doubles:
        return _power_law(excess, self.excess, self.ratios)


def king_slope(half_light: float, patch_radius: float, fraction_in_patch: float) -> float:
    """The slope of the King profile that has these two measures of a PSF."""
    spans = (patch_radius / half_light) ** 2 * (2 ** (1 / (_SLOPES - 1)) - 1)
    return float(_SLOPES[np.argmin(np.abs(1 - (1 + spans) ** (1 - _SLOPES) - fraction_in_patch))])


def statistic_moments(
    areas: Doubles, null: Doubles | float, true: Doubles
) -> tuple[Doubles, Doubles]:
    """The mean of U and the standard deviation of √U, for the true model against a null one.

        ⟨U⟩ = 2 Σ [m ln(m/b) − m + b],    Var U = 4 Σ m ln²(m/b)

    m and b are the two models' counts per pixel, in rings along the last axis, of these areas.
    """
    logs = np.log(true / null)
    mean = np.maximum(2 * (true * logs - true + null) @ areas, 1e-12)
    return mean, np.sqrt(np.maximum((true * logs**2) @ areas / mean, 1e-6))


@lru_cache(maxsize=1024)
def point_source(beam: Beam) -> PointSource:
    edges = beam.patch_radius * np.linspace(0, 1, _PATCH_RINGS + 1)
    areas, enclosed = np.pi * np.diff(edges**2), beam.psf.enclosed(edges)
    counts = beam.limit_counts / enclosed[-1]
    signal, levels = counts * np.diff(enclosed) / areas, _BACKGROUNDS[::-1, None]
    reached = statistic_moments(areas, levels, levels + signal)[0]
    target = beam.threshold - beam.n_amplitudes - 2
    background = float(_power_law(target, np.maximum.accumulate(reached), levels[:, 0]))
    ratios = np.geomspace(1e-3, 1e4, 57)
    excess, spread = statistic_moments(areas, background, background + ratios[:, None] * signal)
    # U is a noncentral χ² for many counts. Few counts widen it by `spread`.
    nu, most = beam.n_amplitudes + 2, (np.sqrt(beam.threshold) + 6) ** 2
    probits = -ndtri(chndtr(beam.threshold, nu, excess.clip(max=most)).clip(max=1 - 1e-15))
    probits += np.sqrt(excess.clip(most)) - np.sqrt(most)
    return PointSource(background, counts, ratios, excess, spread, probits / spread)


def chance_of_passing(beam: Beam, excess: Doubles) -> Doubles:
    """Of a point source that adds this much to the mean of U."""
    source = point_source(beam)
    return ndtr(np.interp(np.sqrt(excess), np.sqrt(source.excess), source.probits))


def _power_law(x: ArrayLike, known_x: Doubles, known_y: Doubles) -> Doubles:
    """Interpolation in the logarithms."""
    return np.exp(np.interp(np.log(np.maximum(x, 1e-300)), np.log(known_x), np.log(known_y)))
