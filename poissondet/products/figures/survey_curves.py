"""Plots of a survey's sky area, number counts and completeness."""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes

from poissondet.products.figures.style import BLUE, ORANGE, label_log_axis, plot_axes

COLOURS = (
    BLUE,
    ORANGE,
    "#009e73",
    "#cc79a7",
    "#555555",
    "#56b4e9",
    "#e6b800",
    "#7b3294",
    "#8c510a",
)
"""For the survey and each of its band samples."""
SHOWN_AREA = (0.001, 0.99)
"""The area plot spans the limits between these shares of the area. The rest are long tails,
such as the few pixels along chip edges."""
AREA_MARGIN = 3
"""It goes on by this factor either side, which is about where the effective area levels off."""


class Sample(NamedTuple):
    """The whole survey or one of its band samples."""

    name: str
    sky_area: Table
    counts: Table

    @property
    def has_counts(self) -> bool:
        return sum(self.counts["N"] > 0) > 1


def plot_sky_area(samples: Sequence[Sample], label: str) -> Axes:
    lows, highs = zip(*(_shown_limits(sample.sky_area) for sample in samples), strict=True)
    axes = _against_log(label, min(lows), max(highs))
    for (name, table, _), colour in zip(samples, cycle(COLOURS)):
        limits, area, effective = (table[c].value for c in ("LIMIT", "AREA", "AREA_EFFECTIVE"))
        axes.plot(limits, area, color=colour, linestyle="--", linewidth=1)
        axes.plot(limits, effective, color=colour, label=name)
    largest = max(sample.sky_area["AREA"][-1] for sample in samples)
    axes.set(ylabel="Area (deg²)", ylim=(0, 1.05 * largest))
    axes.locator_params("y", nbins=6)
    if len(samples) > 1:
        axes.legend(loc="lower right")
    return axes


def _shown_limits(sky_area: Table) -> tuple[float, float]:
    limits, area = sky_area["LIMIT"].value, sky_area["AREA"].value
    first, last = limits[np.searchsorted(area, np.array(SHOWN_AREA) * area[-1])]
    return max(first / AREA_MARGIN, limits[0]), min(last * AREA_MARGIN, limits[-1])


def plot_number_counts(samples: Sequence[Sample], label: str) -> Axes:
    """At least one of the samples must have counts."""
    curves = {
        (sample.name, colour): [sample.counts[name].value for name in ("LIMIT", "N", "N_ERR")]
        for sample, colour in zip(samples, cycle(COLOURS))
        if sample.has_counts
    }
    limits, density, error = np.hstack(list(curves.values()))
    axes = _against_log(label, limits.min() / 1.2, limits.max() * 1.2)
    low, high = density[density > 0].min() / 3, 1.5 * np.nanmax(density + error)
    axes.set(ylabel="N(> S) (deg⁻²)", yscale="log", ylim=(low, high))
    label_log_axis(axes.yaxis, low, high)
    for (name, colour), (limits, density, error) in curves.items():
        axes.fill_between(limits, density - error, density + error, color=colour, alpha=0.2, lw=0)
        axes.plot(limits, density, color=colour, label=name)
    if len(samples) > 1:
        axes.legend(loc="lower left")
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
