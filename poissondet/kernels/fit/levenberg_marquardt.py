"""The maximum-likelihood fit of a few sources to their cut-outs.

Levenberg-Marquardt steps on the Fisher matrix move positions, core radii and amplitudes. A source
that is fitted alone has its amplitudes solved exactly at each step, and they may be negative;
those of a joint fit stop at zero.
"""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import allocating, helper, inlined, kernel
from poissondet.kernels.base.lane_types import Lanes
from poissondet.kernels.base.logarithms import log1p
from poissondet.kernels.base.simd import any_lane, maximum, multiply_add, store, total
from poissondet.kernels.base.wide_simd import WIDE, load, splat
from poissondet.kernels.fit.amplitudes import Terms, best_amplitude, new_terms, set_terms, summary
from poissondet.kernels.fit.cutouts import BASE, COUNTS, MIN_COVERAGE, Cutouts, position_in_cut
from poissondet.kernels.fit.psf_evaluation import (
    BY_RADIUS,
    BY_X,
    UNIT_COUNTS,
    PlacedSource,
    PsfTables,
    evaluate_psf,
    new_scratch,
)
from poissondet.kernels.fit.source_row import AMPLITUDES, CORE_RADIUS, X, Y

_MAX_STEPS = 60
"""Most fits take under ten. One that needs more than this is flagged as not converged."""
_MAX_LOG_RADIUS_STEP = 0.7
"""A step may double or halve a core radius. Beyond that the model is far from linear in it."""
_FIRST_DAMPING = 1e-3
"""Marquardt's λ starts small, since a fit starts near its end."""
_LAG_FRACTION = 0.01
"""A fit that lags behind its rival ends when a step closes less of the gap than this. Steps shrink
about geometrically, so the lag is then known to a few per cent."""
_DEGENERATE = 1e-7
"""A parameter is held if the others leave it less of its information than float32 resolves."""


class Bounds(NamedTuple):
    """In pixels of the field's grid."""

    step: float
    """The longest step of a point source's position."""
    min_radius: float
    max_radius: float
    settled_gain: float
    """The fit ends when a step is expected to add less than this to U."""
    rival_deviance: float
    """That of another model, if this fit matters only by how it compares with that; else inf."""


class Work(NamedTuple):
    """The state of one evaluation.

    Parameters are the amplitudes in the order (amplitude, source), then x, y and
    ln(core radius) of each source.
    """

    unit_counts: Floats
    """(source, 4, pixel), as `evaluate_psf` writes it."""
    model: Floats
    residual: Floats
    """counts / model - 1."""
    weight: Floats
    scratch: Floats
    psf: Integers
    """(source, cut). Kept for the whole fit, so that crossing a zone's edge makes no step in U."""
    terms: Terms
    starts: Integers
    seen: np.ndarray
    """(source, amplitude): whether that amplitude is fitted."""
    gradient: Doubles
    fisher: Doubles
    factor: Doubles
    """The Cholesky factor of the damped Fisher matrix. This and the rest are the fit's own."""
    step: Doubles
    free: np.ndarray
    trial: Doubles


@allocating
def new_work(cuts: Cutouts, psf_tables: PsfTables, sources: Doubles) -> Work:
    n_sources, n_pixels = len(sources), cuts.pixels.shape[1]
    n_amplitudes = sources.shape[1] - AMPLITUDES
    size = n_sources * (n_amplitudes + 3)
    psf = zeros((n_sources, psf_tables.order.size), np.int64)
    seen = zeros((n_sources, n_amplitudes), np.bool_)
    for s in range(n_sources):
        for cut in range(psf_tables.order.size):
            psf[s, cut] = position_in_cut(cuts, psf_tables, cut, sources[s, X], sources[s, Y])[0]
            if cuts.coverage[min(s, len(cuts.coverage) - 1), cut] > MIN_COVERAGE:
                seen[s, psf_tables.amplitude_index[psf_tables.order[cut]]] = True
    rows, algebra = empty((3, n_pixels), np.float32), zeros((2 + 2 * size, size))
    return Work(
        empty((n_sources, 4, n_pixels), np.float32),
        rows[0],
        rows[1],
        rows[2],
        new_scratch(),
        psf,
        new_terms(cuts),
        psf_tables.starts,
        seen,
        algebra[0],
        algebra[2 : 2 + size],
        algebra[2 + size :],
        algebra[1],
        empty(size, np.bool_),
        empty(sources.shape),
    )


