"""The amplitude fit of Stewart (2009, appendix A) at every pixel.

With q = S/B, the best amplitude solves y(a) = Σ c q / (1 + a q) = Σ S. Only pixels that hold
counts enter y and U, so the cost falls with the number of photons. `science.maps.numpy_reference`
does the same in plain NumPy.
"""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.jit import helper, inlined, kernel
from poissondet.kernels.base.simd import (
    LN2,
    WIDTH,
    Lanes,
    absolute,
    any_lane,
    load,
    load_one,
    maximum,
    minimum,
    multiply_add,
    reduce_logarithm,
    splat,
    store,
    twice_artanh,
    where,
)
from poissondet.kernels.base.strips import (
    PAD,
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

# Convergence is cubic. After a step this small, relative to the distance from y's last pole, the
# amplitude is right to 2e-4 of that distance, and a first step leaves a tenth of that.
_LAST_STEP, _ONLY_STEP = 0.11, 0.04
_MAX_STEPS = 40
"""A guard against an endless loop. Two or three steps are usual."""
_NEAR_POLE = -0.9999995
"""The least a q that float32 can tell from -1."""


class Photons(NamedTuple):
    """(image, entry) lists of a strip's pixels that hold counts, row by row."""

    counts: Floats
    contrast: Floats
    place: Integers
    """Where a pixel's eight PSF values start, for the patch of the strip's first row."""
    before: Integers
    """(image, row): the number of entries in all earlier rows."""


class AmplitudeMaps(NamedTuple):
    """(y, x) maps that the kernel adds to. Their rows are padded to whole lanes."""

    statistic: Floats
    amplitude: Floats
    n_fitted: Floats


class _Hits(NamedTuple):
    """The pixels with counts in any of eight neighbouring patches."""

    counts: Floats
    q: Floats
    """(pixel, lane): S/B for a source at the middle of each patch."""


@kernel
def fit_amplitude_map(
    counts: Floats,
    inputs: MapInputs,
    members: Integers,
    stamps: Stamps,
    min_coverage: float,
    maps: AmplitudeMaps,
) -> None:
    """The Cash map: the likelihood ratio of a source at the middle of each pixel.

        U = 2 Σ c ln(1 + a S/B) - 2 a Σ S,  at the best a ≥ -min(B/S)

    Parameters
    ----------
    counts : (image, y, x)
    inputs : the background B, and the exposure and relative rates that make S of the PSF
    members : the images that share the amplitude
    stamps : the PSF of each zone of each image
    min_coverage : an image takes part where more of its patch's PSF than this is usable
    maps : U, a and 1 are added to these wherever an image takes part

    References
    ----------
    Cash 1979, ApJ 228, 939; Stewart 2009, A&A 495, 989, appendix A.
    """
    statistic, amplitude, n_fitted = maps
    _, rows, columns = counts.shape
    side = stamps.mirrored.shape[1]
    reach = side // 2
    strip = new_strip(members.size, reach)
    room = (members.size, strip.exposure[0].size + 1)
    photons = Photons(
        np.zeros(room, np.float32),
        np.zeros(room, np.float32),
        np.zeros(room, np.int64),
        np.zeros_like(strip.usable_above),
    )
    c = np.zeros(members.size * side * (side + PAD), np.float32)
    q = np.zeros(c.size * WIDTH, np.float32)
    hits = _Hits(c, q)

    for top in range(0, rows, STRIP_ROWS):
        for left in range(0, columns, WIDTH):
            usable = 0
            for slot, k in enumerate(members):
                corner = top - reach, left - reach
                found = fill_strip(strip, slot, inputs, k, *corner)
                if found:
                    widest = 0
                    for psf in stamps.zones[
                        k, top // ZONE_PX : (top + STRIP_ROWS) // ZONE_PX, left // ZONE_PX
                    ]:
                        widest = max(widest, stamps.half_width[psf])
                    _list_photons(photons, strip, slot, counts[k], reach - widest, corner)
                usable += found
            if not usable:
                continue
            for row in range(min(STRIP_ROWS, rows - top)):
                signal, q_max, n = splat(0), splat(0), 0
                for slot, k in enumerate(members):
                    psf = stamps.zones[k, (top + row) // ZONE_PX, left // ZONE_PX]
                    joins = coverage(stamps, psf, strip, slot, row) > min_coverage
                    if any_lane(joins):
                        image_signal, image_q_max = _sum_patch(stamps, psf, strip, slot, row)
                        signal = signal + where(joins, image_signal, 0)
                        q_max = maximum(q_max, where(joins, image_q_max, 0))
                        n = _gather(photons, stamps, (psf, slot, row), where(joins, 1, 0), hits, n)
                fitted = q_max > 0
                if any_lane(fitted):
                    a = solve_amplitudes(c, q, n, signal, q_max)
                    at = (top + row) * statistic.shape[1] + left
                    u = statistic_at(c, q, n, signal, a)
                    store(statistic, at, load(statistic, at) + where(fitted, u, 0))
                    store(amplitude, at, load(amplitude, at) + where(fitted, a, 0))
                    store(n_fitted, at, load(n_fitted, at) + where(fitted, 1, 0))


@helper
def _list_photons(
    photons: Photons, strip: Strip, slot: int, counts: Floats, margin: int, corner: tuple[int, int]
) -> None:
    """No patch reaches the `margin` columns on either side."""
    contrast, (top, left) = strip.contrast[slot], corner
    listed_counts, listed_contrast = photons.counts[slot], photons.contrast[slot]
    place, before = photons.place[slot], photons.before[slot]
    width = contrast.shape[1]
    first, last = max(margin, -left), min(width - margin, counts.shape[1] - left)
    n = 0
    for row in range(contrast.shape[0]):
        if strip.usable_above[slot, row + 1] > strip.usable_above[slot, row]:
            for column in range(first, last):
                # Written every time and kept or not, since a branch here cannot be predicted.
                value = counts[np.uint64(top + row), np.uint64(left + column)]
                ratio, entry = contrast[np.uint64(row), np.uint64(column)], np.uint64(n)
                listed_counts[entry] = value
                listed_contrast[entry] = ratio
                place[entry] = row * (width + PAD) + width - 1 - column
                n += (value > 0) & (ratio > 0)
        before[row + 1] = n


@inlined
def _sum_patch(stamps: Stamps, psf: int, strip: Strip, slot: int, row: int) -> tuple[Lanes, Lanes]:
    """Σ S, and the largest q, which sets the lowest amplitude allowed."""
    side = 2 * stamps.half_width[psf] + 1
    in_stamp, in_strip = patch_start(stamps, psf, strip, slot, row)
    signal, q_max = splat(0), splat(0)
    for _ in range(side):
        row_signal, row_max = splat(0), splat(0)
        for i in range(side):
            psf_value = load_one(stamps.mirrored, in_stamp - i)
            row_signal = multiply_add(psf_value, load(strip.exposure, in_strip + i), row_signal)
            row_max = maximum(psf_value * load(strip.contrast, in_strip + i), row_max)
        signal, q_max = signal + row_signal, maximum(row_max, q_max)
        in_stamp += stamps.mirrored.shape[2]
        in_strip += strip.exposure.shape[2]
    return signal, q_max


@inlined
def _gather(
    photons: Photons, stamps: Stamps, patch: tuple[int, int, int], joins: Lanes, hits: _Hits, n: int
) -> int:
    """Append the counts and q of every pixel with counts in any of the eight patches."""
    (psf, slot, row), (c, q) = patch, hits
    _, side, stamp_width = stamps.mirrored.shape
    margin = side // 2 - stamps.half_width[psf]
    origin = (psf * side - row) * stamp_width
    for entry in range(
        photons.before[slot, row + margin], photons.before[slot, row + side - margin]
    ):
        at = np.uint64(slot), np.uint64(entry)
        psf_value = load(stamps.mirrored, origin + photons.place[at])
        c[np.uint64(n)] = photons.counts[at]
        store(q, n * WIDTH, psf_value * photons.contrast[at] * joins)
        n += 1
    return n


@inlined
def solve_amplitudes(c: Floats, q: Floats, n: int, signal: Lanes, q_max: Lanes) -> Lanes:
    """Halley's method on 1/y, which is nearly linear, from above the paper's lower bound."""
    unit = 1 / q_max
    m1, m2, m3 = splat(0), splat(0), splat(0)
    q_pole, fewest = splat(0), splat(1)
    for i in range(n):
        term = load(q, i * WIDTH) * unit
        m1, m2, m3 = _add_moments(m1, m2, m3, load_one(c, i), term)
        q_pole, fewest = maximum(term, q_pole), minimum(load_one(c, i), fewest)
    pole = unit / q_pole
    lowest = maximum(fewest / signal - pole, 0 - unit)
    a = maximum(_halley_step(m1, m2, m3, unit, signal), lowest)
    # With one pixel of counts 1/y is linear, and the step exact.
    moving = (m1 * q_pole * 0.99999 > m2) & (absolute(a) > _ONLY_STEP * unit)

    for _ in range(_MAX_STEPS):
        if not any_lane(moving):
            break
        # In units of the distance from the pole every term is at most 1, so none overflows.
        unit = maximum(a + pole, (1 + _NEAR_POLE) * pole)
        offset = 1 / unit
        slope = maximum(a, _NEAR_POLE * pole) * offset
        m1, m2, m3 = splat(0), splat(0), splat(0)
        for i in range(n):
            contrast = load(q, i * WIDTH)
            term = contrast / multiply_add(slope, contrast, offset)
            m1, m2, m3 = _add_moments(m1, m2, m3, load_one(c, i), term)
        moved = maximum(a + _halley_step(m1, m2, m3, unit, signal), lowest)
        a, moving = where(moving, moved, a), moving & (absolute(moved - a) > _LAST_STEP * unit)
    return a


@inlined
def _add_moments(
    m1: Lanes, m2: Lanes, m3: Lanes, counts: Lanes, term: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    weighted = counts * term
    return m1 + weighted, multiply_add(weighted, term, m2), multiply_add(weighted, term * term, m3)


@inlined
def _halley_step(m1: Lanes, m2: Lanes, m3: Lanes, unit: Lanes, signal: Lanes) -> Lanes:
    newton = (m1 / (unit * signal) - 1) * m1 / m2
    return unit * newton / maximum(1 - newton * (m3 / m2 - m2 / m1), 0.5)


@inlined
def statistic_at(c: Floats, q: Floats, n: int, signal: Lanes, a: Lanes) -> Lanes:
    """U. It overwrites `q`: two short loops keep the processor busier than one long one."""
    exponents, mantissas = splat(0), splat(0)
    for i in range(n):
        exponent, s = reduce_logarithm(maximum(a * load(q, i * WIDTH), _NEAR_POLE))
        exponents = multiply_add(load_one(c, i), exponent, exponents)
        store(q, i * WIDTH, s)
    for i in range(n):
        mantissas = multiply_add(load_one(c, i), twice_artanh(load(q, i * WIDTH)), mantissas)
    return maximum(2 * (multiply_add(exponents, LN2, mantissas) - a * signal), 0)
