"""The Cash statistic of each of a few sources, given the others, and what its residuals say."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import helper, kernel
from poissondet.kernels.base.simd import maximum, multiply_add, store, total, where
from poissondet.kernels.base.wide_simd import WIDE, load, splat
from poissondet.kernels.fit.amplitudes import best_amplitude, log_likelihood, set_terms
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
from poissondet.kernels.fit.levenberg_marquardt import Work, dot, evaluate, new_work
from poissondet.kernels.fit.psf_evaluation import BY_X, BY_Y, UNIT_COUNTS, PsfTables
from poissondet.kernels.fit.source_row import AMPLITUDES, CORE_RADIUS, X, Y


class Significance(NamedTuple):
    """The columns of `source_significance`, each with one value per source."""

    cash: Doubles
    """U, with the other sources held and signed amplitudes."""
    n_amplitudes: Doubles
    systematic_cash: Doubles
    """The part of U that errors in the other sources' models could explain."""
    systematic_cash_extended: Doubles
    """The same for an extended source on other extended ones. It is kept apart, because the
    source may yet be needed as a component of them."""
    width_pull: Doubles
    """The slope of ln L by ln(width)."""
    width_information: Doubles
    """The variance of that slope."""
    stretch_x: Doubles
    """With the next, the residuals' quadrupole, which points along a pair."""
    stretch_diagonal: Doubles
    brightness: Doubles
    """The source's whole counts over the background's counts per pixel."""
    n_parameters: Doubles
    own_cash: Doubles
    """U beyond its systematic part; -inf where the source's rate is not positive."""
    breadth_sigma: Doubles
    """The score test of the source being broader than its model, in standard deviations."""


N_COLUMNS = len(Significance._fields)
(
    CASH,
    N_AMPLITUDES,
    SYSTEMATIC_CASH,
    SYSTEMATIC_CASH_EXTENDED,
    WIDTH_PULL,
    WIDTH_INFORMATION,
    STRETCH_X,
    STRETCH_DIAGONAL,
    BRIGHTNESS,
    N_PARAMETERS,
    OWN_CASH,
    BREADTH_SIGMA,
) = range(N_COLUMNS)


@kernel
def source_significance(
    cuts: Cutouts, psf_tables: PsfTables, sources: Doubles, judged_by: tuple[float, Doubles]
) -> Doubles:
    """The likelihood ratio of each source against the model without it, and its allowance.

        U = 2 Σ c ln(1 + a S/B) - 2 a Σ S,  at the best signed a of each amplitude
        systematic U = model_error² (Σ S N/m)² / Σ S²/m

    B holds the background and the other sources, and m is the whole model. N is the other points'
    counts, and under a point half the extended sources' too. A point's allowance also holds
    `_pedestal`. docs/derivations.md derives the allowance.

    Parameters
    ----------
    cuts : the pixels, from `cut_out`
    sources : (source, column). A lone source's amplitudes are solved in place
    judged_by : model_error, the fraction by which a source's model may be off locally, and the
        rate per unit of each amplitude

    Returns
    -------
    (source, column) in the order of `Significance`.

    References
    ----------
    Cash 1979, ApJ 228, 939.
    """
    work = new_work(cuts, psf_tables, sources)
    evaluate(work, cuts, psf_tables, sources, len(sources) == 1)
    result, (model_error, rate_per_amplitude) = zeros((len(sources), N_COLUMNS)), judged_by
    rows = empty((4, cuts.pixels.shape[1]), np.float32)
    for s in range(len(sources)):
        _set_surroundings(work, cuts, psf_tables, sources, s, rows)
        set_terms(work.terms, cuts, work.unit_counts[s, UNIT_COUNTS], rows[0])
        rate = 0.0
        for g in range(work.seen.shape[1]):
            if not work.seen[s, g]:
                continue
            first, last, fitted = work.starts[g], work.starts[g + 1], sources[s, AMPLITUDES + g]
            a = best_amplitude(work.terms, cuts, first, last, fitted, 0.0)
            rate += a * rate_per_amplitude[g]
            result[s, CASH] += 2 * log_likelihood(work.terms, cuts, first, last, a, 0.0)
            result[s, N_AMPLITUDES] += 1
            _add_shape_terms(work, cuts, psf_tables, (sources[s], s, g), rows[3], result[s])
            result[s, SYSTEMATIC_CASH] += model_error**2 * _borrowed(work, cuts, s, g, rows[1])
            if sources[s, CORE_RADIUS] > 0:
                result[s, SYSTEMATIC_CASH_EXTENDED] += model_error**2 * _borrowed(
                    work, cuts, s, g, rows[2]
                )
        if sources[s, CORE_RADIUS] == 0:
            result[s, SYSTEMATIC_CASH] += _pedestal(work, cuts, s, rows, model_error)
        own, information = (
            result[s, CASH] - result[s, SYSTEMATIC_CASH],
            result[s, WIDTH_INFORMATION],
        )
        result[s, N_PARAMETERS] = result[s, N_AMPLITUDES] + 2 + (sources[s, CORE_RADIUS] > 0)
        result[s, OWN_CASH] = own if rate > 0 and np.isfinite(own) else -np.inf
        result[s, BREADTH_SIGMA] = result[s, WIDTH_PULL] / np.sqrt(max(information, 1e-9))
    return result


