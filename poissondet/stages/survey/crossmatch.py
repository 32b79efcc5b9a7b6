"""Turn the detections of a run of sky cells into sources, and write the catalogue."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from poissondet.columns import band_columns
from poissondet.columns.flags import Quality
from poissondet.common.records import Columns
from poissondet.common.typing import Integers
from poissondet.products.catalog import write_catalog
from poissondet.products.field_summary import in_band
from poissondet.products.formats.schema import Rows
from poissondet.science.geometry import healpix
from poissondet.science.geometry.sphere import ARCSEC_PER_RADIAN, unit_vectors
from poissondet.science.statistics.group_by import Runs
from poissondet.science.survey import matching, merge_detections
from poissondet.stages.survey import source_odds
from poissondet.stages.survey.merge_plan import Layout
from poissondet.stages.survey.scratch_files import batches, load_pieces, reconcile, save_piece

BATCH_DETECTIONS = 40_000
"""A task of this size takes about a second, which dwarfs the scheduler's cost."""
FIELD_COST = 20
"""Opening a field costs as much as this many detections."""


class Matched(NamedTuple):
    """What a piece holds."""

    first_cell: int
    n_sources: int
    n_detections: int
    fields: frozenset[int]
    n_trusted: int
    n_false: float
    """Expected among the trusted sources."""


def plan_matching(layout: Layout) -> list[Integers]:
    """The cells of each task."""
    cell, _, sizes = layout.occupancy
    cells = Runs(cell)
    runs = batches(cells.sum(sizes + FIELD_COST), BATCH_DETECTIONS)
    return [cell[cells.starts[run]] for run in runs]


def match_cells(layout: Layout, cells: Integers) -> Matched:
    """Make the sources whose leader lies in these cells."""
    detections, leaders = _match_around(layout, cells)
    finest = healpix.pixels_at(detections["RA"], detections["DEC"], healpix.FINEST_ORDER)
    untrusted = detections["QUALITY"] > Quality.AFFECTED
    order = np.lexsort((-detections["DET_ML"], untrusted, leaders, finest[leaders]))
    detections, leaders = {name: v[order] for name, v in detections.items()}, leaders[order]
    members = Runs(leaders)
    combined = merge_detections.combine(detections, members)
    # Sources of the neighbouring cells are named too, because one may have the name of ours.
    combined["NAME"] = merge_detections.designations(
        layout.acronym, combined["RA"], combined["DEC"]
    )

    leader_cells = healpix.coarsen(finest[leaders], healpix.FINEST_ORDER, layout.cell_order)
    ours = np.isin(leader_cells, cells)
    combined = {name: values[ours[members.starts]] for name, values in combined.items()}
    detections, members = {name: v[ours] for name, v in detections.items()}, Runs(leaders[ours])
    weighed = source_odds.weigh_sources(layout, combined, detections, members)
    combined |= merge_detections.with_variability_test(combined, weighed.chance_of_misses)
    save_piece(layout.output, "odds", cells[0], **weighed.classes._asdict())
    for name in layout.band_names:
        combined |= merge_detections.combine_band(detections, members, name)
    for band in layout.band_layouts:
        classes = source_odds.weigh_band_sources(band, combined, detections, members)
        save_piece(layout.output, in_band("odds", band.band), cells[0], **classes._asdict())
    save_piece(
        layout.output,
        "match",
        cells[0],
        catalog=_catalog_rows(layout, combined),
        links=np.stack([detections["DET_ID"].astype(np.int64), members.of_row]),
    )
    fields = frozenset(np.unique(detections["field"]).astype(int).tolist())
    doubt = 1 - combined["P_REAL"][combined["QUALITY"] <= Quality.AFFECTED]
    sizes = members.starts.size, members.of_row.size
    return Matched(int(cells[0]), *sizes, fields, doubt.size, float(doubt.sum()))


def _match_around(layout: Layout, cells: Integers) -> tuple[Columns, Integers]:
    """Match on a piece of sky that is widened until it cuts no group that touches these cells."""
    read = cells
    needed = healpix.with_neighbours(cells, layout.cell_order)
    while True:
        read = np.union1d(read, needed)
        detections, cell = _read_cells(layout, read)
        points = matching.Points(
            position=unit_vectors(detections["RA"], detections["DEC"]) * ARCSEC_PER_RADIAN,
            scatter=detections["scatter"],
            field=detections["field"].astype(np.int64),
            extended=detections["EXT"] > 0,
        )
        match_groups = matching.find_match_groups(points)
        touching = np.isin(match_groups, match_groups[np.isin(cell, cells)])
        needed = healpix.with_neighbours(np.unique(cell[touching]), layout.cell_order)
        if not np.isin(np.setdiff1d(needed, read), layout.occupancy.cell).any():
            return detections, matching.find_leaders(points, match_groups)


