"""The section on sky area and number counts."""

import numpy as np
from astropy.table import Table

from poissondet.products import paths
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.report.formatting import limit_label
from poissondet.products.report.section import Results, Section
from poissondet.products.report.svg_plot import Axis, Plot


def curves_section(results: Results) -> Section | None:
    if not len(results.sky_area):
        return None
    label = limit_label(results.sky_area)
    label = label[0].upper() + label[1:]
    counts = read_ecsv(f"{results.output}/{paths.NUMBER_COUNTS}")
    plots = {
        "area": _area_plot(results.sky_area, label),
        "counts": _counts_plot(counts, label) if len(counts) > 1 else None,
    }
    return Section("curves", "Sky area and number counts", plots)


def _area_plot(table: Table, label: str) -> Plot:
    limits, area, effective = (table[name].value for name in ("LIMIT", "AREA", "AREA_EFFECTIVE"))
    # Leave out the long tails, such as the few pixels along chip edges.
    first, last = np.searchsorted(area, np.array([1e-3, 0.99]) * area[-1])
    low, high = max(limits[first] / 3, limits[0]), min(limits[last] * 3, limits[-1])
    plot = Plot(Axis(label, low, high, log=True), Axis("Area (deg²)", 0, 1.05 * area[-1]))
    shown = (limits >= low) & (limits <= high)
    plot.line(limits[shown], area[shown], "second", "At least this deep")
    plot.line(limits[shown], effective[shown], "first", "Weighted by chance of detection")
    return plot


def _counts_plot(table: Table, label: str) -> Plot:
    limits, density, error = (table[name].value for name in ("LIMIT", "N", "N_ERR"))
    plot = Plot(
        Axis(label, limits[0] / 1.2, limits[-1] * 1.2, log=True),
        Axis("N(> S) (deg⁻²)", density[-1] / 3, 1.5 * (density + error).max(), log=True),
    )
    plot.band(limits, density - error, density + error, "first")
    plot.line(limits, density, "first")
    return plot
