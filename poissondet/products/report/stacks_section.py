"""The section on stacks: their visits, and the light curves that vary most."""

import numpy as np

from poissondet.columns.column import FLUX_UNIT
from poissondet.common import files
from poissondet.products import paths
from poissondet.products.figures.labels import unit_text
from poissondet.products.figures.style import BLUE, as_image_source, plot_axes
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.formats.fits_writer import read_table_pieces
from poissondet.products.formats.schema import Rows
from poissondet.products.report.section import Results, Section

MOST_VISITS = 200
MOST_CURVES = 6


def stacks_section(results: Results) -> Section | None:
    if not files.exists(f"{results.output}/{paths.VISITS}"):
        return None
    visits = read_ecsv(f"{results.output}/{paths.VISITS}")
    n_variable, variable = _most_variable(results.output)
    curves = [
        rows[np.isin(rows["DET_ID"], [det_id for _, det_id, _ in variable])]
        for _, rows in read_table_pieces(f"{results.output}/{paths.LIGHT_CURVES}")
    ]
    points = np.concatenate(curves or [np.empty(0, [("DET_ID", int)])])
    unit = results.fields["LIMIT_RATE"].unit
    values = {
        "n_visits": len(set(visits["VISIT"])),
        "n_stacks": len(set(visits["FIELD"])),
        "n_variable": n_variable,
        "visits": list(zip(*(c.tolist() for c in visits[:MOST_VISITS].itercols()), strict=True)),
        "n_more": len(visits) - MOST_VISITS,
        "curves": [
            (source_id, chance, plot)
            for chance, det_id, source_id in variable
            if (plot := _light_curve(points[points["DET_ID"] == det_id], unit_text(unit)))
        ],
    }
    return Section("stacks", "Stacks", values)


def _most_variable(output: str) -> tuple[int, list[tuple[float, int, int]]]:
    """The number of variable detections, and the VAR_PROB, DET_ID and SRC_ID of the clearest."""
    count, clearest = 0, list[tuple[float, int, int]]()
    for _, rows in read_table_pieces(f"{output}/{paths.DETECTIONS}"):
        variable = rows[rows["VARIABLE"] == b"T"][["VAR_PROB", "DET_ID", "SRC_ID"]].tolist()
        count, clearest = count + len(variable), sorted(clearest + variable)[:MOST_CURVES]
    return count, clearest


def _light_curve(rows: Rows, rate_unit: str) -> str | None:
    if not rows.size:
        return None
    has_flux = np.isfinite(rows["FLUX"]).any()
    name = "FLUX" if has_flux else "RATE"
    rows = rows[np.isfinite(rows[name] + rows[f"{name}_ERR"])]
    if not rows.size:
        return None
    values, errors = rows[name].astype(float), rows[f"{name}_ERR"].astype(float)
    dated = np.isfinite(rows["MJD"]).all() and np.ptp(rows["MJD"]) > 0
    times = rows["MJD"].astype(float) if dated else np.arange(1.0, rows.size + 1)
    unit = unit_text(FLUX_UNIT) if has_flux else rate_unit
    axes = plot_axes()
    axes.errorbar(times, values, errors, fmt="o", color=BLUE)
    axes.axhline(0, linewidth=0)
    axes.set(xlabel="MJD" if dated else "Visit", ylabel=f"{name.capitalize()} {unit}")
    return as_image_source(axes)
