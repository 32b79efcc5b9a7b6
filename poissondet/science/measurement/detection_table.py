"""From a field's sources to its tables of detections and photometry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from poissondet.columns.field_columns import PHOTOMETRY, detection_columns
from poissondet.columns.flags import Flag
from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.kernels.fit.psf_evaluation import (
    AMPLITUDES,
    EXTENT_GAIN,
    RADIUS,
    UNSETTLED,
    WING_RADIUS,
    X,
    Y,
)
from poissondet.science.fitting.deblend import MAX_GROUP, GroupContext, GroupFit, weigh_extent
from poissondet.science.geometry.grid import unit_vectors
from poissondet.science.measurement.fit_errors import ShapeErrors, shape_errors
from poissondet.science.measurement.marginal_likelihood import marginal_likelihood
from poissondet.science.measurement.merge_components import group_components, least_radius
from poissondet.science.measurement.photometry import Photometry
from poissondet.science.measurement.quality_flags import fit_sigma, own_flags
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.model.tiles import Box
from poissondet.science.statistics import flux_likelihood
from poissondet.science.statistics.det_ml import det_ml, map_likelihood

_BEYOND_GRID_PX = 2.5
"""A source in the last row of pixels may be fitted this far outside it."""
_MUCH_BRIGHTER = 10.0


class SourceToMeasure(NamedTuple):
    """A source to describe."""

    parts: NDArray[np.int64]
    """Its place in the field's list, then those of any further components of it."""
    excess: float
    known_error: float | None
    """Given for a source whose place and size were fitted elsewhere, and are held."""


class Measurement(NamedTuple):
    """Positions and sizes are still in pixels."""

    values: dict[str, float]
    by_image: Columns
    source: Doubles
    parts: NDArray[np.int64]


def measure_sources(work: Workspace, held_errors: Sequence[float] = ()) -> list[Measurement]:
    """The last fit of each source alone, on its own patch, with all the others held.

    With `held_errors`, only that many of the last sources are described, where they stand.
    """
    families = list(
        np.arange(-len(held_errors), 0)[:, None] + len(work.sources)
    ) or group_components(work.field, work.sources)
    heads = work.sources[[parts[0] for parts in families]]
    excess = np.ones(len(heads))
    if work.levels is not None:
        rows, columns = work.levels.excess.shape
        cells = heads[:, :2] // work.field.sizes.cell
        excess = work.levels.excess[
            cells[:, 1].clip(0, rows - 1).astype(int), cells[:, 0].clip(0, columns - 1).astype(int)
        ]
    errors: Sequence[float | None] = held_errors or [None for _ in families]
    subjects = list(map(SourceToMeasure, families, excess, errors))
    return [found for found in work.each_place("describe", _describe_all, heads, subjects) if found]


def _describe_all(tile: Tile, subjects: Sequence[SourceToMeasure]) -> list[Measurement | None]:
    return [_describe(tile, subject) for subject in subjects]


def _describe(tile: Tile, subject: SourceToMeasure) -> Measurement | None:
    own = tile.local(subject.parts)
    start = tile.sources[own[:1]]
    context = GroupContext(tile, start[0], subject.parts)
    if 0 < start[0, RADIUS] < least_radius(tile.field, context.half_light):
        start[0, [RADIUS, EXTENT_GAIN]] = 0
    is_held = subject.known_error is not None
    fitted = (
        GroupFit(tile.field, context.cut(start), start, np.nan, True)
        if is_held
        else context.fit_until_stable(start)
    )
    source, radius = fitted.sources[0], fitted.sources[0, RADIUS]
    if len(subject.parts) > 1 and radius > 0:
        source[EXTENT_GAIN] = weigh_extent(context, fitted, 0, fitted.sources)[1]
    photometry = Photometry(tile.field, fitted.cuts, fitted.sources, context.half_light + radius)
    if not photometry.n_amplitudes:
        return None

    distance = np.hypot(*(tile.sources[:, :2] - source[:2]).T)
    distance[own] = np.inf
    if subject.known_error is None:
        errors = _errors_among_neighbours(tile, context, fitted, subject, distance)
    else:
        errors = ShapeErrors(subject.known_error, subject.known_error, np.nan, None)

    nu = photometry.n_amplitudes + 2 + (radius > 0)
    values = photometry.totals(errors.amplitude_covariance) | photometry.hardness()
    values |= photometry.assumed()
    if radius == 0 and values["ASSUMED_RATE"] > 0:
        error_px = np.hypot(errors.x, errors.y)
        values |= marginal_likelihood(context, fitted, photometry.assumed_fit[0], error_px)
    values |= {
        "X_IMA": source[X] + 1,
        "Y_IMA": source[Y] + 1,
        "X_IMA_ERR": errors.x,
        "Y_IMA_ERR": errors.y,
        "CASH": photometry.cash,
        "NU": nu,
        "DET_ML": float(det_ml(photometry.cash, nu)),
        "EXT": radius,
        "EXT_ERR": radius * errors.log_radius if radius > 0 else np.nan,
        "EXT_ML": float(map_likelihood(source[EXTENT_GAIN], 1)) if source[EXTENT_GAIN] else 0.0,
        "FIT_SIGMA": fit_sigma(photometry),
    }
    if not tile.field.settings.extended:
        values["EXT_ML"] = np.nan
    brighter = (
        tile.sources[:, AMPLITUDES:] @ tile.field.rate_per_amplitude
        > _MUCH_BRIGHTER * values["RATE"]
    )
    outshone = np.any(
        brighter & (distance < tile.sources[:, WING_RADIUS]) & (tile.sources[:, RADIUS] == 0)
    )
    flags = own_flags(
        photometry, values, outshone=bool(outshone), excess=subject.excess if radius == 0 else 1
    )
    if source[UNSETTLED] or not fitted.converged or not np.isfinite(errors.x + values["RATE_ERR"]):
        flags |= Flag.NOT_CONVERGED
    return Measurement(values | {"FLAGS": flags}, photometry.by_image(), source, subject.parts)


