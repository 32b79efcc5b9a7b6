"""Simulated patches at real places of a field, put through the real fit."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.base import simd
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import allocating, helper, inlined, kernel
from poissondet.kernels.base.lane_types import WIDTH
from poissondet.kernels.base.logarithms import log1p
from poissondet.kernels.base.simd import maximum, multiply_add, sqrt, store, total, where
from poissondet.kernels.base.wide_simd import WIDE, load, splat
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
    COUNTS,
    Cutouts,
    ImagePixels,
    cut_out,
    put_hits_first,
)
from poissondet.kernels.fit.levenberg_marquardt import (
    Bounds,
    Work,
    evaluate_psf_on_cuts,
    fit_with,
    new_work,
)
from poissondet.kernels.fit.psf_evaluation import UNIT_COUNTS, PsfTables
from poissondet.kernels.fit.source_row import AMPLITUDES, X, Y

# Columns of a trial's result. CASH is 0 where the amplitudes sum to zero or less.
CASH, N_AMPLITUDES, WEIGHT, N_NULL_COLUMNS = range(4)
NOISE_GAIN, LIMIT_COUNTS, STEEPNESS, LOGS = range(2, 6)
_BELOW_AIM = 3.5
"""Draws further than this under the aim are of no use to the thresholds around it."""
_NORMAL_OCTILES = np.array([-1.7, -0.95, -0.5, -0.16, 0.16, 0.5, 0.95, 1.7], np.float32)
_N_CHOICES = WIDTH
_LEAST_CHOICE_VARIANCE = 0.15
"""Of their signed √U. Without it the choices of a lone amplitude would all be the same."""
_DEEPEST_DEFICIT = 0.7
"""A negative choice takes at most this fraction of a pixel's mean, which must stay positive."""
_LEAST_TRIAL_COVERAGE = 0.5
"""A place with less of its PSF on the detector is too rare and too odd to stand for others."""


class SourcePlan(NamedTuple):
    """The sources that `source_trials` draws."""

    targets: Doubles
    """`targets[n]` is what the formula's limit adds to the mean U, for n amplitudes."""
    ratios: Doubles
    """Per trial: the source's rate over that limit."""
    factors: Doubles
    """The multiples of the limit at which ln L is recorded."""
    fit_position: bool


class _Drawn(NamedTuple):
    """The source of a null trial."""

    source: Doubles
    aim: float
    n_amplitudes: int
    choices: Floats
    """(amplitude, choice): those that it could have been given."""
    lanes: Floats
    """Room for one amplitude's."""


@kernel
def null_trials(
    images: ImagePixels,
    psf_tables: PsfTables,
    bounds: Bounds,
    draws: tuple[Doubles, Integers],
    aims: Doubles,
    spacing: float,
) -> Doubles:
    """Importance samples of false sources: the mean WEIGHT over a cut is their number per pixel.

    Each patch is drawn with a source whose U is near `aims[n]`, for n amplitudes. It is weighted
    by the inverse likelihood ratio, summed over the amplitudes that could have been drawn and over
    the 3 x 3 places, `spacing` apart, around the one that the fit ends nearest to. `draws` are
    the place (x, y) and the seed of each trial.
    """
    (places, seeds), n_amplitudes = draws, psf_tables.starts.size - 1
    result = zeros((len(places), N_NULL_COLUMNS))
    choices, lanes = zeros((n_amplitudes, _N_CHOICES), np.float32), zeros(_N_CHOICES, np.float32)
    for trial in range(len(places)):
        source, cuts, work = _prepare(images, psf_tables, places[trial], n_amplitudes, seeds[trial])
        n = result[trial, N_AMPLITUDES] = _n_seen(work)
        if n:
            drawn = _Drawn(source, aims[int(n)], n, choices, lanes)
            result[trial, CASH], result[trial, WEIGHT] = _null_trial(
                images, psf_tables, (work, cuts, bounds), drawn, spacing
            )
    return result


