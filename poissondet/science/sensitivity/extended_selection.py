"""The chance that a β model is detected, and that it is called extended."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from poissondet.common.records import DetectionCurve
from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.fit.aperture import aperture_radius
from poissondet.science.psf.psf_models import BETA_MODEL
from poissondet.science.sensitivity.beam import (
    Beam,
    chance_of_passing,
    point_source,
    statistic_moments,
)
from poissondet.science.statistics.det_ml import cash_threshold, map_threshold

RATIOS = np.geomspace(0.1, 1000, 65)
"""The rates, over the point-source limit, at which the chances are tabulated."""

_RINGS, _QUANTILES, _PROBES = 32, 16, 24
"""Of the sums over radius, over the gain in U and over the sensitivity map."""

# The next four describe the search itself. They are fitted to sources that were injected at 0.01
# and 0.3 counts a pixel, and benchmarks/selection_function.py tests them on others.
_ROAMING_SIGMA = 1.0
"""On a wide source the point fit roams to the highest peak of the noise, which adds this to √U."""
_ROAMING_CASH = 8.0
"""On a narrow one it gains less: this much U, times the square of core over half-light radius."""
_FADING_CASH = 0.4
"""A source that adds less than this to U does not hold the peak that the point fit roams to."""
_LOSS_PER_PX = 0.013
"""Of the rate, per pixel of core radius: wings go into the background, and candidates are lost."""


class ExtentRule(NamedTuple):
    """When the fit calls a source extended."""

    min_likelihood: float | None
    """None where no source is fitted as extended."""
    tolerance: float
    """The error in the PSF's width that is allowed for."""
    max_aperture_px: float


class ExtendedChances(NamedTuple):
    """Against `RATIOS`."""

    as_point: Doubles
    """The rate over the limit of the point source that would reach the same U as a point."""
    otherwise: Doubles
    """The chance of detection where the point fit falls short."""
    extended: Doubles
    """The chance of being detected and called extended."""

    def at(self, ratios: Doubles, of_points: DetectionCurve) -> Doubles:
        """The chances of detection and of being called extended, along a new first axis."""
        detected = 1 - (1 - of_points(self.as_point)) * (1 - self.otherwise)
        return np.array(
            [
                np.interp(ratios, RATIOS, chances, left=0)
                for chances in (detected, np.fmin(self.extended, detected))
            ]
        )


def limit_over_core(
    read: Callable[[Doubles], Floats], places: Doubles, cores_px: Doubles
) -> Doubles:
    """The point-source limit, averaged over an extended source as its U is.

        limit⁻² = ⟨limit(x)⁻²⟩,    weighted by the square of the β model

    So a gap or an edge costs the part of the source that falls on it. `read` gives the limits at
    (2, n) x and y, with NaN where there is none.
    """
    steps = np.arange(_PROBES)
    radii = np.sqrt((1 - (steps + 0.5) / _PROBES) ** -0.5 - 1)
    angles = np.pi * (3 - np.sqrt(5)) * steps
    offsets = radii * np.array([np.cos(angles), np.sin(angles)])
    probes = places[..., None] + cores_px[:, None] * offsets[:, None]
    limits = read(probes.reshape(2, -1)).astype(float).reshape(-1, _PROBES)
    return np.maximum(np.nansum(limits**-2, axis=1) / _PROBES, 1e-300) ** -0.5


def aperture_px(beam: Beam, rule: ExtentRule, core_px: float) -> float:
    """The radius that a faint extended source is fitted within."""
    half_width = beam.patch_radius * np.sqrt(np.pi) / 2  # of the square of the same area
    radius = aperture_radius(core_px, 0, half_width, rule.max_aperture_px)
    return float(max(radius, beam.patch_radius))


def ring_fractions(beam: Beam, core_px: float, edges: Doubles) -> Doubles:
    """The fraction of a source's counts in each ring. Sums of Gaussians add their variances."""
    (own, own_sigmas), (psf, psf_sigmas) = BETA_MODEL.gaussians(), beam.psf.gaussians()
    fractions, variances = np.outer(own, psf), (core_px * own_sigmas[:, None]) ** 2 + psf_sigmas**2
    kept = fractions > 1e-5
    return -np.diff(np.exp(-0.5 * edges[:, None] ** 2 / variances[kept]) @ fractions[kept])


