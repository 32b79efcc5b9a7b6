"""The peaks of a searched field's Cash map, which any threshold can start from."""

from functools import partial

import numpy as np

from poissondet.common.records import Columns
from poissondet.science.candidates.peaks import as_candidates, find_peaks
from poissondet.science.model.tile_runner import Tile, Workspace, Writer
from poissondet.science.structure.prominence import may_be_fitted
from poissondet.settings.method_settings import LOWEST_LIKELIHOOD


def final_peaks(work: Workspace, write: Writer | None = None) -> Columns:
    """Those of `find_peaks` down to the lowest threshold that troubled sky allows, row by row.

    `write` is handed the Cash map and the background.
    """
    tiles = work.each_tile("cash", partial(_peaks_of_tile, write=write))
    peaks = {name: np.concatenate([tile[name] for tile in tiles]) for name in tiles[0]}
    order = np.lexsort((peaks["X"], peaks["Y"]))
    return {name: values[order] for name, values in peaks.items()}


def _peaks_of_tile(tile: Tile, write: Writer | None) -> Columns:
    peaks, statistic = find_peaks(tile, tile.scene.pixels.background, LOWEST_LIKELIHOOD)
    kept = may_be_fitted(tile, as_candidates(tile.field, peaks["X"], peaks["Y"], peaks["CASH"]))
    if write:
        write("cash", tile.box, statistic)
        del statistic  # It holds on to three maps, and storing the background needs the room.
        write("background", tile.box, tile.scene.background_planes()[(..., *tile.inner.slices)])
    return {name: values[kept] for name, values in peaks.items()}
