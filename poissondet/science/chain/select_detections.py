"""A field's catalogue and its sensitivity map, made with one threshold so that they agree."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, minimum_filter

from poissondet.common.records import Columns, FalseRate
from poissondet.common.typing import Doubles
from poissondet.kernels.fit.cutouts import MIN_COVERAGE
from poissondet.science.candidates.peaks import as_candidates, passes
from poissondet.science.chain.search_field import MODEL_LIKELIHOOD
from poissondet.science.fitting.iterative_fit import fit_iteratively
from poissondet.science.maps.sensitivity_map import solve_limits
from poissondet.science.measurement.detection_table import (
    Measurement,
    detections_among,
    measure_sources,
)
from poissondet.science.model.tile_runner import Tile, Workspace, Writer
from poissondet.science.sensitivity.monte_carlo_calibration import (
    Calibrator,
    Correction,
    limit_targets,
)
from poissondet.settings.method_settings import LOWEST_LIKELIHOOD, SelectionSettings

# The last fit of a source, alone on its own patch, may gain a little on its joint fit.
_KEPT_BELOW = 0.5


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


def map_limits(work: Workspace, likelihood: float, correction: Correction, write: Writer) -> None:
    """Store `sensitivity`, `picture` and, where there are fluxes, `flux_limit`."""
    targets = limit_targets(work.field, likelihood)
    work.each_tile(
        "sensitivity", partial(_map_tile, targets=targets, correction=correction, write=write)
    )


def _map_tile(tile: Tile, targets: Doubles, correction: Correction, write: Writer) -> None:
    field, scene, inner = tile.field, tile.scene, tile.inner.slices
    model, exposure = scene.smooth_cubes(scene.model_image(tile.sources, wings_only=True))
    limits = solve_limits(
        model,
        exposure,
        field.camera_bands.of_image,
        field.relative_rates,
        scene.stamps,
        targets,
        MIN_COVERAGE,
    )
    footprint = _with_gaps_closed(scene.depth() > 0, field.sizes.patch // 2 + 1) & scene.owned()
    amplitude = np.full(tile.box.shape, np.nan, np.float32)
    inside = footprint[inner]
    amplitude[inside] = limits.amplitude[inner][inside] * correction(limits.counts[inner][inside])
    write("sensitivity", tile.box, amplitude * limits.share_seen[inner])
    if field.camera_bands.no_flux_reason is None:
        write(
            "flux_limit",
            tile.box,
            amplitude * np.float32(field.camera_bands.flux_per_rate / field.exposure_scale),
        )
    write("picture", tile.box, scene.picture()[inner])


def _with_gaps_closed(usable: NDArray[np.bool_], reach: int) -> NDArray[np.bool_]:
    """Sources in a narrow gap are found from their wings, so the gap is part of the survey."""
    grown = maximum_filter(np.pad(usable, reach), 2 * reach + 1)
    return np.asarray(minimum_filter(grown, 2 * reach + 1)[reach:-reach, reach:-reach])
