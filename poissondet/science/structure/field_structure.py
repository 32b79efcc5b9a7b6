"""The structure that a search has found so far, and its way into the workspace's background."""

from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.science.background.background_map import adjustable
from poissondet.science.lines.curves import strip_along
from poissondet.science.lines.line_model import Kind, Line
from poissondet.science.lines.planes import Mask
from poissondet.science.model.sky_marks import MARK_PX, Mark, SkyMarks
from poissondet.science.model.sources import Sources
from poissondet.science.model.structure import NO_HOT_PIXELS, Feature, Patch, Structure
from poissondet.science.model.tile_runner import Workspace
from poissondet.science.model.tiles import Box
from poissondet.science.pixels.blocks import block_sums, enlarged
from poissondet.science.structure.field_planes import Sums, gather_sums, resolution

_SPECTRUM_SPREAD = 3.0
"""An image's part of a structure is expected within a few times the assumed spectrum's."""
_MARKED_PSFS = 1.5
"""A source within this many half-light radii of a line is on it."""


class FieldLine(NamedTuple):
    line: Line
    """In binned pixels."""
    scales: Doubles
    """(image): the factor on its heights in each."""


class FieldStructure:
    """Lengths and masks are in the binned pixels that `gather_sums` gives, from the corner of the
    field's window.

    Attributes
    ----------
    images
        Those whose background may be changed. A stack has none: its visits found their own.
    misfit
        Where sources, lines and a smooth level were not enough.
    troubled
        Where the model fails even so.
    spared
        Where it fails too, but no trouble is marked, so that an extended source's row is trusted.
    """

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self.images = np.flatnonzero(adjustable(work) & (not work.field.is_stack))
        self.binning, self.psf_px = resolution(work.field)
        self.hot_pixels = NO_HOT_PIXELS
        self.wings: list[Feature] = []
        self.lines: list[FieldLine] = []
        self.wide_ridges: list[FieldLine] = []
        self.diffuse: list[Feature] = []
        self._window, whole = work.field.window, Box.whole(work.field.grid.shape)
        self.misfit, self.troubled, self.spared = np.zeros(
            (3, *self._window.in_blocks(self.binning).shape), bool
        )
        self._pixels_on: dict[Hashable, Integers] = {}
        self._own_bits = np.zeros(whole.in_blocks(MARK_PX).shape, np.uint8)

    def apply(self) -> None:
        """Put it into the background and the marks. The smooth level is not refitted."""
        work = self.work
        assert work.levels is not None
        lines = (
            Feature(self._on_grid(line), scales)
            for line, scales in (*self.lines, *self.wide_ridges)
        )
        structure = Structure((*self.wings, *lines, *self.diffuse), self.hot_pixels)
        work.levels = replace(work.levels, marks=self._marks(), structure=structure)

    def _on_grid(self, line: Line) -> Line:
        line = line.scaled(self.binning)
        x, y = line.curve.x + self._window.left, line.curve.y + self._window.top
        return line._replace(curve=line.curve._replace(x=x, y=y))

    def in_words(self) -> list[str]:
        structure = self.work.levels and self.work.levels.structure
        return structure.in_words() if structure else []

    def sums(self, groups: Sequence[Integers]) -> list[Sums]:
        """For each group of images."""
        return gather_sums(self.work, groups, self.binning)

    def total(self) -> Sums:
        return self.sums([self.images])[0]

    def each_image(self, images: Integers) -> dict[int, Sums]:
        return dict(zip(images.tolist(), self.sums(list(images[:, None])), strict=True))

    def binned(self, sources: Sources) -> Sources:
        binned = sources.copy()
        binned.xy = (sources.xy - (self._window.left, self._window.top) + 0.5) / self.binning - 0.5
        binned.core_radius /= self.binning
        return binned

    def around(self, sources: Sources, psfs: float) -> Mask:
        """The pixels that hold most of each binned source: its core, and so many PSF radii."""
        mask = np.zeros_like(self.misfit)
        radii = np.sqrt(3 * sources.core_radius**2 + (psfs * self.psf_px) ** 2)
        for (x0, y0), radius in zip(sources.xy.tolist(), radii.tolist(), strict=True):
            middle = Box(int(y0), int(y0) + 1, int(x0), int(x0) + 1)
            box = middle.grown(int(radius) + 2, (mask.shape[0], mask.shape[1]))
            x, y = np.arange(box.left, box.right), np.arange(box.top, box.bottom)[:, None]
            mask[box.slices] |= (x - x0) ** 2 + (y - y0) ** 2 < radius**2
        return mask

    def on_lines(self, kinds: Container[Kind] = tuple(Kind)) -> Mask:
        mask = np.zeros_like(self.misfit)
        for line, _ in (*self.lines, *self.wide_ridges):
            if line.kind in kinds:
                mask.ravel()[self.pixels_on(line)] = True
        return mask

    def near_very_bright(self) -> Mask:
        """Where the search for piled-up and spoked sources has explained the residuals already."""
        if not self.work.marks.any(Mark.PILED_UP | Mark.SPOKES):
            return np.zeros_like(self.misfit)
        assert self.work.marks.bits is not None
        y, x = ((np.arange(size) + 0.5) * self.binning - 0.5 for size in self.misfit.shape)
        return np.asarray(
            SkyMarks(self.work.marks.bits & ~self._own_bits).at(
                x + self._window.left, y[:, None] + self._window.top
            )
            > 0
        )

    def pixels_on(self, line: Line) -> Integers:
        """Into the flattened masks."""
        if (key := line.key) not in self._pixels_on:
            ends, reach = (line.edges[0], line.edges[-1]), line.width + _MARKED_PSFS * self.psf_px
            self._pixels_on[key] = strip_along(line.curve, ends, reach, self.misfit.shape).pixels
        return self._pixels_on[key]

    def patch(self, name: str, box: Box, values: Floats, each: dict[int, Sums]) -> Feature:
        """Emission that was measured in the sum of these images, per unit of its exposure."""
        index = np.ravel_multi_index(tuple(np.mgrid[box.slices]), self.misfit.shape).ravel()
        top, _, left, _ = self._window
        on_grid = Box(*(self.binning * np.array(box) + (top, top, left, left)).tolist())
        scales = self.spectrum(index, values.ravel().clip(0), each)
        return Feature(Patch(name, on_grid, values, self.binning), scales)

    def spectrum(self, index: Integers, shape: Floats | Doubles, each: dict[int, Sums]) -> Doubles:
        """The scale of an added shape in each image, which shares it out by their excess counts.

        The shape is per unit of the exposure of `Sums`, so the assumed spectrum gives the field's
        relative rates. That is also the answer where the counts cannot tell.
        """
        excess, due, variance = np.zeros((3, len(each)))
        for k, sums in enumerate(each.values()):
            pixels = Sums(*(plane.ravel()[index] for plane in sums)).planes()
            matched = shape * pixels.weight
            excess[k] = matched @ (pixels.counts - pixels.model)
            due[k], variance[k] = matched @ (shape * pixels.exposure), matched**2 @ pixels.model
        prior = variance / (_SPECTRUM_SPREAD**2 * due.clip(1e-30))
        factors = ((excess + prior) / (due + prior).clip(1e-30)).clip(1e-6)
        scales = np.zeros(self.work.field.n_images)
        scales[list(each)] = factors * due.sum() / max(factors @ due, 1e-30)
        return scales * self.work.field.relative_rates

    def _marks(self) -> SkyMarks:
        """Those that others have set stay."""
        known, own = self.work.marks.bits, np.zeros_like(self._own_bits)
        masks = {
            Mark.TROUBLED: self.troubled,
            Mark.SPARED: self.spared,
            Mark.DIFFUSE: self.misfit,
            Mark.LINE: self.on_lines(),
        }
        inner = own[self._window.in_blocks(MARK_PX).slices]
        for mark, mask in masks.items():
            if not mask.any():
                continue
            if self.binning >= MARK_PX:
                inner[enlarged(mask, self.binning // MARK_PX, inner.shape)] |= np.uint8(mark)
            else:
                inner[block_sums(mask, MARK_PX // self.binning)] |= np.uint8(mark)
        bits = own if known is None else known & ~self._own_bits | own
        self._own_bits = own
        return SkyMarks(bits if bits.any() else None)


def summed(parts: Iterable[Sums]) -> Sums:
    """The sum of one part is that part itself, and no copy."""
    return Sums(*(reduce(np.add, planes) for planes in zip(*parts, strict=True)))


def holds(mask: Mask, x: Doubles, y: Doubles) -> Mask:
    """A mask's value at the pixel nearest to each place."""
    row, column = (
        np.rint(at).clip(0, n - 1).astype(int) for at, n in zip((y, x), mask.shape, strict=True)
    )
    return np.asarray(mask[row, column])