@inlined
def evaluate_psf_on_cuts(
    work: Work, cuts: Cutouts, psf_tables: PsfTables, sources: Doubles, derivatives: bool
) -> None:
    for s in range(len(sources)):
        out = work.unit_counts[s][: BY_RADIUS + 1 if derivatives else 1]
        for cut in range(psf_tables.order.size):
            start, stop, psf = cuts.start[cut], cuts.start[cut + 1], work.psf[s, cut]
            if stop > start:
                position = position_in_cut(cuts, psf_tables, cut, sources[s, X], sources[s, Y])[1]
                placed = PlacedSource(psf, position, sources[s, CORE_RADIUS])
                evaluate_psf(psf_tables, placed, cuts.pixels, (start, stop), out, work.scratch)


@helper
def evaluate(
    work: Work, cuts: Cutouts, psf_tables: PsfTables, sources: Doubles, solve: bool
) -> float:
    """Fill in the model and return its deviance. `solve` first fits a lone source's amplitudes."""
    evaluate_psf_on_cuts(work, cuts, psf_tables, sources, True)
    base, counts = cuts.pixels[BASE], cuts.pixels[COUNTS]
    if solve:
        set_terms(work.terms, cuts, work.unit_counts[0, UNIT_COUNTS], base)
        for g in range(work.starts.size - 1):
            first, last, guess = work.starts[g], work.starts[g + 1], sources[0, AMPLITUDES + g]
            sources[0, AMPLITUDES + g] = best_amplitude(work.terms, cuts, first, last, guess, 0.0)

    deviance, stride = 0.0, work.unit_counts[0].size
    for cut in range(psf_tables.order.size):
        column, misfit = AMPLITUDES + psf_tables.amplitude_index[psf_tables.order[cut]], splat(0)
        for i in range(cuts.start[cut], cuts.start[cut + 1], WIDE):
            model = load(base, i)
            for s in range(len(sources)):
                model = multiply_add(
                    load(work.unit_counts, s * stride + i), sources[s, column], model
                )
            model = maximum(model, load(base, i) * 1e-7)
            excess = load(counts, i) - model
            store(work.model, i, model)
            store(work.residual, i, excess / model)
            store(work.weight, i, 1 / maximum(model, load(base, i)))
            if i < cuts.last_hit[cut]:
                excess = excess - load(counts, i) * log1p(maximum(excess / model, -0.9999999))
            misfit = misfit - excess
        deviance += 2 * total(misfit)
    return deviance


@inlined
def dot(a: Floats, b: Floats, weight: Floats, start: int, stop: int) -> float:
    result = splat(0)
    for i in range(start, stop, WIDE):
        result = multiply_add(load(a, i) * load(weight, i), load(b, i), result)
    return total(result)


@helper
def linearise(work: Work, cuts: Cutouts, psf_tables: PsfTables, sources: Doubles) -> None:
    """The gradient of ln L and the Fisher matrix (its lower triangle) at the last evaluation."""
    n_sources, n_amplitudes = work.seen.shape
    for p in range(work.gradient.size):
        work.gradient[p] = 0
        for r in range(p + 1):
            work.fisher[p, r] = 0
    for cut in range(psf_tables.order.size):
        start, stop, g = (
            cuts.start[cut],
            cuts.start[cut + 1],
            psf_tables.amplitude_index[psf_tables.order[cut]],
        )
        if stop == start:
            continue
        for s in range(n_sources):
            pulls = _pulls(work, s, _n_rows(sources, s), (start, stop))
            for row in range(_n_rows(sources, s)):
                p, scale = _parameter(sources, n_amplitudes, g, s, row)
                work.gradient[p] += scale * pulls[row]
            for t in range(s + 1):
                _add_overlaps(work, sources, (g, s, t), (start, stop))


