"""The likelihood of one source's amplitudes, once its position and size are fixed."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import allocating, helper
from poissondet.kernels.base.logarithms import log1p
from poissondet.kernels.base.simd import (
    largest,
    maximum,
    multiply_add,
    store,
    store_first,
    total,
    where,
)
from poissondet.kernels.base.wide_simd import WIDE, load, load_first, load_one, splat
from poissondet.kernels.fit.cutouts import COUNTS, Cutouts

_LAST_STEP = 0.005
"""Of the distance from the pole. Convergence is quadratic, so about its square is left."""


class Terms(NamedTuple):
    """ln L(a) = Σ c ln(1 + a q) - a Σ S, over a run of cuts."""

    q: Floats
    signal: Doubles
    """Per cut: Σ S."""
    q_max: Doubles
    q_max_hit: Doubles
    """Per cut: the largest q of a pixel with counts."""


@allocating
def new_terms(cuts: Cutouts) -> Terms:
    by_cut = zeros((3, cuts.last_hit.size))
    return Terms(empty(cuts.pixels.shape[1], np.float32), by_cut[0], by_cut[1], by_cut[2])


@helper
def set_terms(terms: Terms, cuts: Cutouts, unit_counts: Floats, base: Floats) -> None:
    counts = cuts.pixels[COUNTS]
    for cut in range(cuts.last_hit.size):
        signal, q_max, q_max_hit = splat(0), splat(0), splat(0)
        for i in range(cuts.start[cut], cuts.start[cut + 1], WIDE):
            q = load(unit_counts, i) / load(base, i)
            store(terms.q, i, q)
            signal, q_max = signal + load(unit_counts, i), maximum(q, q_max)
            q_max_hit = maximum(where(load(counts, i) > 0, q, 0), q_max_hit)
        terms.signal[cut] = total(signal)
        terms.q_max[cut], terms.q_max_hit[cut] = largest(q_max), largest(q_max_hit)


@helper
def summary(terms: Terms, first: int, last: int) -> tuple[float, float, float]:
    """Σ S, the largest q, and the largest q with counts."""
    signal, q_max, q_max_hit = 0.0, 0.0, 0.0
    for cut in range(first, last):
        signal += terms.signal[cut]
        q_max, q_max_hit = max(q_max, terms.q_max[cut]), max(q_max_hit, terms.q_max_hit[cut])
    return signal, q_max, q_max_hit


@helper
def best_amplitude(
    terms: Terms, cuts: Cutouts, first: int, last: int, guess: float, tilt: float
) -> float:
    """The maximum-likelihood amplitude, by Newton's method on 1/y, which is nearly linear.

        y(a) = Σ c q / (1 + a q) = Σ S - tilt,  with q = S/B and a ≥ -1 / max q

    Parameters
    ----------
    first, last : the run of cuts that share the amplitude
    guess : where to start
    tilt : ln L(a) + tilt × a is maximised. It is 0 but for a profile of the likelihood

    References
    ----------
    Stewart 2009, A&A 495, 989, appendix A.
    """
    signal, q_max, q_max_hit = summary(terms, first, last)
    if q_max == 0:
        return 0.0
    if q_max_hit < 1e-12 * q_max:
        return -1 / q_max
    counts, goal, pole = cuts.pixels[COUNTS], signal - tilt, 1 / q_max_hit
    lowest = max(-1 / q_max, max(1 / goal, 1e-6 * pole) - pole)
    a = max(guess, lowest)
    for _ in range(50):
        unit = a + pole
        y, curvature = splat(0), splat(0)
        for cut in range(first, last):
            for i in range(cuts.start[cut], cuts.last_hit[cut], WIDE):
                q = load(terms.q, i)
                term = q * unit / maximum(multiply_add(q, a, 1), 1e-7)
                weighted = where(load(counts, i) > 0, load(counts, i) * term, 0)
                y, curvature = y + weighted, multiply_add(weighted, term, curvature)
        m1 = total(y)
        before, a = a, max(a + unit * (m1 / (unit * goal) - 1) * m1 / total(curvature), lowest)
        if not abs(a - before) > _LAST_STEP * unit:
            break
    return a


@helper
def log_likelihood(
    terms: Terms, cuts: Cutouts, first: int, last: int, a: float, since: float
) -> float:
    """ln L(a) - ln L(since), taken pixel by pixel so that bright sources lose no digits."""
    counts, result = cuts.pixels[COUNTS], 0.0
    for cut in range(first, last):
        if terms.signal[cut] == 0:  # an image that misses the source
            continue
        gain = splat(0)
        for i in range(cuts.start[cut], cuts.last_hit[cut], WIDE):
            q = load(terms.q, i)
            change = q * (a - since) / maximum(multiply_add(q, since, 1), 1e-7)
            gain = multiply_add(load(counts, i), log1p(maximum(change, -0.9999999)), gain)
        result += total(gain) - (a - since) * terms.signal[cut]
    return result


@helper
def log_likelihoods(
    terms: Terms, cuts: Cutouts, first: int, last: int, amplitudes: Floats, out: Floats
) -> None:
    """Write ln L(a) - ln L(0) for several amplitudes, each of which takes a lane."""
    counts = cuts.pixels[COUNTS]
    for at in range(0, amplitudes.size, WIDE):
        a, result = load_first(amplitudes, at, amplitudes.size - at), splat(0)
        for cut in range(first, last):
            gain = a * -terms.signal[cut]
            for i in range(cuts.start[cut], cuts.last_hit[cut]):
                excess = maximum(a * load_one(terms.q, i), -0.9999999)
                gain = multiply_add(load_one(counts, i), log1p(excess), gain)
            result = result + gain
        store_first(out, at, amplitudes.size - at, result)
