"""A stack's detections: what passes in the joint fit, and what passed in any one visit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Integers
from poissondet.science.astrometry.pointing import PointingCorrection
from poissondet.science.candidates.peaks import as_candidates
from poissondet.science.geometry import healpix, sphere
from poissondet.science.measurement.detection_table import (
    Measurement,
    detections_among,
    measure_sources,
    tabulate,
)
from poissondet.science.measurement.same_source import match_reach
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Workspace
from poissondet.science.stacking.light_curves import MEASURED_COLUMNS, LightCurve, light_curves
from poissondet.science.statistics.det_ml import map_threshold
from poissondet.science.survey.merge_detections import VARIABLE_BELOW


class OwnedCell(NamedTuple):
    """The HEALPix pixel that a piece of a mosaic answers for."""

    order: int
    pixel: int
    corrections: Sequence[PointingCorrection | None]
    """What this piece's alignment has done to each image."""


def select_in_stack(
    work: Workspace, likelihood: float, visit_detections: Columns, cell: OwnedCell | None
) -> list[Measurement]:
    """`visit_detections` are the visits' own detections: X, Y, ERROR and RADIUS on the common
    grid, with DET_ML, EXT_ML and their own RA and DEC."""
    visit_detections = _strongest_first(work, visit_detections, likelihood)
    found = detections_among(work.field, measure_sources(work), likelihood)
    n_joint = len(found)
    transients, strongest = _match(
        work, np.array([row.source.xy[0] for row in found]).reshape(-1, 2), visit_detections
    )
    if transients:
        found = _add_transients(
            work, found, {name: values[transients] for name, values in visit_detections.items()}
        )
        first = len(work.sources) - len(transients)
        strongest = strongest[
            [*range(n_joint), *(n_joint + row.members[0] - first for row in found[n_joint:])]
        ]
    best = np.append(visit_detections["DET_ML"], 0)[strongest]
    for number, (row, visit_likelihood) in enumerate(zip(found, best, strict=True)):
        row.values.update(
            STACK_ML=row.values["DET_ML"] * (row.values["RATE"] > 0), VISIT_ML=visit_likelihood
        )
        if number >= n_joint:
            row.values["DET_ML"] = visit_likelihood
    if cell is not None and found:
        owners = _owners(work, found, visit_detections, strongest, cell)
        found = [row for row, pixel in zip(found, owners, strict=True) if pixel == cell.pixel]
    return sorted(found, key=lambda row: -row.values["DET_ML"])


def _owners(
    work: Workspace,
    found: Sequence[Measurement],
    visit_detections: Columns,
    strongest: NDArray[np.int64],
    cell: OwnedCell,
) -> Integers:
    """The cell of each source, on which the pieces on both sides of a border must agree.

    Each aligns its visits itself, so the fitted place will not do. It is the place where a visit
    saw the source, or else the fitted one with the alignment undone.
    """
    weights = np.nan_to_num([row.by_image["EXPOSURE"] for row in found]) * work.field.relative_rates
    fitted = work.field.grid.to_sky(*np.transpose([row.source.xy[0] for row in found]))
    by_image = [sphere.unit_vectors(*(c.undo(*fitted) if c else fitted)) for c in cell.corrections]
    sky = np.array(sphere.angles(np.einsum("si,isv->sv", weights, by_image)))
    seen = strongest < len(visit_detections["RA"])
    sky[:, seen] = [visit_detections[name][strongest[seen]] for name in ("RA", "DEC")]
    return healpix.pixels_at(sky[0], sky[1], cell.order)


def _strongest_first(work: Workspace, visit_detections: Columns, likelihood: float) -> Columns:
    rows, columns = work.field.grid.shape
    x, y = visit_detections["X"], visit_detections["Y"]
    wanted = np.flatnonzero(
        (visit_detections["DET_ML"] >= likelihood)
        & (x > -1)
        & (x < columns)
        & (y > -1)
        & (y < rows)
    )
    order = wanted[np.argsort(-visit_detections["DET_ML"][wanted], kind="stable")]
    return {name: values[order] for name, values in visit_detections.items()}


