"""From a field's sources to its tables of detections and photometry."""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from poissondet.columns.field_columns import PHOTOMETRY, detection_columns
from poissondet.columns.flags import Flag, Quality
from poissondet.common.records import Columns
from poissondet.science.fitting.deblend import SURE_EXTENT_GAIN, extent_test
from poissondet.science.fitting.group_fit import (
    CLOSE_HALF_LIGHTS,
    MAX_FIT_GROUP,
    GroupContext,
    GroupFit,
)
from poissondet.science.fitting.wing_fit import WingContext, context_at
from poissondet.science.geometry.pairs import pairs_within
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.measurement.fit_errors import ShapeErrors, shape_errors
from poissondet.science.measurement.marginal_likelihood import marginal_likelihood
from poissondet.science.measurement.merge_components import group_components, least_radius
from poissondet.science.measurement.photometry import Photometry, batches, is_seen
from poissondet.science.measurement.quality_flags import fit_sigma, own_flags
from poissondet.science.model.field import Field, PsfSizes
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.model.tiles import Box
from poissondet.science.statistics import flux_likelihood
from poissondet.science.statistics.det_ml import det_ml, map_likelihood, map_threshold

_BEYOND_GRID_PX = 2.5
"""A source in the last row of pixels may be fitted this far outside it."""
_MUCH_BRIGHTER = 10.0
"""A tenth of a neighbour's wings, which its model may well be off by, then matches the source."""


class SourceToMeasure(NamedTuple):
    """A catalogue source, which may have several components."""

    members: NDArray[np.int64]
    """Its place in the field's list, then those of any further components of it."""
    known_error: float | None
    """Given for a source whose place and size were fitted elsewhere, and are held."""


class Measurement(NamedTuple):
    """Positions and sizes are still in pixels."""

    values: dict[str, float]
    by_image: Columns
    source: Sources
    """The one source that its components were fitted as."""
    members: NDArray[np.int64]


def measure_sources(work: Workspace, held_errors: Sequence[float] = ()) -> list[Measurement]:
    """The last fit of each source alone, on its own patch, with all the others held.

    It gives the catalogue's row: position, rates, extent, their errors, the flags, and

        DET_ML = -ln Q(ν/2, U/2),

    where Q is the regularised upper incomplete gamma function, and ν counts the fitted parameters.

    Parameters
    ----------
    work : the field, with its final background and sources
    held_errors : position errors in pixels. If given, only that many of the last sources are
        measured, where they stand

    References
    ----------
    Cash 1979, ApJ 228, 939; Watson et al. 2009, A&A 493, 339, for the convention of DET_ML.
    """
    held = np.arange(-len(held_errors), 0)[:, None] + len(work.sources)
    components = list(held) or group_components(work.field, work.sources)
    places = work.sources.xy[[members[0] for members in components]]
    errors: Sequence[float | None] = held_errors or [None for _ in components]
    wanted = list(map(SourceToMeasure, components, errors))
    return [found for found in work.each_place("describe", _measure_all, places, wanted) if found]


class _Neighbours(NamedTuple):
    brightest: float
    """The highest rate of the points whose wings reach a source."""
    close: list[int]
    """The places in the tile's list of those that could trade counts with it, the nearest first."""


class _LastFit(NamedTuple):
    target: SourceToMeasure
    context: GroupContext
    fitted: GroupFit
    brightest_neighbour: float
    among_neighbours: GroupFit | None
    """With those that are close enough to trade counts with it."""


def _measure_all(tile: Tile, wanted: Sequence[SourceToMeasure]) -> list[Measurement | None]:
    results: list[Measurement | None] = []
    starts = tile.sources[tile.local(np.array([target.members[0] for target in wanted]))]
    neighbours = _neighbours(tile, wanted, starts)
    for batch in batches(tile.field, len(wanted)):
        last_fits = [
            _last_fit(tile, wanted[n], starts[n : n + 1], neighbours[n])
            for n in range(len(wanted))[batch]
        ]
        seen = [each for each in last_fits if each]
        measured = iter(_measure(tile, seen) if seen else ())
        results += [each and next(measured) for each in last_fits]
    return results