@lru_cache(maxsize=4096)
def extended_chances(beam: Beam, rule: ExtentRule, core_px: float) -> ExtendedChances:
    """The catalogue's own decisions, applied to a source's expected counts (its Asimov data).

    A point fit reaches U_p, and the β model gains G beyond it. The two are independent, and their
    square roots are nearly normal about the values for the expected counts (Cowan et al. 2011,
    Eur. Phys. J. C 71, 1554). The source is

        extended   if G − R − allowance ≥ t_extent and U_p + G ≥ t_β
        detected   if it is extended, or U_p + R ≥ t_point

    where the t are the thresholds in U, and R is what the point fit gains by roaming over the
    source (docs/derivations.md).

    Parameters
    ----------
    beam, rule
        The place and its thresholds.
    core_px
        The core radius of the β model, in pixels.
    """
    source, aperture = point_source(beam), aperture_px(beam, rule, core_px)
    level, nu = source.background, beam.n_amplitudes + 2
    edges = np.union1d(aperture * np.linspace(0, 1, _RINGS) ** 1.5, beam.patch_radius)
    areas, in_patch = np.pi * np.diff(edges**2), edges[1:] <= beam.patch_radius
    point, profile = (ring_fractions(beam, core, edges) / areas for core in (0, core_px))
    true = level + source.counts_at_limit / (1 + _LOSS_PER_PX * core_px) * RATIOS[:, None] * profile

    amplitudes = _best_amplitudes(areas * in_patch, level, point, true)
    as_point = _point_excess(areas * in_patch, level, amplitudes * point, true)
    amplitudes = _best_amplitudes(areas, level, point, true)
    fitted = level + amplitudes * point
    gain, gain_spread = statistic_moments(areas, fitted, true)
    wider = (ring_fractions(beam, 0, edges / 1.05) / areas - point) / np.log(1.05)
    products = [(one * other / fitted) @ areas for one, other in ((wider, wider), (wider, point))]
    information = products[0] - products[1] ** 2 / ((point**2 / fitted) @ areas)
    allowance = (rule.tolerance * amplitudes[:, 0]) ** 2 * information

    if_faint = (np.sqrt(as_point + nu) + _ROAMING_SIGMA) ** 2 - as_point - nu
    roaming = 1 / (1 / if_faint + 1 / (_ROAMING_CASH * (core_px / beam.half_light) ** 2))
    least_gain = np.inf
    if rule.min_likelihood is not None:
        least_gain = map_threshold(rule.min_likelihood, 1)
    passes = ndtr((np.sqrt(gain) - np.sqrt(least_gain + allowance + roaming)) / gain_spread)
    # The values of √G above its threshold, at even steps of probability.
    tails = (passes[:, None] * (np.arange(_QUANTILES) + 0.5) / _QUANTILES).clip(1e-300)
    gains = (np.sqrt(gain)[:, None] - gain_spread[:, None] * ndtri(tails)) ** 2
    needed = np.maximum(cash_threshold(beam.min_likelihood, nu + 1) - gains, 0)
    spread = np.interp(as_point, source.excess, source.spread)
    mean = np.sqrt(np.maximum(as_point + nu - spread**2, 0))
    reaches = np.where(needed > 0, ndtr((mean[:, None] - np.sqrt(needed)) / spread[:, None]), 1)
    as_point = as_point + roaming * as_point / (as_point + _FADING_CASH)
    at_centre = chance_of_passing(beam, as_point)
    only_extended = passes * np.mean((reaches - at_centre[:, None]).clip(0), axis=1)
    otherwise = (only_extended / np.maximum(1 - at_centre, 1e-9)).clip(max=1)
    return ExtendedChances(source.ratio_at(as_point), otherwise, passes * reaches.mean(axis=1))


def _best_amplitudes(areas: Doubles, level: float, point: Doubles, true: Doubles) -> Doubles:
    """(ratio, 1) counts of the point source that fits best, by Fisher scoring."""
    amplitudes = np.zeros((len(true), 1))
    for _ in range(8):
        weights = point / (level + amplitudes * point)
        amplitudes = ((weights * (true - level)) @ areas / ((weights * point) @ areas))[:, None]
    return amplitudes


def _point_excess(areas: Doubles, level: float, fitted: Doubles, true: Doubles) -> Doubles:
    return np.maximum(2 * (true * np.log1p(fitted / level) - fitted) @ areas, 1e-12)
