"""The walk over an image that the Cash and sensitivity kernels share.

A panel is a piece of the map. Its images are first copied with a margin, cleaned and padded, into
buffers that stay in the processor's cache. Then the kernels take one zone at a time: eight rows of
eight lanes, which share a PSF. Whatever is called a zone's values is such a (row, lane) array.
"""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base import wide_simd
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import allocating, helper, inlined
from poissondet.kernels.base.lane_types import WIDTH, Lanes
from poissondet.kernels.base.simd import (
    absolute,
    any_lane,
    folded,
    lane_numbers,
    largest,
    load,
    load_one,
    maximum,
    minimum,
    multiply_add,
    prefetch,
    splat,
    store,
    where,
)
from poissondet.kernels.base.stamps import ZONE_PX, Stamps

PANEL_ROWS, PANEL_COLUMNS = 64, 128
ZONE_SIZE = ZONE_PX * WIDTH

EXPOSURE, CONTRAST, COUNTS = range(3)
"""An image's planes. The contrast is the exposure over the background."""
N_MOMENTS = 4

_ROWS_AHEAD = 6
"""A panel's rows are too short for the processor to foresee, so they are asked for this early."""
EXPOSURE_TOLERANCE = 0.01
"""How far the exposure may range about a plane and be taken for it, as part of its level. A sum
over a PSF is then off by half of this on a step that just passes, and by under 0.1% on a curve."""
_MOST_TILT = 0.25
"""The rise across a zone's patches, as part of the level, up to which its powers are planes too."""


class MapInputs(NamedTuple):
    """(image, y, x) cubes, and what a source of unit amplitude gives each image."""

    background: Floats
    """Counts per pixel."""
    exposure: Floats
    relative_rates: Floats
    """(image): the source gives `amplitude * relative_rate * exposure * psf` counts."""


class Panel(NamedTuple):
    """Each image has a slot in it. Places in `planes` are given as flat indices."""

    planes: Floats
    """(slot × plane, row, column), 0 on pixels that cannot be used."""
    n_planes: int
    margin: int
    zone_peaks: Floats
    """(slot, zone row, zone column × 2): the largest exposure and contrast."""
    near: Floats
    """(moment, row, column): room for planes that cover one zone's patches."""
    spare: Floats
    """Room for a zone's values."""


class View(NamedTuple):
    """One image as a zone's patches see it."""

    corner: int
    """The zone's first pixel in the image's first plane."""
    psf: int
    most_exposure: np.float32
    """At least that of any pixel in the patches, as is the next. 0 if none is usable."""
    most_contrast: np.float32


