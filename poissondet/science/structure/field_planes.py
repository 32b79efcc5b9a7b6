"""A whole field's counts and model in one place, binned as far as its PSF and its size call for."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.maps.blocks import add_images
from poissondet.science.lines.planes import Planes
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.model.tiles import TILE_STEP_PX

_LEAST_PSF_BINS = 1.25
"""Binning stops before the half-light radius falls below this, so a source stays resolved."""
_MOST_BINS = 2048**2
"""A larger field is binned further, which keeps the search within about 0.4 GB."""
_LEAST_SCALE_BINS = 0.8
"""However sharp the PSF, a source covers a pixel or two."""


class Resolution(NamedTuple):
    binning: int
    psf_px: float
    """The typical half-light radius, in binned pixels."""


class Sums(NamedTuple):
    """(y, x) sums over some images, of their usable pixels."""

    counts: Floats
    background: Floats
    points: Floats
    extended: Floats
    exposure: Floats
    """Each image's is weighted by the rate that a source has in it."""

    def planes(self) -> Planes:
        """Pixels are weighted down where point sources, which are only a model, rival the sky."""
        sky, sources = self.background + self.extended, self.points + self.extended
        weight = (sky / (sky + self.points + np.float32(1e-30))) ** 2
        return Planes(self.counts, sky + self.points, sources, weight, self.exposure)


def resolution(field: Field) -> Resolution:
    (rows, columns), (top, bottom, left, right) = field.window.shape, field.window
    y, x = np.mgrid[top : bottom : max(rows // 16, 1), left : right : max(columns // 16, 1)]
    half_light = float(np.quantile(field.psf_sizes(x, y).half_light, 0.25))
    for_psf = np.floor(np.log2(half_light / _LEAST_PSF_BINS))
    for_size = np.ceil(np.log2(rows * columns / _MOST_BINS) / 2)
    binning = min(2 ** int(max(for_psf, for_size, 0)), TILE_STEP_PX)
    return Resolution(binning, max(half_light / binning, _LEAST_SCALE_BINS))


def gather_sums(work: Workspace, groups: Sequence[Integers], binning: int) -> list[Sums]:
    """Of the field's window, for each group of images."""
    step = partial(_tile_sums, groups=groups, binning=binning)
    return [Sums(*layers) for layers in work.gather_blocks("background", step, binning)]


def _tile_sums(tile: Tile, groups: Sequence[Integers], binning: int) -> Floats:
    scene, is_extended = tile.scene, tile.sources.is_extended
    counts, background, exposure = scene.cubes(scene.pixels.background)
    shape = tile.box.in_blocks(binning).shape
    result = np.zeros((len(groups), len(Sums._fields), *shape), np.float32)
    members = [np.isin(np.arange(len(counts)), images) for images in groups]

    def add(layer: str, cube: Floats, weights: Doubles | int = 1) -> None:
        for out, chosen in zip(result[:, Sums._fields.index(layer)], members, strict=True):
            own = (chosen * weights).astype(np.float32)
            add_images(cube, own, tile.inner.top, tile.inner.left, binning, out)

    add("counts", counts)
    add("background", background)
    add("exposure", exposure, tile.field.relative_rates)
    for layer, chosen in (("points", ~is_extended), ("extended", is_extended)):
        if chosen.any():
            add(
                layer,
                scene.model_image(tile.sources[chosen], background=False).reshape(counts.shape),
            )
    return result
