"""The wings of sources that lie under a mask or just outside the field."""

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import least_squares

from poissondet.common.typing import Doubles, Floats
from poissondet.science.lines.planes import Planes
from poissondet.science.model.tiles import Box
from poissondet.science.pixels.blocks import block_sums
from poissondet.science.pixels.smoothing import smoothed
from poissondet.science.structure.field_structure import FieldStructure

_SEARCH_BINNING = 2
_SLOPE = 1.6
"""Of a King profile. X-ray mirrors' wings fall as the distance to the power of -3 to -4."""
_SLOPES = (1.1, 3.0)
_REACH_PSFS = 25.0
"""How far the wings are searched for and fitted, in half-light radii."""
_LEAST_DEPTH_PSFS = 1.0
"""A source nearer than this to the usable pixels is found by the ordinary fit."""
_LEAST_SIGMAS = 6.0
"""Of the wings. Noise does not reach it at any of the 10⁶ places that a field may offer."""
_MOST_SOURCES, _MOST_FAILURES = 30, 3
"""They bound the time. The peaks come strongest first, and most are sources near an edge."""
_FAINTEST = 0.01
"""Wings are drawn until they fall to this fraction of the background."""
_LEAST_MISFIT = 3.0
"""Fainter wings make no false source, and the smooth background follows them."""
_SETTLED_GAIN = 0.3
"""The fit ends when a step gains less χ² than about this."""
_LEFT_OVER = 0.25
"""A fit must take away all but this fraction of the excess that it was meant for."""


def add_hidden_sources(found: FieldStructure) -> bool:
    """Put their wings into the background, and return whether there are any."""
    if not len(found.images):
        return False
    if wings := find_hidden_sources(found.total().planes(), found.psf_px):
        each = found.each_image(found.images)
        found.wings = [found.patch("hidden source", box, values, each) for box, values in wings]
        found.apply()
    return bool(wings)


def find_hidden_sources(planes: Planes, psf_px: float) -> list[tuple[Box, Floats]]:
    """The wings of each, in counts per unit of exposure. They are added to the planes' model.

    A matched filter for a King profile is run over every place, usable or not. Where it peaks on
    unusable pixels, the profile's centre, core, slope and height are fitted to the pixels around.
    A fit whose centre comes to lie on usable pixels is an ordinary source, and is dropped.
    """
    found, n_failures = [], 0
    for x, y in _peaks_off_the_field(planes, psf_px)[:_MOST_SOURCES]:
        if wings := _fit_wings(planes, x, y, psf_px):
            box, values = wings
            planes.model[box.slices] += values * planes.exposure[box.slices]
            found.append(wings)
        elif (n_failures := n_failures + 1) > _MOST_FAILURES + len(found):
            break
    return found


def _king(x: Doubles, y: Doubles, core: float, slope: float) -> Doubles:
    return np.asarray((1 + (x * x + y * y) / core**2) ** -slope)


def _convolved(plane: Floats, kernel: Doubles) -> Doubles:
    """In full. `scipy.signal` has this, but to import it costs each worker 0.5 s and 27 MB."""
    rows, columns = np.add(plane.shape, kernel.shape) - 1
    padded = [fft.next_fast_len(size, real=True) for size in (rows, columns)]
    product = fft.rfft2(plane, padded) * fft.rfft2(kernel, padded)
    return np.asarray(fft.irfft2(product, padded)[:rows, :columns])


def _peaks_off_the_field(planes: Planes, psf_px: float) -> Doubles:
    """(peak, 2): x and y, the most significant first."""
    found, expected = planes.weighted_sums(_SEARCH_BINNING)
    lit = block_sums(planes.exposure * planes.weight, _SEARCH_BINNING)
    # Few counts would make single photons significant.
    per_variance = lit / (expected + 0.3)
    reach = int(_REACH_PSFS * psf_px / _SEARCH_BINNING)
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1] * float(_SEARCH_BINNING)
    kernel = _king(x, y, psf_px, _SLOPE) * (np.hypot(x, y) < reach * _SEARCH_BINNING)
    pull = _convolved((found - expected) * per_variance, kernel)
    information = _convolved(lit * per_variance, kernel**2)
    # The floor hides the rounding of the transform, far from any exposure.
    sigmas = pull / np.sqrt(information.clip(1e-9 * information.max()) + 1e-300)
    hidden = ndimage.minimum_filter(np.pad(lit == 0, reach, constant_values=True), 2)
    # Further out the kernel hardly touches the field, and the transform's rounding takes over.
    hidden &= ndimage.maximum_filter(np.pad(lit > 0, reach), reach)
    is_peak = hidden & (sigmas > _LEAST_SIGMAS) & (sigmas == ndimage.maximum_filter(sigmas, 7))
    row, column = np.nonzero(is_peak)
    order = np.argsort(-sigmas[row, column], kind="stable")
    return (
        np.column_stack([column, row])[order].astype(float) - reach + 0.5
    ) * _SEARCH_BINNING - 0.5