@allocating
def new_panel(n_slots: int, n_planes: int, stamps: Stamps) -> Panel:
    margin = -(-(stamps.mirrored.shape[1] // 2) // ZONE_PX) * ZONE_PX
    rows, columns = PANEL_ROWS + 2 * margin, PANEL_COLUMNS + 2 * margin
    return Panel(
        empty((n_slots * n_planes, rows, columns), np.float32),
        n_planes,
        margin,
        empty((n_slots, rows // ZONE_PX, 2 * columns // ZONE_PX), np.float32),
        empty((N_MOMENTS, ZONE_PX + 2 * margin, WIDTH + 2 * margin), np.float32),
        empty((ZONE_PX, WIDTH), np.float32),
    )


@inlined
def plane_size(panel: Panel) -> int:
    return panel.planes.shape[1] * panel.planes.shape[2]


@helper
def fill_panel(panel: Panel, slot: int, inputs: MapInputs, image: int, top: int, left: int) -> bool:
    """Copy one image for the panel at (top, left) if it is exposed there, and say whether."""
    planes, size, weight = panel.planes, plane_size(panel), inputs.relative_rates[image]
    (_, rows, columns), peaks = planes.shape, panel.zone_peaks[slot]
    top, left = top - panel.margin, left - panel.margin
    if not _is_exposed(panel, inputs.exposure, image, top, left):
        peaks[:] = 0
        return False
    copy_plane(panel, slot, EXPOSURE, inputs.exposure, image, top, left)
    copy_plane(panel, slot, CONTRAST, inputs.background, image, top, left)
    for column in range(0, columns, WIDTH):
        for row in range(0, rows, ZONE_PX):
            at = slot * panel.n_planes * size + row * columns + column
            most_exposure = most_contrast = splat(0)
            for _ in range(ZONE_PX):
                e, b = load(planes, at + EXPOSURE * size), load(planes, at + CONTRAST * size)
                good = (b > 0) & (e > 0) & (splat(np.inf) > b) & (splat(np.inf) > e)
                exposure, contrast = where(good, e * weight, 0), where(good, e * weight / b, 0)
                store(planes, at + EXPOSURE * size, exposure)
                store(planes, at + CONTRAST * size, contrast)
                most_exposure = maximum(exposure, most_exposure)
                most_contrast = maximum(contrast, most_contrast)
                at += columns
            peaks[row // ZONE_PX, 2 * column // ZONE_PX] = largest(most_exposure)
            peaks[row // ZONE_PX, 2 * column // ZONE_PX + 1] = largest(most_contrast)
    return True


@inlined
def _is_exposed(panel: Panel, exposure: Floats, image: int, top: int, left: int) -> bool:
    (_, rows, columns), (_, height, width) = exposure.shape, panel.planes.shape
    start, stop = max(left, 0), min(left + width, columns)
    for y in range(max(top, 0), min(top + height, rows)):
        at, most = (image * rows + y) * columns, splat(0)
        for x in range(start, stop - WIDTH + 1, WIDTH):
            prefetch(exposure, at + x + _ROWS_AHEAD * columns)
            most = maximum(load(exposure, at + x), most)
        for x in range(stop - stop % WIDTH, stop):
            most = maximum(load_one(exposure, at + x), most)
        if any_lane(most > 0):
            return True
    return False


@helper
def copy_plane(
    panel: Panel, slot: int, plane: int, cube: Floats, image: int, top: int, left: int
) -> None:
    """Copy an image from the corner (top, left) on, with 0 beyond its edges."""
    (_, rows, columns), (_, height, width) = cube.shape, panel.planes.shape
    start, stop = max(left, 0), min(left + width, columns)
    for row in range(height):
        y, to = top + row, ((slot * panel.n_planes + plane) * height + row) * width - left
        if not 0 <= y < rows or stop - start < width:
            for x in range(left, left + width, WIDTH):
                store(panel.planes, to + x, splat(0))
        if 0 <= y < rows:
            at = (image * rows + y) * columns
            for x in range(start, stop - WIDTH + 1, WIDTH):
                prefetch(cube, at + x + _ROWS_AHEAD * columns)
                store(panel.planes, to + x, load(cube, at + x))
            for x in range(stop - stop % WIDTH, stop):
                panel.planes.flat[to + x] = cube.flat[at + x]


@inlined
def zone_view(
    panel: Panel, slot: int, half_widths: Integers, psf: int, row: int, column: int
) -> View:
    """The view of the zone whose corner is at this row and column of the panel's map."""
    row, column = row + panel.margin, column + panel.margin
    reach = (half_widths[psf] + ZONE_PX - 1) // ZONE_PX
    exposure = contrast = np.float32(0)
    for j in range(row // ZONE_PX - reach, row // ZONE_PX + reach + 1):
        peaks = panel.zone_peaks[slot, j]
        for i in range(column // ZONE_PX - reach, column // ZONE_PX + reach + 1):
            here = peaks[np.uint64(2 * i)], peaks[np.uint64(2 * i + 1)]
            exposure = here[0] if here[0] > exposure else exposure
            contrast = here[1] if here[1] > contrast else contrast
    corner = slot * panel.n_planes * plane_size(panel) + row * panel.planes.shape[2] + column
    return View(corner, psf, exposure, contrast)


@inlined
def middle_of(stamps: Floats, number: int) -> int:
    """The flat index of the middle of a stamp that is laid out as `Stamps.mirrored` is."""
    _, side, width = stamps.shape
    return (number * side + side // 2) * width + width // 2


@helper
def correlate(
    planes: Floats, corner: int, stamps: Floats, number: int, half_width: int, out: Floats
) -> None:
    """Write a zone's values of Σ stamp × plane, over a square about each pixel.

    The eight rows go down each column of the stamp together, so each pixel is loaded only once.
    Wide lanes take two columns at a time.
    """
    width, stamp_width = planes.shape[2], stamps.shape[2]
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = wide_simd.splat(0)
    for column in range(-half_width, half_width + 1, wide_simd.WIDE // WIDTH):
        at, step = corner - half_width * width + column, int(column < half_width)
        in_stamp = middle_of(stamps, number) - half_width * stamp_width - column
        v0, v1 = _columns(planes, at, step), _columns(planes, at + width, step)
        v2, v3 = _columns(planes, at + 2 * width, step), _columns(planes, at + 3 * width, step)
        v4, v5 = _columns(planes, at + 4 * width, step), _columns(planes, at + 5 * width, step)
        v6 = _columns(planes, at + 6 * width, step)
        for row in range(2 * half_width + 1):
            v7, here = _columns(planes, at + (row + 7) * width, step), in_stamp + row * stamp_width
            weight = wide_simd.as_many_as_fit(
                load_one(stamps, here), load_one(stamps, here - step) * step
            )
            s0, s1 = multiply_add(weight, v0, s0), multiply_add(weight, v1, s1)
            s2, s3 = multiply_add(weight, v2, s2), multiply_add(weight, v3, s3)
            s4, s5 = multiply_add(weight, v4, s4), multiply_add(weight, v5, s5)
            s6, s7 = multiply_add(weight, v6, s6), multiply_add(weight, v7, s7)
            v0, v1, v2, v3, v4, v5, v6 = v1, v2, v3, v4, v5, v6, v7
    for row, values in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
        store(out, row * WIDTH, folded(values))


@inlined
def _columns(planes: Floats, at: int, step: int) -> Lanes:
    return wide_simd.as_many_as_fit(load(planes, at), load(planes, at + step))


@helper
def off_plane(planes: Floats, corner: int, half_width: int) -> float:
    """How far the values under all of a zone's patches range about a plane, as part of their level.

    It is inf if the plane is steep. The sum of a PSF times a plane is its total times the middle
    value.
    """
    width, span = planes.shape[2], 2 * half_width + ZONE_PX - 1
    first, middle = corner - half_width * (width + 1), span // 2
    left, top = first + middle * width, first + middle
    level = load_one(planes, left + middle)
    across = load_one(planes, left + span) - load_one(planes, left)
    down = load_one(planes, top + span * width) - load_one(planes, top)
    if not any_lane(_MOST_TILT * level > maximum(absolute(across), absolute(down))):
        return np.inf
    across, down = across / span, down / span
    highest, lowest = splat(-np.inf), splat(np.inf)
    for step in range(0, span + 1, WIDTH):
        column = min(step, span + 1 - WIDTH)
        tilt = across * (lane_numbers() + column)
        for row in range(span + 1):
            rest = load(planes, first + row * width + column) - tilt
            highest, lowest, tilt = maximum(rest, highest), minimum(rest, lowest), tilt + down
    return float(largest((largest(highest) - lowest) / level))


@inlined
def near_corner(panel: Panel) -> int:
    """The flat index of the zone's first pixel in `panel.near`."""
    return panel.margin * (panel.near.shape[2] + 1)


@inlined
def keep_covered(
    panel: Panel, view: View, stamps: Stamps, min_coverage: float, signal: Floats
) -> bool:
    """Zero a zone's Σ S wherever no more than `min_coverage` of the PSF is on usable pixels.

    Returns whether any is left. The image takes part in the patches where some is.
    """
    needed = np.float32(min_coverage * stamps.total[view.psf])
    # Σ S over the largest exposure is a lower bound that mostly settles it. 1% is for rounding.
    least = splat(1.01) * needed * view.most_exposure
    is_open = False
    for at in range(0, ZONE_SIZE, WIDTH):
        is_open |= any_lane(least > load(signal, at))
    if is_open:
        m, near = stamps.half_width[view.psf], near_corner(panel)
        for row in range(-m, ZONE_PX + m):
            for step in range(-m, WIDTH + m, WIDTH):
                at = view.corner + EXPOSURE * plane_size(panel) + row * panel.planes.shape[2]
                usable = where(load(panel.planes, at + min(step, m)) > 0, 1, 0)
                store(panel.near, near + row * panel.near.shape[2] + min(step, m), usable)
        correlate(panel.near, near, stamps.mirrored, view.psf, m, panel.spare)
        for at in range(0, ZONE_SIZE, WIDTH):
            store(signal, at, where(load(panel.spare, at) > needed, load(signal, at), 0))
    is_left = False
    for at in range(0, ZONE_SIZE, WIDTH):
        is_left |= any_lane(load(signal, at) > 0)
    return is_left


@inlined
def fill_zone(values: Floats, number: float) -> None:
    for at in range(0, ZONE_SIZE, WIDTH):
        store(values, at, splat(number))
