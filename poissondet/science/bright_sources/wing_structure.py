"""How a bright source's wings differ from the PSF's: by their brightness, and by spokes."""

import numpy as np

from poissondet.science.bright_sources.source_pixels import SourcePixels

_HARMONICS = np.arange(4, 37)
"""Swift's mirror has 12 spokes and XMM-Newton's 16. Lower harmonics are the PSF's own ellipse."""
_SECTORS = 256
_DECISIVE_CHI2 = 30.0
"""Noise gives one of the harmonics this much once in 100,000 sources."""
_LEAST_AMPLITUDE = 0.15
"""Fainter spokes are well within the error that every source's wings are allowed."""
_RING_RATIO = 1.5
"""Of the outer to the inner radius of the rings that the wings are measured in."""
_BACKGROUND_ERROR, _SURE_SIGMAS = 0.15, 3.0
"""The wings are taken this many errors lower than measured, the background's included."""


def wing_brightness(pixels: SourcePixels, inner_px: float) -> float:
    """The most by which the counts surely exceed the point's model, as a factor, in any ring."""
    used = (pixels.point > 0) & (np.abs(pixels.offsets) > inner_px)
    offsets, *planes, _, _ = (values[used] for values in pixels)
    ring = (np.log(np.abs(offsets) / inner_px) / np.log(_RING_RATIO)).astype(int)
    counts, base, point = (np.bincount(ring, values) for values in planes)
    error = np.sqrt(counts + (_BACKGROUND_ERROR * base) ** 2)
    return float(np.max((counts - base - _SURE_SIGMAS * error) / point.clip(1e-30), initial=0))


def has_spokes(pixels: SourcePixels, inner_px: float) -> bool:
    """The score test of each azimuthal harmonic m in the wings S, given the whole model M.

        amplitude = 2 |Σ (c - M) (S/M) exp(imφ)| / I,    χ² = amplitude² I / 2,    I = Σ S²/M

    A neighbour that is not in the model raises all harmonics alike, so one must also stand far
    above their median.
    """
    used = (pixels.point > 0) & (np.abs(pixels.offsets) > inner_px)
    offsets, counts, base, point, _, _ = (values[used] for values in pixels)
    if not used.any():
        return False
    wings = point * max(np.sum(counts - base) / point.sum(), 1e-9)
    weight = wings / (wings + base)
    information = weight @ wings
    sector = (np.angle(offsets) % (2 * np.pi) / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS
    by_sector = np.bincount(sector, (counts - base - wings) * weight, _SECTORS)
    amplitudes = 2 * np.abs(np.fft.rfft(by_sector)[_HARMONICS]) / information
    chi2 = amplitudes**2 * information / 2
    # The median of χ² with two degrees of freedom is 2 ln 2.
    noise = max(np.median(chi2) / np.log(4), 1)
    return bool(chi2.max() > _DECISIVE_CHI2 * noise and amplitudes.max() > _LEAST_AMPLITUDE)
