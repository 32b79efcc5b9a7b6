"""The section on what `poissondet inject` measured."""

import numpy as np
from astropy.table import Table

from poissondet.common import files
from poissondet.products import injection_table, paths
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.report.section import Results, Section
from poissondet.products.report.svg_plot import Axis, Plot


def injection_section(results: Results) -> Section | None:
    path = f"{results.output}/{paths.INJECTION}"
    if not files.exists(path):
        return None
    table = read_ecsv(path)
    values = {
        "plot": _completeness_plot(table),
        "headings": injection_table.HEADINGS,
        "rows": injection_table.cells(table),
        "false_sentence": injection_table.false_sentence(table),
        "method_sentence": injection_table.method_sentence(table),
    }
    return Section("injection", "Injection test", values)


def _completeness_plot(table: Table) -> Plot:
    curve, rows = table.meta["predicted_curve"], table[table["RATIO"] > 0]
    plot = Plot(
        Axis("True rate over the local limit", curve["ratios"][0], curve["ratios"][-1], log=True),
        Axis("Completeness", 0, 1.05),
    )
    plot.line(curve["ratios"], curve["chances"], "second", "Predicted")
    x, y, errors = (np.array(rows[name]) for name in ("RATIO", "COMPLETENESS", "COMPLETENESS_ERR"))
    plot.points(x, y, errors, "first", "Measured, with 1σ errors")
    return plot
