"""The look that the report's matplotlib figures share, and their way into the page."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from poissondet.products.figures.labels import number

BLUE, ORANGE = "#1f6fb5", "#d9731a"
INK, GREY, RULE = "#1c2530", "#5b6675", "#dde2e8"

_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "text.color": INK,
    "text.parse_math": False,  # Labels use Unicode superscripts, and may hold a user's "$".
    "axes.edgecolor": RULE,
    "axes.labelcolor": INK,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.frameon": False,
    "svg.fonttype": "none",  # Text stays text, which is smaller and quicker than its outlines.
    "svg.hashsalt": "poissondet",  # Equal runs must write equal files.
}


@contextmanager
def report_style() -> Iterator[None]:
    """Draw and save within this, so that a user's matplotlibrc does not change the report."""
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    with mpl.rc_context(defaults | _STYLE):
        yield


def plot_axes() -> Axes:
    """A new figure of one plot. Its margins are fixed, since a layout engine draws it twice."""
    axes = Figure((6, 3.8)).add_axes((0.16, 0.14, 0.78, 0.83))
    axes.grid()
    return axes


def label_log_axis(axis: Axis, low: float, high: float) -> None:
    """Put a few round numbers on a logarithmic axis, however many decades it spans."""
    decades = np.log10(high / low)
    if decades < 0.7:  # Too short to hold two of 1, 2 and 5, so even steps serve.
        axis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
    else:
        steps = (1, 2, 5) if decades < 1.7 else (1, 3) if decades < 3 else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axis.set_minor_locator(NullLocator())


def as_image_source(axes: Axes) -> str:
    """The figure of these axes as SVG, in a form that the `src` of an HTML image takes."""
    buffer = io.BytesIO()
    metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    cast(Figure, axes.figure).savefig(buffer, format="svg", metadata=metadata)
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
