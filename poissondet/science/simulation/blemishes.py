"""What real images hold beside sources and a smooth background, drawn at random for mocks.

The shapes are on purpose not those that the search fits: ridges have wings and fade along their
length, arcs are not quite circular, and a chip's level is not quite flat.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Doubles
from poissondet.settings.mock_settings import Blemish


class _Canvas(NamedTuple):
    random: np.random.Generator
    x: Doubles
    y: Doubles
    """From the middle of the image, in pixels."""
    side: float
    core_px: float
    """The PSF's half-light radius."""
    bright: tuple[float, float]
    """The place of the source that a streak belongs to."""

    def turned(self, x0: float = 0, y0: float = 0) -> tuple[Doubles, Doubles]:
        """Coordinates about a place, along a random direction and across it."""
        angle, dx, dy = self.random.uniform(0, 2 * np.pi), self.x - x0, self.y - y0
        return dx * np.cos(angle) + dy * np.sin(angle), dy * np.cos(angle) - dx * np.sin(angle)

    def near_middle(self) -> tuple[float, float]:
        x, y = self.random.uniform(-0.08, 0.08, 2) * self.side
        return x, y

    def ridge(self, across: Doubles) -> Doubles:
        return np.asarray((1 + (across / self.core_px) ** 2 / 1.5) ** -2.0)


def draw_blemish(
    kind: Blemish,
    random: np.random.Generator,
    shape: tuple[int, int],
    core_px: float,
    bright: tuple[float, float],
) -> Doubles:
    """A (y, x) image of the blemish, in units of the noise of one pixel's background.

    A strength of 1 is then as plain at any depth, and leaves tens to hundreds of false rows in a
    catalogue that ignores it.

    Parameters
    ----------
    core_px
        The PSF's half-light radius, in pixels.
    bright
        The x and y of the field's brightest source, which a streak runs through.
    """
    middle = (np.array(shape) - 1) / 2
    y, x = np.indices(shape) - middle[:, None, None]
    place = bright[0] - middle[1], bright[1] - middle[0]
    return _PAINTERS[kind](_Canvas(random, x, y, min(shape), core_px, place))


def _streak(canvas: _Canvas) -> Doubles:
    along, across = canvas.turned(*canvas.bright)
    start, stop = canvas.random.uniform((-0.15, 0.3), (-0.05, 0.6)) * canvas.side
    return np.asarray(6 * canvas.ridge(across) * (along > start) * (along < stop))


def _arcs(canvas: _Canvas) -> Doubles:
    """Rings of single reflections, centred on a bright source far outside the field."""
    along, across = canvas.turned(*canvas.near_middle())
    distance = canvas.random.uniform(0.9, 1.5) * canvas.side
    radius = np.hypot(along + distance, across * canvas.random.uniform(0.97, 1.03))
    turn, total = np.arctan2(across, along + distance), np.zeros_like(along)
    reach = 0.3 * canvas.side / distance
    for offset in np.linspace(-0.17, 0.17, 9) + canvas.random.uniform(-0.01, 0.01, 9):
        fading = 1 + 0.2 * np.sin(2 * turn / reach + canvas.random.uniform(0, 2 * np.pi))
        ring = canvas.ridge(radius - distance - offset * canvas.side)
        total += canvas.random.uniform(1.2, 3) * ring * fading
    return np.asarray(total * (np.abs(turn) < reach))


def _hot_pixels(canvas: _Canvas) -> Doubles:
    """Fifteen of them, and two warm columns."""
    total = np.zeros_like(canvas.x)
    rows, columns = total.shape
    for column in canvas.random.integers(columns, size=2):
        first = canvas.random.integers(rows // 2)
        total[first : first + rows // 2, column] = 3
    total.ravel()[canvas.random.integers(total.size, size=15)] += canvas.random.uniform(30, 80, 15)
    return total


def _noisy_chip(canvas: _Canvas) -> Doubles:
    u, v = canvas.turned(*canvas.near_middle())
    half = 0.2 * canvas.side
    return np.asarray((np.maximum(np.abs(u), np.abs(v)) < half) * (1 + 0.1 * u / half))


def _remnant(canvas: _Canvas) -> Doubles:
    """A lumpy shell with a faint interior."""
    radius = np.hypot(*canvas.turned(*canvas.near_middle())) / (0.19 * canvas.side)
    shell = np.exp(-0.5 * ((radius - 1) / 0.06) ** 2) + 0.4 / (
        1 + np.exp((radius - 1).clip(max=2) / 0.03)
    )
    lumps = ndimage.gaussian_filter(canvas.random.normal(size=radius.shape), 0.025 * canvas.side)
    return np.asarray(6 * shell * np.exp(0.5 * lumps / lumps.std()))


def _outside_source(canvas: _Canvas) -> Doubles:
    """The wings of a very bright source just past an edge."""
    beyond, sideways = canvas.random.uniform((3, -0.3), (8, 0.3))
    x, y = (canvas.x, canvas.y) if canvas.random.random() < 0.5 else (canvas.y, canvas.x)
    gap = x.max() + beyond * canvas.core_px - x * canvas.random.choice([-1, 1])
    wings = (gap**2 + (y - sideways * canvas.side) ** 2) ** -1.6
    return np.asarray(30 * wings / wings.max())


_PAINTERS: dict[Blemish, Callable[[_Canvas], Doubles]] = {
    "streak": _streak,
    "arcs": _arcs,
    "hot_pixels": _hot_pixels,
    "noisy_chip": _noisy_chip,
    "remnant": _remnant,
    "outside_source": _outside_source,
}