@inlined
def _n_rows(sources: Doubles, s: int) -> int:
    return 4 if sources[s, CORE_RADIUS] > 0 else 3


@inlined
def _pulls(work: Work, s: int, n_rows: int, span: tuple[int, int]) -> tuple[float, ...]:
    """Σ residual × each row of a source's `unit_counts`."""
    rows, stride = work.unit_counts[s], work.unit_counts.shape[2]
    first, second, third, last = splat(0), splat(0), splat(0), splat(0)
    for i in range(span[0], span[1], WIDE):
        residual = load(work.residual, i)
        first, second, third = _add_rows((first, second, third), residual, rows, i)
        last = multiply_add(residual, load(rows, (n_rows - 1) * stride + i), last)
    return total(first), total(second), total(third), total(last)


@inlined
def _add_overlaps(
    work: Work, sources: Doubles, which: tuple[int, int, int], span: tuple[int, int]
) -> None:
    """Add to the Fisher matrix the products of two sources' rows. `which` is (amplitude, s, t).

    The nine sums of points' rows share their loads, and none waits for its own last addition.
    """
    (g, s, t), n_amplitudes = which, work.seen.shape[1]
    mine, theirs, stride = work.unit_counts[s], work.unit_counts[t], work.unit_counts.shape[2]
    first = second = third = splat(0), splat(0), splat(0)
    for i in range(span[0], span[1], WIDE):
        weight = load(work.weight, i)
        first = _add_rows(first, weight * load(mine, i), theirs, i)
        second = _add_rows(second, weight * load(mine, stride + i), theirs, i)
        third = _add_rows(third, weight * load(mine, 2 * stride + i), theirs, i)
    of_points = _totals(first), _totals(second), _totals(third)
    for row in range(_n_rows(sources, s)):
        p, scale = _parameter(sources, n_amplitudes, g, s, row)
        for other in range(row + 1 if t == s else _n_rows(sources, t)):
            r, other_scale = _parameter(sources, n_amplitudes, g, t, other)
            if max(row, other) < BY_RADIUS:
                overlap = of_points[row][other]
            else:
                overlap = dot(mine[row], theirs[other], work.weight, span[0], span[1])
            work.fisher[max(p, r), min(p, r)] += scale * other_scale * overlap


@inlined
def _add_rows(sums: tuple[Lanes, ...], factor: Lanes, rows: Floats, i: int) -> tuple[Lanes, ...]:
    return (
        multiply_add(factor, load(rows, i), sums[0]),
        multiply_add(factor, load(rows, rows.shape[1] + i), sums[1]),
        multiply_add(factor, load(rows, 2 * rows.shape[1] + i), sums[2]),
    )


@inlined
def _totals(sums: tuple[Lanes, ...]) -> tuple[float, ...]:
    return total(sums[0]), total(sums[1]), total(sums[2])


@inlined
def _parameter(sources: Doubles, n_amplitudes: int, g: int, s: int, row: int) -> tuple[int, float]:
    """The parameter of a row of `unit_counts`, and the factor that makes it a derivative."""
    if row == UNIT_COUNTS:
        return g * len(sources) + s, 1.0
    return n_amplitudes * len(sources) + 3 * s + row - BY_X, sources[s, AMPLITUDES + g]


