"""Runs each step of the method on the tiles of a field, here or on other workers.

A step sees only its tile, the margin and what it is handed, and the steps meet in small tables. So
the same code serves one tile and many, with the same result.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles, Spread
from poissondet.science.model.field import Field
from poissondet.science.model.sky_marks import NO_MARKS, SkyMarks
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_pixels import Levels, Loader, Scene
from poissondet.science.model.tiles import Box, plan_tiles

T = TypeVar("T")
Writer = Callable[[str, Box, NDArray[np.float32]], None]
"""Stores one tile of a named map. It is `unexposed_value` wherever no tile lies."""

_WING_SLACK = 1.5
"""A source is rendered on a square, whose corners lie √2 wing radii out."""
_CELL_PX = 256
"""Fits within a square of this side share a list of neighbours, which is quick to run through."""


def unexposed_value(name: str) -> float:
    return np.nan if name in ("cash", "sensitivity", "flux_limit") else 0.0


def in_turn(stage: str, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """The `Spread` of one process."""
    return [function(item) for item in items]


@dataclass(frozen=True)
class Tile:
    """What a step is given."""

    box: Box
    scene: Scene
    sources: Sources
    """Those of the field's sources whose wings may reach the scene, in the field's order."""
    index: NDArray[np.int64]
    """Their places in the field's list."""

    @property
    def field(self) -> Field:
        return self.scene.field

    @property
    def inner(self) -> Box:
        """The tile within the scene's arrays."""
        return self.box.within(self.scene.box)

    def around(self, xy: Doubles) -> "Tile":
        """The tile with only the sources that can matter to a fit at one place.

        So the cost of a fit does not grow with the number of sources in the field.
        """
        column, row = int(xy[0] // _CELL_PX), int(xy[1] // _CELL_PX)
        if (row, column) not in self._cells:
            cell = Box(*(edge * _CELL_PX for edge in (row, row + 1, column, column + 1)))
            near = _reaching(self.field, self.sources, cell)
            self._cells[row, column] = Tile(
                self.box, self.scene, self.sources[near], self.index[near]
            )
        return self._cells[row, column]

    @cached_property
    def _cells(self) -> dict[tuple[int, int], "Tile"]:
        return {}

    def by_cell(self, xy: Doubles) -> Iterator[tuple["Tile", NDArray[np.int64]]]:
        """The tile `around` each set of these (n, 2) places that share one, and which they are."""
        cells = xy // _CELL_PX @ (1, 1 << 20)
        order = np.argsort(cells, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            if len(members):
                yield self.around(xy[members[0]]), members

    def places_of(self, index: NDArray[np.int64]) -> NDArray[np.int64]:
        """In `sources`, for these places in the field's list; -1 for any that is not there."""
        if not len(self.index):
            return np.full(len(index), -1)
        places = np.minimum(self.index.searchsorted(index), len(self.index) - 1)
        return np.where(self.index[places] == index, places, -1)

    def local(self, index: NDArray[np.int64]) -> NDArray[np.int64]:
        """The places in `sources` of those of these that are there."""
        places = self.places_of(index)
        return places[places >= 0]


def _reaching(field: Field, sources: Sources, box: Box) -> NDArray[np.int64]:
    """The sources whose wings may reach a box or its margin."""
    beyond = box.distance(sources.x, sources.y) - field.sizes.margin
    return np.flatnonzero(beyond < _WING_SLACK * sources.wing_radius + 2)


class Workspace:
    """A field, its current background and sources, and the means to visit its tiles."""

    def __init__(
        self, field: Field, load: Loader, spread: Spread = in_turn, tile_size: int | None = None
    ) -> None:
        self.field, self.load, self._spread = field, load, spread
        self.tiling = plan_tiles(field.grid.shape, field.n_images, field.sizes.margin, tile_size)
        self.levels: Levels | None = None
        self.sources = field.no_sources()
        self.structure: list[str] = []
        """What the search found in the background, in words."""
        self.warnings: list[str] = []
        self._held: tuple[Scene, Levels | None] | None = None

    @property
    def marks(self) -> SkyMarks:
        return NO_MARKS if self.levels is None else self.levels.marks

    def fork(self, field: Field, load: Loader) -> "Workspace":
        """Another view of the same tiles and background, with a copy of the sources."""
        other = copy(self)
        other.field, other.load, other.sources, other._held = field, load, self.sources.copy(), None
        return other

    def use_field(self, field: Field) -> None:
        """Go on with other PSFs, on the same pixels and tiles."""
        self.field = field
        if self._held:
            self._held[0].use_field(field)

    @property
    def _boxes(self) -> list[Box]:
        """A field of one tile leaves out its empty margin."""
        boxes = self.tiling.boxes
        return boxes if len(boxes) > 1 else [self.field.window]

    def each_tile(self, stage: str, step: Callable[[Tile], T]) -> list[T]:
        return self._visit(stage, [(box, step) for box in self._boxes])

    def each_place(
        self,
        stage: str,
        step: Callable[[Tile, Any], Sequence[T] | Doubles],
        places: Doubles,
        items: Any,
    ) -> list[T]:
        """Give each tile the items whose (item, 2) places it holds; return a result per item."""
        owners, boxes = self.tiling.owner(*places.T[:2]), self._boxes
        parts = {owner: np.flatnonzero(owners == owner) for owner in np.unique(owners)}
        jobs = [
            (boxes[owner], partial(_with_items, step, _take(items, part)))
            for owner, part in parts.items()
        ]
        results: list[Any] = [None] * len(places)
        for part, found in zip(parts.values(), self._visit(stage, jobs), strict=True):
            for index, result in zip(part, found, strict=True):
                results[index] = result
        return results

    def gather_blocks(
        self, stage: str, step: Callable[[Tile], NDArray[Any]], side: int
    ) -> NDArray[Any]:
        """Join each tile's (..., y, x) blocks of `side` pixels into those of the field's window."""
        parts, across = self.each_tile(stage, step), -(-self.tiling.shape[1] // self.tiling.side)
        if len(parts) == 1:
            return parts[0]
        whole = np.block([parts[start : start + across] for start in range(0, len(parts), across)])
        return np.ascontiguousarray(whole[(..., *self.field.window.in_blocks(side).slices)])

    def on_whole_grid(self, blocks: NDArray[Any], side: int, **padding: Any) -> NDArray[Any]:
        """The window's (..., y, x) blocks among those of the grid, by `np.pad`."""
        whole = Box.whole(self.tiling.shape).in_blocks(side)
        return self.field.window.in_blocks(side).padded(blocks, whole, **padding)

    def _visit(self, stage: str, jobs: Sequence[tuple[Box, Callable[[Tile], T]]]) -> list[T]:
        if len(self.tiling.boxes) == 1:
            index = np.arange(len(self.sources))
            return [
                step(Tile(box, self._whole_scene(box), self.sources, index)) for box, step in jobs
            ]
        items = []
        for box, step in jobs:
            index = _reaching(self.field, self.sources, box)
            items.append((box, step, self.sources[index], index))
        # No tile needs the shapes, which are most of what a large field would send.
        levels = self.levels and replace(self.levels, shapes=None)
        on_tile = partial(_on_tile, self.field, self.load, levels)
        return self._spread(stage, on_tile, items) if items else []

    def _whole_scene(self, box: Box) -> Scene:
        scene, levels = self._held or (self.load(self.field, box), None)
        if levels is not self.levels:
            _apply(self.levels, scene)
        self._held = scene, self.levels
        return scene


def _apply(levels: Levels | None, scene: Scene) -> None:
    if levels is None:
        return
    scene.marks = levels.marks
    if levels.factor is not None:
        scene.set_levels(levels.factor, levels.structure)


def _take(items: Any, part: NDArray[np.int64]) -> Any:
    return (
        items[part] if isinstance(items, np.ndarray | Sources) else [items[index] for index in part]
    )


def _with_items(step: Callable[[Tile, Any], T], items: Any, tile: Tile) -> T:
    return step(tile, items)


def _on_tile(
    field: Field,
    load: Loader,
    levels: Levels | None,
    item: tuple[Box, Callable[[Tile], T], Sources, NDArray[np.int64]],
) -> T:
    box, step, sources, index = item
    scene = load(field, box.grown(field.sizes.margin, field.grid.shape))
    _apply(levels, scene)
    return step(Tile(box, scene, sources, index))