def _neighbours(tile: Tile, wanted: Sequence[SourceToMeasure], own: Sources) -> list[_Neighbours]:
    """Among the tile's sources, but for each one's own components."""
    field, sources = tile.field, tile.sources
    owner = np.full(len(sources) + 1, -1)
    n_members = [len(target.members) for target in wanted]
    members = tile.places_of(np.concatenate([target.members for target in wanted]))
    owner[members] = np.repeat(np.arange(len(wanted)), n_members)

    other, one = pairs_within(sources.xy, sources.wing_radius, own.xy)
    counts = (owner[other] != one) & ~sources.is_extended[other]
    brightest = np.full(len(wanted), -np.inf)
    np.maximum.at(brightest, one[counts], field.rates(sources)[other[counts]])

    reach = CLOSE_HALF_LIGHTS * field.psf_sizes(own.x, own.y).half_light + own.core_radius
    one, other = pairs_within(own.xy, np.minimum(reach, field.sizes.group_span), sources.xy)
    order = np.lexsort((other, np.hypot(*(own.xy[one] - sources.xy[other]).T)))
    order = order[owner[other[order]] != one[order]]
    result = [_Neighbours(rate, []) for rate in brightest.tolist()]
    for number, place in zip(one[order].tolist(), other[order].tolist(), strict=True):
        result[number].close.append(place)
    return result


def _last_fit(
    tile: Tile, target: SourceToMeasure, start: Sources, neighbours: _Neighbours
) -> _LastFit | None:
    """None if no image sees the source."""
    field = tile.field
    anchor_xy, is_held = start.xy[0].copy(), target.known_error is not None
    context = context_at(tile, anchor_xy, target.members)
    if 0 < start.core_radius[0] < least_radius(field, context.half_light):
        start.core_radius = start.extent_gain = 0
    fitted = context.held(start) if is_held else context.fit_until_stable(start)
    if not is_seen(fitted.cuts):
        return None
    is_untested = fitted.sources.extent_gain[0] > SURE_EXTENT_GAIN and not is_held
    if fitted.sources.is_extended[0] and (len(target.members) > 1 or is_untested):
        point, gain = extent_test(context, fitted, 0, fitted.sources)
        if gain < map_threshold(field.settings.min_extent_likelihood, 1):
            fitted = context.fit_until_stable(point.sources)
        fitted.sources.extent_gain = gain
    source = fitted.sources

    if start.is_extended[0] and not is_held:  # The fit has made one source of its components.
        [neighbours] = _neighbours(tile, [target], source)
    close, group = neighbours.close[: MAX_FIT_GROUP - 1], None
    if close and not is_held and not isinstance(context, WingContext):
        wider = GroupContext(tile, anchor_xy, np.append(target.members, tile.index[close]))
        group = wider.held(Sources.concatenate([source, tile.sources[close]]))
    return _LastFit(target, context, fitted, neighbours.brightest, group)