@helper
def _null_trial(
    images: ImagePixels,
    psf_tables: PsfTables,
    fitter: tuple[Work, Cutouts, Bounds],
    drawn: _Drawn,
    spacing: float,
) -> tuple[float, float]:
    """Its U and its weight, which are 0 if it is of no use."""
    (work, cuts, bounds), (source, aim, n, choices, lanes) = fitter, drawn
    x, y = source[0, X], source[0, Y]
    for g in range(len(choices)):
        if work.seen[0, g]:
            _choose_amplitudes(work, g, cuts, max(aim - n - 1, 1.0), n, choices)
            source[0, AMPLITUDES + g] = choices[g, np.random.randint(_N_CHOICES)]  # noqa: NPY002
    _draw_counts(work, cuts, psf_tables, source)
    fit_with(work, cuts, psf_tables, source, bounds)
    column, row = np.rint((source[0, X] - x) / spacing), np.rint((source[0, Y] - y) / spacing)
    if max(abs(column), abs(row)) > 1:
        return 0.0, 0.0
    u = _statistic(work, cuts, psf_tables, source, images.relative_rate)
    if u < aim - _BELOW_AIM:
        return 0.0, 0.0
    ratios = 0.0
    for node in range(9):
        source[0, X] = x + (column + node % 3 - 1) * spacing
        source[0, Y] = y + (row + node // 3 - 1) * spacing
        _set_terms_at(work, cuts, psf_tables, source)
        ratios += np.exp(_log_mean_ratio(work, cuts, choices, lanes) - u / 2)
    return u, np.exp(-u / 2) / (ratios * spacing**2)


@kernel
def source_trials(
    images: ImagePixels,
    psf_tables: PsfTables,
    bounds: Bounds,
    draws: tuple[Doubles, Integers],
    plan: SourcePlan,
) -> Doubles:
    """Sources at `ratios` times the formula's limit, whose target is `targets[n]`.

    NOISE_GAIN is U less the likelihood ratio of the true source, whose mean the formula has
    exactly. STEEPNESS is the slope of ln(target) against ln(limit). From LOGS on come the
    ln L at the true place, for `factors` times the limit.
    """
    (places, seeds), (targets, ratios, factors, fit_position) = draws, plan
    result, n_amplitudes = zeros((len(places), LOGS + factors.size)), psf_tables.starts.size - 1
    others, logs = empty(factors.size, np.float32), empty(factors.size, np.float32)
    for trial in range(len(places)):
        source, cuts, work = _prepare(images, psf_tables, places[trial], n_amplitudes, seeds[trial])
        n, first, last = _n_seen(work), work.starts[0], work.starts[-1]
        if n == 0 or _best_coverage(cuts) < _LEAST_TRIAL_COVERAGE:
            continue
        signal = summary(work.terms, first, last)[0]
        limit, steepness = _formula_limit(work.terms, cuts, targets[n], targets[n] / signal)
        source[0, AMPLITUDES:] = a = ratios[trial] * limit
        _draw_counts(work, cuts, psf_tables, source)
        _set_terms_at(work, cuts, psf_tables, source)
        truth = 2 * log_likelihood(work.terms, cuts, first, last, a, 0.0)
        for k in range(factors.size):
            others[k] = factors[k] * limit
        log_likelihoods(work.terms, cuts, first, last, others, logs)
        for k in range(factors.size):
            result[trial, LOGS + k] = logs[k]
        if fit_position:
            fit_with(work, cuts, psf_tables, source, bounds)
        u = _statistic(work, cuts, psf_tables, source, images.relative_rate)
        result[trial, CASH], result[trial, N_AMPLITUDES], result[trial, NOISE_GAIN] = (
            u,
            n,
            u - truth,
        )
        result[trial, LIMIT_COUNTS], result[trial, STEEPNESS] = limit * signal, steepness
    return result


@allocating
def _prepare(
    images: ImagePixels, psf_tables: PsfTables, place: Doubles, n_amplitudes: int, seed: int
) -> tuple[Doubles, Cutouts, Work]:
    # A seed per trial makes the result the same whichever tile or worker runs it.
    np.random.seed(seed)  # noqa: NPY002
    source = zeros((1, AMPLITUDES + n_amplitudes))
    source[0, X], source[0, Y] = place[0], place[1]
    cuts = cut_out(images, psf_tables, source, zeros(1), source[:0], zeros(0, np.int64))
    work = new_work(cuts, psf_tables, source)
    _set_terms_at(work, cuts, psf_tables, source)
    return source, cuts, work


@inlined
def _n_seen(work: Work) -> int:
    """These two are loops because numba takes a second to compile an array's `sum` and `max`."""
    n = 0
    for amplitude in range(work.seen.shape[1]):
        n += work.seen[0, amplitude]
    return n


@inlined
def _best_coverage(cuts: Cutouts) -> float:
    best = 0.0
    for cut in range(cuts.coverage.shape[1]):
        best = max(best, cuts.coverage[0, cut])
    return best


@inlined
def _set_terms_at(work: Work, cuts: Cutouts, psf_tables: PsfTables, source: Doubles) -> None:
    evaluate_psf_on_cuts(work, cuts, psf_tables, source, False)
    set_terms(work.terms, cuts, work.unit_counts[0, UNIT_COUNTS], cuts.pixels[BASE])


@helper
def _draw_counts(work: Work, cuts: Cutouts, psf_tables: PsfTables, source: Doubles) -> None:
    """Photons arrive along the list of pixels, so that an empty pixel costs no random number."""
    counts, base, unit_counts = (
        cuts.pixels[COUNTS],
        cuts.pixels[BASE],
        work.unit_counts[0, UNIT_COUNTS],
    )
    wait = np.random.exponential()  # noqa: NPY002
    for cut in range(psf_tables.order.size):
        a = source[0, AMPLITUDES + psf_tables.amplitude_index[psf_tables.order[cut]]]
        for start in range(cuts.start[cut], cuts.start[cut + 1], WIDE):
            means = maximum(multiply_add(load(unit_counts, start), a, load(base, start)), 0)
            if total(means) <= wait:
                wait -= total(means)
                store(counts, start, splat(0))
                continue
            store(counts, start, means)
            for i in range(start, start + WIDE):
                at = np.uint64(i)
                mean, drawn = counts[at], 0
                if mean > 10:
                    drawn = np.random.poisson(mean)  # noqa: NPY002
                else:
                    wait -= mean
                    while wait < 0:
                        drawn += 1
                        wait += np.random.exponential()  # noqa: NPY002
                counts[at] = drawn
        put_hits_first(cuts, cut)


@helper
def _statistic(
    work: Work, cuts: Cutouts, psf_tables: PsfTables, source: Doubles, relative_rate: Doubles
) -> float:
    _set_terms_at(work, cuts, psf_tables, source)
    u, rate = 0.0, 0.0
    for g in range(work.starts.size - 1):
        first, last, guess = work.starts[g], work.starts[g + 1], source[0, AMPLITUDES + g]
        a = source[0, AMPLITUDES + g] = best_amplitude(work.terms, cuts, first, last, guess, 0.0)
        u += 2 * log_likelihood(work.terms, cuts, first, last, a, 0.0)
        rate += a * relative_rate[psf_tables.order[first]]
    return u if rate > 0 else 0.0


@helper
def _formula_limit(terms: Terms, cuts: Cutouts, target: float, a: float) -> tuple[float, float]:
    """The amplitude a at which the mean U meets the target (Stewart 2009), and d ln U / d ln a.

    U = 2 Σ [(B + a S) ln(1 + a S/B) − a S]
    """
    base, steepness = cuts.pixels[BASE], 1.0
    for _ in range(30):
        remainder, slope = splat(0), splat(0)
        for i in range(0, cuts.start[-1], WIDE):
            excess = load(terms.q, i) * a
            logarithm = log1p(excess)
            remainder = multiply_add(load(base, i), logarithm - excess, remainder)
            slope = multiply_add(load(base, i) * excess, logarithm, slope)
        value = max(total(remainder + slope), 1e-6)
        steepness = min(max(total(slope) / value, 1.0), 2.0)
        factor = (target / 2 / value) ** (1 / steepness)
        a *= factor
        if abs(factor - 1) < 0.05:
            break
    return a, steepness


@helper
def _choose_amplitudes(
    work: Work, g: int, cuts: Cutouts, aim: float, n: float, choices: Floats
) -> None:
    """Eight amplitudes whose signed √U are spread so that n of them add about `aim` to U."""
    base, variance, skew = cuts.pixels[BASE], splat(0), splat(0)
    unit = 1 / summary(work.terms, work.starts[g], work.starts[g + 1])[1]
    for i in range(cuts.start[work.starts[g]], cuts.start[work.starts[g + 1]], WIDE):
        q = load(work.terms.q, i) * unit
        variance = multiply_add(load(base, i) * q, q, variance)
        skew = multiply_add(load(base, i) * q, q * q, skew)
    # One pixel with the patch's moments stands in for it.
    contrast = total(skew) / total(variance)
    background = total(variance) / contrast**2
    mean = np.sqrt(aim) / n
    z = simd.load(_NORMAL_OCTILES, 0) * np.sqrt(aim / n - mean**2 + _LEAST_CHOICE_VARIANCE) + mean
    goal = z * z / (2 * background)
    excess = sqrt(2 * goal) + goal / 3
    for _ in range(3):
        excess = excess - ((1 + excess) * log1p(excess) - excess - goal) / maximum(
            log1p(excess), 1e-9
        )
    deficit = maximum(z / np.sqrt(total(variance)), -_DEEPEST_DEFICIT)
    store(choices, g * _N_CHOICES, where(z > 0, excess / contrast, deficit) * unit)


@inlined
def _log_mean_ratio(work: Work, cuts: Cutouts, choices: Floats, lanes: Floats) -> float:
    """ln of the likelihood ratio, averaged over the eight choices of each amplitude."""
    result = 0.0
    for g in range(work.starts.size - 1):
        if not work.seen[0, g]:
            continue
        log_likelihoods(work.terms, cuts, work.starts[g], work.starts[g + 1], choices[g], lanes)
        top, mean = -np.inf, 0.0
        for value in lanes:
            top = max(top, value)
        for value in lanes:
            mean += np.exp(np.float32(value - top)) / _N_CHOICES
        result += top + np.log(mean)
    return result
