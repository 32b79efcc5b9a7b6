"""Sample the fields' limits at HEALPix centres, piece by piece of sky, and write the maps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.errors import InputError
from poissondet.products import paths, survey_sensitivity
from poissondet.products.field_summary import Published, in_band
from poissondet.science.geometry import healpix
from poissondet.science.geometry.healpix import FINEST_ORDER
from poissondet.science.statistics.group_by import Runs
from poissondet.science.survey import sky_area
from poissondet.science.survey.confusion import Depth
from poissondet.science.survey.number_counts import Areas
from poissondet.settings.survey_settings import MAX_HEALPIX_ORDER
from poissondet.stages.relations.field_selection import FieldSelection
from poissondet.stages.survey.merge_plan import Layout
from poissondet.stages.survey.sampled_sky import SkySample
from poissondet.stages.survey.scratch_files import batches, load_pieces, reconcile, save_piece

FEWEST_SAMPLES = 60_000
"""Enough to give any survey's area to about 0.3%."""
MOST_SAMPLES = 20_000_000
"""The default order falls until the fields' summed area holds no more."""
SAMPLE_LIMIT = 2_000_000_000
"""A map that is asked for may have so many pixels, which is tens of GB."""
COARSE_ORDER = 10
"""The finest at which healpy, which fills in the whole sky, reads a map in under 1 GB."""
CELL_DEPTH = 8
"""Work is shared out in cells of 4^8 samples."""
BATCH_SAMPLES = 1_000_000
"""A task then takes far longer than it costs to schedule."""
FIELD_COST = 5000
"""Opening a field costs as much as this many samples."""


class Orders(NamedTuple):
    sampling: int
    """A coarse map is binned from finer samples, so that the areas never depend on it."""
    map: int

    @property
    def coarse(self) -> int:
        return min(self.map, COARSE_ORDER)


class SkyPatch(NamedTuple):
    """A range of pixels at the finest order, and the fields that may reach into it."""

    start: int
    stop: int
    fields: list[int]


class Mapped(NamedTuple):
    """A patch's start and number of rows, and its areas on the area grid."""

    start: int
    n_rows: int
    areas: Areas
    extended_areas: Doubles
    """(detected or called extended, core radius, flux), in deg²."""
    depths: dict[Depth, float]


def choose_orders(fields: Sequence[Published], wanted: int | None) -> Orders:
    """By default a HEALPix pixel is one to two of the median field's pixels wide."""
    area_deg2 = sum(field.outline.area_deg2 for field in fields if field.outline)
    if not area_deg2:
        return Orders(wanted or 0, wanted or 0)

    def finest_within(n_samples: int) -> int:
        return healpix.order_of_side(3600 * np.sqrt(area_deg2 / n_samples))

    natural = healpix.order_of_side(float(np.median([field.pixel_arcsec for field in fields])))
    order = max(min(natural, finest_within(MOST_SAMPLES)), finest_within(FEWEST_SAMPLES) + 1)
    order = min(order, MAX_HEALPIX_ORDER)
    if wanted is None:
        return Orders(order, order)
    if wanted > finest_within(SAMPLE_LIMIT):
        raise InputError(
            f"healpix_order {wanted} would give this survey's map over {SAMPLE_LIMIT:,} pixels. "
            f"Run again with {finest_within(SAMPLE_LIMIT)} or less; no field will be fitted again."
        )
    return Orders(max(order, wanted), wanted)


def plan_mapping(fields: Sequence[Published], order: int) -> list[SkyPatch]:
    cell_order = max(order - CELL_DEPTH, 0)
    touched = [np.empty((3, 0), np.int64)]
    for number, field in enumerate(fields):
        if field.outline:
            own = healpix.pixels_touching(field.outline.ranges, cell_order)
            cost = (
                FIELD_COST + field.outline.area_deg2 / healpix.pixel_area_deg2(order)
            ) / own.size
            touched.append(np.stack(np.broadcast_arrays(own, number, int(cost) + 1)))
    table = np.concatenate(touched, axis=1)
    cell, numbers, costs = table[:, np.argsort(table[0], kind="stable")]
    cells, shift = Runs(cell), 2 * (FINEST_ORDER - cell_order)
    patches = []
    for run in batches(cells.sum(costs), BATCH_SAMPLES):
        first, last = np.searchsorted(cells.of_row, [run.start, run.stop])
        start, stop = int(cell[first]) << shift, int(cell[last - 1] + 1) << shift
        patches.append(SkyPatch(start, stop, np.unique(numbers[first:last]).tolist()))
    return patches


