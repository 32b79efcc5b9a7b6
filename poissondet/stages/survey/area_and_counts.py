"""Gather the point sources' likelihoods, and write the sky area and the number counts."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from poissondet.columns import survey_columns as columns
from poissondet.columns.column import Column
from poissondet.columns.flags import Quality
from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.products import paths
from poissondet.products.field_sensitivity import is_positive, limits_at
from poissondet.products.field_summary import bands_text
from poissondet.products.formats.ecsv import write_ecsv
from poissondet.products.formats.schema import Schema
from poissondet.science.geometry import sphere
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.statistics import flux_likelihood
from poissondet.science.statistics.group_by import Runs
from poissondet.science.survey import flux_classes
from poissondet.science.survey.flux_classes import LikelihoodClasses
from poissondet.science.survey.number_counts import number_counts
from poissondet.science.survey.sky_area import Cover
from poissondet.stages.survey.merge_plan import Layout
from poissondet.stages.survey.scratch_files import batches, load_piece
from poissondet.stages.survey.sensitivity_mosaic import Mapped
from poissondet.store.stage_records import Measured

if TYPE_CHECKING:
    from poissondet.stages.survey.crossmatch import Matched

BLOCK_DETECTIONS = 1000
LEAST_CHANCE_OF_MISS = 1e-3
"""However bright, a source may be missed: it varies, or it is blended."""


def classify_sources(
    layout: Layout, sources: Columns, detections: Columns, members: Runs
) -> LikelihoodClasses:
    """The likelihoods of the point sources that the map's fields found."""
    quantity = layout.measure.quantity
    field = detections["field"].astype(int)
    is_point = ~(sources["EXT"] > 0) & (sources["QUALITY"] <= Quality.AFFECTED)
    used = np.array([entry.mapped for entry in layout.entries])[field] & is_point[members.of_row]
    used &= detections["QUALITY"] <= Quality.AFFECTED
    measured = detections[f"ASSUMED_{quantity}"]
    used &= is_positive(measured) & np.isfinite(
        sum(detections[name] for name in flux_likelihood.COLUMNS)
    )
    # A stack's detection curve is that of its joint fit.
    thresholds = np.array([entry.min_likelihood for entry in layout.entries])[field]
    used &= ~(detections.get("STACK_ML", thresholds) < thresholds)
    counted, measured = Runs(members.of_row[used]), measured[used]
    ra, dec = (sources[name][members.of_row[used][counted.starts]] for name in ("RA", "DEC"))
    misses = list(_misses(layout, ra, dec, field[used], counted.of_row))

    needed = {name: detections[name][used] for name in flux_likelihood.COLUMNS}
    parts = [flux_classes.NO_CLASSES]
    for block in batches(counted.sizes, BLOCK_DETECTIONS):
        rows = slice(*np.searchsorted(counted.of_row, [block.start, block.stop]))
        table = {name: column[rows] for name, column in needed.items()}
        runs = Runs(counted.of_row[rows])
        anchors, values = flux_classes.windows(measured[rows][runs.starts])
        logs = runs.sum(flux_likelihood.log_odds(table, values[runs.of_row] / measured[rows, None]))
        for missed, limits, curve in misses:
            if missed[0] < block.stop and missed[-1] >= block.start:
                part = slice(*np.searchsorted(missed, [block.start, block.stop]))
                chosen = missed[part] - block.start
                chance = 1 - curve(values[chosen] / limits[part, None])
                logs[chosen] += np.log(np.maximum(chance, LEAST_CHANCE_OF_MISS))
        beams_deg2 = table[flux_likelihood.AREA][runs.starts]
        parts.append(flux_classes.classify(anchors, logs, runs.sizes > 1, beams_deg2))
    return flux_classes.pooled(parts)


def _misses(
    layout: Layout, ra: Doubles, dec: Doubles, found_by: NDArray[np.int64], found: NDArray[np.int64]
) -> Iterator[Cover]:
    """For each field, the sources that it covers and did not find, as faint ones tend to be."""
    if not ra.size:
        return
    directions = unit_vectors(ra, dec)
    middle = sphere.middle(directions)
    spread = sphere.separation_deg(directions, middle).max()
    by_dec = np.argsort(dec)
    rising = dec[by_dec]
    near = sphere.separation_deg(layout.middles, middle) <= spread + layout.radii_deg
    field_decs = sphere.angles(layout.middles)[1]
    for field in np.flatnonzero(near).tolist():
        centre, radius = layout.middles[field], layout.radii_deg[field]
        belt = by_dec[slice(*np.searchsorted(rising, field_decs[field] + [-radius, radius]))]
        inside = belt[directions[belt] @ centre >= np.cos(np.radians(radius))]
        if inside.size and (missed := np.setdiff1d(inside, found[found_by == field])).size:
            store = layout.store(field)
            measured, quantity = store.read_record(Measured), layout.measure.quantity
            covered, limits = limits_at(store, measured.grid, quantity, ra[missed], dec[missed])
            if covered.size:
                yield Cover(missed[covered], limits, measured.net_curve)


def write_curves(layout: Layout, pieces: Sequence["Matched"], patches: Sequence[Mapped]) -> float:
    """Write both tables, and return the area of the survey's map in square degrees."""
    no_area = np.zeros((3, layout.area_ladder.size))
    area, effective, net = sum((patch.areas_deg2 for patch in patches), no_area)
    flux_grid = layout.counts_grid
    classes = flux_classes.NO_CLASSES
    for number in (matched.first_cell for matched in pieces):
        piece = LikelihoodClasses(
            *load_piece(layout.output, "match", number, *LikelihoodClasses._fields)
        )
        classes = flux_classes.pooled([classes, piece])

    curve = {"LIMIT": layout.area_ladder.values, "AREA": area, "AREA_EFFECTIVE": effective}
    counts: Columns = {column.name: np.empty(0) for column in columns.NUMBER_COUNTS}
    if area[-1] == 0:
        curve = {name: values[:0] for name, values in curve.items()}
    elif classes.sizes.size:
        areas = (np.pad(a, (0, flux_grid.size - a.size), "edge") for a in (area, effective, net))
        counts = number_counts(classes, flux_grid, *areas)
    _write(layout, paths.SKY_AREA, columns.SKY_AREA, curve)
    _write(layout, paths.NUMBER_COUNTS, columns.NUMBER_COUNTS, counts)
    return float(area[-1])


def _write(
    layout: Layout, path: str, declared: Iterable[Column], values: Mapping[str, Doubles]
) -> None:
    measure = layout.measure
    table = Schema.of(declared, layout.units).table(
        values, quantity=measure.quantity, band_kev=bands_text(measure.energies)
    )
    write_ecsv(f"{layout.output}/{path}", table, layout.provenance)
