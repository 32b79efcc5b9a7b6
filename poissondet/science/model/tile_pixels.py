"""The pixels of one tile and its margin, in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.common.memory import make_room_for
from poissondet.common.typing import Floats
from poissondet.kernels.base.stamps import Stamps
from poissondet.kernels.fit.cutouts import ImagePixels
from poissondet.kernels.fit.render import render_sources
from poissondet.kernels.maps.blocks import add_images, scale_by_blocks
from poissondet.science.model.field import Field
from poissondet.science.model.sky_marks import NO_MARKS, Mark, SkyMarks
from poissondet.science.model.sources import Sources
from poissondet.science.model.structure import Drawn, Structure
from poissondet.science.model.tiles import Box
from poissondet.science.psf.psf_models import ZONE_PX

_MOST_TAKEN = np.float32(0.8)
"""Structure may take this much from the smooth background, which must stay positive."""
_SURE_OF_ADDED = np.float32(0.9)
"""Ridges are drawn about a tenth too high, to be safe. The level must not sink to make up for it,
or the sky between stray-light arcs would give false sources."""


class Cubes(NamedTuple):
    """(image, y, x) arrays of one visit. Unusable pixels have no exposure."""

    counts: Floats
    exposure: Floats
    background: Floats | None
    """Only read for images whose background is already known."""


class SkyShapes(NamedTuple):
    """What a smooth background is first taken to follow, per block."""

    pixel_area: Floats
    """(y, x), relative to the largest."""
    unvignetted: Floats
    """(image, y, x): the level of a background that the mirrors do not vignette."""


@dataclass(frozen=True, eq=False)
class Levels:
    """The estimated part of the background: per block, the factor on each image's template."""

    factor: Floats | None
    """(image, y, x); a stack has one map for all its images. None where they are applied."""
    marks: SkyMarks = NO_MARKS
    structure: Structure | None = None
    shapes: SkyShapes | None = None


def window_row(start: int, box: Box) -> tuple[int, ...]:
    """The row of `ImagePixels.windows` for a box of an image whose pixels begin at `start`."""
    rows, columns = box.shape
    return start, box.left, box.top, columns, rows


def sum_images(
    cube: Floats, weights: ArrayLike = 1, side: int = 1, box: Box | None = None
) -> Floats:
    """(y, x): Σ weight × image over a box of an (image, y, x) cube, in squares of `side` pixels."""
    box = box or Box.whole(cube.shape)
    total = np.zeros(box.within(box).in_blocks(side).shape, np.float32)
    add_images(cube, np.full(len(cube), weights, np.float32), box.top, box.left, side, total)
    return total


