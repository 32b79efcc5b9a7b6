"""How well a source's model fits, and the flags that follow from its surroundings."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc, xlogy

from poissondet.columns.flags import Flag
from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Integers
from poissondet.science.measurement.photometry import Photometry
from poissondet.science.model.field import Field
from poissondet.science.model.sky_marks import Mark, SkyMarks

_MIN_COVERAGE = 0.7
"""With less of the PSF on usable pixels, the rate leans on the exact place and shape of it."""
_IN_WINGS = 0.25
"""A source is on another's emission where that adds this fraction to the background."""
_SLIGHT = 0.05
"""Emission under this fraction of the source's own peak cannot change its rate by much more."""
_POOR_FIT_SIGMA = 4.0
"""Noise passes this for 3 sources in 100,000."""
_HOT_PIXEL_CHANCE = 1e-3
"""The fraction of real sources that may be taken for a hot pixel."""
_SHARPEST = 1.6
"""A PSF that is too wide leaves the brightest pixel below this many times its model."""
_GLOW = 3.0
"""An extended source whose peak is under this many times the background could be an error of it.
The levels on the two sides of a camera's edge differ by about as much."""
_GLOW_WITHOUT_MAP = 1.0
"""The same away from edges, if no exposure map gives the vignetting and the cameras' outlines."""
_CORE_PROBES = np.outer([0, 0.5, 1, 1.5], np.exp(0.25j * np.pi * np.arange(8))).ravel()
"""As x + iy in half-light radii: a line among these places could have lent a source its counts."""
_CONTRADICTION_SIGMA = 4.0
"""Noise passes it in under 1% of the false detections of three cameras, so N_FALSE holds."""
_LEAST_FLUX_RATIO, _LEAST_RATE_RATIO = 0.4, 0.1
"""How much less of a source one camera may see than another: in flux, for its spectrum and its
place on the chips; in rate, also for the cameras' sizes."""


def fit_sigma(photometry: Photometry) -> Doubles:
    """The goodness of each source's fit, as standard deviations of a normal distribution.

        D = Σ 2 [c ln(c/m) - c + m] / [1 + (psf_tolerance × s/2)² / m]

    The sum is over twelve sectors, with counts c, model m and source counts s. The divisor lets
    each sector's source counts be off by half the PSF's tolerance, so that brightness alone is no
    fault. The cube root of D per degree of freedom is nearly normal.

    References
    ----------
    Wilson & Hilferty 1931, PNAS 17, 684.
    """
    used = photometry.sectors.model > 0
    counts, model, own = (np.where(used, sums, 1) for sums in photometry.sectors)
    slack = 1 + (photometry.field.settings.psf_tolerance / 2 * own) ** 2 / model
    deviance = np.sum(2 * (xlogy(counts, counts / model) - counts + model) / slack, axis=1)
    freedom = np.maximum(used.sum(axis=1) - 3, 1)
    return (np.cbrt(deviance / freedom) - 1 + 2 / (9 * freedom)) / np.sqrt(2 / (9 * freedom))


