"""What each of a few sources is worth, given the others."""

import numpy as np

from poissondet.kernels.base.jit import Doubles, Floats, helper, kernel
from poissondet.kernels.base.simd import (
    WIDTH,
    load,
    maximum,
    multiply_add,
    splat,
    store,
    total,
    where,
)
from poissondet.kernels.fit.amplitudes import best_amplitude, log_likelihood, set_terms
from poissondet.kernels.fit.cutouts import (
    BASE,
    COLUMN,
    COUNTS,
    EXPOSURE,
    EXTENDED_LIGHT,
    POINT_LIGHT,
    ROW,
    Cutouts,
    spot_in,
)
from poissondet.kernels.fit.levenberg_marquardt import Work, dot, evaluate, new_work
from poissondet.kernels.fit.psf_evaluation import (
    AMPLITUDES,
    BY_X,
    BY_Y,
    LIGHT,
    RADIUS,
    PsfTables,
    X,
    Y,
)

# Columns of an appraisal:
# CASH, N_AMPLITUDES  U with the others held and signed amplitudes, and how many of those
# SYSTEMATIC_CASH           the part of CASH that errors in the others' light could explain
# SYSTEMATIC_CASH_EXTENDED  the same for an extended source on the light of others, kept apart
#                     because it may yet be needed as a component of them
# WIDTH_PULL, WIDTH_INFORMATION  the slope of ln L by ln(size), and its variance
# STRETCH_X, STRETCH_DIAGONAL    the residuals' quadrupole, which points along a pair
# BRIGHTNESS          counts per pixel of exposure-weighted background that its whole flux makes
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
) = range(9)


@kernel
def source_significance(
    cuts: Cutouts, psf_tables: PsfTables, sources: Doubles, light_error: float
) -> tuple[Doubles, Doubles]:
    """An appraisal of each source, and the signed amplitudes that are best for it.

    `light_error` is the share by which a source's model may be off locally.
    """
    work = new_work(cuts, psf_tables, sources)
    evaluate(work, cuts, psf_tables, sources, len(sources) == 1)
    result, amplitudes = np.zeros((len(sources), 9)), np.zeros(work.seen.shape)
    rows = np.empty((4, cuts.pixels.shape[1]), np.float32)
    for s in range(len(sources)):
        _set_surroundings(work, cuts, psf_tables, sources, s, rows)
        set_terms(work.terms, cuts, work.light[s, LIGHT], rows[0])
        for g in range(work.seen.shape[1]):
            if not work.seen[s, g]:
                continue
            first, last, fitted = work.starts[g], work.starts[g + 1], sources[s, AMPLITUDES + g]
            a = amplitudes[s, g] = best_amplitude(work.terms, cuts, first, last, fitted, 0.0)
            result[s, CASH] += 2 * log_likelihood(work.terms, cuts, first, last, a, 0.0)
            result[s, N_AMPLITUDES] += 1
            _add_shape_terms(work, cuts, psf_tables, sources, s, g, rows, result[s])
            result[s, SYSTEMATIC_CASH] += light_error**2 * _borrowed(work, cuts, s, g, rows[1])
            if sources[s, RADIUS] > 0:
                result[s, SYSTEMATIC_CASH_EXTENDED] += light_error**2 * _borrowed(
                    work, cuts, s, g, rows[2]
                )
        if sources[s, RADIUS] == 0:
            result[s, SYSTEMATIC_CASH] += _pedestal(work, cuts, s, rows, light_error)
    return result, amplitudes


@helper
def _set_surroundings(
    work: Work, cuts: Cutouts, psf_tables: PsfTables, sources: Doubles, s: int, rows: Floats
) -> None:
    """Rows: the model without source s, the others' doubtful light, and their extended light."""
    pixels = cuts.pixels
    # `_pedestal` takes over half the doubt in the extended light under a point source.
    doubt = 0.0 if sources[s, RADIUS] > 0 else 0.5
    for cut in range(psf_tables.order.size):
        column = AMPLITUDES + psf_tables.group[psf_tables.order[cut]]
        for i in range(cuts.start[cut], cuts.start[cut + 1], WIDTH):
            points, extended = splat(0), splat(0)
            for t in range(len(sources)):
                light = load(work.light[t], i) * (max(sources[t, column], 0.0) if t != s else 0.0)
                if sources[t, RADIUS] > 0:
                    extended = extended + light
                else:
                    points = points + light
            store(rows[0], i, load(pixels[BASE], i) + points + extended)
            points = points + load(pixels[POINT_LIGHT], i)
            extended = extended + load(pixels[EXTENDED_LIGHT], i)
            store(rows[1], i, multiply_add(extended, doubt, points))
            store(rows[2], i, extended)


