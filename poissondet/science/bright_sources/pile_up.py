"""Whether a source that looks extended is a point that has lost the counts of its core."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from poissondet.common.typing import Doubles
from poissondet.science.bright_sources.source_pixels import SourcePixels

_RING_STEP = 0.4
"""Rings are this far apart in ln(PSF): about four to each doubling of the radius in the wings."""
_FAINTEST_ISOPHOTE = 1e-7
"""Of the peak. Below it a float32 table of the PSF no longer orders the rings."""
_MODEL_ERROR = 0.015
"""Of a ring's source counts. Without it, a million counts would decide by the PSF's own flaws."""
_BACKGROUND_ERROR = 1.0
"""It was estimated without a sound model of the source, and perhaps none of its neighbours."""
_DECISIVE_CHI2 = 12.0
"""Pile-up must beat every sum of beta models by this. Noise gives that once in thousands.
Bright clusters are rarely as small as the PSF but often larger, so it grows with the size."""
_WORST_MISFIT = 0.08
"""Rings that are further from the pile-up model than this, in rms, are those of something else."""
_LEAST_LOSS = 0.1
"""A smaller fraction of the counts could be lost to the PSF's own errors."""
_CLEAN_LOSS = 0.05
"""The core ends where this fraction is lost. The wings beyond then lack about 1.5%."""
_LEAST_CLEAN_SIGMA = 10.0
"""The wings must be this significant, since they both prove a point and give its rate."""
_MOST_LOPSIDED = 0.2
"""The relative amplitude of a dipole or quadrupole, above which the core is a blend."""
_LUMP_FRACTION, _LUMP_SIGMAS = 0.5, 5.0
"""An octant of a ring may exceed its model by that fraction for spokes, and so much by noise."""
_BEYOND_A_LUMP = 0.1
"""No lump makes pile-up fit this much better than its rivals. A hole's steep rim can fake one."""


class _Rings(NamedTuple):
    excess: Doubles
    error: Doubles
    base: Doubles
    point: Doubles
    log_isophote: Doubles
    square_radius: Doubles
    at_peak: Doubles
    """The point's counts, if every pixel had the PSF's peak."""


