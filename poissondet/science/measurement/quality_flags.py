"""How well a source's model fits, and the flags that follow from its surroundings."""

import numpy as np
from scipy.special import gammainc, xlogy

from poissondet.columns.flags import Flag
from poissondet.kernels.fit.uncertainty import Surroundings
from poissondet.science.measurement.photometry import Photometry

_MIN_COVERAGE = 0.7
"""With less of the PSF on usable pixels, the rate leans on the exact place and shape of it."""
_IN_WINGS = 0.25
"""A source is on another's emission where that adds this fraction to the background."""
_SLIGHT = 0.05
"""Emission under this fraction of the source's own peak cannot change its rate by much more."""
_DIFFUSE_EXCESS = 2.0
"""A background of this many times the field's quiet level holds diffuse emission. Vignetting and
particles alone vary it by less."""
_POOR_FIT_SIGMA = 4.0
"""Noise passes this for 3 sources in 100,000."""
_HOT_PIXEL_CHANCE = 1e-3
"""The fraction of real sources that may be taken for a hot pixel."""


def fit_sigma(photometry: Photometry) -> float:
    """The goodness of a source's fit, as standard deviations of a normal distribution.

        D = Σ 2 [c ln(c/m) - c + m] / [1 + (psf_tolerance × s/2)² / m]

    The sum is over twelve sectors, with counts c, model m and source counts s. The divisor lets
    each sector's source counts be off by half the PSF's tolerance, so that brightness alone is no
    fault. The cube root of D per degree of freedom is nearly normal.

    References
    ----------
    Wilson & Hilferty 1931, PNAS 17, 684.
    """
    counts, model, own = (sums[photometry.sectors.model > 0] for sums in photometry.sectors)
    slack = 1 + (photometry.field.settings.psf_tolerance / 2 * own) ** 2 / model
    deviance = np.sum(2 * (xlogy(counts, counts / model) - counts + model) / slack)
    freedom = max(len(counts) - 3, 1)
    return float((np.cbrt(deviance / freedom) - 1 + 2 / (9 * freedom)) / np.sqrt(2 / (9 * freedom)))


def own_flags(
    photometry: Photometry, values: dict[str, float], *, outshone: bool, excess: float
) -> Flag:
    """`outshone`: a much brighter point source reaches it. `excess` is that of `Levels`."""
    around = photometry.surroundings
    points, extended = around.point_counts.sum(), around.extended_counts.sum()
    background = around.base.sum() - points - extended
    slight = _SLIGHT * values["SCTS"] / (2 * np.pi * photometry.core_px**2)
    notable = max(_IN_WINGS * background, slight)
    raised = {
        Flag.LOW_COVERAGE: values["PSF_COVERAGE"] < _MIN_COVERAGE,
        Flag.ON_EXTENDED: extended > notable or (excess > _DIFFUSE_EXCESS and background > slight),
        Flag.IN_WINGS: outshone and points > notable,
        Flag.TOO_SHARP: _has_hot_pixel(around, photometry.field.settings.psf_tolerance),
        Flag.POOR_FIT: values["FIT_SIGMA"] > _POOR_FIT_SIGMA,
    }
    return Flag(sum(flag for flag, is_raised in raised.items() if is_raised))


def _has_hot_pixel(around: Surroundings, tolerance: float) -> bool:
    """Whether the brightest pixel of any image outdoes even a sharper PSF."""
    counts, model = around.peak_counts, around.peak_model
    counts, model = counts[counts > 0], model[counts > 0] * (1 + tolerance) ** 2
    # Nine pixels of each image were looked at.
    return bool(np.any(9 * len(around.base) * gammainc(counts, model) < _HOT_PIXEL_CHANCE))
