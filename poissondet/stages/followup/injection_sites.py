"""Choosing the places and rates of simulated sources in a finished field."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Spread
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import Tile, in_turn
from poissondet.science.sensitivity.limit_maps import scene_limits
from poissondet.science.sensitivity.monte_carlo_calibration import limit_targets
from poissondet.science.simulation import injection_statistics
from poissondet.science.simulation.injection_plan import InjectionArea
from poissondet.settings import Settings
from poissondet.stages.field.open_field import (
    open_workspace,
)
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Measured

_N_PROBES = 20_000
"""They measure the clear area to better than 1%."""
_HIGHEST_OVER_MEDIAN_LIMIT = 100.0
"""A source made for a sliver of exposure would drown its neighbours in its wings."""


def find_injection_area(store: FieldStore, settings: Settings) -> InjectionArea:
    measured, field = (
        store.read_record(Measured),
        open_workspace(store, settings, in_turn, after="measure").field,
    )
    rows, columns = field.grid.shape
    probe_px = np.sqrt(rows * columns / _N_PROBES)
    probes = _look_up(
        store,
        field,
        injection_statistics.scatter(np.random.default_rng(0), (rows, columns), probe_px),
    )
    if not len(probes["X"]):
        return InjectionArea(store.name, 1, 0, 0, 0, 0, measured.n_false, measured.detection_curve)
    half_light_px = (
        np.quantile(probes["MATCH_RADIUS"], 0.9) / injection_statistics.MATCH_HALF_LIGHT_RADII
    )
    highest = _HIGHEST_OVER_MEDIAN_LIMIT * float(np.median(probes["LIMIT"]))
    return InjectionArea(
        name=store.name,
        spacing_px=max(
            injection_statistics.SPACING_HALF_LIGHT_RADII * half_light_px, 2 * field.sizes.patch + 1
        ),
        highest_limit=highest,
        footprint_px=len(probes["X"]) * probe_px**2,
        clear_px=np.count_nonzero(_allowed(store, field, probes, highest)) * probe_px**2,
        match_arcsec=float(np.median(probes["MATCH_RADIUS"])) * field.grid.pixel_arcsec(),
        n_false=measured.n_false,
        curve=measured.detection_curve,
    )


def place_sources(
    store: FieldStore,
    settings: Settings,
    area: InjectionArea,
    seeds: Sequence[Sequence[int]],
    spread: Spread,
) -> list[Columns]:
    """For each seed a copy's X, Y, LIMIT, MATCH_RADIUS, RATIO and AMPLITUDE, on the field's grid.

    An image's rate is the amplitude times its entry in `Field.relative_rates`.
    """
    work, copies = open_workspace(store, settings, spread, after="measure"), []
    field = work.field
    for rng in map(np.random.default_rng, seeds):
        sources = _look_up(
            store, field, injection_statistics.scatter(rng, field.grid.shape, area.spacing_px)
        )
        allowed = _allowed(store, field, sources, area.highest_limit)
        ratios = injection_statistics.draw_ratios(rng, int(allowed.sum()))
        copies.append(
            {name: values[allowed] for name, values in sources.items()} | {"RATIO": ratios}
        )

    places = np.concatenate([np.column_stack([copy["X"], copy["Y"]]) for copy in copies])
    targets = limit_targets(field, store.read_record(Measured).min_likelihood)
    step = partial(_rates_seen, targets=targets)
    seen: Doubles = np.array(work.each_place("rates", step, places, places))
    ends = np.cumsum([len(copy["X"]) for copy in copies])
    for copy, rates in zip(copies, np.split(seen, ends[:-1]), strict=True):
        copy["AMPLITUDE"] = copy["RATIO"] * copy["LIMIT"] / rates
    return copies


def _look_up(store: FieldStore, field: Field, places: Doubles) -> Columns:
    """The places that lie in the footprint, with their limits and matching radii."""
    column, row = np.rint(places).astype(int).T
    limits = np.asarray(store.array("sensitivity").vindex[row, column] if len(row) else [], float)
    covered = np.isfinite(limits)
    x, y = places[covered].T
    radii = injection_statistics.MATCH_HALF_LIGHT_RADII * np.maximum(
        field.psf_sizes(x, y).half_light, 1
    )
    return {"X": x, "Y": y, "LIMIT": limits[covered], "MATCH_RADIUS": radii}


def _allowed(store: FieldStore, field: Field, sources: Columns, highest_limit: float) -> np.ndarray:
    real = store.read_table("detections")
    return (sources["LIMIT"] <= highest_limit) & injection_statistics.is_clear(
        np.column_stack([sources["X"], sources["Y"]]),
        sources["MATCH_RADIUS"],
        injection_statistics.detection_places(real),
        real["EXT"] / field.grid.pixel_arcsec(),
    )


def _rates_seen(tile: Tile, places: Doubles, targets: Doubles) -> Doubles:
    """The rate per unit of amplitude in the cameras and bands that the limit sums at each place."""
    scene = tile.scene
    limits = scene_limits(scene, scene.pixels.background, targets)
    column, row = np.rint(places).astype(int).T
    return limits.rate_seen[row - scene.box.top, column - scene.box.left].astype(float)