def _fit_wings(planes: Planes, x0: float, y0: float, psf_px: float) -> tuple[Box, Floats] | None:
    shape = (planes.counts.shape[0], planes.counts.shape[1])
    around = Box(round(y0), round(y0) + 1, round(x0), round(x0) + 1)
    box = around.grown(int(1.4 * _REACH_PSFS * psf_px), shape)
    used = planes.weight[box.slices] > 0
    if used.sum() < 50:
        return None
    y, x = (axis[used].astype(float) for axis in np.mgrid[box.slices])
    counts, model, lit = (
        plane[box.slices][used].astype(float)
        for plane in (planes.counts, planes.model, planes.exposure)
    )

    def shape_of(values: Doubles) -> Doubles:
        return lit * _king(x - values[0], y - values[1], np.exp(values[2]), values[3])

    def residuals(values: Doubles) -> Doubles:
        """Anscombe's, which are nearly normal. The height counts at the nearest usable pixel."""
        wings = shape_of(values)
        expected = model * values[5] + np.exp(values[4]) * wings / wings.max()
        return np.asarray(
            2 * (np.sqrt(counts + 0.375) - np.sqrt(expected + 0.125 + 0.25 * np.exp(-2 * expected)))
        )

    start = np.array([x0, y0, np.log(psf_px), _SLOPE, 0, 1])
    first = shape_of(start) / shape_of(start).max()
    start[4] = np.log(max((counts - model) @ first / (first @ first), 1e-6))
    far = _REACH_PSFS * psf_px
    lowest = (x0 - far, y0 - far, np.log(psf_px / 2), _SLOPES[0], -30, 0.5)
    highest = (x0 + far, y0 + far, np.log(far), _SLOPES[1], 30, 1.2)
    best = least_squares(
        residuals,
        start,
        bounds=(lowest, highest),
        loss="soft_l1",
        f_scale=2,
        max_nfev=25,
        ftol=_SETTLED_GAIN / len(counts),
    ).x
    wings = shape_of(best)
    height = np.exp(best[4]) / wings.max()
    distance = np.hypot(x - best[0], y - best[1])
    expected = model * best[5] + height * wings
    before, after = (_misfit(counts, each, used, psf_px, wings) for each in (model, expected))
    if (
        distance.min() < _LEAST_DEPTH_PSFS * psf_px + 0.5
        or before < _LEAST_MISFIT
        or after > _LEFT_OVER * before
    ):
        return None

    if (counts - model) @ (wings / expected) < _LEAST_SIGMAS * np.sqrt(wings @ (wings / expected)):
        return None

    faintest = _FAINTEST * np.median(model / lit) / height
    reach = np.exp(best[2]) * np.sqrt(max(faintest ** (-1 / best[3]) - 1, 1))
    box = around.grown(int(min(reach, 8 * far) + np.hypot(best[0] - x0, best[1] - y0)) + 1, shape)
    rows, columns = np.ogrid[box.slices]
    values = height * (
        _king(columns - best[0], rows - best[1], np.exp(best[2]), best[3]) - faintest
    )
    return box, values.clip(0).astype(np.float32)


def _misfit(
    counts: Doubles, expected: Doubles, used: np.ndarray, psf_px: float, wings: Doubles
) -> float:
    """The squared significance of the residuals at the PSF's scale, beyond that of noise, where the
    wings are bright."""
    planes = np.zeros((2, *used.shape), np.float32)
    planes[:, used] = counts - expected, np.maximum(counts, expected)
    residual, variance = smoothed(planes, psf_px)[:, used]
    power = residual**2 * 4 * np.pi * psf_px**2 / variance
    return float(np.average(power, weights=wings)) - 1
