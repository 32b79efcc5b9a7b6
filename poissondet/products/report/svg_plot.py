"""The geometry of a plot, which templates/plot.html draws as SVG."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from poissondet.common.typing import Doubles
from poissondet.products.report.formatting import number

MOST_TICKS = 7


def round_numbers(low: float, high: float, *, log: bool) -> Doubles:
    """A few round numbers within a range."""
    if log:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1e-9)
        choices = [np.outer(decades, steps).ravel() for steps in ([1, 2, 5], [1, 3], [1])]
        choices.append(np.outer(decades, [1, 1.5, 2, 3, 5, 7]).ravel())
        for choice in [*choices, decades[:: decades.size // MOST_TICKS + 1]]:
            ticks = choice[(choice >= low) & (choice <= high)]
            if 3 <= ticks.size <= MOST_TICKS:
                return ticks
    sizes = 10 ** np.floor(np.log10((high - low) / MOST_TICKS)) * np.array([1, 2, 5, 10])
    step = sizes[(high - low) / sizes < MOST_TICKS + 1e-9][0]
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


class Axis(NamedTuple):
    label: str
    low: float
    high: float
    log: bool = False

    def share(self, values: ArrayLike) -> Doubles:
        """How far along the axis values lie, held within it."""
        held = np.clip(np.asarray(values, float), self.low, self.high)
        if self.log:
            return np.log(held / self.low) / np.log(self.high / self.low)
        return (held - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        """The share and the text of each."""
        values = round_numbers(self.low, self.high, log=self.log)
        plain = not self.log and 0.1 <= max(abs(self.low), abs(self.high)) < 1e7
        texts = [f"{value:.10g}" if plain else number(value) for value in values]
        return list(zip(self.share(values).tolist(), texts, strict=True))


def svg_path(x: Doubles, y: Doubles) -> str:
    """A line through points, broken at each NaN."""
    known = np.isfinite(x + y)
    moves = np.where(np.append(False, known[:-1]), "L", "M")[known]
    return "".join(f"{m}{a:.1f} {b:.1f}" for m, a, b in zip(moves, x[known], y[known], strict=True))


@dataclass
class Plot:
    """Each mark has a style, which is a class in the style sheet, and a label for the legend."""

    x: Axis
    y: Axis
    width: int = 440
    height: int = 290
    marks: list[tuple[str, str, str]] = field(default_factory=list)

    def line(self, x: ArrayLike, y: ArrayLike, style: str, label: str = "") -> None:
        self.marks.append((svg_path(*self._place(x, y)), style, label))

    def band(self, x: Doubles, low: Doubles, high: Doubles, style: str, label: str = "") -> None:
        self.line(np.append(x, x[::-1]), np.append(low, high[::-1]), f"band {style}", label)

    def points(self, x: Doubles, y: Doubles, errors: Doubles, style: str, label: str = "") -> None:
        gaps = np.full(len(x), np.nan)
        upright = np.stack([x, x, gaps], axis=1).ravel()
        self.line(upright, np.stack([y - errors, y + errors, gaps], axis=1).ravel(), style)
        self.line(upright, np.stack([y, y, gaps], axis=1).ravel(), f"dots {style}", label)

    def _place(self, x: ArrayLike, y: ArrayLike) -> tuple[Doubles, Doubles]:
        return self.x.share(x) * self.width, (1 - self.y.share(y)) * self.height
