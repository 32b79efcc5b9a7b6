"""A field's preview: its counts with the detections ringed, beside its limit map."""

import numpy as np
from numpy.typing import NDArray
from PIL import ImageDraw

from poissondet.common.records import Columns
from poissondet.products.figures import palette

MAX_SIDE_PX = 512
"""A larger field is binned, so that a preview stays near 100 kB."""
GAP_PX = 8
RING_PX = 6
MAX_RINGS = 1500
"""More would hide the counts. The most significant detections are ringed."""
DEPTH_RANGE = 2.5
"""The colours run from the median limit over this to the median times this."""


def binning(shape: tuple[int, int]) -> int:
    """The side of the blocks of a field's pixels that make one of its preview."""
    return -(-max(shape) // MAX_SIDE_PX)


def smoothing_for(patch_side_px: float) -> float:
    """The σ of a Gaussian that brings out point sources, whose patch is about 8 such σ wide."""
    return max(patch_side_px / 8, 1)


def draw_preview(
    counts: NDArray[np.floating],
    limits: NDArray[np.floating],
    median_limit: float,
    detections: Columns,
    side: int,
    pixel_arcsec: float,
) -> bytes:
    """A PNG, given the counts in blocks of this side, and the limits at one pixel of each."""
    covered = ~np.isnan(limits)
    left = np.where(
        covered | (counts > 0),
        palette.greys(_stretch(counts.astype(float), covered)),
        palette.BLANK,
    )
    right = palette.depths(limits, median_limit / DEPTH_RANGE, median_limit * DEPTH_RANGE)
    zoom = max(round(0.8 * MAX_SIDE_PX) // max(counts.shape), 1)
    left, right = (panel[::-1].repeat(zoom, 0).repeat(zoom, 1) for panel in (left, right))

    ringed = palette.picture(left.astype(np.uint8))
    draw, scale = ImageDraw.Draw(ringed), zoom / side
    shown = (detections[name][:MAX_RINGS] for name in ("X_IMA", "Y_IMA", "EXT", "QUALITY"))
    for x, y, core_arcsec, quality in zip(*shown, strict=True):
        x, y = (x - 0.5) * scale - 0.5, len(left) - (y - 0.5) * scale - 0.5
        radius = np.fmax(max(RING_PX, 2 * scale), 2 * core_arcsec / pixel_arcsec * scale)
        colour = palette.GOOD + int(quality)
        draw.ellipse(
            np.rint([x - radius, y - radius, x + radius, y + radius]).tolist(), None, colour
        )
    gap = np.full((len(left), GAP_PX), palette.BLANK, np.uint8)
    return palette.png(palette.picture(np.hstack([np.asarray(ringed), gap, right])))


def _stretch(counts: NDArray[np.float64], covered: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Smooth a little, and put the background near black and a 20 sigma peak near white."""
    for axis in (0, 1):
        padded = np.pad(counts.swapaxes(0, axis), [(1, 1), (0, 0)], mode="edge")
        counts = ((padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4).swapaxes(0, axis)
    level = np.median(counts[covered][::7]) if covered.any() else 0
    noise = 0.375 * np.sqrt(max(level, 0.3))  # what the smoothing leaves of Poisson noise
    return np.arcsinh((counts - max(level - 2 * noise, 0)) / (6 * noise)) / np.arcsinh(5)
