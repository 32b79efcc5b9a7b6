"""The likelihood around a fitted source: errors, upper limits and residuals."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import allocating, helper, kernel
from poissondet.kernels.fit.amplitudes import (
    Terms,
    best_amplitude,
    log_likelihood,
    log_likelihoods,
    set_terms,
    summary,
)
from poissondet.kernels.fit.cutouts import (
    BASE,
    COLUMN,
    COUNTS,
    EXPOSURE,
    EXTENDED_COUNTS,
    POINT_COUNTS,
    ROW,
    Cutouts,
    position_in_cut,
)
from poissondet.kernels.fit.levenberg_marquardt import (
    evaluate,
    evaluate_psf_on_cuts,
    linearise,
    new_work,
)
from poissondet.kernels.fit.psf_evaluation import UNIT_COUNTS, PsfTables
from poissondet.kernels.fit.source_row import X, Y


class Surroundings(NamedTuple):
    """What `inspect` says of each cut. All but the last three are means weighted by the PSF."""

    exposure: Doubles
    """The counts per unit of amplitude, over the whole plane."""
    base: Doubles
    """Counts per pixel of the background and the other sources."""
    point_counts: Doubles
    extended_counts: Doubles
    peak_counts: Doubles
    """Those of the brightest pixel within 1.5 pixels."""
    peak_model: Doubles
    blank_information: Doubles
    """Σ S²/B, the Fisher information on the amplitude where there is no source."""


class Sectors(NamedTuple):
    """The sums of `inspect` over the four quadrants of each of three rings."""

    counts: Doubles
    model: Doubles
    source_counts: Doubles


class AmplitudeFits(NamedTuple):
    """The rows of `solve_runs`, each with one value per run."""

    amplitude: Doubles
    cash: Doubles
    fall: Doubles
    """With the next, the changes of the amplitude that cost 1 in U."""
    rise: Doubles


_N_ROWS = len(Surroundings._fields)
_EXPOSURE, _BASE, _POINT_COUNTS, _EXTENDED_COUNTS, _PEAK_COUNTS, _PEAK_MODEL, _INFORMATION = range(
    _N_ROWS
)
_POSTERIOR_STEPS = 96
"""The posterior spans about eight standard deviations, so this gives a dozen nodes to each."""


@kernel
def fisher_matrix(cuts: Cutouts, psf_tables: PsfTables, sources: Doubles) -> Doubles:
    """Its lower triangle, in the order of `Work`."""
    work = new_work(cuts, psf_tables, sources)
    evaluate(work, cuts, psf_tables, sources, len(sources) == 1)
    linearise(work, cuts, psf_tables, sources)
    return work.fisher


@kernel
def profile_deviances(
    cuts: Cutouts, psf_tables: PsfTables, source: Doubles, trials: Doubles
) -> Doubles:
    """The deviance of each trial position and size of a source, at its best amplitudes."""
    work, result = new_work(cuts, psf_tables, source), zeros(len(trials))
    for i in range(len(trials)):
        result[i] = evaluate(work, cuts, psf_tables, trials[i : i + 1], len(source) == 1)
    return result


@kernel
def log_likelihood_table(
    cuts: Cutouts, psf_tables: PsfTables, source: Doubles, places: Doubles, amplitudes: Floats
) -> Floats:
    """(place, amplitude): ln L over that of no source, with one amplitude for all images."""
    work, moved = new_work(cuts, psf_tables, source), source.copy()
    result = empty((len(places), amplitudes.size), np.float32)
    for p in range(len(places)):
        moved[0, X], moved[0, Y] = places[p, 0], places[p, 1]
        evaluate_psf_on_cuts(work, cuts, psf_tables, moved, False)
        set_terms(work.terms, cuts, work.unit_counts[0, UNIT_COUNTS], cuts.pixels[BASE])
        log_likelihoods(work.terms, cuts, 0, psf_tables.order.size, amplitudes, result[p])
    return result


@kernel
def inspect(
    cuts: Cutouts, psf_tables: PsfTables, source: Doubles, ring_edges: Doubles
) -> tuple[Terms, Doubles, Doubles]:
    """The likelihood of a lone source's amplitudes, and the rows of its `Surroundings` and
    `Sectors`.

    The amplitudes are solved in place. `ring_edges` are the two radii between the rings, in
    image pixels.
    """
    work = new_work(cuts, psf_tables, source)
    evaluate(work, cuts, psf_tables, source, len(source) == 1)
    pixels, unit_counts = cuts.pixels, work.unit_counts[0, UNIT_COUNTS]
    by_cut, sectors = zeros((_N_ROWS, psf_tables.order.size)), zeros((3, 12))
    for cut in range(psf_tables.order.size):
        position, weights = (
            position_in_cut(cuts, psf_tables, cut, source[0, X], source[0, Y])[1],
            0.0,
        )
        for i in range(cuts.start[cut], cuts.start[cut + 1]):
            if pixels[EXPOSURE, i] == 0:
                continue
            weight = unit_counts[i] / pixels[EXPOSURE, i]
            weights += weight
            by_cut[_EXPOSURE, cut] += unit_counts[i]
            by_cut[_INFORMATION, cut] += unit_counts[i] * float(work.terms.q[i])
            by_cut[_BASE, cut] += weight * pixels[BASE, i]
            by_cut[_POINT_COUNTS, cut] += weight * pixels[POINT_COUNTS, i]
            by_cut[_EXTENDED_COUNTS, cut] += weight * pixels[EXTENDED_COUNTS, i]
            dx, dy = pixels[COLUMN, i] - position.x, pixels[ROW, i] - position.y
            distance = np.sqrt(dx * dx + dy * dy)
            ring = (distance > ring_edges[0]) + (distance > ring_edges[1])
            sector = 4 * ring + 2 * (dx > 0) + (dy > 0)
            sectors[0, sector] += pixels[COUNTS, i]
            sectors[1, sector] += work.model[i]
            sectors[2, sector] += work.model[i] - pixels[BASE, i]
            if distance < 1.5 and pixels[COUNTS, i] > by_cut[_PEAK_COUNTS, cut]:
                by_cut[_PEAK_COUNTS, cut], by_cut[_PEAK_MODEL, cut] = (
                    pixels[COUNTS, i],
                    work.model[i],
                )
        for row in range(_PEAK_COUNTS):
            by_cut[row, cut] /= max(weights, 1e-30)
    return work.terms, by_cut, sectors


@kernel
def solve_runs(terms: Terms, cuts: Cutouts, starts: Integers) -> Doubles:
    """The rows of `AmplitudeFits`, with one amplitude for each run of cuts."""
    result, one = zeros((4, starts.size - 1)), empty(1)
    one[0] = 1
    for run in range(starts.size - 1):
        first, last = starts[run], starts[run + 1]
        if summary(terms, first, last)[0] > 0:
            a = result[0, run] = best_amplitude(terms, cuts, first, last, 0.0, 0.0)
            result[1, run] = 2 * log_likelihood(terms, cuts, first, last, a, 0.0)
            for side in range(2):
                result[2 + side, run] = _excursion(
                    terms,
                    cuts,
                    starts[run : run + 2],
                    result[0, run : run + 1],
                    one,
                    2.0 * side - 1,
                )
    return result


@kernel
def sum_errors(
    terms: Terms, cuts: Cutouts, starts: Integers, best: Doubles, weights: Doubles
) -> Doubles:
    """(2, sum, source): the fall and rise that cost 1 in U, of sums of a source's amplitudes.

    `best` are the (source, run) amplitudes, and `weights` are (sum, source, run).
    """
    n_sums, n_sources, n_runs = weights.shape
    result = zeros((2, n_sums, n_sources))
    for s in range(n_sources):
        own = starts[s * n_runs : (s + 1) * n_runs + 1]
        for row in range(n_sums):
            for side in range(2):
                sign = 2.0 * side - 1
                result[side, row, s] = _excursion(terms, cuts, own, best[s], weights[row, s], sign)
    return result


@helper
def _excursion(
    terms: Terms, cuts: Cutouts, starts: Integers, best: Doubles, weights: Doubles, sign: float
) -> float:
    """How far Σ w a can move before the profile likelihood has lost ½.

    Tilting ln L by μ Σ w a gives the bound (shift + (½ - loss) / μ) for any μ, and the least is
    exact. That also covers amplitudes at their lower limit and images without counts.
    """
    variance, steepest = 0.0, np.inf
    for run in range(best.size):
        signal = summary(terms, starts[run], starts[run + 1])[0]
        if signal > 0 and weights[run] > 0:
            variance += (weights[run] / signal) ** 2 * (1 + abs(best[run] * signal))
            steepest = min(steepest, signal / weights[run])
    if variance == 0:
        return 0.0
    ceiling = 0.9999 * steepest if sign > 0 else 1e4 / np.sqrt(variance)
    tilt, result = min(1 / np.sqrt(variance), 0.6 * ceiling), np.inf
    for _ in range(12):
        shift, loss = 0.0, 0.0
        for run in range(best.size):
            if weights[run] > 0:
                first, last = starts[run], starts[run + 1]
                a = best_amplitude(terms, cuts, first, last, best[run], sign * tilt * weights[run])
                shift += sign * weights[run] * (a - best[run])
                loss -= log_likelihood(terms, cuts, first, last, a, best[run])
        result = min(result, shift + (0.5 - loss) / tilt)
        if abs(loss - 0.5) < 0.02:
            break
        tilt = min(tilt * np.sqrt(0.5 / max(loss, 0.005)), 0.25 * tilt + 0.75 * ceiling)
    return max(result, 0.0)


@kernel
def upper_limits(terms: Terms, cuts: Cutouts, starts: Integers, confidence: float) -> Doubles:
    """The Bayesian upper limit on the amplitude of each run of cuts, under a flat prior on a ≥ 0.

        ∫ L(a) da from 0 to the limit = confidence × ∫ L(a) da from 0 to ∞

    Parameters
    ----------
    terms, cuts : the likelihood, from `inspect`
    starts : where each run begins, and the last one ends. Each must have some signal
    confidence : between 0 and 1

    References
    ----------
    Kraft, Burrows & Nousek 1991, ApJ 374, 344, here with the PSF's weights and one-sided.
    """
    result = zeros(starts.size - 1)
    for run in range(result.size):
        result[run] = _upper_limit(terms, cuts, starts[run], starts[run + 1], confidence)
    return result


@allocating
def _upper_limit(terms: Terms, cuts: Cutouts, first: int, last: int, confidence: float) -> float:
    signal = summary(terms, first, last)[0]
    peak = max(best_amplitude(terms, cuts, first, last, 0.0, 0.0), 0.0)
    depth, width = 8 - np.log1p(-confidence), 1 / signal
    while log_likelihood(terms, cuts, first, last, peak + width, peak) > -depth:
        width *= 1.5
    start = max(peak - width, 0.0)
    step = (peak + width - start) / _POSTERIOR_STEPS
    # Between nodes the density is taken as exponential, which is exact when there are no counts.
    logs, below = zeros(_POSTERIOR_STEPS + 1), zeros(_POSTERIOR_STEPS + 1)
    for i in range(_POSTERIOR_STEPS + 1):
        logs[i] = log_likelihood(terms, cuts, first, last, start + i * step, peak)
        if i:
            slope = logs[i] - logs[i - 1] + 1e-9
            below[i] = below[i - 1] + (np.exp(logs[i] + 1e-9) - np.exp(logs[i - 1])) / slope
    i = 1
    while below[i] < confidence * below[-1]:
        i += 1
    slope, wanted = logs[i] - logs[i - 1] + 1e-9, confidence * below[-1] - below[i - 1]
    return start + step * (i - 1 + np.log1p(wanted * slope / np.exp(logs[i - 1])) / slope)
