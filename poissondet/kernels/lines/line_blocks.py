"""What the counts on a line and beside it say of its height in a block, and where that changes."""

from typing import Any, NamedTuple

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import inlined, kernel
from poissondet.kernels.lines.line_sums import RIDGE


class OnAndOff(NamedTuple):
    """Counts found and expected on a line and beside it: numbers, or arrays of them."""

    on: Any
    on_expected: Any
    off: Any
    off_expected: Any
    on_per_height: Any
    """What a ridge or gap of unit height changes `on` by."""


@kernel
def compare_with_sky(sums: Doubles) -> Doubles:
    """(3, block): the level, ratio and signed Cash statistic of (field of `OnAndOff`, block) sums.

    The last is the likelihood ratio 2 ln L of two levels against one (Li & Ma 1983, ApJ 272, 317),
    and is negative where the line is the darker.
    """
    result = empty((3, sums.shape[1]))
    for at in range(sums.shape[1]):
        block = OnAndOff(sums[0, at], sums[1, at], sums[2, at], sums[3, at], sums[4, at])
        fraction = (block.on_expected + 1e-9) / (block.on_expected + block.off_expected + 2e-9)
        total = block.on + block.off + 1e-12
        cash = _log_term(block.on, total * fraction) + _log_term(block.off, total * (1 - fraction))
        result[0, at], result[1, at] = _level(block), _ratio(block)
        result[2, at] = 2 * cash if block.on > total * fraction else -2 * cash
    return result


@kernel
def best_cut(
    running: Doubles, start: int, stop: int, shortest: int, kind: int, least_contrast: float
) -> tuple[int, float]:
    """The place that parts a block into the two of most unlike height, and the χ² of their being
    alike. It is 0 if the block has no room for two of `shortest` places.

    `running` is (field of `OnAndOff`, place + 1), summed from the first place.
    """
    best, most = start, 0.0
    for cut in range(start + shortest, stop - shortest + 1):
        one, other = _between(running, start, cut), _between(running, cut, stop)
        if kind == RIDGE:
            gain = _change_in_excess(one, other, least_contrast)
        else:
            gain = _change_in_ratio(one, other, least_contrast)
        if gain > most:
            best, most = cut, gain
    return best, most


@inlined
def _level(block: OnAndOff) -> Any:
    return (block.off + 0.5) / (block.off_expected + 0.5)


@inlined
def _ratio(block: OnAndOff) -> Any:
    return (block.on + 0.5) / (block.on_expected * _level(block) + 0.5)


@inlined
def _log_term(found: float, expected: float) -> Any:
    return found * np.log(found / expected) if found > 0 else 0.0


@inlined
def _between(running: Doubles, start: int, stop: int) -> OnAndOff:
    return OnAndOff(
        running[0, stop] - running[0, start],
        running[1, stop] - running[1, start],
        running[2, stop] - running[2, start],
        running[3, stop] - running[3, start],
        running[4, stop] - running[4, start],
    )


@inlined
def _change_in_ratio(one: OnAndOff, other: OnAndOff, least_contrast: float) -> Any:
    """χ² = ln²(r₁/r₂) / (Σ 1/n + ε²), over the four counts n."""
    variance = 1 / (one.on + 0.5) + 1 / (one.off + 0.5) + 1 / (other.on + 0.5)
    variance += 1 / (other.off + 0.5)
    return np.log(_ratio(one) / _ratio(other)) ** 2 / (variance + least_contrast**2)


@inlined
def _change_in_excess(one: OnAndOff, other: OnAndOff, least_contrast: float) -> Any:
    """χ² = (h₁ − h₂)² / (σ₁² + σ₂²), with the variances that their common height would give."""
    sky, other_sky = one.on_expected * _level(one), other.on_expected * _level(other)
    lit, other_lit = one.on_per_height + 1e-9, other.on_per_height + 1e-9
    excess, other_excess = one.on - sky, other.on - other_sky
    common = max((excess + other_excess) / (lit + other_lit), 0.0)
    variance = _height_variance(common, sky, one.off, lit, least_contrast)
    variance += _height_variance(common, other_sky, other.off, other_lit, least_contrast)
    return (excess / lit - other_excess / other_lit) ** 2 / variance


@inlined
def _height_variance(
    height: float, sky: float, off: float, lit: float, least_contrast: float
) -> float:
    """From the counts on the line, from those beside it, and from the model's own error."""
    return (sky + height * lit + sky**2 / (off + 1) + 1 + (least_contrast * sky) ** 2) / lit**2
