"""Choosing the places and rates of simulated sources in a finished field."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from poissondet.common.records import Columns, DetectionCurve, detection_places
from poissondet.common.typing import Doubles, Spread
from poissondet.products.field_summary import Relation
from poissondet.science.measurement.reliability import false_among
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import Tile, in_turn
from poissondet.science.sensitivity import extended_selection
from poissondet.science.sensitivity.limit_maps import scene_limits
from poissondet.science.sensitivity.monte_carlo_calibration import limit_targets
from poissondet.science.simulation import injection_statistics
from poissondet.science.simulation.injection_plan import InjectionArea
from poissondet.settings import Settings
from poissondet.stages.field.open_field import (
    open_workspace,
)
from poissondet.stages.followup.position_completeness import ensure_sites
from poissondet.stages.relations.field_selection import FieldSelection, Located
from poissondet.stages.relations.survey_field import SurveyField
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Measured

_N_PROBES, _CURVE_PROBES = 20_000, 200
"""They measure the clear area to better than 1%, and the mean detection curve."""
CURVE_RATIOS = np.geomspace(0.3, 13, 48).round(3)
_HIGHEST_OVER_MEDIAN_LIMIT = 100.0
"""A source made for a sliver of exposure would drown its neighbours in its wings."""


def find_injection_area(store: FieldStore, settings: Settings, core_arcsec: float) -> InjectionArea:
    field = open_workspace(store, settings, in_turn, after="measure").field
    prediction = _Prediction(store, field, core_arcsec)
    measured, (rows, columns) = prediction.selection.field.measured, field.grid.shape
    probe_px = np.sqrt(rows * columns / _N_PROBES)
    places = injection_statistics.jittered_lattice(
        np.random.default_rng(0), (rows, columns), probe_px
    )
    probes, n_false = prediction.look_up(places), _false_in_all_images(store, measured)
    if not len(probes["X"]):
        empty = (1, 0, 0, 0, 0)
        return InjectionArea(store.name, *empty, n_false, core_arcsec, measured.detection_curve)
    half_light_px = np.quantile(field.psf_sizes(probes["X"], probes["Y"]).half_light.clip(1), 0.9)
    spacing_px = injection_statistics.SPACING_HALF_LIGHT_RADII * half_light_px
    spacing_px += injection_statistics.SPACING_CORE_RADII * prediction.core_px
    highest = _HIGHEST_OVER_MEDIAN_LIMIT * float(np.median(probes["LIMIT"]))
    some = {name: values[:: len(values) // _CURVE_PROBES + 1] for name, values in probes.items()}
    chances = prediction.chances(some, CURVE_RATIOS[None])[0].mean(axis=0)
    return InjectionArea(
        name=store.name,
        spacing_px=max(spacing_px, 2 * field.sizes.patch + 1),
        highest_limit=highest,
        footprint_px=len(probes["X"]) * probe_px**2,
        clear_px=np.count_nonzero(_allowed(store, field, probes, highest)) * probe_px**2,
        match_arcsec=float(np.median(probes["MATCH_RADIUS"])) * field.grid.pixel_arcsec(),
        n_false=n_false,
        core_arcsec=core_arcsec,
        curve=DetectionCurve(ratios=CURVE_RATIOS.tolist(), probabilities=chances.tolist()),
    )


def _false_in_all_images(store: FieldStore, measured: Measured) -> float:
    """N_FALSE less that of the rows that pass in a band alone: the copies search no bands."""
    if not measured.bands:
        return measured.n_false
    rows = store.read_table("detections")
    return measured.n_false - false_among(rows, rows["DET_ML"] < measured.min_likelihood)


def place_sources(
    store: FieldStore,
    settings: Settings,
    area: InjectionArea,
    seeds: Sequence[Sequence[int]],
    spread: Spread,
) -> list[Columns]:
    """For each seed a copy's X, Y, EXT, LIMIT, MATCH_RADIUS, RATIO and AMPLITUDE, on its grid.

    CHANCE and CHANCE_EXTENDED are what the selection function predicts. An
    image's rate is the amplitude times its entry in `Field.relative_rates`.
    """
    work, copies = open_workspace(store, settings, spread, after="measure"), []
    field = work.field
    prediction = _Prediction(store, field, area.core_arcsec)
    for rng in map(np.random.default_rng, seeds):
        sources = prediction.look_up(
            injection_statistics.jittered_lattice(rng, field.grid.shape, area.spacing_px)
        )
        allowed = _allowed(store, field, sources, area.highest_limit)
        sources = {name: values[allowed] for name, values in sources.items()}
        sources["RATIO"] = injection_statistics.draw_ratios(rng, int(allowed.sum()))
        chances = prediction.chances(sources, sources["RATIO"][:, None])[..., 0]
        copies.append(sources | {"CHANCE": chances[0], "CHANCE_EXTENDED": chances[1]})

    places = np.concatenate([np.column_stack([copy["X"], copy["Y"]]) for copy in copies])
    targets = limit_targets(field, store.read_record(Measured).min_likelihood)
    step = partial(_rates_seen, targets=targets)
    seen: Doubles = np.array(work.each_place("rates", step, places, places))
    ends = np.cumsum([len(copy["X"]) for copy in copies])
    for copy, rates in zip(copies, np.split(seen, ends[:-1]), strict=True):
        copy["AMPLITUDE"] = copy["RATIO"] * copy["LIMIT"] / rates
    return copies


class _Prediction:
    """What a field's selection function says of sources of one size, away from its detections."""

    def __init__(self, store: FieldStore, field: Field, core_arcsec: float) -> None:
        self._field, self._core_arcsec = field, core_arcsec
        self.core_px = core_arcsec / field.grid.pixel_arcsec()
        self.selection = selection = FieldSelection(SurveyField(store, Relation()), "RATE")
        selection.curve = selection.record.clear_curve or selection.curve
        if core_arcsec:
            ensure_sites(selection)

    def look_up(self, places: Doubles) -> Columns:
        """The places that lie in the footprint, with their limits and matching radii."""
        x, y = places[np.isfinite(self.selection.read(places.T))].T
        half_light = np.maximum(self._field.psf_sizes(x, y).half_light, 1)
        radii = injection_statistics.MATCH_HALF_LIGHT_RADII * half_light + self.core_px
        sources = {"X": x, "Y": y, "MATCH_RADIUS": radii, "EXT": np.full(x.size, self._core_arcsec)}
        sources["LIMIT"] = self._located(sources).limits.astype(float)
        if self._core_arcsec and x.size:
            # An extended source's limit is the rate at which half are found.
            detected = self.chances(sources, extended_selection.RATIOS[None])[0]
            logs = [np.interp(0.5, row, np.log(extended_selection.RATIOS)) for row in detected]
            sources["LIMIT"] *= np.exp(logs)
        return sources

    def chances(self, sources: Columns, ratios: Doubles) -> Doubles:
        """(detected or called extended, source, k), at these multiples of each one's LIMIT."""
        at, rates = self._located(sources), sources["LIMIT"][:, None] * ratios
        if self._core_arcsec and at.rows.size:
            return self.selection.extended_chances(at, rates, sources["EXT"])
        return np.array([self.selection.point_chances(at, rates), np.zeros(rates.shape)])

    def _located(self, sources: Columns) -> Located:
        places = np.array([sources["X"], sources["Y"]])
        return self.selection.with_sites(
            np.arange(places.shape[1]), places, self.selection.read(places)
        )


def _allowed(store: FieldStore, field: Field, sources: Columns, highest_limit: float) -> np.ndarray:
    real = store.read_table("detections")
    return (sources["LIMIT"] <= highest_limit) & injection_statistics.is_clear(
        np.column_stack([sources["X"], sources["Y"]]),
        sources["MATCH_RADIUS"],
        detection_places(real),
        real["EXT"] / field.grid.pixel_arcsec(),
    )


def _rates_seen(tile: Tile, places: Doubles, targets: Doubles) -> Doubles:
    """The rate per unit of amplitude in the cameras and bands that the limit sums at each place."""
    scene = tile.scene
    limits = scene_limits(scene, scene.pixels.background, targets)
    column, row = np.rint(places).astype(int).T
    return limits.rate_seen[row - scene.box.top, column - scene.box.left].astype(float)
