"""A first look at many candidates, each alone. Most get no further."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import allocating, kernel
from poissondet.kernels.fit.cutouts import Cutouts, ImagePixels, cut_out
from poissondet.kernels.fit.levenberg_marquardt import Bounds, copy_rows, fit
from poissondet.kernels.fit.psf_evaluation import PsfTables
from poissondet.kernels.fit.significance import (
    CASH,
    N_AMPLITUDES,
    SYSTEMATIC_CASH,
    source_significance,
)
from poissondet.kernels.fit.source_row import CORE_RADIUS, X, Y

_ROUGH_GAIN = 0.15
"""This fit only decides whether a candidate goes on, so it may stop this far short in U."""
_NEAR_EDGE_PX = 0.4
"""This far from a pixel's middle, even a PSF with a σ of 0.05 pixels spills into the next."""
_EDGE_GAIN = 1.0
"""A place near an edge must add this much U, or else the middle is the better guess."""


class Candidates(NamedTuple):
    """Each array has one entry per candidate. Lengths are in pixels of the field's grid."""

    rows: Doubles
    """As in `source_row`."""
    apertures: Doubles
    steps: Doubles
    """The longest step of its fit."""
    worth_fitting: Doubles
    """A point with at least this U is fitted first, and moved in place."""
    is_undersampled: NDArray[np.bool_]
    """Its PSF is much narrower than a pixel."""


@kernel
def prefit_candidates(
    images: ImagePixels,
    psf_tables: PsfTables,
    pending: Candidates,
    others: Doubles,
    judged_by: tuple[float, Doubles],
) -> Doubles:
    """Each candidate's U beyond what the others could lend it, and its number of amplitudes."""
    candidates, apertures, steps, worth_fitting, is_undersampled = pending
    result, nobody = zeros((len(candidates), 2)), zeros(0, np.int64)
    for i in range(len(candidates)):
        source = candidates[i : i + 1]
        x, y = source[0, X], source[0, Y]
        cuts = cut_out(images, psf_tables, source, apertures[i : i + 1], others, nobody)
        for fitted in range(2):
            significance = source_significance(cuts, psf_tables, source, judged_by)[0]
            result[i, 0] = significance[CASH] - significance[SYSTEMATIC_CASH]
            result[i, 1] = significance[N_AMPLITUDES]
            if fitted or source[0, CORE_RADIUS] > 0 or not result[i, 0] >= worth_fitting[i]:
                break
            bounds = Bounds(steps[i], 0.0, 0.0, _ROUGH_GAIN, np.inf)
            deviance = fit(cuts, psf_tables, source, bounds)[0]
            if is_undersampled[i]:
                _try_near_edges(cuts, psf_tables, source, bounds, deviance)
            if max(abs(source[0, X] - x), abs(source[0, Y] - y)) > 2 * steps[i]:
                source[0, X], source[0, Y] = x, y  # It has run off to another source.
    return result


@allocating
def _try_near_edges(
    cuts: Cutouts, psf_tables: PsfTables, source: Doubles, bounds: Bounds, deviance: float
) -> None:
    """Fit a point again from the best edge or corner of its pixel, and move it if that is better.

    An undersampled PSF puts the same counts everywhere from anywhere near the pixel's middle. A fit
    from there finds no slope, and a source that straddles two pixels would become two sources.
    """
    x, y, trial = np.rint(source[0, X]), np.rint(source[0, Y]), empty(source.shape)
    in_place = Bounds(bounds.step, 0.0, 0.0, np.inf, np.inf)
    least, start = np.inf, (x, y)
    copy_rows(source, trial)
    for node in range(9):
        if node != 4:
            place = x + (node % 3 - 1) * _NEAR_EDGE_PX, y + (node // 3 - 1) * _NEAR_EDGE_PX
            trial[0, X], trial[0, Y] = place
            there = fit(cuts, psf_tables, trial, in_place)[0]
            if there < least:
                least, start = there, place
    trial[0, X], trial[0, Y] = start
    if fit(cuts, psf_tables, trial, bounds)[0] < deviance - _EDGE_GAIN:
        copy_rows(trial, source)
