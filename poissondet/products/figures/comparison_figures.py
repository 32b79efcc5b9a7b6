"""One drawing per table of the comparison of methods."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullFormatter

from poissondet.common.wording import counted

# The paper's symbols, in colours that stay distinct for colour-blind readers.
METHOD_STYLES = {
    "box": {"label": "Sliding box", "color": "#555555", "marker": "."},
    "eboxdetect": {"label": "eboxdetect", "color": "#e69f00", "marker": "s"},
    "boxcash": {"label": "BoxCash", "color": "#cc79a7", "marker": "o"},
    "linear": {"label": "Linear filter", "color": "#009e73", "marker": "D"},
    "cash_fixed": {"label": "Cash, one amplitude", "color": "#0072b2", "marker": "x"},
    "cash_free": {"label": "Cash, free spectrum", "color": "#d55e00", "marker": "^"},
}
BACKGROUND_LABEL = "Background (counts per pixel)"
GUIDE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "--"}


def against_background(figure: Figure, table: Table) -> None:
    absolute, by_mean, by_half = figure.subplots(1, 3)
    cash = table[table["METHOD"] == "cash_fixed"]
    for method, rows in _groups(table, "METHOD"):
        style = METHOD_STYLES[method]
        _points(absolute, rows, "BACKGROUND", "LIMIT", **style)
        for axes, limit in ((by_mean, "LIMIT"), (by_half, "HALF_LIMIT")):
            if method != "cash_fixed":
                error = f"{limit}_ERR"
                rows[error] = np.hypot(rows[error], rows[limit] * cash[error] / cash[limit])
            _points(axes, rows, "BACKGROUND", limit, over=cash[limit], **style)
    absolute.set(yscale="log", ylabel="Limit (source counts)")
    absolute.set_title("Mean U at the threshold (the paper's limit)", fontsize="medium")
    by_mean.set_title("The same, over that of Cash", fontsize="medium")
    by_half.set_title("Found half the time, over Cash", fontsize="medium")
    absolute.legend(fontsize="small")
    _plain_numbers(absolute)
    for axes in figure.axes:
        axes.set(xscale="log", xlabel=BACKGROUND_LABEL)


def against_patch_size(figure: Figure, table: Table) -> None:
    for axes, background, panel in _panels(figure, table):
        for method, rows in _groups(panel, "METHOD"):
            _points(axes, rows, "HALF_WIDTH", "LIMIT", **METHOD_STYLES[method])
        axes.set(xlabel="M (the patch is 2M + 1 pixels wide)", title=_background_name(background))
    figure.axes[0].set_ylabel("Limit (source counts)")
    figure.axes[0].legend(fontsize="small")


def amplitudes(figure: Figure, table: Table) -> None:
    axes = figure.subplots()
    low, share, fitted = (np.array(table[name]) for name in ("FITTED_LOW", "SHARE", "FITTED_MEAN"))
    axes.bar(low, share, 1, align="edge", yerr=np.array(table["SHARE_ERR"]), color="#c6dbef")
    axes.axvline(table["AMPLITUDE"][0], label=f"True: {table['AMPLITUDE'][0]:g}", **GUIDE)
    for name, mean, colour in (
        ("Mean of all fits", share @ fitted, "#0072b2"),
        ("Mean with negative fits set to 0", share @ fitted.clip(0), "#e69f00"),
        ("Mean with them dropped", np.average(fitted, weights=share * (fitted > 0)), "#d55e00"),
    ):
        axes.axvline(mean, color=colour, label=f"{name}: {mean:.2f}")
    axes.text(low[0] + 0.5, 1.1 * share[0], "Lowest\nallowed", horizontalalignment="center")
    axes.set(xlabel="Fitted amplitude (counts)", ylabel="Share of fits per count")
    axes.legend(title=_background_name(table["BACKGROUND"][0]))


def map_null(figure: Figure, table: Table) -> None:
    figure.set_figheight(6.5)
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    for row, (bands, part) in zip(grid[::-1], _groups(table, "BANDS"), strict=True):
        for axes, (method, panel) in zip(row, _groups(part, "METHOD"), strict=True):
            for background, rows in _groups(panel, "BACKGROUND"):
                _points(axes, rows, "LIKELIHOOD", "RATIO", **_background_style(background))
            axes.axhline(1, **GUIDE)
            title = f"{METHOD_STYLES[method]['label']}, {counted(int(bands), 'band')}"
            axes.set(yscale="log", ylim=(3e-4, 30), xticks=range(4, 21, 4))
            axes.set_title(title, fontsize="medium")
    grid[0, 0].legend(fontsize="small")
    figure.supxlabel("Nominal −ln P", fontsize="medium")
    figure.supylabel("True P over nominal P", fontsize="medium")


def peak_null(figure: Figure, table: Table) -> None:
    for axes, background, rows in _panels(figure, table, sharey=True):
        chance = np.exp(-rows["DET_ML"])
        scale = rows["FITTED"].sum() / chance.sum()
        axes.plot(rows["U"], rows["MAP_NOMINAL"], color="#0072b2", label="½ χ², 1 degree")
        axes.plot(rows["U"], scale * chance, color="#d55e00", label="χ², 3 degrees, scaled")
        axes.plot(rows["U"], rows["MAP"], "x", color="#0072b2", label="All pixels")
        axes.plot(rows["U"], rows["MAP_PEAKS"], "D", color="#555555", ms=3, label="Map peaks")
        fitted = {"color": "#d55e00", "marker": "o", "linestyle": "", "label": "Fitted peaks"}
        _points(axes, rows, "U", "FITTED", **fitted)
        axes.set(xlabel="U", ylim=(3e-8, 3e-3), yscale="log", title=_background_name(background))
    figure.axes[0].set_ylabel("Number above U, per pixel")
    figure.axes[-1].legend(fontsize="small", loc="lower left")


def f_peaks(figure: Figure, table: Table) -> None:
    axes, gaussian = figure.subplots(), table["F_PEAKS_GAUSSIAN"][0]
    for order, (background, rows) in enumerate(_groups(table, "BACKGROUND")):
        rows["DET_ML"] += 0.04 * order  # keeps the error bars apart
        _points(axes, rows, "DET_ML", "F_PEAKS", **_background_style(background))
    axes.axhline(gaussian, label="Gaussian random field", **GUIDE)
    axes.set(xlabel="DET_ML", ylabel="f_peaks", ylim=(0, 1.7 * gaussian))
    axes.legend(fontsize="small", ncols=5, loc="upper left")


def mean_statistic(figure: Figure, table: Table) -> None:
    absolute, kept, every = figure.subplots(1, 3)
    for background, rows in _groups(table[table["MULTIPLE"] > 0], "BACKGROUND"):
        style = _background_style(background)
        absolute.plot(rows["AMPLITUDE"], rows["FORMULA_U"], color=style["color"], linewidth=1)
        _points(absolute, rows, "AMPLITUDE", "MEAN_U", linestyle="", **style)
        for axes, mean in ((kept, "MEAN_U"), (every, "MEAN_U_ALL")):
            _points(axes, rows, "MULTIPLE", mean, over=rows["FORMULA_U"], **style)
    absolute.set(xscale="log", yscale="log", xlabel="Source counts", ylabel="⟨U⟩")
    absolute.set_title("Formula (lines) and positive fits", fontsize="medium")
    every.sharey(kept)
    every.legend(fontsize="small")
    for axes, title in ((kept, "Positive fits over formula"), (every, "All fits over formula")):
        axes.axhline(1, **GUIDE)
        axes.set(xlabel="Source counts over the formula's limit")
        axes.set_title(title, fontsize="medium")


def _groups(table: Table, key: str) -> Iterator[tuple[Any, Table]]:
    """The rows of each value, in order of first appearance."""
    for value in dict.fromkeys(table[key].tolist()):
        yield value, table[table[key] == value]


def _panels(figure: Figure, table: Table, **options: Any) -> Iterator[tuple[Axes, float, Table]]:
    """One panel for each background."""
    groups = list(_groups(table, "BACKGROUND"))
    for axes, group in zip(figure.subplots(1, len(groups), **options), groups, strict=True):
        yield axes, *group


def _points(axes: Axes, rows: Table, x: str, y: str, over: Any = 1.0, **style: Any) -> None:
    values, errors = (np.array(rows[name]) / np.array(over) for name in (y, f"{y}_ERR"))
    axes.errorbar(np.array(rows[x]), values, errors, ms=4, linewidth=1, fillstyle="none", **style)


def _background_name(background: float) -> str:
    return f"B = {background:g}"


def _background_style(background: float) -> dict[str, Any]:
    colour = colormaps["viridis"](LogNorm(1e-3, 30)(background))
    return {"label": _background_name(background), "color": colour, "marker": "o"}


def _plain_numbers(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(LogFormatter())
    axes.yaxis.set_minor_formatter(NullFormatter())
