"""Where a source lands in each image, and the counts that it puts on each pixel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.base import simd
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.by_address import ByAddress
from poissondet.kernels.base.jit import allocating, helper, inlined
from poissondet.kernels.base.lane_types import Lanes
from poissondet.kernels.base.logarithms import octaves, octaves_slope
from poissondet.kernels.base.simd import (
    absolute,
    first_lane,
    floor,
    lane_bits,
    maximum,
    minimum,
    multiply_add,
    store,
    total,
    where,
    whole_number_bits,
)
from poissondet.kernels.base.stamps import ZONE_PX
from poissondet.kernels.base.wide_simd import WIDE, lane_numbers, load, look_up, splat

# A profile is sampled evenly within each octave of 1 + r², so that a pixel's place in it takes no
# root. It reaches 620 pixels.
PROFILE_STEPS = 32
PROFILE_SIZE = 592
# Extended profiles are tabulated for core radii, in pixels, a factor √2 apart.
CORE_RADII = 0.125 * np.sqrt(2) ** np.arange(22)

# Rows that `evaluate_psf` writes: counts of unit amplitude, and their slopes by x, y, ln(radius).
UNIT_COUNTS, BY_X, BY_Y, BY_RADIUS = range(4)


@dataclass(frozen=True, eq=False)
class PsfTables(ByAddress):
    """A field's images, but for their pixels.

    A PSF is a radial profile on elliptical contours. Where that is not enough, a finely sampled
    table holds the residual. PSFs that differ only in their contours share a profile.
    """

    order: Integers
    """The images, with those of one amplitude together."""
    starts: Integers
    """Where each amplitude's images start in `order`, and where the last end."""
    amplitude_index: Integers
    """Per image: which amplitude it takes."""
    warp: Doubles
    """(image, axis, 10): a cubic from the field's grid to the image's pixels."""
    zones: np.ndarray
    """(image, zone row, zone column): which PSF applies."""
    metric: Doubles
    """(psf, 1 + core radii, 3): xx, xy and yy of the squared distance that a profile follows."""
    profile_index: Integers
    """Per PSF: its place in the next two arrays."""
    profiles: Floats
    """(profile, 1 + core radii, PROFILE_SIZE): the point source, then the extended ones."""
    residual_layout: Integers
    """(profile, 3): where its table starts in `psf_residual`, its side, and samples per pixel."""
    psf_residual: Floats
    """The tables, and then a lane's width of zeros."""
    stamps: Floats
    """The centred PSFs, as `Stamps.mirrored`."""
    half_width: Integers
    patch_total: Floats


class ImagePosition(NamedTuple):
    """A position in one image's pixels, with its derivatives by the field's x and y."""

    x: float
    y: float
    x_by_x: float
    x_by_y: float
    y_by_x: float
    y_by_y: float


class PlacedSource(NamedTuple):
    """A source as one image sees it."""

    psf: int
    position: ImagePosition
    core_radius: float
    """In pixels of the field's grid."""


@helper
def locate(psf_tables: PsfTables, image: int, x: float, y: float) -> ImagePosition:
    u, u_by_x, u_by_y = _cubic(psf_tables.warp[image, 0], x, y)
    v, v_by_x, v_by_y = _cubic(psf_tables.warp[image, 1], x, y)
    return ImagePosition(u, v, u_by_x, u_by_y, v_by_x, v_by_y)


@inlined
def _cubic(k: Doubles, x: float, y: float) -> tuple[float, float, float]:
    """Coefficients are of 1, x, y, x², xy, y², x³, x²y, xy², y³."""
    value = k[0] + x * (k[1] + x * (k[3] + x * k[6] + y * k[7]) + y * (k[4] + y * k[8]))
    return (
        value + y * (k[2] + y * (k[5] + y * k[9])),
        k[1] + x * (2 * k[3] + 3 * x * k[6] + 2 * y * k[7]) + y * (k[4] + y * k[8]),
        k[2] + y * (2 * k[5] + 3 * y * k[9] + 2 * x * k[8]) + x * (k[4] + x * k[7]),
    )


@inlined
def magnification(position: ImagePosition) -> float:
    """Image pixels per pixel of the field's grid."""
    return np.sqrt(abs(position.x_by_x * position.y_by_y - position.x_by_y * position.y_by_x))


