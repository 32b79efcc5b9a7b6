"""The search of a field: background and sources in turn, then its Cash map and peaks.

Nothing here depends on the catalogue's threshold, so a new threshold can start from the result.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import Columns
from poissondet.science.background.background_map import update_background
from poissondet.science.bright_sources.very_bright import VeryBrightSearch
from poissondet.science.candidates.peaks import find_peaks, residual_candidates
from poissondet.science.fitting.iterative_fit import fit_iteratively
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile, Workspace, Writer
from poissondet.science.psf_refinement.refine_psf import refine_psf
from poissondet.settings.method_settings import LOWEST_LIKELIHOOD

MODEL_LIKELIHOOD = 6.0
"""Sources from this DET_ML on are taken out of the background; fainter ones are part of it."""
_MAX_ROUNDS = 5
_STRONG_CASH = 60
_FAINT_REACH_RADII = 5.5
"""The reach of a beta model whose centre is about as bright as the background."""


def search_field(work: Workspace, write: Writer) -> Columns:
    """Leave the background and the sources in `work`, store the maps, and return their peaks."""
    update_background(work)
    search_again, bright = True, VeryBrightSearch(work)
    for round_number in range(_MAX_ROUNDS):
        n_strong, sizes = _census(work)
        was_empty, candidates = not len(work.sources), work.field.no_sources()
        if search_again:
            step = partial(residual_candidates, likelihood=MODEL_LIKELIHOOD)
            candidates = Sources.concatenate(work.each_tile("cash", step))
        if round_number == 0:
            bright.among_candidates(candidates)
        fit_iteratively(work, candidates, MODEL_LIKELIHOOD)
        if work.load.estimated.any():
            work.sources = work.sources[~_is_diffuse(work)]
        update_background(work)
        if refine_psf(work):
            fit_iteratively(work, work.field.no_sources(), MODEL_LIKELIHOOD)
        if round_number == 0:
            bright.among_sources()
        # New strong sources may hide others. An extended one only has to settle with its sky.
        search_again = _census(work)[0] > 1.05 * n_strong or (was_empty and len(work.sources) > 0)
        if not search_again and np.isclose(_census(work)[1], sizes, rtol=0.04):
            break
    bright.mark()
    work.structure += bright.in_words()
    tiles = work.each_tile("cash", partial(_store_maps, write=write))
    peaks = {name: np.concatenate([tile[name] for tile in tiles]) for name in tiles[0]}
    order = np.lexsort((peaks["X"], peaks["Y"]))
    return {name: values[order] for name, values in peaks.items()}


def _is_diffuse(work: Workspace) -> NDArray[np.bool_]:
    """Emission that is wider than any source may be, and fainter than the sky, is part of it."""
    radius, reach = work.sources.core_radius, work.sources.wing_radius
    return (radius > 0.99 * work.field.max_radius) & (reach < _FAINT_REACH_RADII * radius)


def _census(work: Workspace) -> tuple[int, float]:
    """The number of strong sources, and the sum of their core radii."""
    strong = work.sources[work.sources.excess_cash > _STRONG_CASH]
    return len(strong), strong.core_radius.sum()


def _store_maps(tile: Tile, write: Writer) -> Columns:
    background = tile.scene.pixels.background
    peaks, statistic = find_peaks(tile, background, LOWEST_LIKELIHOOD)
    write("cash", tile.box, statistic)
    write("background", tile.box, tile.scene.background_planes()[(..., *tile.inner.slices)])
    return peaks
