"""Photometry at positions that are given, not found."""

from functools import partial

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.kernels.fit.psf_evaluation import EXCESS_CASH, RADIUS
from poissondet.science.candidates.peaks import as_candidates
from poissondet.science.fitting.deblend import GroupContext
from poissondet.science.measurement.photometry import Photometry
from poissondet.science.model.tile_runner import Tile, Workspace

FORCED_COLUMNS = (
    "RATE",
    "RATE_ERR",
    "RATE_UPPER",
    "FLUX",
    "FLUX_ERR",
    "FLUX_UPPER",
    "DET_ML",
    "PSF_COVERAGE",
)
_WELL_PLACED = 64.0
"""From this U on a fit lies within a half-light radius of its source; a fainter one, within two."""


def forced_photometry(work: Workspace, x: Doubles, y: Doubles, confidence: float) -> Columns:
    """A point source at each position, with the field's other sources held. NaN where unseen."""
    places = as_candidates(work.field, x, y, np.zeros(len(x)))
    rows: list[Doubles] = work.each_place(
        "limits", partial(_force_all, confidence=confidence), places, places
    )
    return dict(zip(FORCED_COLUMNS, np.array(rows).reshape(-1, len(FORCED_COLUMNS)).T, strict=True))


def _force_all(tile: Tile, places: Doubles, confidence: float) -> Doubles:
    rows = np.full((len(places), len(FORCED_COLUMNS)), np.nan)
    half_lights = tile.field.psf_sizes(places[:, 0], places[:, 1])[:, 1]
    slack = np.sqrt(
        _WELL_PLACED / tile.sources[:, EXCESS_CASH].clip(_WELL_PLACED / 4, _WELL_PLACED)
    )
    for row, place, half_light in zip(rows, places, half_lights, strict=True):
        # A known point source this close may be the very one that is asked about.
        same = np.hypot(*(tile.sources[:, :2] - place[:2]).T) < max(half_light, 1) * slack
        context = GroupContext(tile, place, tile.index[same & (tile.sources[:, RADIUS] == 0)])
        photometry = Photometry(tile.field, context.cut(place[None]), place[None], half_light)
        if photometry.n_amplitudes:
            values = photometry.forced(confidence)
            row[:] = [values[name] for name in FORCED_COLUMNS]
    return rows