@helper
def _set_surroundings(
    work: Work, cuts: Cutouts, psf_tables: PsfTables, sources: Doubles, s: int, rows: Floats
) -> None:
    """Rows: the model without source s, the others' doubtful counts, and their extended counts."""
    pixels = cuts.pixels
    # `_pedestal` takes over half the doubt in the extended emission under a point source.
    doubt = 0.0 if sources[s, CORE_RADIUS] > 0 else 0.5
    for cut in range(psf_tables.order.size):
        column = AMPLITUDES + psf_tables.amplitude_index[psf_tables.order[cut]]
        for i in range(cuts.start[cut], cuts.start[cut + 1], WIDE):
            points, extended = splat(0), splat(0)
            for t in range(len(sources)):
                unit_counts = load(work.unit_counts[t], i) * (
                    max(sources[t, column], 0.0) if t != s else 0.0
                )
                if sources[t, CORE_RADIUS] > 0:
                    extended = extended + unit_counts
                else:
                    points = points + unit_counts
            store(rows[0], i, load(pixels[BASE], i) + points + extended)
            points = points + load(pixels[POINT_COUNTS], i)
            extended = extended + load(pixels[EXTENDED_COUNTS], i)
            store(rows[1], i, multiply_add(extended, doubt, points))
            store(rows[2], i, extended)


@helper
def _borrowed(work: Work, cuts: Cutouts, s: int, g: int, others: Floats) -> float:
    """The U that one amplitude would have if the others were twice as bright as their model."""
    unit_counts, start, stop = (
        work.unit_counts[s, UNIT_COUNTS],
        cuts.start[work.starts[g]],
        cuts.start[work.starts[g + 1]],
    )
    information = dot(unit_counts, unit_counts, work.weight, start, stop)
    return (
        dot(unit_counts, others, work.weight, start, stop) ** 2 / information
        if information > 0
        else 0.0
    )


@helper
def _pedestal(work: Work, cuts: Cutouts, s: int, rows: Floats, model_error: float) -> float:
    """What freeing the level of extended emission gains without the source, less with it."""
    unit_counts, extended, end = work.unit_counts[s, UNIT_COUNTS], rows[2], cuts.start[-1]
    pull, information, left = splat(0), splat(0), splat(0)
    for i in range(0, end, WIDE):
        counts, fraction = load(cuts.pixels[COUNTS], i), load(extended, i) / load(rows[0], i)
        pull = pull + counts * fraction - load(extended, i)
        information = multiply_add(counts * fraction, fraction, information)
        left = multiply_add(load(work.residual, i), load(extended, i), left)
    if not (total(pull) > 0 and model_error > 0):
        return 0.0
    prior = model_error**-2
    remaining = dot(extended, extended, work.weight, cuts.start[0], end) + prior
    for g in range(work.starts.size - 1):
        start, stop = cuts.start[work.starts[g]], cuts.start[work.starts[g + 1]]
        own = dot(unit_counts, unit_counts, work.weight, start, stop)
        if own > 0:
            remaining -= dot(unit_counts, extended, work.weight, start, stop) ** 2 / own
    gain = total(pull) ** 2 / (total(information) + prior)
    return max(gain - total(left) ** 2 / max(remaining, prior), 0.0)


@helper
def _add_shape_terms(
    work: Work,
    cuts: Cutouts,
    psf_tables: PsfTables,
    which: tuple[Doubles, int, int],
    widening: Floats,
    result: Doubles,
) -> None:
    """`which` is the source's row, its place in `work`, and one of its amplitudes."""
    source, s, g = which
    pixels, unit_counts = cuts.pixels, work.unit_counts[s]
    a = max(source[AMPLITUDES + g], 0.0)
    for cut in range(work.starts[g], work.starts[g + 1]):
        position = position_in_cut(cuts, psf_tables, cut, source[X], source[Y])[1]
        area = position.x_by_x * position.y_by_y - position.x_by_y * position.y_by_x
        pull, stretch_x, stretch_diagonal = splat(0), splat(0), splat(0)
        exposure, background = splat(0), splat(0)
        for i in range(cuts.start[cut], cuts.start[cut + 1], WIDE):
            u, v = load(pixels[COLUMN], i) - position.x, load(pixels[ROW], i) - position.y
            dx = (u * position.y_by_y - v * position.x_by_y) / area
            dy = (v * position.x_by_x - u * position.y_by_x) / area
            by_x, by_y, residual = (
                load(unit_counts[BY_X], i),
                load(unit_counts[BY_Y], i),
                load(work.residual, i),
            )
            by_size = dx * by_x + dy * by_y - 2 * load(unit_counts[UNIT_COUNTS], i)
            store(widening, i, by_size)
            pull = multiply_add(by_size, residual, pull)
            stretch_x = multiply_add(dx * by_x - dy * by_y, residual, stretch_x)
            stretch_diagonal = multiply_add(dx * by_y + dy * by_x, residual, stretch_diagonal)
            exposure = exposure + load(pixels[EXPOSURE], i)
            diffuse = (
                load(pixels[BASE], i)
                - load(pixels[POINT_COUNTS], i)
                - load(pixels[EXTENDED_COUNTS], i)
            )
            background = background + where(load(pixels[EXPOSURE], i) > 0, maximum(diffuse, 0), 0)
        result[WIDTH_PULL] += a * total(pull)
        result[STRETCH_X] += a * total(stretch_x)
        result[STRETCH_DIAGONAL] += a * total(stretch_diagonal)
        if total(background) > 0:
            result[BRIGHTNESS] += a * total(exposure) / total(background) / psf_tables.order.size

    start, stop = cuts.start[work.starts[g]], cuts.start[work.starts[g + 1]]
    information = dot(unit_counts[UNIT_COUNTS], unit_counts[UNIT_COUNTS], work.weight, start, stop)
    if information > 0:
        shared = (
            dot(unit_counts[UNIT_COUNTS], widening, work.weight, start, stop) ** 2 / information
        )
        result[WIDTH_INFORMATION] += (
            a * a * (dot(widening, widening, work.weight, start, stop) - shared)
        )