@helper
def _hold_at_bounds(
    work: Work, cuts: Cutouts, sources: Doubles, bounds: Bounds, free: np.ndarray
) -> None:
    """Mark the parameters that the next step may move."""
    n_sources, n_amplitudes = work.seen.shape
    for s in range(n_sources):
        shape = n_amplitudes * n_sources + 3 * s
        for g in range(n_amplitudes):
            p, a, lowest = g * n_sources + s, sources[s, AMPLITUDES + g], 0.0
            if n_sources == 1 and a < 0:
                lowest = -1 / summary(work.terms, work.starts[g], work.starts[g + 1])[1]
                if a <= lowest:
                    _follow_bound(work, cuts, sources, g, shape)
            free[p] = work.seen[s, g] and (a > lowest or work.gradient[p] > 0)
        radius, outward = sources[s, CORE_RADIUS], work.gradient[shape + 2] > 0
        free[shape] = free[shape + 1] = True
        free[shape + 2] = radius > 0 and (
            radius < bounds.max_radius if outward else radius > bounds.min_radius
        )


@helper
def _follow_bound(work: Work, cuts: Cutouts, sources: Doubles, g: int, shape: int) -> None:
    """An amplitude at -min(B/S) moves with the source, which adds to the gradient."""
    q_max = summary(work.terms, work.starts[g], work.starts[g + 1])[1]
    start, stop = cuts.start[work.starts[g]], cuts.start[work.starts[g + 1]]
    while start < stop and not any_lane(load(work.terms.q, start) > q_max * 0.99999):
        start += WIDE
    for i in range(start, stop):
        if work.terms.q[np.uint64(i)] == q_max:
            pull = (
                work.gradient[g] * sources[0, AMPLITUDES + g] / work.unit_counts[0, UNIT_COUNTS, i]
            )
            for row in range(BY_X, BY_RADIUS + (sources[0, CORE_RADIUS] > 0)):
                work.gradient[shape + row - BY_X] -= pull * work.unit_counts[0, row, i]
            return


@helper
def solve_step(
    fisher: Doubles,
    gradient: Doubles,
    free: np.ndarray,
    damping: float,
    factor: Doubles,
    step: Doubles,
) -> None:
    """Solve the damped system by Cholesky. Skipping zeros exploits the amplitudes' blocks."""
    size = gradient.size
    for p in range(size):
        step[p] = gradient[p]
        for r in range(p + 1):
            factor[p, r] = fisher[p, r] if free[p] and free[r] else 0.0
        factor[p, p] *= 1 + damping
    for p in range(size):
        if not factor[p, p] > _DEGENERATE * fisher[p, p]:
            step[p], factor[p, p] = 0.0, np.inf
        factor[p, p] = np.sqrt(factor[p, p])
        step[p] /= factor[p, p]
        for r in range(p + 1, size):
            if factor[r, p] != 0:
                factor[r, p] /= factor[p, p]
                step[r] -= factor[r, p] * step[p]
                for t in range(p + 1, r + 1):
                    factor[r, t] -= factor[r, p] * factor[t, p]
    for p in range(size - 1, -1, -1):
        for r in range(p + 1, size):
            step[p] -= factor[r, p] * step[r]
        step[p] /= factor[p, p]


@helper
def take_step(
    sources: Doubles, step: Doubles, length: float, bounds: Bounds, moved: Doubles
) -> None:
    n_sources, n_amplitudes = len(sources), sources.shape[1] - AMPLITUDES
    for s in range(n_sources):
        shape, radius = n_amplitudes * n_sources + 3 * s, sources[s, CORE_RADIUS]
        dx, dy = length * step[shape], length * step[shape + 1]
        shrink = min(1.0, (bounds.step + radius / 2) / max(np.sqrt(dx * dx + dy * dy), 1e-30))
        moved[s, X], moved[s, Y] = sources[s, X] + shrink * dx, sources[s, Y] + shrink * dy
        if radius > 0:
            radius *= np.exp(
                min(max(length * step[shape + 2], -_MAX_LOG_RADIUS_STEP), _MAX_LOG_RADIUS_STEP)
            )
            moved[s, CORE_RADIUS] = min(max(radius, bounds.min_radius), bounds.max_radius)
        for g in range(n_amplitudes):
            a = sources[s, AMPLITUDES + g] + length * step[g * n_sources + s]
            moved[s, AMPLITUDES + g] = a if n_sources == 1 else max(a, 0.0)


