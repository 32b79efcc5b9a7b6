"""The background of images that come without one.

It is the exposure times a smooth level, so it follows chip gaps exactly. The level starts as the
best sum of a vignetted and an unvignetted part. It is then corrected scale by scale, from the
whole field down to 1.5 cells, only where the counts call for it: flat sky is averaged widely
however few its counts, and real structure is followed as finely as it can be seen.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter
from scipy.special import xlogy

from poissondet.common.typing import Floats
from poissondet.kernels.fit.render import sum_blocks
from poissondet.science.model.tile_pixels import Levels
from poissondet.science.model.tile_runner import Tile, Workspace

_FINEST_CELLS = 1.5
# Before any source is known the level must be too stiff to take up an extended one.
_FIRST_FINEST_CELLS = 6.0
_OUTLIER_SIGMA = 4.0
_NOISE_POWER = 3.0
"""A scale is followed where the local mean of its squared significance exceeds this."""
_FEW_COUNTS = 30.0
"""With fewer counts than this under the kernel, a bump may as well be a faint source."""
_SLOPE_COUNTS, _SLOPE_POWER = 3000.0, 6.0
"""With that many counts under the kernel and that χ², a slope is carried on to the edge."""
_MAX_VIGNETTING = 10.0


def update_background(work: Workspace) -> None:
    """Estimate the level anew, with the known sources taken out."""
    estimated = work.load.estimated
    may_hold_wings = ~estimated & (work.sources.is_extended.any() and not work.field.is_stack)
    is_first = work.levels is None or work.levels.factor is None
    if is_first and not (estimated | may_hold_wings).any():
        return
    counts, template, peak = work.gather_blocks("background", _cell_sums)
    factor = np.ones_like(counts)
    if estimated.any():
        own = counts[estimated], template[estimated]
        shape = np.ones_like(peak) if work.field.is_stack else _unvignetted_shape(peak[estimated])
        if is_first:
            factor[estimated] = _level_without_outliers(*own, shape)
        else:
            factor[estimated] = _fit_level(*own, shape, _FINEST_CELLS)
    if may_hold_wings.any():
        # A pipeline's map often holds a cluster's outskirts already. Where the counts show that
        # the fitted wings would count them twice, the map gives way by as much as those wings.
        wings, given, _ = work.gather_blocks("background", _wing_sums)[:, may_hold_wings]
        level = np.ones_like(given)
        _follow_structure(level, counts[may_hold_wings], template[may_hold_wings], _FINEST_CELLS)
        factor[may_hold_wings] = level.clip((1 - wings / given.clip(1e-30)).clip(0.1), 1)
    work.levels = Levels(factor, work.marks)


def _cell_sums(tile: Tile) -> Floats:
    light = tile.scene.model_image(tile.sources, background=False)
    return _own_cells(tile, *tile.scene.for_background(light))


def _wing_sums(tile: Tile) -> Floats:
    light = tile.scene.model_image(tile.sources[tile.sources.is_extended], background=False)
    _, template, background, wings = tile.scene.for_background(light)
    return _own_cells(tile, wings, template, background, np.zeros_like(wings))


def _own_cells(
    tile: Tile, counts: Floats, template: Floats, background: Floats, light: Floats
) -> Floats:
    cell = tile.field.sizes.background_block
    rows, columns = tile.inner.in_blocks(cell).slices
    return sum_blocks(counts, template, background, light, cell)[..., rows, columns]


def _unvignetted_shape(peak: Floats) -> Floats:
    """The inverse of the exposure's envelope, which has the vignetting but not the gaps."""
    envelope = maximum_filter(peak, (1, 3, 3))
    top = envelope.max(axis=(1, 2), keepdims=True).clip(1e-30)
    down, up = _resamplers(peak.shape[1:], _FINEST_CELLS)
    smooth = _apply(down, envelope / top) / _apply(down, (envelope > 0).astype(np.float32)).clip(
        1e-9
    )
    return np.reciprocal(_apply(up, smooth).clip(1 / _MAX_VIGNETTING))


def _level_without_outliers(counts: Floats, template: Floats, unvignetted: Floats) -> Floats:
    kept = np.ones(counts.shape[1:], np.float32)
    for _ in range(3):
        level = _fit_level(counts * kept, template * kept, unvignetted, _FIRST_FINEST_CELLS)
        found, expected = counts.sum(axis=0), (level * template).sum(axis=0)
        bright = (found > expected) & (_deviance(found, expected) > _OUTLIER_SIGMA**2)
        clear = ~maximum_filter(bright, 3)
        if np.array_equal(clear, kept) or np.sum(template * clear) < 0.1 * template.sum():
            break
        kept = clear.astype(np.float32)
    return level


def _fit_level(
    counts: Floats, template: Floats, unvignetted: Floats, finest_cells: float
) -> Floats:
    level = np.array(
        [_two_part_level(*image) for image in zip(counts, template, unvignetted, strict=True)]
    )
    _follow_structure(level, counts, template, finest_cells)
    return level