def piled_up_radius(pixels: SourcePixels, extended: Sequence[Doubles], size: float) -> float | None:
    """The radius of a source's piled-up core in pixels, or None if it is not piled up.

    In rings along the PSF's isophotes p, the counts over the base are fitted with

        A × point × f,    f = (1 + (p / p₀)ⁿ)^(-k/n),  n ≥ 1

    f is the fraction of photons that is kept. It covers a flat top (k = 1) and a hole (k > 1). The
    loss is at least linear in the brightness, so the profile is flatter than any beta model's, and
    turns into the PSF's within a few core radii. The rivals are any positive sum of a point and
    beta models, and a beta model of free slope.

    Parameters
    ----------
    pixels : those of an aperture that reaches well into the wings
    extended : for each of several core radii, the counts of a beta model on those pixels
    size : the core radius of the best one, in half-light radii

    References
    ----------
    Ballet 1999, A&AS 135, 371, for the loss of counts and the use of the wings.
    """
    used = (pixels.point > 0) & (pixels.isophote > _FAINTEST_ISOPHOTE)
    pixels = SourcePixels(*(values[used] for values in pixels))
    ring = np.unique((-np.log(pixels.isophote) / _RING_STEP).astype(int), return_inverse=True)[1]
    rings = _rings(pixels, ring)
    if len(rings.excess) < 8 or rings.excess.sum() <= 0:  # too few to test five parameters
        return None
    betas = [np.bincount(ring, counts[used]).astype(float) for counts in extended]
    rival = _linear_fit(rings, [rings.point, *betas])[0]
    decisive = _DECISIVE_CHI2 * max(size, 1)
    if rival < decisive:
        return None

    def kept(values: Doubles, log_isophote: Doubles) -> Doubles:
        log_p0, n, k = values
        return np.asarray(np.exp(-k / n * np.logaddexp(0, n * (log_isophote - log_p0))))

    # The core's brightness over that of the wings' PSF is about p₀, for a flat top.
    ratios = rings.excess / rings.point
    start = np.log(np.clip(ratios[0] / np.median(ratios[len(ratios) // 2 :]).clip(1e-9), 1e-4, 1))
    # The bounds only keep the fit finite, but for n ≥ 1.
    chi2, values, model = _shape_fit(
        rings,
        lambda values: rings.point * kept(values, rings.log_isophote),
        [start, 1.5, 1.2],
        ([-14, 1, 0.5], [3, 6, 8]),
    )
    free_slope = _shape_fit(
        rings,
        lambda values: rings.at_peak * (1 + rings.square_radius / np.exp(values[0])) ** -values[1],
        [np.log(np.average(rings.square_radius, weights=rings.excess.clip(0) ** 2)), 1.6],
        ([-5, 1], [15, 30]),
    )[0]
    if chi2 > min(rival, free_slope + _DECISIVE_CHI2) - decisive:
        return None

    fraction = kept(values, rings.log_isophote)
    is_clean = fraction > 1 - _CLEAN_LOSS
    in_core = kept(values, np.log(pixels.isophote)) <= 1 - _CLEAN_LOSS
    is_convincing = (
        model.sum() < (1 - _LEAST_LOSS) * np.sum(model / fraction.clip(1e-30))
        and chi2 < 3 * len(model) + np.sum((_WORST_MISFIT * model / rings.error) ** 2)
        and np.linalg.norm((model / rings.error)[is_clean]) > _LEAST_CLEAN_SIGMA
        and _lopsidedness(pixels, (model / rings.point)[ring], in_core) < _MOST_LOPSIDED
        and (
            chi2 < _BEYOND_A_LUMP * min(rival, free_slope)
            or not _has_lump(pixels, (model / rings.point)[ring], ring, in_core)
        )
    )
    return float(np.abs(pixels.offsets[in_core]).max()) if is_convincing else None


def _rings(pixels: SourcePixels, ring: np.ndarray) -> _Rings:
    at_peak = pixels.point / pixels.isophote
    counts, base, point, total, moment = (
        np.bincount(ring, values).astype(float)
        for values in (
            pixels.counts,
            pixels.base,
            pixels.point,
            at_peak,
            at_peak * np.abs(pixels.offsets) ** 2,
        )
    )
    error = np.sqrt(np.maximum(counts, base) + 1 + (_MODEL_ERROR * (counts - base)) ** 2)
    return _Rings(counts - base, error, base, point, np.log(point / total), moment / total, total)


def _linear_fit(rings: _Rings, shapes: Sequence[Doubles]) -> tuple[float, Doubles, Doubles]:
    """The χ², residuals in sigma and model of a positive sum, with the base's level free."""
    columns = np.column_stack([*shapes, rings.base, -rings.base])
    prior = np.append(np.zeros(len(shapes)), np.array([1, -1]) / _BACKGROUND_ERROR)
    design = np.vstack([columns / rings.error[:, None], prior])
    wanted, norms = (
        np.append(rings.excess / rings.error, 0),
        np.linalg.norm(design, axis=0) + 1e-300,
    )
    scales = nnls(design / norms, wanted, maxiter=1000)[0] / norms
    residuals = wanted - design @ scales
    return float(residuals @ residuals), residuals, columns[:, :-2] @ scales[:-2]


def _shape_fit(
    rings: _Rings,
    shape: Callable[[Doubles], Doubles],
    start: Sequence[float],
    bounds: tuple[Sequence[float], Sequence[float]],
) -> tuple[float, Doubles, Doubles]:
    """The least χ² over a shape's parameters, those parameters, and the model."""
    best = least_squares(
        lambda values: _linear_fit(rings, [shape(values)])[1],
        np.clip(start, *bounds),
        bounds=bounds,
        ftol=1e-3,
    ).x
    chi2, _, model = _linear_fit(rings, [shape(best)])
    return chi2, best, model


def _lopsidedness(pixels: SourcePixels, scale: Doubles, in_core: np.ndarray) -> float:
    """The larger of the core's dipole and quadrupole, beyond twice their noise."""
    model = (scale * pixels.point)[in_core]
    residual = (pixels.counts - pixels.base)[in_core] - model
    waves = np.exp(1j * np.outer([1, 2], np.angle(pixels.offsets[in_core])))
    beyond_noise = np.abs(waves @ residual).max() - 2 * np.sqrt(pixels.counts[in_core].sum())
    return float(2 * beyond_noise / max(model.sum(), 1))


def _has_lump(pixels: SourcePixels, scale: Doubles, ring: np.ndarray, in_core: np.ndarray) -> bool:
    """Whether another source lies on the core, and so has filled in its profile."""
    octant = (np.angle(pixels.offsets) % (2 * np.pi) // (np.pi / 4)).astype(int) % 8
    counts, base, model = (
        np.bincount((8 * ring + octant)[in_core], values[in_core])
        for values in (pixels.counts, pixels.base, scale * pixels.point)
    )
    allowed = _LUMP_FRACTION * model + _LUMP_SIGMAS * np.sqrt(base + model + 1)
    return bool(np.any(counts - base - model > allowed))
