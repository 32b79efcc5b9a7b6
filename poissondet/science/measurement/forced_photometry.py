"""Photometry at positions that are given, not found."""

from functools import partial

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.science.candidates.peaks import as_candidates
from poissondet.science.fitting.wing_fit import context_at
from poissondet.science.measurement.photometry import Photometry
from poissondet.science.model.sources import Sources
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
    """Forced photometry: a point source at each position, with the field's other sources held.

    Parameters
    ----------
    x, y : (position), in pixels of the field's grid from 0
    confidence : that of the Bayesian upper limits, between 0 and 1

    Returns
    -------
    `FORCED_COLUMNS`, with a row for each position. It is NaN where no image sees the position.
    """
    places = as_candidates(work.field, x, y, np.zeros(len(x)))
    rows: list[Doubles] = work.each_place(
        "limits", partial(_force_all, confidence=confidence), places.xy, places
    )
    return dict(zip(FORCED_COLUMNS, np.array(rows).reshape(-1, len(FORCED_COLUMNS)).T, strict=True))


def _force_all(tile: Tile, places: Sources, confidence: float) -> Doubles:
    rows = np.full((len(places), len(FORCED_COLUMNS)), np.nan)
    half_lights = tile.field.psf_sizes(places.x, places.y).half_light
    slack = np.sqrt(_WELL_PLACED / tile.sources.excess_cash.clip(_WELL_PLACED / 4, _WELL_PLACED))
    for index, (row, half_light) in enumerate(zip(rows, half_lights, strict=True)):
        place = places[index]
        # A known point source this close may be the very one that is asked about.
        same = tile.sources.distance_to(place.xy[0]) < max(half_light, 1) * slack
        context = context_at(tile, place.xy[0], tile.index[same & ~tile.sources.is_extended])
        photometry = Photometry(tile.field, context.cut(place), place, half_light)
        if photometry.n_amplitudes:
            values = photometry.forced(confidence)
            row[:] = [values[name] for name in FORCED_COLUMNS]
    return rows