def _errors_among_neighbours(
    tile: Tile, context: GroupContext, fitted: GroupFit, subject: SourceToMeasure, distance: Doubles
) -> ShapeErrors:
    reach = min(2.5 * context.half_light + fitted.sources[0, RADIUS], tile.field.sizes.group_span)
    close = np.flatnonzero(distance < reach)
    close = close[np.argsort(distance[close], kind="stable")][: MAX_GROUP - 1]
    if len(close):
        anchor = tile.sources[tile.local(subject.parts)[0]]
        context = GroupContext(tile, anchor, np.append(subject.parts, tile.index[close]))
    return shape_errors(context, fitted, tile.sources[close])


def detections_among(
    field: Field, rows: Sequence[Measurement], likelihood: float
) -> list[Measurement]:
    """Those that reach the threshold with a positive rate, at a place on the grid and the sky."""
    if not rows:
        return []
    x, y = np.array([row.source[:2] for row in rows]).T
    near = Box(0, field.grid.shape[0], 0, field.grid.shape[1]).distance(x, y) < _BEYOND_GRID_PX
    placed = near & np.isfinite(field.grid.metric(x, y)).all(axis=-1)
    return [
        row
        for row, is_placed in zip(rows, placed, strict=True)
        if is_placed and row.values["RATE"] > 0 and row.values["DET_ML"] >= likelihood
    ]


def tabulate(field: Field, found: Sequence[Measurement]) -> tuple[Columns, Columns]:
    """Detections, in the order given, and their photometry."""
    names = [column.name for column in detection_columns(field.camera_bands.n_hardness_ratios)]
    table = {
        name: np.array([row.values.get(name, np.nan) for row in found], float)
        for name in (*names, *flux_likelihood.COLUMNS)
    }
    if found:
        _put_on_sky(field, table)
    photometry = {
        "DETECTION": np.repeat(np.arange(len(found), dtype=float), field.n_images),
        "IMAGE": np.tile(np.arange(field.n_images, dtype=float), len(found)),
    }
    for column in PHOTOMETRY:
        photometry[column.name] = np.array(
            [row.by_image[column.name] for row in found], float
        ).ravel()
    return table, photometry


def _put_on_sky(field: Field, table: Columns) -> None:
    x, y = table["X_IMA"] - 1, table["Y_IMA"] - 1
    table["RA"], table["DEC"] = field.grid.to_sky(x, y)
    side_x, side_y, cosine = field.grid.metric(x, y).T
    table["RADEC_ERR"] = np.hypot(table["X_IMA_ERR"] * side_x, table["Y_IMA_ERR"] * side_y)
    pixel_arcsec2 = side_x * side_y * np.sqrt(1 - cosine**2)
    for name in ("EXT", "EXT_ERR"):
        table[name] *= np.sqrt(pixel_arcsec2)
    table[flux_likelihood.AREA] *= pixel_arcsec2 / 3600**2
    if len(x) > 1:
        directions = np.nan_to_num(unit_vectors(table["RA"], table["DEC"]))
        chord = cKDTree(directions).query(directions, k=2)[0][:, 1]
        table["NEAREST"] = np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))) * 3600
        places = np.column_stack([x, y])
        blended = (
            cKDTree(places).query(places, k=2, p=np.inf)[0][:, 1]
            <= field.psf_sizes(x, y)[:, 0] + 0.5
        )
        table["FLAGS"] += blended * Flag.BLENDED
