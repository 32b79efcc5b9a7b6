"""Photometry at positions that are given, not found."""

from functools import partial

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.kernels.fit.cutouts import Cutouts
from poissondet.science.candidates.peaks import as_candidates
from poissondet.science.fitting.wing_fit import context_at, piled_up_cores
from poissondet.science.measurement.photometry import Photometry, batches, is_seen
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

    A position in a piled-up core stands for that source, and gets the rate of its wings.

    Parameters
    ----------
    x, y : (position), in pixels of the field's grid from 0
    confidence : that of the Bayesian upper limits, between 0 and 1

    Returns
    -------
    `FORCED_COLUMNS`, with a row for each position. It is NaN where no image sees the position.
    """
    places = as_candidates(work.field, x, y, np.zeros(len(x)))
    for core in piled_up_cores(work.marks):
        places.xy[core.holds(places)] = core.xy
    rows: list[Doubles] = work.each_place(
        "limits", partial(_force_all, confidence=confidence), places.xy, places
    )
    return dict(zip(FORCED_COLUMNS, np.array(rows).reshape(-1, len(FORCED_COLUMNS)).T, strict=True))


def _force_all(tile: Tile, places: Sources, confidence: float) -> Doubles:
    rows = np.full((len(places), len(FORCED_COLUMNS)), np.nan)
    half_lights = tile.field.psf_sizes(places.x, places.y).half_light
    for batch in batches(tile.field, len(places)):
        numbers = np.arange(len(places))[batch]
        cuts = {n: _cut_out(tile, places[n], half_lights[n]) for n in numbers.tolist()}
        if seen := [n for n in cuts if is_seen(cuts[n])]:
            own = [cuts[n] for n in seen]
            photometry = Photometry.of(tile.field, own, places[seen], half_lights[seen])
            values = photometry.forced(confidence)
            rows[seen] = np.transpose([values[name] for name in FORCED_COLUMNS])
    return rows


def _cut_out(tile: Tile, place: Sources, half_light: float) -> Cutouts:
    """A known point source that is close enough may be the very one that is asked about."""
    near = tile.around(place.xy[0])
    slack = np.sqrt(_WELL_PLACED / near.sources.excess_cash.clip(_WELL_PLACED / 4, _WELL_PLACED))
    same = near.sources.distance_to(place.xy[0]) < max(half_light, 1) * slack
    return context_at(tile, place.xy[0], near.index[same & ~near.sources.is_extended]).cut(place)
