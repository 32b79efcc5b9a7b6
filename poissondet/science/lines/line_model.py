"""Ridges, gaps and steps: structure that goes on along a line, as no source does."""

from collections.abc import Hashable
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.science.lines.curves import Curve, Strip, strip_along
from poissondet.science.lines.planes import Mask

_DRAWN_WIDTHS = 4.0
"""A Gaussian has fallen to 3e-4 here."""
_WING_WIDTHS = 14.0
"""Further out a ridge's wings are smooth enough for the level."""
_STEPS_PER_WIDTH = 100
"""The nearest of so many samples of a profile is within 0.3% of its peak."""
_OFFSETS = np.arange(_WING_WIDTHS * _STEPS_PER_WIDTH + 1) / _STEPS_PER_WIDTH
_BLUR_NODES = np.linspace(-_DRAWN_WIDTHS, _DRAWN_WIDTHS, 33)
"""A blurred edge is linear between these to 0.2% of its height."""
_LEAST_TRANSMISSION = 0.02
"""The background must stay positive, even in a gap that is quite dead."""
_NODE_PX = 8
_CHIP_PX, _STRAIGHT_SAG_PX = 300.0, 2.5
"""Over the length of a chip, noise bends the fit of a straight line by less than this."""


class Kind(Enum):
    RIDGE = "ridge"
    """Added counts: a readout streak, a stray-light arc or a warm column."""
    GAP = "gap"
    """Lost exposure: a chip gap or a dead column that the exposure map lacks."""
    STEP = "step"
    """The edge of a chip or a camera. The brighter side is the left one."""


