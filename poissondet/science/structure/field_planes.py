"""A whole field's counts and model in one place, binned as far as its PSF and its size call for."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.science.lines.planes import Planes, block_sums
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
    rows, columns = field.grid.shape
    y, x = np.mgrid[0 : rows : max(rows // 16, 1), 0 : columns : max(columns // 16, 1)]
    half_light = float(np.quantile(field.psf_sizes(x, y).half_light, 0.25))
    for_psf = np.floor(np.log2(half_light / _LEAST_PSF_BINS))
    for_size = np.ceil(np.log2(rows * columns / _MOST_BINS) / 2)
    binning = min(2 ** int(max(for_psf, for_size, 0)), TILE_STEP_PX)
    return Resolution(binning, max(half_light / binning, _LEAST_SCALE_BINS))


def gather_sums(work: Workspace, groups: Sequence[Integers], binning: int) -> list[Sums]:
    """For each group of images."""
    step = partial(_tile_sums, groups=groups, binning=binning)
    return [Sums(*layers) for layers in work.gather_blocks("background", step)]


def _tile_sums(tile: Tile, groups: Sequence[Integers], binning: int) -> Floats:
    scene, is_extended = tile.scene, tile.sources.is_extended
    counts, background, exposure = scene.cubes(scene.pixels.background)
    points, extended = (
        scene.model_image(tile.sources[chosen], background=False).reshape(counts.shape)
        if chosen.any()
        else None
        for chosen in (~is_extended, is_extended)
    )
    rates = tile.field.relative_rates.astype(np.float32)
    result = np.zeros((len(groups), len(Sums._fields), *tile.box.shape), np.float32)
    for layers, images in zip(result, groups, strict=True):
        for image in images:
            window = (image, *tile.inner.slices)
            for layer, cube in zip(layers, (counts, background, points, extended), strict=False):
                if cube is not None:
                    layer += cube[window]
            layers[-1] += rates[image] * exposure[window]
    return block_sums(result, binning)