def _match(
    work: Workspace, places: Doubles, visit_detections: Columns
) -> tuple[list[int], NDArray[np.int64]]:
    """The visits' detections that are new sources, and the strongest detection of each of `places`
    and of those. A place that has none gets the number of detections."""
    seen = np.column_stack([visit_detections["X"], visit_detections["Y"]])
    reach = match_reach(work.field, seen, visit_detections["ERROR"]) + visit_detections["RADIUS"]
    distance, nearest = cKDTree(places).query(seen)
    strongest = np.full(len(places), len(seen))
    known = distance < reach
    np.minimum.at(strongest, nearest[known], np.flatnonzero(known))
    new: list[int] = []
    for index in np.flatnonzero(~known).tolist():
        if np.all(np.hypot(*(seen[new] - seen[index]).T) >= np.hypot(reach[new], reach[index])):
            new.append(index)
    return new, np.append(strongest, np.array(new, int))


def _add_transients(work: Workspace, found: list[Measurement], seen: Columns) -> list[Measurement]:
    """They stay where their visits saw them, in place of any fainter trace in the joint fit."""
    added = as_candidates(work.field, seen["X"], seen["Y"], seen["DET_ML"])
    added.core_radius = np.minimum(seen["RADIUS"], work.field.max_radius)
    added.extent_gain = [map_threshold(value, 1) for value in np.nan_to_num(seen["EXT_ML"])]
    half_light = work.field.psf_sizes(work.sources.x, work.sources.y).half_light
    kept = cKDTree(added.xy).query(work.sources.xy)[0] > 2 * half_light
    for row in found:
        kept[row.members] = True
    work.sources, new_index = Sources.concatenate([work.sources[kept], added]), np.cumsum(kept) - 1
    found = [row._replace(members=new_index[row.members]) for row in found]
    return found + measure_sources(work, held_errors=seen["ERROR"].tolist())


def tabulate_stack(
    work: Workspace,
    found: Sequence[Measurement],
    first_images: Sequence[int],
    dates: Sequence[float | None],
) -> tuple[Columns, Columns, Columns]:
    """Detections, photometry and light curves."""
    detections, photometry = tabulate(work.field, found)
    curves = light_curves(work, found)
    chance = np.array([curve.chance_if_constant for curve in curves])
    column = MEASURED_COLUMNS.index("DET_ML")
    forced = [curve.values[:, column].max(initial=0) for curve in curves]
    detections |= {
        "N_VISITS": np.array([len(curve.values) for curve in curves], float),
        "STACK_ML": np.array([row.values["STACK_ML"] for row in found]),
        "VISIT_ML": np.maximum([row.values["VISIT_ML"] for row in found], forced),
        "VAR_PROB": chance,
        "VARIABLE": (chance < VARIABLE_BELOW).astype(float),
    }
    covering = np.isfinite(photometry["RATE"])
    photometry = {name: values[covering] for name, values in photometry.items()}
    return detections, photometry, _tabulate_curves(curves, first_images, dates)


def _tabulate_curves(
    curves: Sequence[LightCurve], first_images: Sequence[int], dates: Sequence[float | None]
) -> Columns:
    """A row for each source in each visit that covers it, by date."""
    detection = np.repeat(np.arange(len(curves)), [len(curve.values) for curve in curves])
    images = np.concatenate([np.zeros(0, int), *(curve.first_images for curve in curves)])
    values = np.vstack([np.zeros((0, len(MEASURED_COLUMNS))), *(curve.values for curve in curves)])
    visit = np.searchsorted(first_images, images)
    date = np.array(dates, float)[visit]
    table = {"DETECTION": detection, "VISIT": visit, "MJD": date}
    table |= dict(zip(MEASURED_COLUMNS, values.T, strict=True))
    order = np.lexsort((visit, date, detection))
    return {name: column[order].astype(float) for name, column in table.items()}
