"""The smooth part of the background: a template times a level that varies slowly.

The template is the exposure, so the background follows chip gaps exactly; or it is the background
map that the user gave, whose level is then 1 unless the counts contradict it.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter
from scipy.special import xlogy

from poissondet.common.typing import Floats
from poissondet.kernels.maps.blocks import sum_blocks
from poissondet.science.background.multiscale import deviance, follow_counts, local_mean
from poissondet.science.model.field import Field
from poissondet.science.model.sky_marks import MARK_PX, Mark
from poissondet.science.model.tile_pixels import Levels, SkyShapes
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.pixels.blocks import block_sums

_FINEST_BLOCKS = 1.5
"""The finest scale of the level: 12 pixels for most PSFs, several times a source's core."""
_STIFF_BLOCKS = 6.0
"""Before the sources are known, the level must be too stiff to take up an extended one."""
_OUTLIER_SIGMA = 4.0
"""Noise reaches this in about one block of a field."""
_MAX_VIGNETTING = 10.0
"""Exposure that is further below its peak is an edge or a gap, where particles fall off too."""
_LEAST_CLEAR = 0.1
"""If less of a field than this is clear of bright or troubled blocks, all of it is used."""
_OFF_SIGMA = 4.0
"""A given background is scaled as a whole only if the counts miss it by this much."""
_OFF_CASH = 25.0
"""It is left exactly as it is unless its correction gains this much in the Cash statistic."""
_NOTABLE_FACTOR, _NOTABLE_RANGE = 0.03, 0.25
"""A smaller correction is the sources that are too faint to be found, and needs no warning."""
_EVEN_AREA = 0.01
"""Pixels whose solid angles differ by less are taken as equal."""


