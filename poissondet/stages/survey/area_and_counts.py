"""Write the sky area, for points and for extended sources, and the number counts."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from poissondet.columns import survey_columns as columns
from poissondet.columns.column import Column
from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.products import paths
from poissondet.products.field_summary import bands_text, in_band
from poissondet.products.formats.ecsv import write_ecsv
from poissondet.products.formats.schema import Schema
from poissondet.science.survey import flux_classes
from poissondet.science.survey.confusion import Depth
from poissondet.science.survey.flux_classes import LikelihoodClasses
from poissondet.science.survey.number_counts import Areas, number_counts
from poissondet.stages.survey.crossmatch import Matched
from poissondet.stages.survey.merge_plan import Layout
from poissondet.stages.survey.scratch_files import load_piece
from poissondet.stages.survey.sensitivity_mosaic import Mapped


def write_curves(layout: Layout, pieces: Sequence[Matched], patches: Sequence[Mapped]) -> float:
    """Write the three tables, and return the area of the survey's map in square degrees."""
    no_area = np.zeros((3, layout.area_grid.size))
    area, effective, net = sum((np.array(patch.areas) for patch in patches), no_area)
    flux_grid = layout.counts_grid
    classes = flux_classes.NO_CLASSES
    for number in (matched.first_cell for matched in pieces):
        piece = LikelihoodClasses(
            *load_piece(
                layout.output, in_band("odds", layout.band), number, *LikelihoodClasses._fields
            )
        )
        classes = flux_classes.pooled([classes, piece])

    curve = {"LIMIT": layout.area_grid.values, "AREA": area, "AREA_EFFECTIVE": effective}
    counts: Columns = {column.name: np.empty(0) for column in columns.NUMBER_COUNTS}
    if area[-1] == 0:
        curve = {name: values[:0] for name, values in curve.items()}
    elif classes.sizes.size:
        areas = (np.pad(a, (0, flux_grid.size - a.size), "edge") for a in (area, effective, net))
        depths: Counter[Depth] = Counter()
        for patch in patches:
            depths.update(patch.depths)
        counts = number_counts(classes, flux_grid, Areas(*areas), depths)
    _write(layout, paths.SKY_AREA, columns.SKY_AREA, curve)
    _write(layout, paths.NUMBER_COUNTS, columns.NUMBER_COUNTS, counts)
    _write(layout, paths.EXTENDED_AREA, columns.EXTENDED_AREA, _extended_areas(layout, patches))
    return float(area[-1])


def _extended_areas(layout: Layout, patches: Sequence[Mapped]) -> Columns:
    cores, fluxes = np.meshgrid(layout.cores_arcsec, layout.extended_fluxes, indexing="ij")
    detected, extended = sum((p.extended_areas for p in patches), np.zeros((2, *cores.shape)))
    table = {"EXT": cores, "LIMIT": fluxes, "AREA_DETECTED": detected, "AREA_EXTENDED": extended}
    return {name: values.ravel()[: values.size * detected.any()] for name, values in table.items()}


def _write(
    layout: Layout, path: str, declared: Iterable[Column], values: Mapping[str, Doubles]
) -> None:
    measure = layout.measure
    table = Schema.of(declared, layout.units).table(
        values, quantity=measure.quantity, band_kev=bands_text(measure.energies)
    )
    write_ecsv(layout.product(path), table, layout.provenance)
