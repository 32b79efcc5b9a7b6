"""The pixels of one tile and its halo, in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from poissondet.kernels.cutouts import Pixels
from poissondet.kernels.images import paint, scale_by_cells
from poissondet.kernels.jit import Doubles, Floats
from poissondet.kernels.strips import Stamps
from poissondet.science.field import Field
from poissondet.science.psf import ZONE_PX
from poissondet.science.tiles import Box


class Cubes(NamedTuple):
    """(image, y, x) arrays of one visit. Unusable pixels have no exposure."""

    counts: Floats
    exposure: Floats
    background: Floats | None
    """Only read for images whose background is already known."""


@dataclass(frozen=True, eq=False)
class Levels:
    """The estimated part of the background: per cell, the factor on each image's template."""

    factor: Floats
    """(image, y, x); a stack has one map for all its images."""
    excess: Floats
    """(y, x): the level over that of the field's quiet parts."""


class Scene:
    """Images that lie on the field's own grid. An image's template is its exposure."""

    def __init__(self, field: Field, box: Box, cubes: Cubes, estimated: NDArray[np.bool_]) -> None:
        self.field, self.box, self.estimated = field, box, estimated
        background = np.zeros_like(cubes.counts) if cubes.background is None else cubes.background
        rows, columns = box.shape
        windows = [
            (k * rows * columns, box.left, box.top, columns, rows) for k in range(field.n_images)
        ]
        flat = cubes.counts.ravel(), cubes.exposure.ravel(), background.ravel()
        self.pixels = Pixels(*flat, np.array(windows), field.shares)

    def on_grid(self, values: Floats, *, conserve: bool = True) -> Floats:
        """Values laid out as the counts are, as an (image, y, x) cube on the field's grid."""
        return values.reshape(-1, *self.box.shape)

    def cubes(self, model: Floats) -> tuple[Floats, Floats, Floats]:
        """Counts, a model and exposure on the field's grid."""
        return (
            self.on_grid(self.pixels.counts),
            self.on_grid(model),
            self.on_grid(self.pixels.exposure),
        )

    def for_background(self, light: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Counts, template, background and light, with a plane for each map of `Levels`."""
        counts, exposure, background = map(self.on_grid, self.pixels[:3])
        return counts, exposure, background, self.on_grid(light)

    def set_levels(self, levels: Levels) -> None:
        exposure, background = (
            self.on_grid(self.pixels.exposure),
            self.on_grid(self.pixels.background),
        )
        for k in np.flatnonzero(self.estimated):
            cell = self.field.sizes.cell
            scale_by_cells(
                exposure[k], levels.factor[k], cell, self.box.top, self.box.left, background[k]
            )

    def lit_by(
        self, sources: Doubles, *, background: bool = True, wings_only: bool = False
    ) -> Floats:
        """The sources' light, by default on top of the background, laid out as the counts are."""
        if background and not len(sources):
            return self.pixels.background
        model = (
            self.pixels.background.copy() if background else np.zeros_like(self.pixels.background)
        )
        paint(self.pixels, self.field.optics, sources, wings_only, model)
        return model

    @property
    def background_product(self) -> Floats:
        """What is stored of the background."""
        return self.on_grid(self.pixels.background)

    @cached_property
    def stamps(self) -> Stamps:
        rows, columns = self.box.in_cells(ZONE_PX).slices
        return self.field.stamps._replace(zones=self.field.stamps.zones[:, rows, columns].copy())

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """(y, x): where any image has exposure."""
        return self.on_grid(self.pixels.exposure, conserve=False).max(axis=0) > 0

    @property
    def shared(self) -> NDArray[np.bool_]:
        """Where this field's fit is a search of its own, with false sources of its own."""
        return self.usable

    @property
    def owned(self) -> NDArray[np.bool_] | bool:
        """Where this field's results count, if it shares its sky with others."""
        return True


class Loader(Protocol):
    """Brings a part of a field into memory. It is sent to workers, so it holds paths."""

    @property
    def estimated(self) -> NDArray[np.bool_]:
        """Per map of `Levels`: whether the background is still to be estimated."""

    def __call__(self, field: Field, box: Box) -> Scene: ...


@dataclass(frozen=True)
class VisitLoader:
    """The loader of a single visit."""

    read: Callable[[Box], Cubes]
    estimated: NDArray[np.bool_]

    def __call__(self, field: Field, box: Box) -> Scene:
        return Scene(field, box, self.read(box), self.estimated)
