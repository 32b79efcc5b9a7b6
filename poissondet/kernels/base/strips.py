"""The walk over an image that the Cash and sensitivity kernels share.

Both work on eight neighbouring pixels of a row at once. They go down a strip of eight columns,
whose surroundings are first copied, cleaned and padded, into small contiguous buffers.
"""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.jit import allocating, helper, inlined
from poissondet.kernels.base.simd import (
    WIDTH,
    Lanes,
    lane_numbers,
    load,
    load_one,
    multiply_add,
    splat,
    store,
    total,
    where,
)

ZONE_PX = WIDTH
"""The PSF is constant within square zones of this side, counted from pixel (0, 0).

The lanes of a strip share one PSF, so a zone is as wide as they are. Output folders store a PSF
for each zone, so neither number can change.
"""
STRIP_ROWS = 128
"""Few enough that the strips of all images stay in the processor's cache."""
PAD = WIDTH - 1


class MapInputs(NamedTuple):
    """(image, y, x) cubes, and what a source of unit amplitude gives each image."""

    background: Floats
    """Counts per pixel."""
    exposure: Floats
    relative_rates: Floats
    """(image): the source gives `amplitude * relative_rate * exposure * psf` counts."""


class Stamps(NamedTuple):
    """The centred PSFs of a set of images."""

    mirrored: Floats
    """(psf, row, column) about the middle, with columns reversed and PAD zeros on either side."""
    half_width: Integers
    total: Floats
    zones: np.ndarray
    """(image, zone row, zone column): which PSF applies."""


class Strip(NamedTuple):
    """(image, row, column) buffers that are 0 on pixels that cannot be used."""

    exposure: Floats
    background: Floats
    contrast: Floats
    """Exposure over background."""
    usable_above: Integers
    """(image, row): the number of usable pixels in all earlier rows."""
    spare: Floats
    """Room for one row that crosses the image's edge."""


@allocating
def new_strip(n_images: int, reach: int) -> Strip:
    shape = (n_images, STRIP_ROWS + 2 * reach, WIDTH + 2 * reach)
    return Strip(
        np.zeros(shape, np.float32),
        np.zeros(shape, np.float32),
        np.zeros(shape, np.float32),
        np.zeros((n_images, shape[1] + 1), np.int64),
        np.zeros((2, shape[2]), np.float32),
    )


@helper
def fill_strip(strip: Strip, slot: int, inputs: MapInputs, image: int, top: int, left: int) -> int:
    """Copy one image from the corner (top, left) on, and return its number of usable pixels."""
    background, exposure = inputs.background[image], inputs.exposure[image]
    rows, columns = background.shape
    weight = inputs.relative_rates[image]
    exposure_out, background_out = strip.exposure[slot], strip.background[slot]
    contrast_out, usable_above = strip.contrast[slot], strip.usable_above[slot]
    width = exposure_out.shape[1]
    spare = strip.spare
    usable = 0.0
    for row in range(exposure_out.shape[0]):
        y = top + row
        whole = 0 <= y < rows and left >= 0 and left + width <= columns
        if not whole:
            for column in range(width):
                inside = 0 <= y < rows and 0 <= left + column < columns
                spare[0, column] = background[y, left + column] if inside else 0
                spare[1, column] = exposure[y, left + column] if inside else 0
        for step in range(0, width, WIDTH):
            column = min(step, width - WIDTH)
            if whole:
                b = load(background, y * columns + left + column)
                e = load(exposure, y * columns + left + column)
            else:
                b, e = load(spare, column), load(spare, width + column)
            good = (b > 0) & (e > 0) & (splat(np.inf) > b) & (splat(np.inf) > e)
            store(exposure_out, row * width + column, where(good, e * weight, 0))
            store(background_out, row * width + column, where(good, b, 0))
            store(contrast_out, row * width + column, where(good, e * weight / b, 0))
            fresh = lane_numbers() > step - column - 0.5
            usable += total(where(good & fresh, 1, 0))
        usable_above[row + 1] = int(usable)
    return int(usable)


@inlined
def patch_start(stamps: Stamps, psf: int, strip: Strip, slot: int, row: int) -> tuple[int, int]:
    """Flat indices of a patch's first pixel in the stamps, and in the strip for lane 0."""
    _, side, stamp_width = stamps.mirrored.shape
    _, strip_rows, strip_width = strip.exposure.shape
    margin = side // 2 - stamps.half_width[psf]
    return (
        (psf * side + margin) * stamp_width + stamp_width - 1 - PAD - margin,
        (slot * strip_rows + row + margin) * strip_width + margin,
    )


@inlined
def coverage(stamps: Stamps, psf: int, strip: Strip, slot: int, row: int) -> Lanes:
    """The fraction of the patch's PSF that falls on usable pixels."""
    half_width, reach = stamps.half_width[psf], stamps.mirrored.shape[1] // 2
    side, strip_width = 2 * half_width + 1, strip.exposure.shape[2]
    first = row + reach - half_width
    usable = strip.usable_above[slot, first + side] - strip.usable_above[slot, first]
    if usable == 0 or usable == side * strip_width:
        return splat(min(usable, 1))
    in_stamp, in_strip = patch_start(stamps, psf, strip, slot, row)
    covered = splat(0)
    for _ in range(side):
        in_row = splat(0)
        for i in range(side):
            good = where(load(strip.exposure, in_strip + i) > 0, 1, 0)
            in_row = multiply_add(good, load_one(stamps.mirrored, in_stamp - i), in_row)
        covered = covered + in_row
        in_stamp += stamps.mirrored.shape[2]
        in_strip += strip_width
    return covered / stamps.total[psf]
