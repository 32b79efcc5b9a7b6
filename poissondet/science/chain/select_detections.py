"""The threshold of a field, and the detections that reach it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from poissondet.common.records import Columns, FalseRate
from poissondet.science.candidates.peaks import as_candidates, passes
from poissondet.science.chain.search_field import MODEL_LIKELIHOOD
from poissondet.science.fitting.iterative_fit import fit_iteratively
from poissondet.science.measurement.detection_table import (
    Measurement,
    detections_among,
    measure_sources,
)
from poissondet.science.measurement.reliability import probability_real
from poissondet.science.model.sky_marks import Mark
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.sensitivity.monte_carlo_calibration import (
    Calibrator,
)
from poissondet.settings.method_settings import LOWEST_LIKELIHOOD, SelectionSettings

_KEPT_BELOW = 0.5
"""In DET_ML. The last fit of a source, alone on its own patch, may gain this on its joint fit."""


class Threshold(NamedTuple):
    likelihood: float
    false_rate: FalseRate


def choose_threshold(
    calibrator: Calibrator,
    settings: SelectionSettings,
    others: Sequence[Callable[[float], float]] = (),
    lowest: float = LOWEST_LIKELIHOOD,
) -> Threshold:
    """`others` give the false detections of further routes into the same catalogue."""
    if settings.false_per_field is not None:
        return Threshold(*calibrator.threshold_for(settings.false_per_field, others, lowest))
    return Threshold(settings.min_likelihood, calibrator.false_rate(settings.min_likelihood))


def fit_peaks(work: Workspace, peaks: Columns, likelihood: float) -> None:
    """Complete the searched field's sources down to the threshold, on its final background."""
    kept = min(likelihood, MODEL_LIKELIHOOD)
    passing = passes(work.field, peaks, kept)
    x, y, strength = peaks["X"], peaks["Y"], peaks["CASH"] - peaks["N_AMPLITUDES"]
    fit_iteratively(
        work,
        as_candidates(work.field, x[passing], y[passing], strength[passing]),
        kept - _KEPT_BELOW,
    )


def select(work: Workspace, likelihood: float) -> list[Measurement]:
    """The detections, by falling DET_ML."""
    found = detections_among(work.field, measure_sources(work), likelihood)
    return sorted(found, key=lambda row: -row.values["DET_ML"])


def troubled_share(work: Workspace) -> float:
    """The fraction of the field's own exposed pixels that lie in troubled regions."""
    if not work.marks.any(Mark.TROUBLED):
        return 0.0
    troubled, exposed = np.sum(work.each_tile("sensitivity", _count_troubled), axis=0)
    return float(troubled / max(exposed, 1))


def _count_troubled(tile: Tile) -> tuple[int, int]:
    exposed = ((tile.scene.depth() > 0) & tile.scene.owned())[tile.inner.slices]
    return int(np.sum(exposed & tile.scene.marks.troubled(tile.box))), int(exposed.sum())


def with_p_real(
    work: Workspace, detections: Columns, likelihood: float, n_false_above: Callable[[float], float]
) -> Columns:
    """The table of a field's detections, with P_REAL filled in."""
    chances = probability_real(
        detections,
        n_false_above,
        likelihood,
        troubled_share(work),
        has_structure=work.marks.bits is not None,
    )
    return detections | {"P_REAL": chances}