@helper
def copy_rows(source: Doubles, target: Doubles) -> None:
    for s in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[s, column] = source[s, column]


@kernel
def fit(
    cuts: Cutouts, psf_tables: PsfTables, sources: Doubles, bounds: Bounds
) -> tuple[float, bool, float]:
    """The Levenberg-Marquardt fit of positions, core radii and amplitudes, by Fisher scoring.

    It minimises the Poisson deviance of the counts c against the model m = BASE + Σ a S,

        D = 2 Σ [m - c + c ln(c/m)],

    in steps δ that solve (F + λ diag F) δ = ∇ ln L, where F = Σ ∇m ∇mᵀ / m.

    Parameters
    ----------
    cuts : the pixels, from `cut_out`
    sources : (source, column), the start of the fit. They are moved to the best fit in place
    bounds : the limits of a step and of a core radius, and the gain at which the fit ends

    Returns
    -------
    The deviance, whether the fit converged, and the deviance at its start.

    References
    ----------
    Cash 1979, ApJ 228, 939; Levenberg 1944, Q. Appl. Math. 2, 164; Marquardt 1963, SIAM J. Appl.
    Math. 11, 431.
    """
    return fit_with(new_work(cuts, psf_tables, sources), cuts, psf_tables, sources, bounds)


@helper
def fit_with(
    work: Work, cuts: Cutouts, psf_tables: PsfTables, sources: Doubles, bounds: Bounds
) -> tuple[float, bool, float]:
    """`fit`, with the `Work` that was made for these sources."""
    alone = len(sources) == 1
    if not alone:
        for s in range(len(sources)):
            for g in range(work.seen.shape[1]):
                a = sources[s, AMPLITUDES + g]
                sources[s, AMPLITUDES + g] = max(a, 0.0) if work.seen[s, g] else 0.0
    trial, free, step, size = work.trial, work.free, work.step, work.gradient.size
    copy_rows(sources, trial)
    at_start = deviance = evaluate(work, cuts, psf_tables, sources, alone)
    damping, length, improved = _FIRST_DAMPING, 1.0, True

    for _ in range(_MAX_STEPS):
        if improved:
            linearise(work, cuts, psf_tables, sources)
            _hold_at_bounds(work, cuts, sources, bounds, free)
        solve_step(work.fisher, work.gradient, free, damping, work.factor, step)
        expected = 0.0
        for p in range(size):
            expected += length * step[p] * work.gradient[p]
        settled_gain = max(bounds.settled_gain, _LAG_FRACTION * (deviance - bounds.rival_deviance))
        if not expected > settled_gain:
            return deviance, np.isfinite(expected + deviance), at_start
        take_step(sources, step, length, bounds, trial)
        gain = deviance - evaluate(work, cuts, psf_tables, trial, alone)
        improved = gain > 0
        if improved:
            deviance -= gain
            copy_rows(trial, sources)
            if gain < settled_gain:
                return deviance, True, at_start
        if alone:
            # With few counts the true curvature differs from Fisher's; this step has measured it.
            overshoot = 2 - gain / expected
            length = min(
                length / (min(overshoot, 5.0) if overshoot > 0.5 else 0.5 if improved else 5.0), 3.0
            )
        elif gain > 0.5 * expected:
            # Marquardt's rule: less damping while the quadratic model holds, and more if it fails.
            damping /= 5
        else:
            damping = max(damping * (2 if improved else 5), 0.4 if improved else 1.0)
    return deviance, False, at_start
