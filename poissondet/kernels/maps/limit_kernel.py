"""The inverse of the approximate ⟨U⟩ of Stewart (2009, section 4.1) at every pixel."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.jit import inlined, kernel
from poissondet.kernels.base.simd import (
    WIDTH,
    Lanes,
    absolute,
    any_lane,
    load,
    load_one,
    log1p,
    maximum,
    multiply_add,
    splat,
    sqrt,
    store,
    where,
)
from poissondet.kernels.base.strips import (
    STRIP_ROWS,
    ZONE_PX,
    MapInputs,
    Stamps,
    Strip,
    coverage,
    fill_strip,
    new_strip,
    patch_start,
)

# The error left after a relative step d is about d² / 15.
_LAST_STEP = 0.12
_MAX_STEPS = 60
"""A guard against an endless loop. One step is usual."""


class LimitMaps(NamedTuple):
    """(y, x) maps of the source at the limit. Their rows are padded to whole lanes."""

    amplitude: Floats
    rate_seen: Floats
    """The sum of the relative rates of the camera-bands that see it."""
    counts: Floats
    """What it puts in the patch."""


@kernel
def solve_limit_map(
    inputs: MapInputs,
    camera_bands: Integers,
    stamps: Stamps,
    min_coverage: float,
    targets: Floats,
    maps: LimitMaps,
) -> None:
    """The sensitivity map: at each pixel, the amplitude a whose mean U reaches a threshold.

        2 Σ [(B + aS) ln(1 + aS/B) - aS] = target

    Parameters
    ----------
    inputs : the background B, and the exposure and relative rates that make S of the PSF
    camera_bands : (image), the camera and band of each. Images of one have one relative rate
    stamps : the PSF of each zone of each image
    min_coverage : an image takes part where more of its patch's PSF than this is usable
    targets : `targets[n]` applies where n camera-bands take part
    maps : written wherever an image takes part

    References
    ----------
    Stewart 2009, A&A 495, 989, section 4.1.
    """
    (background, _, relative_rates), (limit, rate_seen, counts) = inputs, maps
    n_images, rows, columns = background.shape
    reach = stamps.mirrored.shape[1] // 2
    strip = new_strip(n_images, reach)
    joined = np.zeros((n_images, WIDTH), np.float32)
    seen = np.zeros((camera_bands.max() + 1, WIDTH), np.float32)
    target = np.zeros(WIDTH, np.float32)

    for top in range(0, rows, STRIP_ROWS):
        for left in range(0, columns, WIDTH):
            usable = 0
            for k in range(n_images):
                corner = top - reach, left - reach
                usable += fill_strip(strip, k, inputs, k, *corner)
            if not usable:
                continue
            for row in range(min(STRIP_ROWS, rows - top)):
                zone = (top + row) // ZONE_PX, left // ZONE_PX
                signal, variance, skew = splat(0), splat(0), splat(0)
                seen[:] = 0
                for k in range(n_images):
                    psf = stamps.zones[(k, *zone)]
                    joins = coverage(stamps, psf, strip, k, row) > min_coverage
                    store(joined, k * WIDTH, where(joins, 1, 0))
                    if any_lane(joins):
                        at = camera_bands[k] * WIDTH
                        store(seen, at, where(joins, relative_rates[k], load(seen, at)))
                        first, second, third = _moments(stamps, psf, strip, k, row)
                        signal = signal + where(joins, first, 0)
                        variance = variance + where(joins, second, 0)
                        skew = skew + where(joins, third, 0)
                moving = signal > 0
                if not any_lane(moving):
                    continue

                n_seen, rate = splat(0), splat(0)
                for index in range(seen.shape[0]):
                    rate = rate + load(seen, index * WIDTH)
                    n_seen = n_seen + where(load(seen, index * WIDTH) > 0, 1, 0)
                store(target, 0, n_seen)
                for lane in range(WIDTH):
                    target[lane] = targets[int(target[lane])] / 2
                goal = load(target, 0)

                a = _first_guess(signal, variance, skew, goal)
                for _ in range(_MAX_STEPS):
                    value, slope = splat(0), splat(0)
                    for k in range(n_images):
                        joins = load(joined, k * WIDTH) > 0
                        if any_lane(joins):
                            psf = stamps.zones[(k, *zone)]
                            image_value, image_slope = _evaluate(stamps, psf, strip, k, row, a)
                            value = value + where(joins, image_value, 0)
                            slope = slope + where(joins, image_slope, 0)
                    factor = _power_law_step(value, slope, goal)
                    a = where(moving, a * factor, a)
                    moving = moving & (absolute(factor - 1) > _LAST_STEP)
                    if not any_lane(moving):
                        break
                at = (top + row) * limit.shape[1] + left
                store(limit, at, where(signal > 0, a, np.nan))
                store(rate_seen, at, rate)
                store(counts, at, where(signal > 0, a * signal, 0))


@inlined
def _moments(
    stamps: Stamps, psf: int, strip: Strip, slot: int, row: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Σ S, Σ S q and Σ S q², with q = S/B."""
    side = 2 * stamps.half_width[psf] + 1
    in_stamp, in_strip = patch_start(stamps, psf, strip, slot, row)
    first, second, third = splat(0), splat(0), splat(0)
    for _ in range(side):
        row_first, row_second, row_third = splat(0), splat(0), splat(0)
        for i in range(side):
            psf_value = load_one(stamps.mirrored, in_stamp - i)
            signal = psf_value * load(strip.exposure, in_strip + i)
            q = psf_value * load(strip.contrast, in_strip + i)
            row_first = row_first + signal
            row_second = multiply_add(signal, q, row_second)
            row_third = multiply_add(signal, q * q, row_third)
        first, second, third = first + row_first, second + row_second, third + row_third
        in_stamp += stamps.mirrored.shape[2]
        in_strip += strip.exposure.shape[2]
    return first, second, third


