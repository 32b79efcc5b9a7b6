"""Straight lines and circular arcs, and the pixels along them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles, Integers
from poissondet.kernels.lines.line_pixels import strip_pixels

_STRAIGHT_PER_PX = 1e-7
"""A curvature that stands in for 0, so that one formula serves lines and arcs."""


class Curve(NamedTuple):
    """An arc through (x, y). Distance along it counts from there, and across it to its left."""

    x: float
    y: float
    angle: float
    """Of its tangent, in radians from the x axis."""
    curvature: float = 0.0
    """1 / radius, in 1 / pixel; positive where it turns left."""

    def coordinates(self, x: NDArray[Any], y: NDArray[Any]) -> tuple[Doubles, Doubles]:
        """The distances along and across, in pixels."""
        return _coordinates(x - self.x, y - self.y, self.angle, self.nonzero_curvature)

    def place(self, along: Doubles, across: Doubles | float = 0.0) -> tuple[Doubles, Doubles]:
        """The inverse of `coordinates`."""
        k = self.nonzero_curvature
        turn = k * along
        u = np.sin(turn) * (1 / k - across)
        v = 2 * np.sin(turn / 2) ** 2 / k + across * np.cos(turn)
        cosine, sine = np.cos(self.angle), np.sin(self.angle)
        return self.x + u * cosine - v * sine, self.y + u * sine + v * cosine

    def moved(self, along: float, across: float = 0, turn: float = 0, bend: float = 0) -> "Curve":
        """The curve that starts from another point, with its angle and curvature changed."""
        x, y = self.place(np.array(along), across)
        angle = self.angle + self.curvature * along + turn
        return Curve(float(x), float(y), float(angle), float(self.curvature + bend))

    def scaled(self, binning: float) -> "Curve":
        """From binned pixels to those of the image."""
        x, y = ((value + 0.5) * binning - 0.5 for value in (self.x, self.y))
        return Curve(x, y, float(self.angle), self.curvature / binning)

    @property
    def nonzero_curvature(self) -> float:
        return self.curvature if abs(self.curvature) > _STRAIGHT_PER_PX else _STRAIGHT_PER_PX


def coordinates_on(curves: Sequence[Curve], x: Doubles, y: Doubles) -> tuple[Doubles, Doubles]:
    """(curve, place): the `Curve.coordinates` of some places on each."""
    values = [(curve.x, curve.y, curve.angle, curve.nonzero_curvature) for curve in curves]
    x0, y0, angle, k = np.array(values).reshape(-1, 4).T[..., None]
    return _coordinates(x - x0, y - y0, angle, k)


def _coordinates(dx: Doubles, dy: Doubles, angle: Any, k: Any) -> tuple[Doubles, Doubles]:
    cosine, sine = np.cos(angle), np.sin(angle)
    u, v = dx * cosine + dy * sine, dy * cosine - dx * sine
    sideways, inwards = k * u, 1 - k * v
    across = (2 * v - k * (u * u + v * v)) / (1 + np.sqrt(sideways**2 + inwards**2))
    return np.arctan2(sideways, inwards) / k, across


class Strip(NamedTuple):
    """The pixels beside a stretch of a curve."""

    pixels: Integers
    """Indices into the flattened image."""
    along: Doubles
    across: Doubles


def strip_along(
    curve: Curve,
    ends: tuple[float, float],
    half_width: float,
    shape: tuple[int, ...],
    corner: tuple[int, int] = (0, 0),
) -> Strip:
    """The pixels between the ends and within `half_width`, of a window of this shape whose first
    pixel is at (x, y) = `corner`."""
    values = np.array([curve.x, curve.y, curve.angle, curve.nonzero_curvature], float)
    window = np.array([*corner, shape[1], shape[0]], np.int64)
    return Strip(*strip_pixels(values, float(ends[0]), float(ends[1]), float(half_width), window))
