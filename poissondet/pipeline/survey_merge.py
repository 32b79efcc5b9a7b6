"""Merge the finished fields into the survey's products, as tasks over pieces of sky."""

from collections.abc import Mapping, Sequence

from distributed import Client

from poissondet.common import files
from poissondet.common.records import Record
from poissondet.execution.task_graph import TaskGraph
from poissondet.pipeline.field_relations import describe_fields, relate_fields
from poissondet.products import paths
from poissondet.products.comparability import notes_on_bands, notes_on_likeness
from poissondet.products.field_summary import Published, in_band
from poissondet.products.fields_table import fields_table, visits_table
from poissondet.products.formats.ecsv import write_ecsv
from poissondet.products.report.page import write_report
from poissondet.settings import Settings
from poissondet.stages.relations.revision import notes_on_relations
from poissondet.stages.survey import area_and_counts, crossmatch, sensitivity_mosaic
from poissondet.stages.survey import tables as tabulating
from poissondet.stages.survey.merge_plan import Layout, lay_out
from poissondet.stages.survey.scratch_files import scratch
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.provenance import Provenance


class SurveySummary(Record):
    n_detections: int
    n_sources: int
    n_trusted: int
    n_false: float
    """Expected among the trusted sources."""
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
    names = sorted(outcome.name for outcome in outcomes if outcome.status == "done")
    fields = relate_fields(client, output, describe_fields(client, output, names), settings)
    layout = lay_out(output, fields, settings, provenance)
    files.remove(f"{output}/{paths.BANDS}")
    pieces, area_deg2 = _merge(client, layout, list(fields.values()), settings)
    n_sources = sum(piece.n_sources for piece in pieces)
    files.remove(scratch(output))
    notes = _write_field_tables(layout, outcomes, fields, n_sources)
    return SurveySummary(
        n_detections=layout.n_detections,
        n_sources=n_sources,
        n_trusted=sum(piece.n_trusted for piece in pieces),
        n_false=sum(piece.n_false for piece in pieces),
        area_deg2=area_deg2,
        notes=notes,
        report=write_report(output),
    )


def _merge(
    client: Client, layout: Layout, fields: list[Published], settings: Settings
) -> tuple[list[crossmatch.Matched], float]:
    """The merge as one graph. Returns the catalogue's pieces, and the area in square degrees."""
    graph = TaskGraph()
    shared = graph.share("layout", layout)

    # Detections of the same source in overlapping fields become one row of the catalogue.
    matches = [
        graph.add("match", int(cells[0]), crossmatch.match_cells, shared, cells)
        for cells in crossmatch.plan_matching(layout)
    ]
    matched = graph.add("collect", "matches", crossmatch.collect_pieces, shared, matches)
    catalog = graph.add("write", "catalog", crossmatch.assemble_catalog, shared, matched)

    # The fields' own rows are linked to their sources, and joined into tables.
    runs = tabulating.plan_tabulating([f.n_detections * (f.n_images + 1) for f in fields])
    rows = [graph.add("tabulate", r.start, tabulating.tabulate, shared, r, matched) for r in runs]
    tables = [
        graph.add("write", name, tabulating.assemble_table, shared, name, rows)
        for name in tabulating.FILES
        if name != "light_curves" or layout.has_stacks
    ]

    orders = sensitivity_mosaic.choose_orders(fields, settings.healpix_order)
    patches = sensitivity_mosaic.plan_mapping(fields, orders.sampling)
    curves, maps = [], []
    for sample in (layout, *layout.band_layouts):
        own, band = graph.share("layout", sample) if sample.band else shared, sample.band

        # The fields' sensitivity maps become one map of the sky.
        mapped = [
            graph.add(in_band("map", band), p.start, sensitivity_mosaic.map_patch, own, orders, p)
            for p in patches
        ]
        maps.append(
            graph.add(
                "write",
                in_band("maps", band),
                sensitivity_mosaic.assemble_maps,
                own,
                orders,
                mapped,
            )
        )

        # The map gives the sky area, and the area and the sources give the number counts.
        curves.append(
            graph.add(
                "write", in_band("curves", band), area_and_counts.write_curves, own, matched, mapped
            )
        )

    pieces, area_deg2, *_ = graph.compute(client, [matched, *curves, catalog, *maps, *tables])
    return pieces, area_deg2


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
    notes += notes_on_relations(fields, layout.provenance.settings.get("astrometry"))
    notes += notes_on_bands(fields, layout.band_names)
    table = fields_table(outcomes, fields, mapped, layout.units, layout.band_names)
    table.meta.update(n_sources=n_sources, notes=notes)
    write_ecsv(f"{output}/{paths.FIELDS}", table, layout.provenance)
    if layout.has_stacks:
        write_ecsv(f"{output}/{paths.VISITS}", visits_table(fields), layout.provenance)
    else:
        files.remove(f"{output}/{paths.VISITS}")
        files.remove(f"{output}/{paths.LIGHT_CURVES}")
    return tuple(notes)
