"""The one palette of every picture: greys for counts, a ramp for depth, and markers."""

import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image

LEVELS = 64
BLANK, GOOD = 2 * LEVELS, 2 * LEVELS + 1
"""Indices in the palette. The other values of QUALITY follow the second."""
_BLANK_COLOUR = "#e9ecf0"
RAMP = ("#fde725", "#a0da39", "#4ac16d", "#1fa187", "#277f8e", "#365c8d", "#46327e", "#440154")
"""Viridis, from deep to shallow."""
QUALITY_COLOURS = ("#3ddc84", "#ffd23f", "#ff6ad5", "#ff4136")
"""By QUALITY, as in the region files: green, yellow, magenta and red."""
QUALITY_WORDS = (
    "good",
    "measurements may be affected",
    "possibly spurious",
    "in a troubled region",
)
TROUBLED = "#ff7a1a"
COLOUR_MAPS = {"counts": "gray", "residual": "RdBu_r", "limit": "viridis_r"}
"""Counts are grey, so that the coloured rings stand out on them."""


def _palette() -> bytes:
    steps = np.linspace(0, 1, LEVELS)
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in RAMP])
    ramp = np.array([np.interp(steps, np.linspace(0, 1, len(RAMP)), part) for part in stops.T]).T
    greys = np.repeat(255 * steps, 3).reshape(-1, 3)
    markers = bytes.fromhex("".join(colour[1:] for colour in (_BLANK_COLOUR, *QUALITY_COLOURS)))
    return np.vstack([greys, ramp]).round().astype(np.uint8).tobytes() + markers


def greys(shares: NDArray[np.floating]) -> NDArray[np.uint8]:
    """Palette indices of values from 0 to 1."""
    return np.rint(np.clip(np.nan_to_num(shares), 0, 1) * (LEVELS - 1)).astype(np.uint8)


def depths(limits: NDArray[np.floating], deep: float, shallow: float) -> NDArray[np.uint8]:
    """Palette indices of limits on a logarithmic scale; NaN is blank."""
    shades = greys(np.log(limits / deep) / np.log(shallow / deep)) + LEVELS
    return np.where(np.isnan(limits), BLANK, shades).astype(np.uint8)


def picture(indices: NDArray[np.uint8]) -> Image.Image:
    image = Image.fromarray(indices)
    image.putpalette(_palette())
    return image


def png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=3)
    return buffer.getvalue()