def _follow_structure(level: Floats, counts: Floats, template: Floats, finest_cells: float) -> None:
    n_scales = int(np.log2(max(counts.shape[1:]) / finest_cells).clip(1))
    for scale in [*finest_cells * 2.0 ** np.arange(n_scales)[::-1], finest_cells]:
        if len(counts) > 1:  # Diffuse emission that no one image shows may stand out in their sum.
            expected = (level * template).sum(axis=0, keepdims=True)
            level *= _correction(counts.sum(axis=0, keepdims=True), expected, scale)
        level *= _correction(counts, level * template, scale)


def _two_part_level(counts: Floats, template: Floats, unvignetted: Floats) -> Floats:
    """The likeliest mix of the two parts, from cells binned by their vignetting."""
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


def _correction(counts: Floats, expected: Floats, scale: float) -> Floats:
    """The factor towards the counts smoothed on one scale, shrunk where it is not significant."""
    down, up = _resamplers(counts.shape[1:], scale)
    found, model = _apply(down, counts).clip(0), _apply(down, expected).clip(1e-9)
    variance = _apply((down[0] ** 2, down[1] ** 2), expected)
    worth = np.where(model > 1e-6, model / variance.clip(1e-12), 0).clip(max=4)
    found, model = found * worth, (model * worth).clip(1e-9)

    around = _resamplers(found.shape[1:], 2.0, 1)[0]
    weight = np.minimum(model, _FEW_COUNTS)
    power = _apply(around, weight * _deviance(found, model)) / _apply(around, weight).clip(1e-12)
    evidence = np.maximum(found, model)
    trust = (
        (1 - (_NOISE_POWER / power.clip(_NOISE_POWER)) ** 2) * evidence / (evidence + _FEW_COUNTS)
    )
    change = trust * (found / model - 1)
    if model.max() > _SLOPE_COUNTS:
        change -= _lopsided_part(counts - expected, expected, scale) * (model > _SLOPE_COUNTS)
    return _apply(up, (1 + change).clip(0.2, 5).astype(np.float32))


def _lopsided_part(residual: Floats, expected: Floats, scale: float) -> Floats:
    """What a significant slope adds to a smoothed residual, where the kernel hangs over an edge."""
    rows, columns = (
        [axis.down * axis.offsets**power for power in range(3)]
        for axis in (_axis(size, scale) for size in residual.shape[1:])
    )
    total = _apply((rows[0], columns[0]), expected).clip(1e-9)

    def mean(planes: Floats, in_y: int, in_x: int) -> Floats:
        return _apply((rows[in_y], columns[in_x]), planes) / total

    y, x, level = mean(expected, 1, 0), mean(expected, 0, 1), mean(residual, 0, 0)
    # The added width keeps a sliver of exposure from setting a slope across itself.
    yy, xx = (mean(expected, *to) - at**2 + 0.05 for to, at in (((2, 0), y), ((0, 2), x)))
    xy = mean(expected, 1, 1) - x * y
    by_y, by_x = mean(residual, 1, 0) - y * level, mean(residual, 0, 1) - x * level
    determinant = (xx * yy - xy**2).clip(1e-6)
    slope_y, slope_x = (xx * by_y - xy * by_x) / determinant, (yy * by_x - xy * by_y) / determinant
    power = 2 * total * (slope_y * by_y + slope_x * by_x)
    return (slope_y * y + slope_x * x) * (1 - (_SLOPE_POWER / power.clip(_SLOPE_POWER)) ** 2)


def _deviance(found: Floats, expected: Floats) -> Floats:
    expected = expected.clip(1e-9).astype(float)
    return (2 * (xlogy(found, found / expected) - found + expected)).astype(np.float32)


Matrices = tuple[NDArray[np.float32], NDArray[np.float32]]


def _apply(matrices: Matrices, planes: Floats) -> Floats:
    return np.asarray(matrices[0] @ planes @ matrices[1].T, np.float32)


def _resamplers(
    shape: tuple[int, ...], sigma: float, spacing: int = 0
) -> tuple[Matrices, Matrices]:
    """Both axes' sums at the nodes, and their interpolation back."""
    rows, columns = (_axis(size, sigma, spacing) for size in shape)
    return (rows.down, columns.down), (rows.up, columns.up)


class _Axis(NamedTuple):
    down: Floats
    """(node, cell): the weights of a Gaussian sum."""
    up: Floats
    """(cell, node): those of the interpolation back."""
    offsets: Floats
    """(node, cell), in sigmas."""


@lru_cache(maxsize=128)
def _axis(size: int, sigma: float, spacing: int = 0) -> _Axis:
    """The nodes are about sigma / 2 apart, unless `spacing` is given."""
    spacing = spacing or max(round(sigma / 2), 1)
    steps = np.arange(size) - np.arange(0, size + spacing - 1, spacing)[:, None]
    gaussian = np.exp(-0.5 * (steps / sigma) ** 2)
    down, up = np.where(gaussian > 1e-4, gaussian, 0), (1 - np.abs(steps.T) / spacing).clip(0)
    return _Axis(*(values.astype(np.float32) for values in (down, up, steps / sigma)))