def _read_cells(layout: Layout, cells: Integers) -> tuple[Columns, Integers]:
    """The detections in these cells, by DET_ID, and the cell of each."""
    occupancy, wanted = layout.occupancy, np.isin(layout.occupancy.cell, cells)
    tables = [_read_field(layout, field) for field in np.unique(occupancy.field[wanted]).tolist()]
    names = {name for table in tables for name in table}
    ra, dec = (np.concatenate([table[name] for table in tables]) for name in ("RA", "DEC"))
    cell = healpix.pixels_at(ra, dec, layout.cell_order)
    inside = np.isin(cell, cells)
    reconcile("detections in a piece of sky", inside.sum(), occupancy.n_detections[wanted].sum())

    def column(name: str) -> np.ndarray:
        parts = [t[name] if name in t else np.full(t["RA"].size, np.nan) for t in tables]
        return np.concatenate(parts)[inside]

    return {name: column(name) for name in names}, cell[inside]


def read_detections(layout: Layout, field: int) -> Columns:
    """A field's detections with their DET_ID. One observation is read as a stack of one."""
    entry, table = layout.entries[field], layout.field(field).detections()
    size = table["RA"].size
    reconcile(f"detections of field {entry.name}", size, entry.n_detections)
    for name, kind, *_ in band_columns.of_sources(*layout.band_names):
        table.setdefault(name, np.full(size, 0 if kind == "?" else np.nan))
    single = {"N_VISITS": np.ones(size), "VISIT_ML": table["DET_ML"]}
    single |= {"VAR_PROB": np.full(size, np.nan), "VARIABLE": np.zeros(size)}
    table = single | table | {"DET_ID": entry.first_det_id + np.arange(size, dtype=float)}
    return table | {"VARIABLE": np.nan_to_num(table["VARIABLE"])}


def _read_field(layout: Layout, field: int) -> Columns:
    entry, table = layout.entries[field], read_detections(layout, field)
    error = matching.position_error(table["RADEC_ERR"], entry.pixel_arcsec, entry.systematic_arcsec)
    labels = {"field": field, "rate_kind": entry.rate_kind, "flux_kind": entry.flux_kind}
    table |= {name: np.full(error.size, float(label)) for name, label in labels.items()}
    return table | {"error": error, "scatter": matching.scatter(error, table["EXT"])}


def _catalog_rows(layout: Layout, combined: Columns) -> Rows:
    fields, of_source = np.unique(combined["field"].astype(int), return_inverse=True)
    constants = [layout.entries[field].constants() for field in fields]
    by_field = {
        name: np.array([values[name] for values in constants])[of_source]
        for name in layout.entries[0].constants()
    }
    numbers = np.arange(of_source.size)
    return layout.schemas.catalog.rows(combined | by_field | {"SRC_ID": numbers}, numbers.size)


def collect_pieces(layout: Layout, pieces: list[Matched]) -> list[Matched]:
    """All the pieces as one result, which each later task can then fetch in one go."""
    reconcile("matched detections", sum(one.n_detections for one in pieces), layout.n_detections)
    return pieces


def first_source_ids(pieces: Sequence[Matched]) -> list[int]:
    return np.cumsum([1, *(piece.n_sources for piece in pieces)]).tolist()[:-1]


def assemble_catalog(layout: Layout, pieces: Sequence[Matched]) -> int:
    """Returns the number of sources."""

    def numbered() -> Iterator[Rows]:
        loaded = load_pieces(layout.output, "match", (p.first_cell for p in pieces), "catalog")
        n_detections = 0
        for rows, first in zip(loaded, first_source_ids(pieces), strict=True):
            rows["SRC_ID"] += first
            n_detections += rows["N_DET"].sum()
            yield rows
        reconcile("detections in the catalogue", n_detections, layout.n_detections)

    return write_catalog(layout.output, layout.schemas.catalog, numbered(), layout.provenance)
