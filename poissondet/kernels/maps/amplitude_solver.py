"""The amplitude fit of Stewart (2009, appendix A), for 64 patches at once.

With q = S/B, the best amplitude solves y(a) = Σ c q / (1 + a q) = Σ S. Only pixels that hold
counts enter y and U, so the cost falls with the number of photons.
"""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import allocating, helper, inlined
from poissondet.kernels.base.lane_types import WIDTH, Lanes
from poissondet.kernels.base.logarithms import LN2, reduce_logarithm, twice_artanh
from poissondet.kernels.base.simd import (
    absolute,
    any_lane,
    load_double,
    maximum,
    minimum,
    multiply_add,
    store,
    where,
    zeros_like,
)
from poissondet.kernels.base.stamps import ZONE_PX

STRIDE, _N_PAIRS = 2 * WIDTH, ZONE_PX // 2
FINE_STEP, COARSE_STEP = 0.11, 0.35
"""Convergence is cubic. After a last step this small, relative to the distance from y's last pole,
the amplitude is right to 2e-4 or 6e-3 of that distance. The error of U is the square of that."""
_ONLY_STEP_FRACTION = 0.36
"""A first step must be smaller, since it is measured against the nearest pole that could be."""
_MAX_STEPS = 40
"""A guard against an endless loop. Two or three steps are usual."""
_NEAR_POLE = -0.9999995
"""The least a q that float32 can tell from -1."""


class Patches(NamedTuple):
    """(row, lane) values, unless stated."""

    counts: Floats
    """(pair of rows, entry, lane of either), as is the next."""
    q: Floats
    """0 where an entry has no counts or is not in the lane's patch."""
    n_entries: Integers
    """(pair of rows)."""
    signal: Floats
    """Σ S."""
    q_max: Floats
    """Over all of a patch's pixels. It sets the lowest amplitude allowed."""
    wanted: Floats
    """1 for the patches that are to be fitted, else 0."""
    amplitude: Floats
    statistic: Floats
    moving: Floats
    """This and the rest are the solver's own."""
    pole: Floats
    lowest: Floats
    queue: Integers


@allocating
def new_patches(most_entries: int) -> Patches:
    entries = empty((2 * _N_PAIRS, most_entries, STRIDE), np.float32)
    v = empty((8, ZONE_PX, WIDTH), np.float32)
    n_entries, queue = empty(_N_PAIRS, np.int64), empty(_N_PAIRS, np.int64)
    counts, q = entries[:_N_PAIRS], entries[_N_PAIRS:]
    return Patches(counts, q, n_entries, v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], queue)


@inlined
def entry_at(patches: Patches, row: int, entry: int) -> int:
    """The flat index of one of a row's entries. The next is `STRIDE` further."""
    return ((row >> 1) * patches.q.shape[1] + entry) * STRIDE + (row & 1) * WIDTH


@inlined
def is_wanted(patches: Patches, pair: int) -> bool:
    return bool(any_lane(load_double(patches.wanted, pair * STRIDE) > 0))


@helper
def fit_amplitudes(patches: Patches, last_step: float) -> None:
    """Fill in the best amplitude and U, by Halley's method on 1/y, which is nearly linear.

    Pairs of rows take each step in turn, so that one's divisions overlap with the next one's sums.
    """
    queue, n_moving = patches.queue, 0
    for pair in range(_N_PAIRS):
        if is_wanted(patches, pair):
            queue[np.uint64(n_moving)] = pair
            n_moving += _first_step(patches, pair, _ONLY_STEP_FRACTION * last_step)
    for _ in range(_MAX_STEPS):
        if not n_moving:
            break
        n_before, n_moving = n_moving, 0
        for place in range(n_before):
            pair = queue[np.uint64(n_moving)] = queue[place]
            n_moving += _next_step(patches, pair, last_step)
    for pair in range(_N_PAIRS):
        if is_wanted(patches, pair):
            _fill_statistic(patches, pair)


@inlined
def _entries(patches: Patches, pair: int) -> range:
    start = entry_at(patches, 2 * pair, 0)
    return range(start, start + patches.n_entries[np.uint64(pair)] * STRIDE, STRIDE)


