"""How well a source's model fits, and the flags that follow from its surroundings."""

import numpy as np
from scipy.special import gammainc, xlogy

from poissondet.columns.flags import Flag
from poissondet.common.typing import Doubles
from poissondet.kernels.fit import uncertainty
from poissondet.science.measurement.photometry import Photometry

_MIN_COVERAGE = 0.7
_LIT = 0.25
"""A source is in another's light where that adds this share to the background."""
_SLIGHT = 0.05
_DIFFUSE_EXCESS = 2.0
_POOR_FIT_SIGMA = 4.0
_HOT_PIXEL_CHANCE = 1e-3


def fit_sigma(photometry: Photometry) -> float:
    """The deviance of twelve sectors around the source, as standard deviations of a normal.

    Each sector's light may be off by half the PSF's tolerance, so brightness alone is no fault.
    """
    counts, model, light = photometry.sectors[:, photometry.sectors[1] > 0]
    slack = 1 + (photometry.field.settings.psf_tolerance / 2 * light) ** 2 / model
    deviance = np.sum(2 * (xlogy(counts, counts / model) - counts + model) / slack)
    freedom = max(len(counts) - 3, 1)
    return float((np.cbrt(deviance / freedom) - 1 + 2 / (9 * freedom)) / np.sqrt(2 / (9 * freedom)))


def own_flags(
    photometry: Photometry, values: dict[str, float], *, outshone: bool, excess: float
) -> Flag:
    """`outshone`: a much brighter point source reaches it. `excess` is that of `Levels`."""
    base, points, extended = photometry.by_cut[uncertainty.MEAN_BASE : uncertainty.PEAK_COUNTS].sum(
        axis=1
    )
    background = base - points - extended
    # Other light that is slight beside the source itself is no cause for doubt.
    slight = _SLIGHT * values["SCTS"] / (2 * np.pi * photometry.core_px**2)
    lit = max(_LIT * background, slight)
    raised = {
        Flag.LOW_COVERAGE: values["PSF_COVERAGE"] < _MIN_COVERAGE,
        Flag.ON_EXTENDED: extended > lit or (excess > _DIFFUSE_EXCESS and background > slight),
        Flag.IN_WINGS: outshone and points > lit,
        Flag.TOO_SHARP: _has_hot_pixel(photometry.by_cut, photometry.field.settings.psf_tolerance),
        Flag.POOR_FIT: values["FIT_SIGMA"] > _POOR_FIT_SIGMA,
    }
    return Flag(sum(flag for flag, is_raised in raised.items() if is_raised))


def _has_hot_pixel(by_cut: Doubles, tolerance: float) -> bool:
    """Whether the brightest pixel of any image outdoes even a sharper PSF."""
    counts, model = by_cut[uncertainty.PEAK_COUNTS], by_cut[uncertainty.PEAK_MODEL]
    counts, model = counts[counts > 0], model[counts > 0] * (1 + tolerance) ** 2
    # Nine pixels of each image were looked at.
    return bool(np.any(9 * by_cut.shape[1] * gammainc(counts, model) < _HOT_PIXEL_CHANCE))