class Scene(ABC):
    """`pixels` serves the fit. The methods give the map kernels cubes on the field's grid.

    A model is a flat array, laid out as `pixels.counts` is.
    """

    field: Field
    box: Box
    pixels: ImagePixels
    marks: SkyMarks = NO_MARKS

    @abstractmethod
    def cubes(self, model: Floats) -> tuple[Floats, Floats, Floats]:
        """Counts, a model and exposure, for the Cash map."""

    @abstractmethod
    def smooth_cubes(self, model: Floats) -> tuple[Floats, Floats]:
        """A model and exposure, for the sensitivity map."""

    @abstractmethod
    def for_background(self, source_counts: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Counts, template, background and sources' counts, with a plane per map of `Levels`."""

    @abstractmethod
    def set_levels(self, factors: Floats, structure: Structure | None) -> None: ...

    @abstractmethod
    def background_planes(self) -> Floats:
        """The background, with a plane for each map of `Levels`."""

    @abstractmethod
    def picture(self, model: Floats | None = None) -> Floats:
        """(y, x): the sum over all images of the counts, or of a model if one is given."""

    @abstractmethod
    def depth(self) -> NDArray[np.integer]:
        """(y, x): the number of visits that have exposure."""

    def owned(self) -> NDArray[np.bool_] | bool:
        """Where this field's results count, if it shares its sky with others."""
        return True

    def added_counts(self) -> Floats | None:
        """(image, y, x): the ridges and diffuse emission that a search put in the background."""
        return None

    def surveyed(self) -> NDArray[np.bool_] | bool:
        """Where its limits and its number of false detections hold."""
        if not self.marks.any(Mark.TROUBLED):
            return self.owned()
        return self.owned() & ~self.marks.troubled(self.box)

    def model_image(
        self, sources: Sources, *, background: bool = True, wings_only: bool = False
    ) -> Floats:
        """The sources' model counts, by default on top of the background."""
        base = self.pixels.background
        if background and not len(sources):
            return base
        make_room_for(base.nbytes)
        model = base.copy() if background else np.zeros(base.shape, np.float32)
        render_sources(self.pixels, self.field.psf_tables, sources.rows, wings_only, model)
        return model

    def use_field(self, field: Field) -> None:
        self.field = field
        self.__dict__.pop("stamps", None)

    @cached_property
    def stamps(self) -> Stamps:
        rows, columns = self.box.in_blocks(ZONE_PX).slices
        return self.field.stamps._replace(zones=self.field.stamps.zones[:, rows, columns].copy())


class VisitScene(Scene):
    """Images that lie on the field's own grid. An image's template is its given background,
    or else its exposure."""

    def __init__(self, field: Field, box: Box, cubes: Cubes, estimated: NDArray[np.bool_]) -> None:
        self.field, self.box, self._estimated = field, box, estimated
        self._template = cubes.exposure if estimated.all() else None
        self._counts, self._exposure, given = cubes
        self._structure: Structure | None = None
        self._drawn = Drawn()
        self._background = np.zeros(cubes.counts.shape, np.float32) if given is None else given
        windows = [window_row(k * cubes.counts[0].size, box) for k in range(field.n_images)]
        flat = self._counts.ravel(), self._exposure.ravel(), self._background.ravel()
        self.pixels = ImagePixels(*flat, np.array(windows), field.relative_rates)

    def cubes(self, model: Floats) -> tuple[Floats, Floats, Floats]:
        return self._counts, *self.smooth_cubes(model)

    def smooth_cubes(self, model: Floats) -> tuple[Floats, Floats]:
        return model.reshape(self._counts.shape), self._exposure

    def for_background(self, source_counts: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        others = source_counts.reshape(self._counts.shape)
        if self._drawn.added is not None:
            others += _SURE_OF_ADDED * np.maximum(self._drawn.added, 0)
        if self._structure is not None:
            hot = self._structure.hot_pixels_in(self.box)
            others[hot] = self._counts[hot]
        return self._counts, self._templates(), self._background, others

    def added_counts(self) -> Floats | None:
        return self._drawn.added

    def _templates(self) -> Floats:
        if self._template is None:
            given = self._background * (self._exposure > 0)
            self._template = np.where(self._estimated[:, None, None], self._exposure, given)
        return self._template if self._drawn.factor is None else self._template * self._drawn.factor

    def set_levels(self, factors: Floats, structure: Structure | None) -> None:
        if structure is not self._structure:
            self._structure = structure
            self._drawn = (structure or Structure()).draw(self.box, self._exposure, self._drawn)
        block, top, left = self.field.sizes.background_block, self.box.top, self.box.left
        for template, factor, out in zip(self._templates(), factors, self._background, strict=True):
            # One more block all round carries a slope on past the middles of the outer blocks.
            level = np.pad(factor, 1, "edge")
            sloped = np.maximum(np.pad(factor, 1, "reflect", reflect_type="odd"), level / 2)
            scale_by_blocks(template, sloped, block, top + block, left + block, out)
        if self._drawn.added is not None:
            self._background += np.maximum(self._drawn.added, -_MOST_TAKEN * self._background)
        if structure is not None:
            hot = structure.hot_pixels_in(self.box)
            self._background[hot] = np.maximum(self._background[hot], self._counts[hot])

    def background_planes(self) -> Floats:
        return self._background

    def picture(self, model: Floats | None = None) -> Floats:
        return sum_images(self._counts if model is None else model.reshape(self._counts.shape))

    def depth(self) -> NDArray[np.integer]:
        return np.asarray(sum_images(self._exposure) > 0).view(np.uint8)


class Loader(Protocol):
    """Brings a part of a field into memory. It is sent to workers, so it holds paths."""

    @property
    def estimated(self) -> NDArray[np.bool_]:
        """Per map of `Levels`: whether the background is still to be estimated."""

    def __call__(self, field: Field, box: Box) -> Scene: ...


@dataclass(frozen=True)
class VisitLoader:
    read: Callable[[Box], Cubes]
    estimated: NDArray[np.bool_]

    def __call__(self, field: Field, box: Box) -> Scene:
        return VisitScene(field, box, self.read(box), self.estimated)
