"""Pixels that are brighter, beside their neighbours, than any source seen through the PSF."""

import numpy as np
from scipy.special import bdtrc, gammainc

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.science.model.structure import HotPixels
from poissondet.science.model.tile_pixels import sum_images
from poissondet.science.model.tile_runner import Tile
from poissondet.science.pixels.blocks import values_at
from poissondet.science.psf.psf_models import ZONE_PX
from poissondet.science.structure.field_structure import FieldStructure

_NOISE_CHANCE, _NOISE_CHANCE_AMONG_HOT = 1e-8, 1e-6
"""Noise would offer fainter pixels in every field. The second holds where some are hot."""
_SOURCE_CHANCE = 2e-4
"""The chance that a source's own brightest pixel is taken for hot, in a field that has none."""
_FEWEST_HOT, _FALSE_DISCOVERIES = 3, 0.1
"""A field with this many may lose fainter ones too, of which this fraction may be sources."""
_SHARPER = 1.6
"""The PSF is allowed this much more weight on its central pixel, which is a 25% smaller core."""
_NEIGHBOURS_FRACTION = 0.35
"""Of the excess that even such a PSF would put on the neighbours, a hot pixel has under this."""
_SHARPEST_PSF = 0.7
"""With more of its core on one pixel, a source cannot be told from a hot pixel."""
_STEPS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


def mask_hot_pixels(found: FieldStructure) -> bool:
    """Find each camera's hot pixels, take them out of all its bands, and return whether it has any.

    Of the n counts in 3 × 3 pixels, those of the central one are binomial. A source gives it the
    probability q = (b + A p) / n, where b is its background, A the excess of all nine, and p the
    PSF's central fraction. A pixel is hot if its counts are too many for that, and for noise.
    Its background is then set to its counts, which leaves it no weight in any fit.

    References
    ----------
    Benjamini & Hochberg 1995, J. R. Stat. Soc. B 57, 289, for the false discovery rate.
    """
    if not len(found.images):
        return False
    suspects = np.concatenate(found.work.each_tile("background", _suspects))
    camera, x, y, by_source, by_noise = suspects.T
    is_hot = (by_source < _SOURCE_CHANCE) & (by_noise < _NOISE_CHANCE)
    ranked = np.sort(by_source)
    discoveries = np.flatnonzero(
        ranked * len(ranked) <= _FALSE_DISCOVERIES * np.arange(1, len(ranked) + 1)
    )
    if len(discoveries) and discoveries[-1] + 1 >= _FEWEST_HOT:
        is_hot |= by_source <= ranked[discoveries[-1]]
    cameras = found.work.field.camera_bands.camera_of_image[found.images]
    pixel, image = np.nonzero(camera[is_hot, None] == cameras)
    if len(pixel):
        x, y = (at[is_hot][pixel].astype(int) for at in (x, y))
        found.hot_pixels = HotPixels(found.images[image], x, y)
        found.apply()
    return bool(len(pixel))


def _suspects(tile: Tile) -> Doubles:
    """(peak, 5): camera, x, y, and the chances that a source is so sharp and noise so high."""
    scene, cameras = tile.scene, tile.field.camera_bands.camera_of_image
    cubes, found = scene.cubes(scene.pixels.background)[:2], []
    of_psfs = _central_odds(tile)
    for camera in np.unique(cameras):
        images = np.flatnonzero(cameras == camera)
        counts, background = (sum_images(cube, cameras == camera) for cube in cubes)
        row, column = _outliers(counts[tile.inner.slices], background[tile.inner.slices])
        row, column = row + tile.inner.top, column + tile.inner.left
        c, b = counts[row, column].astype(float), background[row, column].astype(float)
        c_around, b_around = (_neighbours(plane, row, column) for plane in (counts, background))
        c8, b8 = c_around.sum(axis=1), b_around.sum(axis=1)
        x, y = column + scene.box.left, row + scene.box.top

        zones = tile.field.grid_zones[images][:, y // ZONE_PX, x // ZONE_PX]
        odds = _SHARPER * of_psfs[zones].max(axis=0, initial=0)
        odds *= 8 / np.maximum((b_around > 0).sum(axis=1), 1)
        central = odds / (1 + odds)
        q = ((b + central * (c + c8 - b - b8).clip(0)) / np.maximum(c + c8, b + b8)).clip(0, 1)
        chance = bdtrc(c - 1, (c + c8).astype(int), q)
        is_sharp = c8 - b8 < _NEIGHBOURS_FRACTION * (c - b) / odds + np.sqrt(b8)
        chance[~is_sharp | (central > _SHARPEST_PSF)] = 1
        by_noise = gammainc(c, b)
        kept = (by_noise < _NOISE_CHANCE_AMONG_HOT) & (c >= c_around.max(axis=1, initial=0))
        found.append(np.column_stack([np.full(len(x), camera), x, y, chance, by_noise])[kept])
    return np.concatenate(found)


def _outliers(counts: Floats, background: Floats) -> tuple[Integers, Integers]:
    """The rows and columns of the pixels that could reach `_NOISE_CHANCE_AMONG_HOT`."""
    row, column = np.divmod(np.flatnonzero(counts > 2.5), counts.shape[1])
    due = background[row, column]
    is_high = counts[row, column] > due + 4.5 * np.sqrt(due)
    return row[is_high], column[is_high]


def _neighbours(plane: Floats, row: Integers, column: Integers) -> Doubles:
    """(pixel, 8), and 0 beyond the plane."""
    y, x = row[:, None] + _STEPS[:, 0], column[:, None] + _STEPS[:, 1]
    return values_at(plane, y, x).astype(float)


def _central_odds(tile: Tile) -> Doubles:
    """For each of the field's PSFs, its central pixel over the eight around it."""
    stamps = tile.field.stamps.mirrored
    row, column = stamps.shape[1] // 2, stamps.shape[2] // 2
    nine = stamps[:, row - 1 : row + 2, column - 1 : column + 2].sum(axis=(1, 2), dtype=float)
    return np.asarray(stamps[:, row, column] / np.maximum(nine - stamps[:, row, column], 1e-9))