def map_patch(layout: Layout, orders: Orders, patch: SkyPatch) -> Mapped:
    order = orders.sampling
    outlines = [layout.store(field).read_record(Published).outline for field in patch.fields]
    reaches = [healpix.clip(o.ranges, patch.start, patch.stop) for o in outlines if o]
    pixels = healpix.pixels_touching(healpix.union(np.concatenate(reaches)), order)
    ra, dec = healpix.centres(pixels, order)

    covered, covers, net_covers = np.zeros(pixels.size, bool), [], []
    sample = SkySample(layout, pixels.size)
    for number, reach in zip(patch.fields, reaches, strict=True):
        mapped = layout.entries[number].mapped
        if layout.band and not mapped:
            continue
        tried = np.searchsorted(pixels, healpix.pixels_touching(reach, order))
        selection = (
            layout.selection(number) if mapped else FieldSelection(layout.field(number), "RATE")
        )
        at = selection.locate(ra[tried], dec[tried])
        at = at._replace(rows=tried[at.rows])
        covered[at.rows] = True
        if mapped:
            sample.add(selection, at)
            for part, sparsity in selection.by_curve(at):
                covers.append(sky_area.Cover(part.rows, part.limits, selection.curve.at(sparsity)))
                net_covers.append(
                    covers[-1]._replace(curve=selection.record.net_curve.at(sparsity))
                )

    least, n_fields = sky_area.deepest(covers, pixels.size)
    seen = n_fields > 0
    rows, coarse = (
        survey_sensitivity.map_rows(pixels[seen], least[seen], n_fields[seen], order, wanted)
        for wanted in (orders.map, orders.coarse)
    )
    coverage = healpix.ranges_of(pixels[covered], order)
    save_piece(
        layout.output,
        in_band("map", layout.band),
        patch.start,
        rows=rows,
        coarse=coarse,
        coverage=coverage,
    )
    samples = [
        sky_area.samples_reaching(least[seen], layout.area_grid),
        *(
            sky_area.samples_detecting(by, n_fields, layout.area_grid)
            for by in (covers, net_covers)
        ),
    ]
    areas = Areas(*np.array(samples) * healpix.pixel_area_deg2(order))
    whole = float(seen.sum() * healpix.pixel_area_deg2(order))
    return Mapped(patch.start, rows.size, areas, sample.extended_areas(whole), sample.depths(whole))


def assemble_maps(layout: Layout, orders: Orders, patches: Sequence[Mapped]) -> None:
    starts, n_rows = [patch.start for patch in patches], sum(patch.n_rows for patch in patches)
    output = layout.output
    for path, name, order in (
        (paths.SKY_MAP, "rows", orders.map),
        (paths.COARSE_SKY_MAP, "coarse", orders.coarse),
    ):
        binned = order < orders.sampling
        schema = survey_sensitivity.map_schema(layout.measure.unit, binned=binned)
        pieces = load_pieces(output, in_band("map", layout.band), starts, name)
        if binned and starts:  # a wide pixel may span patches
            pieces = [survey_sensitivity.pool_pixels(np.concatenate(list(pieces)))]
        written = survey_sensitivity.write_sky_map(
            layout.product(path), schema, order, layout.measure, pieces, layout.provenance
        )
        if not binned:
            reconcile("pixels in the map", written, n_rows)
    if layout.band:
        return
    ranges = [np.empty((0, 2), np.int64), *load_pieces(output, "map", starts, "coverage")]
    survey_sensitivity.write_coverage(
        output, healpix.union(np.concatenate(ranges)), orders.sampling, layout.provenance
    )
