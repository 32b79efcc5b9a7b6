"""The pixels of several visits around one tile of their common grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import Placement
from poissondet.common.typing import Floats
from poissondet.kernels.fit.cutouts import ImagePixels
from poissondet.kernels.maps.blocks import scale_by_blocks
from poissondet.kernels.maps.regrid import add_at, nearest_pixels, take_from
from poissondet.science.geometry import healpix
from poissondet.science.model.field import Field
from poissondet.science.model.structure import Structure
from poissondet.science.model.tile_pixels import Cubes, Scene, window_row
from poissondet.science.model.tiles import Box
from poissondet.science.stacking.warp import warped_box


class Member(NamedTuple):
    """A visit of a stack, whose own search has given it a background."""

    read: Callable[[Box], Cubes]
    shape: tuple[int, int]
    images: range
    """Its places among the stack's images."""
    estimated: tuple[bool, ...]
    placement: Placement


class _Window(NamedTuple):
    member: Member
    box: Box
    start: int
    lands_on: NDArray[np.int32]
    """For each of its pixels, the nearest of the scene's grid."""

    def of(self, values: Floats) -> Floats:
        """(image, pixel) of this visit, from values laid out as the counts are."""
        n, size = len(self.member.images), self.lands_on.size
        return values[self.start : self.start + n * size].reshape(n, size)


def _nearest(warp: Sequence[Sequence[float]], box: Box, target: Box) -> NDArray[np.int32]:
    return nearest_pixels(np.array(warp, float), (*box,), (*target,))


@dataclass(frozen=True)
class StackLoader:
    members: tuple[Member, ...]
    cell: tuple[int, int] | None
    """The HEALPix order and pixel that this piece of a large mosaic answers for."""

    @property
    def estimated(self) -> NDArray[np.bool_]:
        return np.array([any(any(member.estimated) for member in self.members)])

    def __call__(self, field: Field, box: Box) -> "StackScene":
        return StackScene(field, box, self)


class StackScene(Scene):
    """The fit reads each image's own pixels. The maps move whole counts to the nearest grid pixel.

    The template is the sum of the visits' own backgrounds. One factor corrects them all for the
    sources that only the stack resolves.
    """

    def __init__(self, field: Field, box: Box, loader: StackLoader) -> None:
        self.field, self.box, self._cell = field, box, loader.cell
        self._windows: list[_Window] = []
        layout, end = np.zeros((field.n_images, 5), np.int64), 0
        for member in loader.members:
            window = warped_box(np.array(member.placement.forward), box, member.shape)
            rows, columns = window.shape
            if rows > 0 and columns > 0:
                lands_on = _nearest(member.placement.backward, window, box)
                self._windows.append(_Window(member, window, end, lands_on))
                for image in member.images:
                    layout[image] = window_row(end, window)
                    end += rows * columns
        counts, exposure, self._template = np.zeros((3, end), np.float32)
        for each in self._windows:
            cubes = each.member.read(each.box)
            assert cubes.background is not None
            own, usable = (cubes.counts, cubes.exposure, cubes.background), cubes.exposure > 0
            for target, cube in zip((counts, exposure, self._template), own, strict=True):
                np.multiply(cube, usable, out=each.of(target).reshape(cube.shape))
        self.pixels = ImagePixels(
            counts, exposure, self._template.copy(), layout, field.relative_rates
        )

    def images_of_visits(self) -> list[range]:
        """Of those that reach the scene."""
        return [window.member.images for window in self._windows]

    def _binned_cube(self, values: Floats, *, per_area: bool = False) -> Floats:
        cube = np.zeros((self.field.n_images, *self.box.shape), np.float32)
        for window in self._windows:
            scale = 1 / window.member.placement.pixels_per_cell if per_area else 1.0
            for image, own in zip(window.member.images, window.of(values), strict=True):
                add_at(own, window.lands_on, scale, cube[image].ravel())
        return cube

    def _binned_sum(self, values: Floats, *, estimated_only: bool = True) -> Floats:
        plane = np.zeros((1, *self.box.shape), np.float32)
        for window in self._windows:
            for own, is_estimated in zip(window.of(values), window.member.estimated, strict=True):
                if is_estimated or not estimated_only:
                    add_at(own, window.lands_on, 1.0, plane.ravel())
        return plane

    def _nearest_in(self, window: _Window) -> NDArray[np.int32]:
        """The visit's pixel for each of the grid's. Values that are taken so have no moiré."""
        return _nearest(window.member.placement.forward, self.box, window.box)

    def cubes(self, model: Floats) -> tuple[Floats, Floats, Floats]:
        counts, exposure = self._counts_and_exposure
        return counts, self._binned_cube(model), exposure

    @cached_property
    def _counts_and_exposure(self) -> tuple[Floats, Floats]:
        pixels = self.pixels
        return self._binned_cube(pixels.counts), self._binned_cube(pixels.exposure, per_area=True)

    def smooth_cubes(self, model: Floats) -> tuple[Floats, Floats]:
        expected, exposure = np.zeros((2, self.field.n_images, *self.box.shape), np.float32)
        for window in self._windows:
            nearest, scale = self._nearest_in(window), window.member.placement.pixels_per_cell
            for k, image in enumerate(window.member.images):
                take_from(window.of(model)[k], nearest, scale, expected[image].ravel())
                take_from(window.of(self.pixels.exposure)[k], nearest, 1.0, exposure[image].ravel())
        return expected, exposure

    def for_background(self, light: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        background, light = map(self._binned_sum, (self.pixels.background, light))
        return *self._counts_and_template, background, light

    @cached_property
    def _counts_and_template(self) -> tuple[Floats, Floats]:
        return self._binned_sum(self.pixels.counts), self._binned_sum(self._template)

    def set_levels(self, factors: Floats, structure: Structure | None) -> None:
        assert structure is None, "the visits' own backgrounds hold it"
        ones, factor = np.ones((2, *self.box.shape), np.float32)
        scale_by_blocks(
            ones, factors[0], self.field.sizes.background_block, self.box.top, self.box.left, factor
        )
        padded = np.append(factor, np.float32(1))
        for window in self._windows:
            own, chosen = padded.take(window.lands_on), np.array(window.member.estimated)[:, None]
            background = window.of(self.pixels.background)
            np.multiply(window.of(self._template), own, out=background, where=chosen)

    def background_planes(self) -> Floats:
        return self._binned_sum(self.pixels.background, estimated_only=False)

    def picture(self, model: Floats | None = None) -> Floats:
        values = self.pixels.counts if model is None else model
        return self._binned_sum(values, estimated_only=False)[0]

    def depth(self) -> NDArray[np.integer]:
        return self._depth

    @cached_property
    def _depth(self) -> NDArray[np.integer]:
        depth, exposure = np.zeros(self.box.shape, int), np.empty(self.box.shape, np.float32)
        for window in self._windows:
            most = window.of(self.pixels.exposure).max(axis=0)
            take_from(most, self._nearest_in(window), 1.0, exposure.ravel())
            depth += exposure > 0
        return depth

    def owned(self) -> NDArray[np.bool_] | bool:
        if self._cell is None:
            return True
        y, x = np.mgrid[self.box.slices]
        order, pixel = self._cell
        return np.asarray(healpix.pixels_at(*self.field.grid.to_sky(x, y), order) == pixel)
