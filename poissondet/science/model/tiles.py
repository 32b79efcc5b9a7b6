"""Rectangles of pixels, and how a field is cut into them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

TILE_STEP_PX = 32
"""Tiles and margins are multiples of this, so every zone, block and bin lies whole in a tile."""

_WHOLE_FIELD_PIXELS = 48_000_000
"""A task holds about five float32 copies of its images, so this keeps it near 1 GB."""
_TILE_PIXELS = 24_000_000
"""Half of that, since the worker that leads a field also takes its tiles."""
_MIN_TILE_PX, _MAX_TILE_PX = 256, 2048
"""A smaller tile would be mostly margin, and larger ones would be too few to share out."""


class Box(NamedTuple):
    """Rows from `top` up to but not including `bottom`, and so for columns."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Box":
        """All of the last two axes."""
        return cls(0, shape[-2], 0, shape[-1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, margin: int, shape: tuple[int, int]) -> "Box":
        return Box(
            min(max(self.top - margin, 0), shape[0]),
            max(min(self.bottom + margin, shape[0]), 0),
            min(max(self.left - margin, 0), shape[1]),
            max(min(self.right + margin, shape[1]), 0),
        )

    def within(self, outer: "Box") -> "Box":
        """The same pixels, counted from the corner of `outer`."""
        return Box(
            self.top - outer.top,
            self.bottom - outer.top,
            self.left - outer.left,
            self.right - outer.left,
        )

    def in_blocks(self, side: int) -> "Box":
        return Box(
            self.top // side, -(-self.bottom // side), self.left // side, -(-self.right // side)
        )

    def in_whole_blocks(self, side: int, shape: tuple[int, int]) -> "Box":
        """Grown to the edges of the blocks that it touches, as far as the grid goes."""
        return Box(*(edge * side for edge in self.in_blocks(side))).grown(0, shape)

    def padded(self, values: NDArray[Any], outer: "Box", **padding: Any) -> NDArray[Any]:
        """Its (..., y, x) values among those of an outer box, by `np.pad`."""
        above, left = self.top - outer.top, self.left - outer.left
        widths = [(above, outer.bottom - self.bottom), (left, outer.right - self.right)]
        return np.pad(values, [(0, 0)] * (values.ndim - 2) + widths, **padding)

    def distance(self, x: NDArray[Any], y: NDArray[Any]) -> NDArray[np.float64]:
        """How far outside each position lies, along the worse axis; negative within."""
        return np.maximum.reduce(
            [self.left - x, x - self.right + 1, self.top - y, y - self.bottom + 1]
        )


def box_around(rows: NDArray[np.bool_], columns: NDArray[np.bool_]) -> Box:
    """Whole tile steps around the marked rows and columns, with a step to spare on each side.

    No map reaches further than that beyond the exposed pixels.
    """
    y, x = np.flatnonzero(rows), np.flatnonzero(columns)
    if not len(y):
        return Box(0, len(rows), 0, len(columns))
    box, shape = Box(*map(int, (y[0], y[-1] + 1, x[0], x[-1] + 1))), (len(rows), len(columns))
    return box.in_whole_blocks(TILE_STEP_PX, shape).grown(TILE_STEP_PX, shape)


class Tiling(NamedTuple):
    shape: tuple[int, int]
    side: int

    @property
    def boxes(self) -> list[Box]:
        rows, columns = self.shape
        return [
            Box(top, min(top + self.side, rows), left, min(left + self.side, columns))
            for top in range(0, rows, self.side)
            for left in range(0, columns, self.side)
        ]

    def owner(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.int64]:
        """The index in `boxes` of the tile that holds, or is nearest to, each position."""
        rows, columns = self.shape
        row = np.clip(np.rint(y), 0, rows - 1).astype(int) // self.side
        return (
            row * -(-columns // self.side)
            + np.clip(np.rint(x), 0, columns - 1).astype(int) // self.side
        )


def fits_in_memory(shape: tuple[int, int], n_images: int) -> bool:
    return (n_images + 1.5) * shape[0] * shape[1] <= _WHOLE_FIELD_PIXELS


def plan_tiles(shape: tuple[int, int], n_images: int, margin: int, tile_size: int | None) -> Tiling:
    """Tiles of the size asked for; otherwise one, or as many equal ones as memory calls for."""
    if tile_size is None:
        tile_size = max(shape)
        if not fits_in_memory(shape, n_images):
            roomiest = min(
                max(int(np.sqrt(_TILE_PIXELS / n_images)) - 2 * margin, _MIN_TILE_PX), _MAX_TILE_PX
            )
            tile_size = -(-max(shape) // -(-max(shape) // roomiest))
    return Tiling(shape, -(-tile_size // TILE_STEP_PX) * TILE_STEP_PX)