@inlined
def _first_step(patches: Patches, pair: int, last_step: float) -> bool:
    """From 0, to no less than the paper's lower bound. Returns whether another is needed."""
    at = pair * STRIDE
    signal, unit = load_double(patches.signal, at), 1 / load_double(patches.q_max, at)
    m1 = m2 = m3 = q_pole = c_pole = q_second = zeros_like(signal)
    for entry in _entries(patches, pair):
        counts, term = load_double(patches.counts, entry), load_double(patches.q, entry) * unit
        m1, m2, m3 = _add_moments(m1, m2, m3, counts, term)
        q_second = maximum(minimum(term, q_pole), q_second)
        q_pole, c_pole = maximum(term, q_pole), where(term > q_pole, counts, c_pole)
    pole = unit / q_pole
    lowest = maximum(c_pole / signal - pole, 0 - unit)
    a = maximum(_halley_step(m1, m2, m3, unit, signal), lowest)
    # With one pixel of counts 1/y is linear, and the step exact.
    moving = (q_second > 0) & (absolute(a) > last_step * unit)
    moving = moving & (load_double(patches.wanted, at) > 0)
    store(patches.pole, at, pole)
    store(patches.lowest, at, lowest)
    store(patches.amplitude, at, a)
    store(patches.moving, at, where(moving, 1, 0))
    return bool(any_lane(moving))


@inlined
def _next_step(patches: Patches, pair: int, last_step: float) -> bool:
    at = pair * STRIDE
    a, pole = load_double(patches.amplitude, at), load_double(patches.pole, at)
    # In units of the distance from the pole every term is at most 1, so none overflows.
    unit = maximum(a + pole, (1 + _NEAR_POLE) * pole)
    offset = 1 / unit
    slope = maximum(a, _NEAR_POLE * pole) * offset
    m1 = m2 = m3 = zeros_like(a)
    for entry in _entries(patches, pair):
        q = load_double(patches.q, entry)
        term = q / multiply_add(slope, q, offset)
        m1, m2, m3 = _add_moments(m1, m2, m3, load_double(patches.counts, entry), term)
    step = _halley_step(m1, m2, m3, unit, load_double(patches.signal, at))
    moved, moving = (
        maximum(a + step, load_double(patches.lowest, at)),
        load_double(patches.moving, at) > 0,
    )
    store(patches.amplitude, at, where(moving, moved, a))
    moving = moving & (absolute(moved - a) > last_step * unit)
    store(patches.moving, at, where(moving, 1, 0))
    return bool(any_lane(moving))


@inlined
def _add_moments(
    m1: Lanes, m2: Lanes, m3: Lanes, counts: Lanes, term: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    first = counts * term
    second = first * term
    return m1 + first, m2 + second, m3 + second * term


@inlined
def _halley_step(m1: Lanes, m2: Lanes, m3: Lanes, unit: Lanes, signal: Lanes) -> Lanes:
    miss, per_m2 = m1 * (1 / (unit * signal)) - 1, 1 / m2
    bend = (m1 * per_m2) * (m3 * per_m2) - 1
    return unit * miss * (m1 * per_m2) / maximum(1 - miss * bend, 0.5)


@inlined
def _fill_statistic(patches: Patches, pair: int) -> None:
    """It overwrites `q`: two short loops keep the processor busier than one long one."""
    at = pair * STRIDE
    a = load_double(patches.amplitude, at)
    exponents = mantissas = zeros_like(a)
    for entry in _entries(patches, pair):
        exponent, s = reduce_logarithm(maximum(a * load_double(patches.q, entry), _NEAR_POLE))
        exponents = multiply_add(load_double(patches.counts, entry), exponent, exponents)
        store(patches.q, entry, s)
    for entry in _entries(patches, pair):
        logarithm = twice_artanh(load_double(patches.q, entry))
        mantissas = multiply_add(load_double(patches.counts, entry), logarithm, mantissas)
    gain = multiply_add(exponents, LN2, mantissas) - a * load_double(patches.signal, at)
    store(patches.statistic, at, maximum(2 * gain, 0))
