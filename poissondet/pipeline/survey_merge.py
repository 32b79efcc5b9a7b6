"""Merge the finished fields into the survey's products, as tasks over pieces of sky."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from distributed import Client

from poissondet.common import files
from poissondet.common.records import Record
from poissondet.execution.submit import Submitter
from poissondet.products import paths
from poissondet.products.comparability import notes_on_likeness
from poissondet.products.field_summary import Published
from poissondet.products.fields_table import fields_table, visits_table
from poissondet.products.formats.ecsv import write_ecsv
from poissondet.products.report.page import write_report
from poissondet.settings import Settings
from poissondet.stages.survey import area_and_counts, crossmatch, sensitivity_mosaic
from poissondet.stages.survey import tables as tabulating
from poissondet.stages.survey.merge_plan import Layout, describe, lay_out
from poissondet.stages.survey.scratch_files import reconcile, scratch
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.provenance import Provenance

DESCRIBE_BATCH = 250


class SurveySummary(Record):
    n_detections: int
    n_sources: int
    area_deg2: float
    """Of the fields in the survey's map, overlaps counted once."""
    notes: tuple[str, ...]
    """What is missing or was left out, for the user to read."""
    report: str


def build_survey(
    client: Client,
    output: str,
    outcomes: Sequence[FieldOutcome],
    settings: Settings,
    provenance: Provenance,
) -> SurveySummary:
    """Write every product but the fields' own, each atomically; also when no field is done."""
    with Submitter(client) as submit:
        names = sorted(outcome.name for outcome in outcomes if outcome.status == "done")
        described = [
            submit("describe", start, describe, output, names[start : start + DESCRIBE_BATCH])
            for start in range(0, len(names), DESCRIBE_BATCH)
        ]
        fields = {name: field for part in client.gather(described) for name, field in part.items()}
        layout = lay_out(output, fields, settings, provenance)
        n_sources, area_deg2 = _merge(submit, layout, list(fields.values()), settings)
    files.remove(scratch(output))
    notes = _write_field_tables(layout, outcomes, fields, n_sources)
    return SurveySummary(
        n_detections=layout.n_detections,
        n_sources=n_sources,
        area_deg2=area_deg2,
        notes=notes,
        report=write_report(output),
    )


def _merge(
    submit: Submitter, layout: Layout, fields: list[Published], settings: Settings
) -> tuple[int, float]:
    """Returns the number of sources and the area."""
    gather = submit.client.gather
    orders = sensitivity_mosaic.choose_orders(fields, settings.healpix_order)
    # As a task's result it travels once to each worker, and is made again if one dies.
    shared = submit("layout", 0, _same, layout)
    matches = [
        submit("match", int(cells[0]), crossmatch.match_cells, shared, cells)
        for cells in crossmatch.plan_matching(layout)
    ]
    patches = sensitivity_mosaic.plan_mapping(fields, orders.sampling)
    maps = [
        submit("map", p.start, sensitivity_mosaic.map_patch, shared, orders, p) for p in patches
    ]

    matched = gather(matches)
    reconcile("matched detections", sum(m.n_detections for m in matched), layout.n_detections)
    pieces = submit("layout", 1, _same, matched)
    catalog = submit("write", "catalog", crossmatch.assemble_catalog, shared, pieces)
    runs = tabulating.plan_tabulating([f.n_detections * (f.n_images + 1) for f in fields])
    tables = [submit("tabulate", r.start, tabulating.tabulate, shared, r, pieces) for r in runs]

    mapped = gather(maps)
    starts, n_pixels = [patch.start for patch in patches], sum(m.n_rows for m in mapped)
    writes = [
        submit("write", "maps", sensitivity_mosaic.assemble_maps, shared, orders, starts, n_pixels)
    ]
    area, *weighted = sum((m.areas_deg2 for m in mapped), np.zeros((3, layout.area_ladder.size)))
    curves = (shared, [m.first_cell for m in matched], area, *weighted)
    writes.append(submit("write", "curves", area_and_counts.write_curves, *curves))

    n_rows: Counter[str] = sum(gather(tables), Counter())
    reconcile("rows of detections", n_rows["detections"], layout.n_detections)
    firsts = [run.start for run in runs]
    for name in tabulating.FILES:
        if name != "light_curves" or layout.has_stacks:
            table = (shared, name, firsts, n_rows[name])
            writes.append(submit("write", name, tabulating.assemble_table, *table))
    gather(writes)
    return catalog.result(), float(area[-1])


def _same(value: Any) -> Any:
    return value


def _write_field_tables(
    layout: Layout,
    outcomes: Sequence[FieldOutcome],
    fields: Mapping[str, Published],
    n_sources: int,
) -> tuple[str, ...]:
    """Returns the survey's notes."""
    output = layout.output
    mapped = {entry.name for entry in layout.entries if entry.mapped}
    notes = notes_on_likeness(fields, layout.measure, mapped)
    table = fields_table(outcomes, fields, mapped, layout.units)
    table.meta.update(n_sources=n_sources, notes=notes)
    write_ecsv(f"{output}/{paths.FIELDS}", table, layout.provenance)
    if layout.has_stacks:
        write_ecsv(f"{output}/{paths.VISITS}", visits_table(fields), layout.provenance)
    else:
        files.remove(f"{output}/{paths.VISITS}")
        files.remove(f"{output}/{paths.LIGHT_CURVES}")
    return tuple(notes)
