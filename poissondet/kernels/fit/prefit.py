"""A first look at many candidates, each alone. Most get no further."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.kernels.base.allocation import zeros
from poissondet.kernels.base.jit import kernel
from poissondet.kernels.fit.cutouts import ImagePixels, cut_out
from poissondet.kernels.fit.levenberg_marquardt import Bounds, fit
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


class Candidates(NamedTuple):
    """Each array has one entry per candidate. Lengths are in pixels of the field's grid."""

    rows: Doubles
    """As in `source_row`."""
    apertures: Doubles
    steps: Doubles
    """The longest step of its fit."""
    worth_fitting: Doubles
    """A point with at least this U is fitted first, and moved in place."""


@kernel
def prefit_candidates(
    images: ImagePixels,
    psf_tables: PsfTables,
    pending: Candidates,
    others: Doubles,
    judged_by: tuple[float, Doubles],
) -> Doubles:
    """Each candidate's U beyond what the others could lend it, and its number of amplitudes."""
    candidates, apertures, steps, worth_fitting = pending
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
            fit(cuts, psf_tables, source, Bounds(steps[i], 0.0, 0.0, _ROUGH_GAIN, np.inf))
            if max(abs(source[0, X] - x), abs(source[0, Y] - y)) > 2 * steps[i]:
                source[0, X], source[0, Y] = x, y  # It has run off to another source.
    return result
