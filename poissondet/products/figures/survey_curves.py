"""Plots of a survey's sky area, number counts and completeness."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes

from poissondet.products.figures.style import BLUE, ORANGE, label_log_axis, plot_axes

SHOWN_AREA = (0.001, 0.99)
"""The area plot spans the limits between these shares of the area. The rest are long tails,
such as the few pixels along chip edges."""
AREA_MARGIN = 3
"""It goes on by this factor either side, which is about where the effective area levels off."""


def plot_sky_area(sky_area: Table, label: str) -> Axes:
    limits, area, effective = (sky_area[name].value for name in ("LIMIT", "AREA", "AREA_EFFECTIVE"))
    first, last = np.searchsorted(area, np.array(SHOWN_AREA) * area[-1])
    low = max(limits[first] / AREA_MARGIN, limits[0])
    high = min(limits[last] * AREA_MARGIN, limits[-1])
    axes = _against_log(label, low, high)
    axes.plot(limits, area, color=ORANGE, label="At least this deep")
    axes.plot(limits, effective, color=BLUE, label="Weighted by chance of detection")
    axes.set(ylabel="Area (deg²)", ylim=(0, 1.25 * area[-1]))
    axes.legend(loc="upper left")
    return axes


def plot_number_counts(counts: Table, label: str) -> Axes:
    limits, density, error = (counts[name].value for name in ("LIMIT", "N", "N_ERR"))
    axes = _against_log(label, limits[0] / 1.2, limits[-1] * 1.2)
    low, high = density[density > 0].min() / 3, 1.5 * (density + error).max()
    axes.set(ylabel="N(> S) (deg⁻²)", yscale="log", ylim=(low, high))
    label_log_axis(axes.yaxis, low, high)
    axes.fill_between(limits, density - error, density + error, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(limits, density, color=BLUE)
    return axes


def plot_completeness(injection: Table) -> Axes:
    curve, rows = injection.meta["predicted_curve"], injection[injection["RATIO"] > 0]
    axes = _against_log("True rate over the local limit", curve["ratios"][0], curve["ratios"][-1])
    axes.plot(curve["ratios"], curve["chances"], color=ORANGE, label="Predicted")
    x, y, errors = (np.array(rows[name]) for name in ("RATIO", "COMPLETENESS", "COMPLETENESS_ERR"))
    axes.errorbar(x, y, errors, fmt="o", color=BLUE, label="Measured, with 1σ errors")
    axes.set(ylabel="Completeness", ylim=(0, 1.05))
    axes.legend(loc="lower right")
    return axes


def _against_log(label: str, low: float, high: float) -> Axes:
    axes = plot_axes()
    axes.set(xlabel=label, xscale="log", xlim=(low, high))
    label_log_axis(axes.xaxis, low, high)
    return axes