@inlined
def _evaluate(
    stamps: Stamps, psf: int, strip: Strip, slot: int, row: int, a: Lanes
) -> tuple[Lanes, Lanes]:
    """Σ [(B + aS) ln(1 + aq) - aS], and its derivative by ln a."""
    side = 2 * stamps.half_width[psf] + 1
    in_stamp, in_strip = patch_start(stamps, psf, strip, slot, row)
    remainder, slope = splat(0), splat(0)
    for _ in range(side):
        for i in range(side):
            excess = (
                a * load_one(stamps.mirrored, in_stamp - i) * load(strip.contrast, in_strip + i)
            )
            background, logarithm = load(strip.background, in_strip + i), log1p(excess)
            remainder = multiply_add(background, logarithm - excess, remainder)
            slope = multiply_add(background * excess, logarithm, slope)
        in_stamp += stamps.mirrored.shape[2]
        in_strip += strip.exposure.shape[2]
    return remainder + slope, slope


@inlined
def _first_guess(signal: Lanes, variance: Lanes, skew: Lanes, goal: Lanes) -> Lanes:
    """The limit of two pixels with the patch's moments: one like its core, one like its wings."""
    # The two factors make the guess close for a King profile, so that one step mostly ends it.
    q_core = 1.15 * skew / variance
    variance_core = variance / 1.18
    variance_wings = variance - variance_core
    q_wings = variance_wings / maximum(signal - variance_core / q_core, variance_wings / q_core)
    a = sqrt(2 * goal / variance) + goal / signal
    for _ in range(2):
        value, slope = splat(0), splat(0)
        for part, q in ((variance_core, q_core), (variance_wings, q_wings)):
            excess, background = a * q, part / (q * q)
            logarithm = log1p(excess)
            value = value + background * ((1 + excess) * logarithm - excess)
            slope = slope + background * excess * logarithm
        a = a * _power_law_step(value, slope, goal)
    return where((a > 0) & (splat(np.inf) > a), a, goal / signal)


@inlined
def _power_law_step(value: Lanes, slope: Lanes, goal: Lanes) -> Lanes:
    """The factor on a that reaches the goal if the value is a power of a (a Padé form of it)."""
    spread = maximum(slope / value, 1.001) * (goal + value)
    return (spread + (goal - value)) / (spread - (goal - value))