@helper
def _borrowed(work: Work, cuts: Cutouts, s: int, g: int, others: Floats) -> float:
    """The U that one amplitude would have if the others' light were twice what it is taken for."""
    light, start, stop = (
        work.light[s, LIGHT],
        cuts.start[work.starts[g]],
        cuts.start[work.starts[g + 1]],
    )
    information = dot(light, light, work.weight, start, stop)
    return (
        dot(light, others, work.weight, start, stop) ** 2 / information if information > 0 else 0.0
    )


@helper
def _pedestal(work: Work, cuts: Cutouts, s: int, rows: Floats, light_error: float) -> float:
    """What freeing that level gains without the source, less what it still gains with it."""
    light, extended, end = work.light[s, LIGHT], rows[2], cuts.start[-1]
    pull, information, left = splat(0), splat(0), splat(0)
    for i in range(0, end, WIDTH):
        counts, share = load(cuts.pixels[COUNTS], i), load(extended, i) / load(rows[0], i)
        pull = pull + counts * share - load(extended, i)
        information = multiply_add(counts * share, share, information)
        left = multiply_add(load(work.residual, i), load(extended, i), left)
    if not (total(pull) > 0 and light_error > 0):
        return 0.0
    prior = light_error**-2
    remaining = dot(extended, extended, work.weight, cuts.start[0], end) + prior
    for g in range(work.starts.size - 1):
        start, stop = cuts.start[work.starts[g]], cuts.start[work.starts[g + 1]]
        own = dot(light, light, work.weight, start, stop)
        if own > 0:
            remaining -= dot(light, extended, work.weight, start, stop) ** 2 / own
    gain = total(pull) ** 2 / (total(information) + prior)
    return max(gain - total(left) ** 2 / max(remaining, prior), 0.0)


@helper
def _add_shape_terms(
    work: Work,
    cuts: Cutouts,
    psf_tables: PsfTables,
    sources: Doubles,
    s: int,
    g: int,
    rows: Floats,
    result: Doubles,
) -> None:
    pixels, light, widening = cuts.pixels, work.light[s], rows[3]
    a = max(sources[s, AMPLITUDES + g], 0.0)
    for cut in range(work.starts[g], work.starts[g + 1]):
        spot = spot_in(cuts, psf_tables, cut, sources[s, X], sources[s, Y])[1]
        area = spot.x_by_x * spot.y_by_y - spot.x_by_y * spot.y_by_x
        pull, stretch_x, stretch_diagonal = splat(0), splat(0), splat(0)
        exposure, background = splat(0), splat(0)
        for i in range(cuts.start[cut], cuts.start[cut + 1], WIDTH):
            u, v = load(pixels[COLUMN], i) - spot.x, load(pixels[ROW], i) - spot.y
            dx = (u * spot.y_by_y - v * spot.x_by_y) / area
            dy = (v * spot.x_by_x - u * spot.y_by_x) / area
            by_x, by_y, residual = (
                load(light[BY_X], i),
                load(light[BY_Y], i),
                load(work.residual, i),
            )
            by_size = dx * by_x + dy * by_y - 2 * load(light[LIGHT], i)
            store(widening, i, by_size)
            pull = multiply_add(by_size, residual, pull)
            stretch_x = multiply_add(dx * by_x - dy * by_y, residual, stretch_x)
            stretch_diagonal = multiply_add(dx * by_y + dy * by_x, residual, stretch_diagonal)
            exposure = exposure + load(pixels[EXPOSURE], i)
            diffuse = (
                load(pixels[BASE], i)
                - load(pixels[POINT_LIGHT], i)
                - load(pixels[EXTENDED_LIGHT], i)
            )
            background = background + where(load(pixels[EXPOSURE], i) > 0, maximum(diffuse, 0), 0)
        result[WIDTH_PULL] += a * total(pull)
        result[STRETCH_X] += a * total(stretch_x)
        result[STRETCH_DIAGONAL] += a * total(stretch_diagonal)
        if total(background) > 0:
            result[BRIGHTNESS] += a * total(exposure) / total(background) / psf_tables.order.size

    start, stop = cuts.start[work.starts[g]], cuts.start[work.starts[g + 1]]
    information = dot(light[LIGHT], light[LIGHT], work.weight, start, stop)
    if information > 0:
        shared = dot(light[LIGHT], widening, work.weight, start, stop) ** 2 / information
        result[WIDTH_INFORMATION] += (
            a * a * (dot(widening, widening, work.weight, start, stop) - shared)
        )
