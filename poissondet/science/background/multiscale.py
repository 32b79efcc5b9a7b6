"""Corrects a level towards the counts, scale by scale, only where the counts call for it.

Flat sky is thus averaged widely however few its counts, and real structure is followed as finely as
it can be seen. Arrays are (image, y, x) sums over background blocks, and lengths are in blocks.
"""

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Floats
from poissondet.science.pixels.smoothing import GaussianNodes

_NOISE_POWER = 3.0
"""A scale is followed where the local mean of its squared significance exceeds this. The mean holds
only a few independent values, so on flat sky it often reaches 2."""
_FEW_COUNTS = 30.0
"""With fewer counts than this under the kernel, a bump may as well be a faint source."""
_SLOPE_COUNTS, _SLOPE_POWER = 3000.0, 6.0
"""With that many counts under the kernel and that χ², a slope is carried on to the edge. With
fewer, its noise would do more harm than its bias."""
_CHANGE_LIMITS = (0.2, 5)
"""One scale changes the level by no more, which keeps it positive."""
_ABOVE_MINUS_ONE = np.float32(-0.9999999)


def follow_counts(level: Floats, counts: Floats, template: Floats, finest: float) -> None:
    """Multiscale Wiener shrinkage of the level, in place, from the whole field down to `finest`.

        level ← level × [1 + w (C/M − 1)],    w = [1 − (P₀/P)²] N / (N + N₀)

    C and M are the counts and level × template under a Gaussian kernel, P is the local mean of
    their deviance, and N the larger of the two. docs/derivations.md derives w.

    Parameters
    ----------
    level
        (image, y, x): the background over the template, per block.
    counts, template
        (image, y, x): the source-free counts and the template, summed over each block.
    finest
        The sigma of the last kernel, in blocks.
    """
    n_scales = int(np.log2(max(counts.shape[1:]) / finest).clip(1))
    for scale in [*finest * 2.0 ** np.arange(n_scales)[::-1], finest]:
        if len(counts) > 1:  # Diffuse emission that no one image shows may stand out in their sum.
            expected = (level * template).sum(axis=0, keepdims=True)
            level *= _correction(counts.sum(axis=0, keepdims=True), expected, scale)
        level *= _correction(counts, level * template, scale)


def _correction(counts: Floats, expected: Floats, scale: float) -> Floats:
    """The factor towards the counts smoothed on one scale, shrunk where it is not significant."""
    nodes = GaussianNodes(counts.shape, scale)
    found, model = nodes.sums(counts).clip(0), nodes.sums(expected).clip(1e-9)
    variance = nodes.sums(expected, power=2)
    worth = np.where(model > 1e-6, model / variance.clip(1e-12), 0).clip(max=4)
    found, model = found * worth, (model * worth).clip(1e-9)

    around = GaussianNodes(found.shape, 2.0, spacing=1)
    weight = np.minimum(model, _FEW_COUNTS)
    power = around.sums(weight * deviance(found, model)) / around.sums(weight).clip(1e-12)
    evidence = np.maximum(found, model)
    trust = (
        (1 - (_NOISE_POWER / power.clip(_NOISE_POWER)) ** 2) * evidence / (evidence + _FEW_COUNTS)
    )
    change = trust * (found / model - 1)
    if model.max() > _SLOPE_COUNTS:
        change -= _lopsided_part(counts - expected, expected, nodes) * (model > _SLOPE_COUNTS)
    return nodes.at_pixels((1 + change).clip(*_CHANGE_LIMITS).astype(np.float32))


def _lopsided_part(residual: Floats, expected: Floats, nodes: GaussianNodes) -> Floats:
    """What a significant slope adds to a smoothed residual, where the kernel hangs over an edge."""
    total = nodes.sums(expected).clip(1e-9)

    def mean(planes: Floats, in_y: int, in_x: int) -> Floats:
        return nodes.sums(planes, (in_y, in_x)) / total

    y, x, level = mean(expected, 1, 0), mean(expected, 0, 1), mean(residual, 0, 0)
    # The added width keeps a sliver of exposure from setting a slope across itself.
    yy, xx = (mean(expected, *to) - at**2 + 0.05 for to, at in (((2, 0), y), ((0, 2), x)))
    xy = mean(expected, 1, 1) - x * y
    by_y, by_x = mean(residual, 1, 0) - y * level, mean(residual, 0, 1) - x * level
    determinant = (xx * yy - xy**2).clip(1e-6)
    slope_y, slope_x = (xx * by_y - xy * by_x) / determinant, (yy * by_x - xy * by_y) / determinant
    power = 2 * total * (slope_y * by_y + slope_x * by_x)
    return (slope_y * y + slope_x * x) * (1 - (_SLOPE_POWER / power.clip(_SLOPE_POWER)) ** 2)


def deviance(found: Floats, expected: Floats) -> Floats:
    expected = expected.clip(1e-9)
    excess = found - expected
    return 2 * (found * np.log1p(np.maximum(excess / expected, _ABOVE_MINUS_ONE)) - excess)


def local_mean(values: Floats, used: NDArray[np.bool_], sigma: float) -> Floats:
    """The Gaussian mean of the used blocks around each block."""
    nodes = GaussianNodes(values.shape, sigma)
    return nodes.at_pixels(nodes.sums(values) / nodes.sums(used.astype(np.float32)).clip(1e-9))
