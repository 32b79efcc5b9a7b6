"""Give the rows of each field their identifiers, and join them into the survey's tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.products import paths
from poissondet.products.catalog import ICRS_CARDS
from poissondet.products.formats.fits_writer import writing_table
from poissondet.products.formats.schema import Rows, ascii_text
from poissondet.stages.survey.crossmatch import Matched, first_source_ids, read_detections
from poissondet.stages.survey.merge_plan import Layout
from poissondet.stages.survey.scratch_files import (
    batches,
    load_piece,
    load_pieces,
    reconcile,
    save_piece,
)
from poissondet.store.stage_records import Measured

BATCH_ROWS = 200_000
"""A task then takes seconds, and holds a small part of a worker's memory."""
FIELD_COST = 500
"""Opening a field costs as much as this many rows."""
FILES = {
    "detections": paths.DETECTIONS,
    "photometry": paths.PHOTOMETRY,
    "light_curves": paths.LIGHT_CURVES,
}


class Tabulated(NamedTuple):
    """What a piece holds."""

    first_field: int
    n_rows: dict[str, int]
    """Of each table."""


def plan_tabulating(sizes: Sequence[int]) -> list[range]:
    """The fields of each task, given about how many rows each has."""
    return batches([size + FIELD_COST for size in sizes], BATCH_ROWS)


def tabulate(layout: Layout, fields: range, pieces: Sequence[Matched]) -> Tabulated:
    first_det_id = layout.entries[fields.start].first_det_id
    source_ids = _source_ids(layout, fields, pieces)
    tables: dict[str, list[Rows]] = {
        name: [np.empty(0, getattr(layout.schemas, name).dtype)] for name in FILES
    }
    for field in fields:
        entry = layout.entries[field]
        if entry.n_detections:
            own_ids = source_ids[entry.first_det_id - first_det_id :][: entry.n_detections]
            for name, values in _field_tables(layout, field, own_ids).items():
                schema, size = getattr(layout.schemas, name), values["DET_ID"].size
                tables[name].append(schema.rows(entry.constants() | values, size))
    joined = {
        name: np.concatenate([part.view(np.uint8) for part in parts])
        for name, parts in tables.items()
    }
    save_piece(layout.output, "tabulate", fields.start, **joined)
    n_rows = {name: sum(part.size for part in parts) for name, parts in tables.items()}
    return Tabulated(fields.start, n_rows)


def _source_ids(layout: Layout, fields: range, pieces: Sequence[Matched]) -> NDArray[np.int64]:
    """The SRC_ID of each detection of these fields."""
    first_det_id = layout.entries[fields.start].first_det_id
    source_ids = np.zeros(sum(layout.entries[field].n_detections for field in fields), np.int64)
    n_links = 0
    for piece, first_source_id in zip(pieces, first_source_ids(pieces), strict=True):
        if not piece.fields.isdisjoint(fields):
            det_ids, sources = load_piece(layout.output, "match", piece.first_cell, "links")[0]
            ours = (det_ids >= first_det_id) & (det_ids < first_det_id + source_ids.size)
            source_ids[det_ids[ours] - first_det_id] = sources[ours] + first_source_id
            n_links += ours.sum()
    reconcile("links to sources", n_links, source_ids.size)
    reconcile("detections with a source", (source_ids > 0).sum(), source_ids.size)
    return source_ids


def _field_tables(
    layout: Layout, field: int, source_ids: NDArray[np.int64]
) -> dict[str, dict[str, Any]]:
    store, entry = layout.store(field), layout.entries[field]
    measured = store.read_record(Measured)

    def linked(name: str) -> dict[str, Any]:
        table = store.read_table(name)
        if left_out := entry.relation.left_out:
            kept = ~np.isin(table["DETECTION"], left_out)
            table = {name: values[kept] for name, values in table.items()}
            table["DETECTION"] -= np.searchsorted(left_out, table["DETECTION"])
        detection = table["DETECTION"].astype(int)
        return table | {"DET_ID": entry.first_det_id + detection, "SRC_ID": source_ids[detection]}

    photometry = linked("photometry")
    images = measured.images
    bands = np.array([image.band_kev or (np.nan, np.nan) for image in images])
    of_image = {
        "IMAGE": np.array([ascii_text(image.label) for image in images], "S"),
        "INSTRUMENT": np.array([ascii_text(image.instrument or "") for image in images], "S"),
        "E_MIN": bands[:, 0],
        "E_MAX": bands[:, 1],
        "ECF": np.array([image.ecf for image in images], float),
    }
    photometry |= {name: v[photometry["IMAGE"].astype(int)] for name, v in of_image.items()}
    tables: dict[str, dict[str, Any]] = {
        "detections": read_detections(layout, field) | {"SRC_ID": source_ids},
        "photometry": photometry | {"EXPOSURE_UNIT": measured.exposure_unit},
    }
    if entry.is_stack:
        curves = linked("light_curves")
        names = np.array([ascii_text(visit.name) for visit in measured.visits], "S")
        tables["light_curves"] = curves | {"VISIT": names[curves["VISIT"].astype(int)]}
    return tables


def assemble_table(layout: Layout, name: str, pieces: Sequence[Tabulated]) -> None:
    n_rows = sum(piece.n_rows[name] for piece in pieces)
    if name == "detections":
        reconcile("rows of detections", n_rows, layout.n_detections)
    schema, path = getattr(layout.schemas, name), f"{layout.output}/{FILES[name]}"
    cards = ICRS_CARDS if name == "detections" else ()
    with writing_table(path, name.upper(), schema, layout.provenance, cards) as table:
        for piece in load_pieces(layout.output, "tabulate", (p.first_field for p in pieces), name):
            table.write(piece.view(schema.dtype))
        reconcile(f"rows of {name}", table.n_rows, n_rows)