def update_background(work: Workspace, *, stiff: bool = False) -> None:
    """Estimate the level anew, with the known sources and structure taken out.

        B = template × level,    level₀ = (1 − f) × pixel area + f / vignetting

    The start is the likeliest mix of a sky that the mirrors vignette and of particles, which they
    do not. A given background starts from itself. `follow_counts` then corrects the start.

    Parameters
    ----------
    work
        Its `levels` are replaced. Diffuse regions are left out, and take the level around them.
    stiff
        For a field whose sources are not known yet: only wide scales are followed, and bright
        blocks are left out.
    """
    estimated, free = work.load.estimated, adjustable(work)
    if not free.any():
        return
    block = work.field.sizes.background_block
    counts, template, peak = work.gather_blocks("background", _block_sums, block)[:, free]
    levels = work.levels or Levels(None)
    shapes = levels.shapes or _sky_shapes(work.field, peak)
    if work.marks.bits is not None:
        bits = work.marks.bits[work.field.window.in_blocks(MARK_PX).slices]
        clear = ~block_sums(bits & np.uint8(Mark.DIFFUSE) > 0, block // MARK_PX)
        if np.sum(template * clear) > _LEAST_CLEAR * template.sum():
            counts, template = np.where(clear, counts, 0), np.where(clear, template, 0)
    factor = np.ones((len(free), *counts.shape[1:]), np.float32)
    fit = _level_without_outliers if stiff else _fit_level
    factor[free] = fit(counts, template, shapes, estimated[free])
    work.levels = replace(
        levels, factor=work.on_whole_grid(factor, block, mode="edge"), shapes=shapes
    )


def adjustable(work: Workspace) -> NDArray[np.bool_]:
    """Per map of `Levels`: whether it may be changed. A stack's visits have tested their own."""
    return work.load.estimated | (
        work.field.settings.correct_background and not work.field.is_stack
    )


def given_background_warnings(work: Workspace) -> list[str]:
    """How far the given backgrounds had to be corrected, if that is worth knowing."""
    given = adjustable(work) & ~work.load.estimated
    if not given.any() or work.levels is None or work.levels.factor is None:
        return []
    block = work.field.sizes.background_block
    factor = work.levels.factor[(given, *work.field.window.in_blocks(block).slices)]
    if np.all(factor == 1):
        return []
    template = work.gather_blocks("background", _block_sums, block)[1, given]
    means = np.sum(factor * template, axis=(1, 2)) / template.sum(axis=(1, 2)).clip(1e-30)
    means = means[means > 0]
    low, high = np.quantile(factor[template > 0], [0.02, 0.98])
    if np.abs(means - 1).max() < _NOTABLE_FACTOR and high - low < _NOTABLE_RANGE:
        return []
    by = " to ".join(dict.fromkeys(f"{mean:.2f}" for mean in (means.min(), means.max())))
    varies = f", and by {low:.2f} to {high:.2f} from place to place" if high - low > 0.1 else ""
    if varies and np.abs(means - 1).max() < _NOTABLE_FACTOR:
        by, varies = f"{low:.2f} to {high:.2f}", " from place to place"
    return [
        f"The given background does not match the counts, so it was multiplied by {by}{varies}. "
        "Set correct_background = false to keep it as given."
    ]


def _block_sums(tile: Tile) -> Floats:
    scene, block = tile.scene, tile.field.sizes.background_block
    cubes = scene.for_background(scene.model_image(tile.sources, background=False))
    return sum_blocks(*cubes, block)[(..., *tile.inner.in_blocks(block).slices)]


def _sky_shapes(field: Field, peak: Floats) -> SkyShapes:
    if field.is_stack:
        return SkyShapes(np.ones_like(peak[0]), np.ones_like(peak))
    # The exposure's envelope has the vignetting but not the gaps.
    envelope = maximum_filter(peak, (1, 3, 3))
    envelope /= envelope.max(axis=(1, 2), keepdims=True).clip(1e-30)
    vignetting = local_mean(envelope, envelope > 0, _FINEST_BLOCKS).clip(1 / _MAX_VIGNETTING)
    return SkyShapes(_pixel_areas(field), np.reciprocal(vignetting))


def _pixel_areas(field: Field) -> Floats:
    """Each block's solid angle per pixel over the largest. All-sky projections vary it widely."""
    block, (rows, columns) = field.sizes.background_block, field.grid.shape
    window = field.window.in_blocks(block)

    def areas(stride: int) -> Floats:
        y, x = ((np.arange(at.start, at.stop, stride) + 0.5) * block - 0.5 for at in window.slices)
        x, y = np.minimum(x, columns - 1), np.minimum(y, rows - 1)
        side_x, side_y, cosine = np.moveaxis(field.grid.metric(x, y[:, None]), -1, 0)
        area = side_x * side_y * np.sqrt((1 - cosine**2).clip(0))
        largest = np.fmax.reduce(area, None, initial=1e-300)
        return np.nan_to_num(area / largest, nan=1).clip(1e-3).astype(np.float32)

    is_even = areas(max(min(window.shape) // 6, 1)).min() > 1 - _EVEN_AREA
    return np.ones(window.shape, np.float32) if is_even else areas(1)


def _level_without_outliers(
    counts: Floats, template: Floats, shapes: SkyShapes, estimated: NDArray[np.bool_]
) -> Floats:
    kept = np.ones(counts.shape[1:], np.float32)
    for _ in range(3):
        level = _fit_level(counts * kept, template * kept, shapes, estimated, _STIFF_BLOCKS)
        found, expected = counts.sum(axis=0), (level * template).sum(axis=0)
        bright = (found > expected) & (deviance(found, expected) > _OUTLIER_SIGMA**2)
        clear = ~maximum_filter(bright, 3)
        if np.array_equal(clear, kept) or np.sum(template * clear) < _LEAST_CLEAR * template.sum():
            break
        kept = clear.astype(np.float32)
    return level


def _fit_level(
    counts: Floats,
    template: Floats,
    shapes: SkyShapes,
    estimated: NDArray[np.bool_],
    finest: float = _FINEST_BLOCKS,
) -> Floats:
    level = np.array(
        [
            shapes.pixel_area * _two_part_level(c, t * shapes.pixel_area, unvignetted)
            if is_estimated
            else _given_level(c, t)
            for c, t, unvignetted, is_estimated in zip(
                counts, template, shapes.unvignetted, estimated, strict=True
            )
        ]
    )
    follow_counts(level, counts, template, finest)
    if not estimated.all():
        found, given = counts[~estimated].clip(0), template[~estimated]
        gains = deviance(found, given) - deviance(found, given * level[~estimated])
        if gains.sum(dtype=float) < _OFF_CASH:
            level[~estimated] = 1
    return level


def _given_level(counts: Floats, template: Floats) -> Floats:
    found, expected = (np.array(each.sum(dtype=float)).clip(0) for each in (counts, template))
    is_off = expected > 0 and deviance(found, expected) > _OFF_SIGMA**2
    return np.full_like(template, (found + 0.5) / expected if is_off else 1)


def _two_part_level(counts: Floats, template: Floats, unvignetted: Floats) -> Floats:
    """The likeliest mix of the two parts, from blocks binned by their vignetting."""
    if not template.any():
        return np.ones_like(template)
    bins = (24 * np.log(unvignetted.ravel()).clip(0)).astype(int)
    found = np.bincount(bins, counts.ravel()).clip(0)
    sky, particles = (
        np.bincount(bins, part.ravel()) for part in (template, template * unvignetted)
    )
    # The middle comes first and so wins when the counts cannot tell.
    mix = np.append(0.5, np.linspace(0, 1, 41))[:, None]
    shares = (1 - mix) * sky / sky.sum() + mix * particles / particles.sum()
    best = mix[np.argmax(xlogy(found, shares + 1e-30).sum(axis=1)), 0]
    # Half a count keeps the background of an empty image above zero.
    total = max(counts.sum(dtype=float), 0) + 0.5
    return (total * ((1 - best) / sky.sum() + best * unvignetted / particles.sum())).astype(
        np.float32
    )