class Line(NamedTuple):
    """A profile across a curve, whose height is constant in each of a few blocks along it."""

    kind: Kind
    curve: Curve
    width: float
    """The Gaussian sigma of the profile, or of a step's blur, in pixels."""
    edges: Doubles
    """(block + 1): the distances along the curve at which the blocks meet, in pixels."""
    heights: Doubles
    """(block): a ridge's peak in counts per unit of exposure; the fraction that a gap loses at its
    middle; the logarithm of a step's ratio of levels."""
    cash: float
    """Its Cash statistic against a smooth sky."""
    wings: float = 0.0
    """The weight of `wing_profile` in a ridge, whose light has come through the mirrors."""

    @property
    def length(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def sag(self) -> float:
        """How far its middle lies from the chord between its ends."""
        return abs(self.curve.curvature) * self.length**2 / 8

    @property
    def is_straight(self) -> bool:
        """As the edge of a chip is. Its ends may have been carried far off the detector."""
        return abs(self.curve.curvature) * min(self.length, _CHIP_PX) ** 2 / 8 < _STRAIGHT_SAG_PX

    @property
    def key(self) -> Hashable:
        """Lines with the same one are drawn alike."""
        blocks = self.edges.tobytes(), self.heights.tobytes()
        return self.kind, self.curve, self.width, self.wings, blocks

    def even_edges(self, n_pieces: int) -> Doubles:
        return np.asarray(self.edges[0] + self.length / n_pieces * np.arange(n_pieces + 1))

    def scaled(self, binning: float) -> "Line":
        """From binned pixels to those of the image."""
        curve, edges = self.curve.scaled(binning), self.edges * binning
        return self._replace(curve=curve, width=self.width * binning, edges=edges)

    def height_at(self, along: Doubles) -> Doubles:
        """The blocks' heights, blurred along the line as they are across it."""
        jumps = np.append(self.heights, 0) - np.append(0, self.heights)
        nodes = np.unique(self.edges[:, None] + self.width * _BLUR_NODES)
        return np.interp(along, nodes, ndtr((nodes[:, None] - self.edges) / self.width) @ jumps)


def profile(
    line: Line, shape: tuple[int, ...], corner: tuple[int, int]
) -> tuple[Integers, Doubles]:
    """A ridge's or gap's pixels in a flattened window whose first pixel is at (x, y) = `corner`,
    and its height on each."""
    reach = (_WING_WIDTHS if line.wings else _DRAWN_WIDTHS) * line.width + 0.5
    index, along, across = _beside(line, shape, corner, reach)
    table = _CORE_TABLE + line.wings * _WING_TABLE
    steps = np.abs(across) * (_STEPS_PER_WIDTH / line.width) + 0.5
    return index, line.height_at(along) * table.take(steps.astype(int), mode="clip")


def wing_profile(offset: Doubles) -> Doubles:
    """What a King profile, summed along a line, has beyond a Gaussian. `offset` is in sigmas.

    The Gaussian was fitted to the core, so the wings begin where that ends.
    """
    tail = (1 + np.append(offset, _WING_WIDTHS) ** 2 / 4) ** -1.7
    return np.asarray((tail[:-1] - tail[-1]).clip(0) * (1 - np.exp(-((offset / 2.3) ** 4))))


_CORE_TABLE, _WING_TABLE = np.exp(-0.5 * _OFFSETS**2), wing_profile(_OFFSETS)


def transmission(lost: Doubles) -> Doubles:
    return np.maximum(1 - lost, _LEAST_TRANSMISSION)


def log_factor(line: Line, shape: tuple[int, ...], corner: tuple[int, int] = (0, 0)) -> Floats:
    """The logarithm of the factor that a gap or a step puts on the level, in a window.

    A step is the potential of a double layer: each block adds its height times the angle that it
    subtends, over 2π. That jumps by the height across the block and is smooth everywhere else. The
    steps round a chip so add up to a constant inside it and to 0 outside, and a step that closes
    no outline fades with distance and is left to the smooth level.
    """
    if line.kind is Kind.GAP:
        result = np.zeros(shape, np.float32)
        index, lost = profile(line, shape, corner)
        result.ravel()[index] = np.log(transmission(lost))
        return result
    # Away from the line the potential is smooth, so it is interpolated between nodes.
    first = [at // _NODE_PX for at in corner]
    x, y = (np.arange(at, at + size) for at, size in zip(corner, shape[::-1], strict=True))
    node_x, node_y = (
        np.arange(at, px[-1] // _NODE_PX + 2) for at, px in zip(first, (x, y), strict=True)
    )
    at_nodes = node_x * float(_NODE_PX), node_y[:, None] * float(_NODE_PX)
    nodes = _potential(line, *at_nodes, line.curve.coordinates(*at_nodes)[1] > 0).astype(np.float32)
    column, row = x // _NODE_PX - first[0], y // _NODE_PX - first[1]
    right, up = ((px % _NODE_PX / _NODE_PX).astype(np.float32) for px in (x, y))
    rows = nodes[:, column] + right * np.diff(nodes, axis=1)[:, column]
    result = np.diff(rows, axis=0)[row]
    result *= up[:, None]
    result += rows[row]

    index, along, across = _beside(line, shape, corner, _DRAWN_WIDTHS * line.width + 1.5 * _NODE_PX)
    height = line.height_at(along)
    near_x, near_y = x[index % shape[1]], y[index // shape[1]]
    is_left = line.curve.coordinates(near_x, near_y)[1] > 0
    # The blur mixes the two levels, not their logarithms.
    blur = np.log1p(np.expm1(height) * ndtr(across / line.width)) - height * is_left
    result.ravel()[index] = _potential(line, near_x, near_y, is_left) + blur
    return np.asarray(result)


def _potential(line: Line, x: Doubles | Integers, y: Doubles | Integers, is_left: Mask) -> Doubles:
    side = np.where(is_left, 1, -1)
    ends_x, ends_y = line.curve.place(line.edges)
    curvature, total = line.curve.curvature, np.zeros(side.shape)
    for block, height in enumerate(line.heights):
        x0, x1 = ends_x[block] - x, ends_x[block + 1] - x
        y0, y1 = ends_y[block] - y, ends_y[block + 1] - y
        angle = np.arctan2(x0 * y1 - x1 * y0, x0 * x1 + y0 * y1)
        # Between an arc and its chord, the angle goes the long way round.
        turn = abs(curvature) * (line.edges[block + 1] - line.edges[block])
        in_lens = (side * curvature >= 0) & (angle * side < turn / 2 - np.pi + 1e-6)
        total += height * (angle / (2 * np.pi) + side * in_lens)
    return total


def _beside(line: Line, shape: tuple[int, ...], corner: tuple[int, int], reach: float) -> Strip:
    ends = line.edges[0] - reach, line.edges[-1] + reach
    return strip_along(line.curve, ends, reach, shape, corner)
