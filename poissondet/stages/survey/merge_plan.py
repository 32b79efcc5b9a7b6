"""What every task of the merge must know of the whole survey: a few numbers for each field."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poissondet.columns import band_columns, field_columns, survey_columns
from poissondet.columns.column import Column
from poissondet.common.typing import Doubles, Integers
from poissondet.products import paths
from poissondet.products.comparability import Measure, choose_measure
from poissondet.products.field_summary import CELL_ORDER, Published, Relation
from poissondet.products.formats.schema import Schema, Units, ascii_text, text_width
from poissondet.science.geometry import healpix
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.survey import merge_detections
from poissondet.science.survey.sky_area import FluxGrid
from poissondet.settings import Settings
from poissondet.stages.relations.field_selection import FieldSelection
from poissondet.stages.relations.survey_field import SurveyField
from poissondet.store.field_store import FieldStore
from poissondet.store.provenance import Provenance

FLUX_GRID_MARGIN = 10
"""The flux grids reach this factor beyond the deepest and the shallowest limit, where every
detection curve has come to 0 and to 1."""
CORES_PX = (1, 2, 3, 5, 7, 10, 15)
"""The core radii of the extended sources' area curves, in the median field's pixels."""


class Entry(NamedTuple):
    """One field."""

    name: str
    first_det_id: int
    n_detections: int
    pixel_arcsec: float
    systematic_arcsec: float
    min_likelihood: float
    rate_unit: str
    span_kev: tuple[float, float]
    rate_kind: int
    """Equal between fields whose rates can be compared."""
    flux_kind: int
    is_stack: bool
    mapped: bool
    relation: Relation

    def constants(self) -> dict[str, str | float]:
        """The columns that hold for all its rows."""
        texts = {"FIELD": ascii_text(self.name), "RATE_UNIT": self.rate_unit}
        return texts | {"E_MIN": self.span_kev[0], "E_MAX": self.span_kev[1]}


class Occupancy(NamedTuple):
    """A row for each HEALPix cell and each field that has detections in it, by cell."""

    cell: Integers
    field: Integers
    n_detections: Integers


class Schemas(NamedTuple):
    detections: Schema
    photometry: Schema
    light_curves: Schema
    catalog: Schema


@dataclass(frozen=True)
class Layout:
    output: str
    provenance: Provenance
    acronym: str
    entries: list[Entry]
    """By name."""
    middles: Doubles
    radii_deg: Doubles
    """With `middles`, a circle around each field; NaN for one that is not in the map."""
    cell_order: int
    """Its HEALPix cells are so wide that only detections of neighbours bear on each other."""
    occupancy: Occupancy
    units: Units
    schemas: Schemas
    measure: Measure
    area_grid: FluxGrid
    counts_grid: FluxGrid
    """The area's grid, lengthened to reach the brightest source."""

    cores_arcsec: tuple[float, ...]
    """The core radii of the extended sources' area curves."""

    band: str | None
    """The band sample whose map, area and counts it is for; None for the whole."""
    band_layouts: tuple["Layout", ...]
    """Those of the `sample_bands` that any field has."""
    band_names: tuple[str, ...]
    """Of all the `sample_bands`, each of which has its columns."""

    def product(self, path: str) -> str:
        return f"{self.output}/{paths.of_sample(path, self.band)}"

    def selection(self, number: int) -> FieldSelection:
        return FieldSelection(self.field(number), self.measure.quantity, self.band)

    @property
    def extended_fluxes(self) -> Doubles:
        """Every 0.1 dex, from half the deepest point-source limit to 100 times the shallowest."""
        first = -(-self.area_grid.first // 5) + 7
        return 10 ** (np.arange(first, first + self.area_grid.size // 5 + 4) / 10)

    def store(self, field: int) -> FieldStore:
        return FieldStore(self.output, self.entries[field].name)

    def field(self, number: int) -> SurveyField:
        return SurveyField(self.store(number), self.entries[number].relation)

    @property
    def n_detections(self) -> int:
        return sum(entry.n_detections for entry in self.entries)

    @property
    def has_stacks(self) -> bool:
        return any(entry.is_stack for entry in self.entries)


def describe(output: str, names: list[str]) -> list[tuple[str, Published]]:
    return [(name, FieldStore(output, name).read_record(Published)) for name in names]


def lay_out(
    output: str,
    fields: Mapping[str, Published],
    settings: Settings,
    provenance: Provenance,
    band: str | None = None,
) -> Layout:
    """`fields` are in the order of their names."""
    measure, mapped = choose_measure(fields)
    records, band_names = list(fields.values()), tuple(settings.sample_bands or ())
    units = Units(
        rate=_shared(field.rate_unit for field in records),
        exposure=_shared(field.exposure_unit for field in records),
        limit=measure.unit,
    )
    outlines = [field.outline if name in mapped else None for name, field in fields.items()]
    circles = [(o.ra, o.dec, o.radius_deg) if o else (np.nan,) * 3 for o in outlines]
    ra, dec, radii = np.reshape(circles, (-1, 3)).T

    # No HEALPix cell is narrower than half its nominal side, and a link spans two reaches.
    widest_reach = max((field.widest_reach_arcsec for field in records), default=0)
    cell_order = min(healpix.order_of_side(4 * max(widest_reach, 1)), CELL_ORDER)
    occupied = [(c, n, size) for n, field in enumerate(records) for c, size in field.cells.items()]
    cells, numbers, sizes = np.array(sorted(occupied), np.int64).reshape(-1, 3).T
    occupancy = Occupancy(healpix.coarsen(cells, CELL_ORDER, cell_order), numbers, sizes)

    depths = [fields[name].depths[measure.quantity] for name in mapped]
    lowest = min((depth.least for depth in depths), default=1) / FLUX_GRID_MARGIN
    highest = max((depth.most for depth in depths), default=1) * FLUX_GRID_MARGIN
    brightest = max((depth.brightest for depth in depths), default=1)
    pixel_arcsec = np.median([fields[name].pixel_arcsec for name in mapped] or [1])
    return Layout(
        output=output,
        provenance=provenance,
        acronym=settings.acronym,
        entries=_entries(fields, mapped),
        middles=unit_vectors(ra, dec),
        radii_deg=radii,
        cell_order=cell_order,
        occupancy=occupancy,
        units=units,
        schemas=_schemas(fields, units, settings.acronym, band_names),
        measure=measure,
        area_grid=FluxGrid.spanning(lowest, highest),
        counts_grid=FluxGrid.spanning(lowest, max(highest, 2 * brightest)),
        cores_arcsec=tuple(float(f"{core * pixel_arcsec:.2g}") for core in CORES_PX),
        band=band,
        band_layouts=tuple(
            lay_out(
                output,
                {n: f.for_sample(name) for n, f in fields.items()},
                settings,
                provenance,
                name,
            )
            for name in band_names
            if band is None and any(name in field.samples for field in records)
        ),
        band_names=band_names,
    )


def _shared(units: Iterable[str]) -> str | None:
    distinct = set(units) or {""}
    return distinct.pop() if len(distinct) == 1 else None


def _entries(fields: Mapping[str, Published], mapped: set[str]) -> list[Entry]:
    kinds: dict[Hashable, int] = {}
    entries, next_id = [], 1
    for name, field in fields.items():
        rate_kind = (field.rate_unit, field.energies, tuple(field.instruments))
        entries.append(
            Entry(
                name=name,
                first_det_id=next_id,
                n_detections=field.n_detections,
                pixel_arcsec=field.pixel_arcsec,
                systematic_arcsec=field.systematic_arcsec,
                min_likelihood=field.min_likelihood,
                rate_unit=field.rate_unit,
                span_kev=field.span_kev,
                rate_kind=kinds.setdefault(rate_kind, len(kinds)),
                flux_kind=kinds.setdefault(field.energies, len(kinds)),
                is_stack=bool(field.visits),
                mapped=name in mapped,
                relation=field.relation,
            )
        )
        next_id += field.n_detections
    return entries


def _schemas(
    fields: Mapping[str, Published], units: Units, acronym: str, bands: tuple[str, ...]
) -> Schemas:
    records = fields.values()
    widths = {
        "FIELD": text_width(fields),
        "NAME": len(acronym) + merge_detections.POSITION_WIDTH + merge_detections.SUFFIX_WIDTH,
        "IMAGE": max((field.label_width for field in records), default=1),
        "INSTRUMENT": text_width({name for field in records for name in field.instruments}),
        "VISIT": text_width(visit.name for field in records for visit in field.visits),
        "RATE_UNIT": text_width({field.rate_unit for field in records}),
        "EXPOSURE_UNIT": text_width({field.exposure_unit for field in records}),
    }
    n_ratios = max((field.n_hardness_ratios for field in records), default=0)
    hardness = [column for n in range(n_ratios) for column in field_columns.hardness_columns(n + 1)]
    stacked = any(field.visits for field in records)
    row_units = [survey_columns.ROW_RATE_UNIT] if units.rate is None else []
    exposure_units = [survey_columns.ROW_EXPOSURE_UNIT] if units.exposure is None else []

    def schema(*columns: Column) -> Schema:
        return Schema.of([*columns, *row_units], units, **widths)

    return Schemas(
        schema(
            *survey_columns.DETECTIONS,
            *hardness,
            *band_columns.of_sources(*bands),
            *(field_columns.STACK_DETECTIONS if stacked else ()),
        ),
        schema(*survey_columns.PHOTOMETRY, *exposure_units),
        schema(*survey_columns.LIGHT_CURVES),
        schema(
            *survey_columns.CATALOG,
            *hardness,
            *band_columns.of_sources(*bands),
            *(survey_columns.STACK_CATALOG if stacked else ()),
        ),
    )
