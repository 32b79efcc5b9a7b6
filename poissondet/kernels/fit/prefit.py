"""A first look at many candidates, each alone. Most get no further."""

import numpy as np

from poissondet.kernels.base.jit import Doubles, kernel
from poissondet.kernels.fit.cutouts import Pixels, cut_out
from poissondet.kernels.fit.levenberg_marquardt import Bounds, fit
from poissondet.kernels.fit.psf_evaluation import RADIUS, PsfTables, X, Y
from poissondet.kernels.fit.significance import (
    CASH,
    N_AMPLITUDES,
    SYSTEMATIC_CASH,
    source_significance,
)

_ROUGH_GAIN = 0.15


@kernel
def prefit_candidates(
    scene: Pixels,
    psf_tables: PsfTables,
    candidates: Doubles,
    apertures: Doubles,
    steps: Doubles,
    others: Doubles,
    light_error: float,
    worth_fitting: Doubles,
) -> Doubles:
    """Each candidate's U beyond what the others could lend it, and its number of amplitudes.

    A point whose U is at least `worth_fitting` is fitted first, and moved in place.
    """
    result, nobody = np.zeros((len(candidates), 2)), np.zeros(0, np.int64)
    for i in range(len(candidates)):
        source = candidates[i : i + 1]
        x, y = source[0, X], source[0, Y]
        cuts = cut_out(scene, psf_tables, source, apertures[i : i + 1], others, nobody)
        for fitted in range(2):
            worth = source_significance(cuts, psf_tables, source, light_error)[0][0]
            result[i, 0] = worth[CASH] - worth[SYSTEMATIC_CASH]
            result[i, 1] = worth[N_AMPLITUDES]
            if fitted or source[0, RADIUS] > 0 or not result[i, 0] >= worth_fitting[i]:
                break
            fit(cuts, psf_tables, source, Bounds(steps[i], 0.0, 0.0, _ROUGH_GAIN))
            if max(abs(source[0, X] - x), abs(source[0, Y] - y)) > 2 * steps[i]:
                source[0, X], source[0, Y] = x, y  # It has run off to another source.
    return result