def _measure(tile: Tile, last_fits: Sequence[_LastFit]) -> list[Measurement]:
    field, fits = tile.field, [each.fitted for each in last_fits]
    sources = Sources.concatenate(fit.sources for fit in fits)
    sizes = PsfSizes(*np.transpose([each.context.psf_sizes for each in last_fits]))
    radius, gain = sources.core_radius, sources.extent_gain
    cuts = [fit.cuts for fit in fits]
    photometry = Photometry.of(field, cuts, sources, sizes.half_light + radius)
    if last_fits[0].target.known_error is None:
        groups = {
            n: each.among_neighbours for n, each in enumerate(last_fits) if each.among_neighbours
        }
        errors = shape_errors(fits, groups, sizes.half_width)
    else:
        known = np.array([each.target.known_error for each in last_fits], float)
        errors = ShapeErrors(known, known, np.full(len(known), np.nan), None)

    nu = photometry.n_amplitudes + 2 + sources.is_extended
    extent_ml = np.where(gain != 0, map_likelihood(gain, 1), 0)
    values = photometry.totals(errors.amplitude_covariance) | photometry.hardness()
    values |= photometry.assumed() | {
        "X_IMA": sources.x + 1,
        "Y_IMA": sources.y + 1,
        "X_IMA_ERR": errors.x,
        "Y_IMA_ERR": errors.y,
        "CASH": photometry.cash,
        "NU": nu,
        "DET_ML": det_ml(photometry.cash, nu),
        "EXT": radius,
        "EXT_ERR": np.where(sources.is_extended, radius * errors.log_radius, np.nan),
        "EXT_ML": extent_ml if field.settings.extended else np.full(len(fits), np.nan),
        "FIT_SIGMA": fit_sigma(photometry),
    }
    values |= {name: np.full(len(fits), np.nan) for name in flux_likelihood.COLUMNS}
    if len(points := np.flatnonzero(~sources.is_extended & (values["ASSUMED_RATE"] > 0))):
        integrals = marginal_likelihood(
            [fits[index] for index in points],
            PsfSizes(*np.array(sizes)[:, points]),
            photometry.assumed_fit.amplitude[points],
            np.hypot(errors.x, errors.y)[points],
        )
        for name, column in integrals.items():
            values[name][points] = column

    by_image = photometry.by_image()
    brightest = np.array([each.brightest_neighbour for each in last_fits])
    outshone = brightest > _MUCH_BRIGHTER * values["RATE"]
    converged = np.isfinite(errors.x + values["RATE_ERR"]) & (sources.not_converged == 0)
    converged &= [fit.converged for fit in fits]
    flags = own_flags(photometry, values, by_image, tile.scene.marks, outshone=outshone)
    values["FLAGS"] = flags + Flag.NOT_CONVERGED * ~converged
    return [
        Measurement(
            dict(zip(values, row, strict=True)),
            {name: column[index] for name, column in by_image.items()},
            each.fitted.sources,
            each.target.members,
        )
        for index, (each, row) in enumerate(
            zip(last_fits, np.transpose(list(values.values())).tolist(), strict=True)
        )
    ]


def detections_among(
    field: Field, rows: Sequence[Measurement], likelihood: float
) -> list[Measurement]:
    """Those that reach the threshold with a positive rate, at a place on the grid and the sky."""
    if not rows:
        return []
    x, y = np.array([row.source.xy[0] for row in rows]).T
    near = Box.whole(field.grid.shape).distance(x, y) < _BEYOND_GRID_PX
    placed = near & np.isfinite(field.grid.metric(x, y)).all(axis=-1)
    return [
        row
        for row, is_placed in zip(rows, placed, strict=True)
        if is_placed and row.values["RATE"] > 0 and row.values["DET_ML"] >= likelihood
    ]


def tabulate(field: Field, found: Sequence[Measurement]) -> tuple[Columns, Columns]:
    """Detections, in the order given, and their photometry."""
    names = [column.name for column in detection_columns(field.camera_bands.n_hardness_ratios)]
    table = {name: np.full(len(found), np.nan) for name in (*names, *flux_likelihood.COLUMNS)}
    if found:
        measured = [name for name in table if name in found[0].values]
        rows = np.array(list(map(itemgetter(*measured), (row.values for row in found))), float)
        table |= dict(zip(measured, rows.T.copy(), strict=True))
        _put_on_sky(field, table)
    table["QUALITY"] = np.array([Quality.of(int(flags)) for flags in table["FLAGS"]], float)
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
            <= field.psf_sizes(x, y).half_width + 0.5
        )
        table["FLAGS"] += blended * Flag.BLENDED
