"""An exposure that is inferred from the counts, where no map is given."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from poissondet.common.typing import Floats
from poissondet.science.exposure.chip_lines import exposure_factor
from poissondet.science.exposure.voids import observed
from poissondet.science.lines.planes import Mask

MAX_PIXELS = 1500**2
"""Larger images are binned before their footprint is inferred."""
_WIDEST_FADE_PX = 32
"""Chandra's dither, in its own pixels."""
_FADE_LIKELIHOOD = 12
"""The gain in ln L that a ramp must bring. The best of the trial ramps gains about 3 on noise."""
_FAINTEST_FADE = 0.4
"""Further out on a ramp, an error of a pixel in the outline is a large one in the exposure."""


def relative_exposure(counts: Floats, area: Floats, *, is_camera_sum: bool = False) -> Floats:
    """1 on a plain detector, less in its gaps, and 0 off it. It never exceeds 1.

    Parameters
    ----------
    counts
        (y, x): all the photons of one camera, or of a sum of cameras.
    area
        (y, x): each binned pixel's fraction inside the frame.
    """
    inside = observed(counts, area)
    exposure = area * inside * _fade_at_outline(counts, inside)
    exposure *= exposure_factor(counts, exposure, is_camera_sum=is_camera_sum) / area
    return exposure.clip(max=1)


def _fade_at_outline(counts: Floats, inside: Mask) -> Floats:
    """Dither turns a chip's edge into a ramp: the likeliest, if it is clearly needed."""
    if inside.all():
        return np.ones_like(counts)
    depth_px = ndimage.distance_transform_edt(inside)
    near = inside & (depth_px < 2 * _WIDEST_FADE_PX)
    ring = np.rint(depth_px[near]).astype(int)
    seen = np.bincount(ring, np.minimum(counts[near], 1 + np.quantile(counts[near], 0.99)))
    area, rings_px = np.bincount(ring), np.arange(ring.max() + 1)
    # The sky may brighten inwards too, so each ramp is tried with several gradients.
    # The ramps start from 1 to 60% of the full exposure, and the sky gains up to 3% a pixel.
    widths_px, starts, gradients = np.ix_(
        np.arange(1, _WIDEST_FADE_PX + 1), np.linspace(0.01, 0.6, 8), np.linspace(0, 0.03, 16)
    )
    ramps = np.minimum(
        starts[..., None] + (1 - starts[..., None]) * rings_px / widths_px[..., None], 1
    )
    shapes = ramps * np.exp(gradients[..., None] * rings_px)
    likelihood = np.log(shapes) @ seen - seen.sum() * np.log(shapes @ area)
    best = np.unravel_index(likelihood.argmax(), likelihood.shape)
    is_needed = likelihood[best] - likelihood[0].max() > _FADE_LIKELIHOOD
    if not (is_needed and _fades_all_round(counts, depth_px, int(best[0]) + 1)):
        return np.ones_like(counts)
    fade = np.interp(depth_px, rings_px, ramps[best[0], best[1], 0], right=1)
    return np.where(fade > _FAINTEST_FADE, fade, 0).astype(np.float32)


def _fades_all_round(counts: Floats, depth_px: NDArray[np.float64], width_px: int) -> bool:
    """Brighter chips further in can mimic a ramp on the whole, but not at its very foot.

    In most of 16 sectors the ramp's outer 30% must be a quarter dimmer than its next 30%.
    """
    y, x = np.nonzero((depth_px > 0) & (depth_px <= 0.6 * width_px + 1))
    sector = (np.arctan2(y - y.mean(), x - x.mean()) // (np.pi / 8)).astype(int) % 16
    place = 2 * sector + (depth_px[y, x] > 0.3 * width_px + 0.5)
    seen, area = (np.bincount(place, weights, 32) for weights in (counts[y, x], None))
    foot, further = ((seen + 0.5) / (area + 0.5)).reshape(16, 2).T
    return bool(np.median(foot / further) < 0.75)