@inlined
def nearest(coordinate: float) -> int:
    return int(np.floor(coordinate + 0.5))


@helper
def psf_at(psf_tables: PsfTables, image: int, position: ImagePosition) -> int:
    _, rows, columns = psf_tables.zones.shape
    row = min(max(nearest(position.y) // ZONE_PX, 0), rows - 1)
    column = min(max(nearest(position.x) // ZONE_PX, 0), columns - 1)
    return int(np.int64(psf_tables.zones[image, row, column]))


@allocating
def new_scratch() -> Floats:
    """For `evaluate_psf`: a profile, its derivative, and the places of a run of pixels in it."""
    return empty((3, PROFILE_SIZE), np.float32)


@helper
def evaluate_psf(
    psf_tables: PsfTables,
    source: PlacedSource,
    pixels: Floats,
    span: tuple[int, int],
    out: Floats,
    scratch: Floats,
) -> None:
    """The counts S of a source of unit amplitude on a list of pixels, and their derivatives.

        S = exposure × profile(r),  r² = xx dx² + 2 xy dx dy + yy dy²

    The profile is the PSF integrated over a pixel and, for an extended source, convolved with the
    beta model (1 + r²/core²)^-1.5. It sums to 1 over the whole plane.

    Parameters
    ----------
    pixels : (3 or more, pixel), whose first rows are x and y in the frame of the source's
        position, and the exposure
    span : the first of those pixels to evaluate, and the end
    out : (1, pixel) for S alone, or (4, pixel) for its derivatives by x, y and ln(core) too
    scratch : from `new_scratch`
    """
    psf, position, radius = source
    stride, out_stride, derivatives = pixels.shape[1], out.shape[1], out.shape[0] > 1
    table, node, beyond = psf_tables.profiles[psf_tables.profile_index[psf]], 0, 0.0
    if radius > 0:
        node, beyond = _blend_profiles(table, radius * magnification(position), scratch)
        table = scratch
    low, high = psf_tables.metric[psf, node], psf_tables.metric[psf, node + 1]
    xx = splat(low[0] + beyond * (high[0] - low[0]))
    xy = splat(low[1] + beyond * (high[1] - low[1]))
    yy = splat(low[2] + beyond * (high[2] - low[2]))
    # In one loop the look-ups would wait for their places.
    for start in range(span[0], span[1], PROFILE_SIZE):
        stop, places = min(start + PROFILE_SIZE, span[1]), 2 * PROFILE_SIZE - start
        for i in range(start, stop, WIDE):
            dx, dy = load(pixels, i) - position.x, load(pixels, stride + i) - position.y
            pull_x, pull_y = multiply_add(xx, dx, xy * dy), multiply_add(yy, dy, xy * dx)
            spread = maximum(multiply_add(pull_x, dx, multiply_add(pull_y, dy, 1)), 1)
            steps = minimum(octaves(spread) * PROFILE_STEPS, PROFILE_SIZE - 2)
            store(scratch, places + i, whole_number_bits(steps))
            store(out, i, steps - floor(steps))
            if derivatives:  # so far those of the steps
                slope = octaves_slope(spread) * (-2 * PROFILE_STEPS)
                by_u, by_v = slope * pull_x, slope * pull_y
                store(out, BY_X * out_stride + i, by_u * position.x_by_x + by_v * position.y_by_x)
                store(out, BY_Y * out_stride + i, by_u * position.x_by_y + by_v * position.y_by_y)
        for i in range(start, stop, WIDE):
            inner, outer = look_up(table, 0, scratch, places + i)
            exposure, fraction = load(pixels, 2 * stride + i), load(out, i)
            store(out, i, exposure * maximum(multiply_add(outer - inner, fraction, inner), 0))
            if derivatives:
                for at in (BY_X * out_stride + i, BY_Y * out_stride + i):
                    store(out, at, load(out, at) * (exposure * (outer - inner)))
                if radius > 0:
                    inner, outer = look_up(table, PROFILE_SIZE, scratch, places + i)
                    by_radius = multiply_add(outer - inner, fraction, inner)
                    store(out, BY_RADIUS * out_stride + i, exposure * by_radius)
    if radius == 0 and psf_tables.residual_layout[psf_tables.profile_index[psf], 1]:
        _add_psf_residual(psf_tables, source, pixels, span, out)


@inlined
def _spline_weights(t: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Catmull-Rom weights of four samples, at t between the middle two, and their slopes."""
    return (
        (
            t * (-0.5 + t * (1 - 0.5 * t)),
            1 + t * t * (-2.5 + 1.5 * t),
            t * (0.5 + t * (2 - 1.5 * t)),
            t * t * (-0.5 + 0.5 * t),
        ),
        (-0.5 + t * (2 - 1.5 * t), t * (-5 + 4.5 * t), 0.5 + t * (4 - 4.5 * t), t * (-1 + 1.5 * t)),
    )


@inlined
def _in_lanes(four: tuple[float, ...]) -> Lanes:
    """In the first four lanes, with 0 in the others."""
    lanes = simd.splat(0)
    for k in range(3, -1, -1):
        lanes = where(k + 0.5 > simd.lane_numbers(), four[k], lanes)
    return lanes


@helper
def _blend_profiles(table: Floats, radius: float, profile: Floats) -> tuple[int, float]:
    """Write the profile of one core radius, and its derivative by ln(radius).

    Return the row of `table` below that radius, and the fraction of the way to the next.
    """
    step = np.log(CORE_RADII[1] / CORE_RADII[0])
    place = min(max(np.log(radius / CORE_RADII[0]) / step, 1.0), CORE_RADII.size - 2.001)
    weights, slopes = _spline_weights(place - int(place))
    for i in range(0, PROFILE_SIZE, WIDE):
        value, slope = splat(0), splat(0)
        for k in range(4):
            sample = load(table, (int(place) + k) * PROFILE_SIZE + i)
            value = multiply_add(sample, weights[k], value)
            slope = multiply_add(sample, slopes[k] / step, slope)
        store(profile, i, value)
        store(profile, PROFILE_SIZE + i, slope)
    return int(place) + 1, place - int(place)


@helper
def _add_psf_residual(
    psf_tables: PsfTables, source: PlacedSource, pixels: Floats, span: tuple[int, int], out: Floats
) -> None:
    first, side, samples = psf_tables.residual_layout[psf_tables.profile_index[source.psf]]
    position, derivatives = source.position, out.shape[0] > 1
    # Pixels lie whole numbers apart, so they all share the weights of the one at (0, 0).
    u, v = side // 2 - position.x * samples, side // 2 - position.y * samples
    weights_u, slopes_u = _spline_weights(u - np.floor(u))
    weights_v, slopes_v = _spline_weights(v - np.floor(v))
    left, top = int(np.floor(u)) - 1, int(np.floor(v)) - 1
    across, across_slopes = _in_lanes(weights_u), _in_lanes(slopes_u)
    middle = (side - 4) / 2  # of the places where four samples may begin
    for start in range(span[0], span[1], WIDE):
        columns = load(pixels, start) * samples + (left - middle)
        rows = load(pixels, pixels.shape[1] + start) * samples + (top - middle)
        in_table = splat(middle + 0.5) > maximum(absolute(columns), absolute(rows))
        lanes = lane_bits(in_table & (splat(span[1] - start) > lane_numbers()))
        while lanes:
            i, lanes = np.uint64(start + first_lane(lanes)), lanes & (lanes - 1)
            column, row = left + int(pixels[0, i]) * samples, top + int(pixels[1, i]) * samples
            values, slopes, exposure = simd.splat(0), simd.splat(0), pixels[2, i]
            for j in range(4):
                along = simd.load(psf_tables.psf_residual, first + (row + j) * side + column)
                values = multiply_add(along, weights_v[j], values)
                slopes = multiply_add(along, slopes_v[j], slopes)
            out[UNIT_COUNTS, i] = max(out[UNIT_COUNTS, i] + exposure * total(values * across), 0.0)
            if derivatives:
                by_u = exposure * samples * total(values * across_slopes)
                by_v = exposure * samples * total(slopes * across)
                out[BY_X, i] -= by_u * position.x_by_x + by_v * position.y_by_x
                out[BY_Y, i] -= by_u * position.x_by_y + by_v * position.y_by_y