def own_flags(
    photometry: Photometry,
    values: Columns,
    by_image: Columns,
    marks: SkyMarks,
    *,
    outshone: NDArray[np.bool_],
) -> Integers:
    """The FLAGS of each source that do not depend on which others are listed.

    Parameters
    ----------
    values, by_image : the sources' columns, for the field and for each image
    outshone : whether the wings of a much brighter point reach it
    """
    sources = photometry.sources

    def marked(mark: Mark) -> NDArray[np.bool_]:
        return marks.at(sources.x, sources.y) & np.uint8(mark) > 0

    around = photometry.surroundings
    points, extended = around.point_counts.sum(axis=1), around.extended_counts.sum(axis=1)
    background = around.base.sum(axis=1) - points - extended
    slight = _SLIGHT * values["SCTS"] / (2 * np.pi * photometry.core_px**2)
    notable = np.maximum(_IN_WINGS * background, slight)
    is_cut_off = values["PSF_COVERAGE"] < _MIN_COVERAGE
    raised = {
        Flag.LOW_COVERAGE: is_cut_off,
        Flag.ON_EXTENDED: (extended > notable) | (marked(Mark.DIFFUSE) & (background > slight)),
        Flag.IN_WINGS: outshone & (points > notable),
        Flag.TOO_SHARP: (values["EXT"] == 0) & _has_hot_pixel(photometry),
        Flag.POOR_FIT: values["FIT_SIGMA"] > _POOR_FIT_SIGMA,
        Flag.PILED_UP: marked(Mark.PILED_UP),
        Flag.SPOKES: marked(Mark.SPOKES),
        Flag.ON_STRUCTURE: marked(Mark.LINE) & (background > slight),
        Flag.TROUBLED: marked(Mark.TROUBLED),
        Flag.CORE_AT_LIMIT: values["EXT"] > 0.99 * photometry.field.max_radius,
        Flag.EDGE_GLOW: _may_be_background(photometry, values, background, marks),
        Flag.INCONSISTENT: (values["SCTS"] <= 0) | _cameras_disagree(photometry.field, by_image),
    }
    return np.sum([int(flag) * is_raised for flag, is_raised in raised.items()], axis=0)


def _may_be_background(
    photometry: Photometry, values: Columns, background: Doubles, marks: SkyMarks
) -> NDArray[np.bool_]:
    """Faint extended sources where the background is in doubt, which needs some structure."""
    if marks.bits is None:
        return np.zeros(len(background), bool)
    sources, coverage = photometry.sources, values["PSF_COVERAGE"]
    # The peak of a source that is partly off the detector is only an extrapolation.
    peak = coverage * values["SCTS"] / (2 * np.pi * photometry.core_px**2)
    probes = (sources.x + 1j * sources.y)[:, None] + np.outer(photometry.core_px, _CORE_PROBES)
    is_by_line = np.any(marks.at(probes.real, probes.imag) & np.uint8(Mark.LINE), axis=1)
    elsewhere = 0 if photometry.field.exposure_is_mapped else _GLOW_WITHOUT_MAP
    least = np.where(is_by_line | (coverage < _MIN_COVERAGE), _GLOW, elsewhere)
    return sources.is_extended & (peak < least * background)


def _has_hot_pixel(photometry: Photometry) -> NDArray[np.bool_]:
    """Whether the brightest pixel of any image outdoes even a sharper PSF."""
    counts, model = photometry.surroundings.peak_counts, photometry.peak_models()
    too_sharp = (counts > 0) & (counts > _SHARPEST * model)
    chance = gammainc(counts.clip(1), model * (1 + photometry.field.settings.psf_tolerance) ** 2)
    # Nine pixels of each image were looked at.
    return np.any(too_sharp & (9 * counts.shape[1] * chance < _HOT_PIXEL_CHANCE), axis=1)


def _cameras_disagree(field: Field, by_image: Columns) -> NDArray[np.bool_] | bool:
    """Whether, in any band, one camera sees far less than another's detection implies.

    A stack is exempt, because a source may vary between its visits.
    """
    band = field.camera_bands.band[field.camera_bands.of_image]
    if field.is_stack or len(np.unique(band)) == len(band):
        return False
    has_flux = np.isfinite(field.camera_bands.ecf).all()
    name, ratio = ("FLUX", _LEAST_FLUX_RATIO) if has_flux else ("RATE", _LEAST_RATE_RATIO)
    # A camera that has only the wings of the source measures the PSF more than the source.
    value = np.where(by_image["PSF_COVERAGE"] > _MIN_COVERAGE, by_image[name], np.nan)
    error = by_image[f"{name}_ERR"]
    one, other = np.nonzero(band[:, None] == band)
    shortfall = ratio * value[:, one] - value[:, other]
    sigmas = shortfall / np.hypot(ratio * error[:, one], error[:, other])
    return np.any((value[:, one] > 0) & (sigmas > _CONTRADICTION_SIGMA), axis=1)
