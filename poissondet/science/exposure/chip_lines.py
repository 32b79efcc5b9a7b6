"""Chip gaps and the edges of cameras, found in the counts as a factor on the exposure."""

from functools import partial

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Floats, Integers
from poissondet.science.lines.curves import strip_along
from poissondet.science.lines.line_model import Kind, Line, log_factor
from poissondet.science.lines.line_search import find_lines
from poissondet.science.lines.planes import Mask, Planes
from poissondet.science.pixels.blocks import block_sums, enlarged

_LARGEST_SIDE_PX = 720
"""Gaps are a like fraction of any detector, so a larger image is binned to about this."""
_SOURCE_PX = 2.0
"""The size of a source at that binning, near enough for every mission."""
_STIFF_PX, _LOCAL_PX = 49, 11
"""The sides of the boxes that the sky is smoothed with: for the lines, and for the sources."""
_SOURCE_CONTRAST = 1.9
"""The bright side of a step stays below this multiple of the smoothed sky."""
_SHORTEST_PX = 50.0
"""A chip's side is longer than this at that binning, and a chance row of empty pixels is not."""
_SHARP_PX, _DEAD = 2.1, 0.45
"""A chip gap is narrower than this, or else it loses that fraction of the exposure."""
_LEAST_RADIUS_PX, _CENTRED = 80.0, 0.35
"""A field of view fills much of its image, and its centre is within this fraction of its radius."""
_EDGE_PX, _JUNCTION_PX = 2.5, 8.0
"""Real edges are ragged, and cross at blurred corners. Errors there would pass for sources, so this
much is left out: along an edge, and where its height changes."""
_MEETING_PX = 20
"""The fitted end of an edge is good to about this."""
_SLIVER_PX = 17
"""About a source's patch, with as much sky again beside it."""
_EVEN, _MOST_TILT = 0.25, 0.5
"""In the logarithm. One camera of three makes a larger step than the first."""
_FULL_QUANTILE = 0.8
"""At least a fifth of the footprint is seen by all the cameras."""
_LEAST_TRANSMISSION = 0.7
"""A deeper gap is left out, since its profile is known too roughly for a bright sky."""


def exposure_factor(counts: Floats, exposure: Floats, *, is_camera_sum: bool) -> Floats:
    """1 on plain chips, and less in gaps.

    A step in level is taken for one in exposure only in a sum of cameras, where it marks the edge
    of one of them. In one camera it is a chip with more background, whose sources are no brighter.
    """
    side = max(round(np.sqrt(counts.size) / _LARGEST_SIDE_PX), 1)
    found, lit = (block_sums(each, side) for each in (counts * (exposure > 0), exposure))
    if min(found.shape) < 3:  # No line has two sides here.
        return np.ones_like(counts)
    clear = _clear_of_sources(found, lit)
    model = lit * _level(found * clear, lit * clear, _STIFF_PX)
    planes = Planes(found, model, np.zeros_like(model), clear.astype(np.float32), lit)
    middle = ndimage.center_of_mass(lit > 0)[::-1]
    is_wanted = partial(_is_of_the_detector, middle=middle)
    lines = find_lines(planes, _SOURCE_PX, {Kind.GAP, Kind.STEP}, is_wanted=is_wanted)
    factor = np.ones(found.shape, np.float32)
    for gap in (line for line in lines if line.kind is Kind.GAP):
        factor *= np.exp(log_factor(gap, found.shape))
    factor *= factor > _LEAST_TRANSMISSION
    if is_camera_sum and (steps := _closed_steps(lines, lit > 0)):
        factor *= _cameras_factor(steps, lit > 0)
    return enlarged(factor, side, counts.shape)


def _closed_steps(lines: list[Line], footprint: Mask) -> list[Line]:
    """A camera's edge ends at another edge, or at that of the footprint. Others are of the sky."""
    steps = [line for line in lines if line.kind is Kind.STEP]
    pixels = [
        strip_along(
            step.curve, (step.edges[0], step.edges[-1]), _MEETING_PX, footprint.shape
        ).pixels
        for step in steps
    ]
    n_near = np.bincount(np.concatenate([*pixels, np.zeros(0, int)]), minlength=footprint.size)
    is_inland = ndimage.minimum_filter(footprint, 2 * _MEETING_PX + 1, mode="constant").ravel()

    def is_closed(step: Line, own: Integers) -> bool:
        x, y = np.rint(step.curve.place(step.edges[[0, -1]])).astype(int)
        ends = np.asarray(np.ravel_multi_index((y, x), footprint.shape, mode="clip"))
        meets_another = n_near[ends] > np.isin(ends, own)
        return bool(ends[0] == ends[1] or np.all(meets_another | ~is_inland[ends]))

    return [step for step, own in zip(steps, pixels, strict=True) if is_closed(step, own)]


def _cameras_factor(steps: list[Line], footprint: Mask) -> Floats:
    """1 where all the cameras see the sky, less where fewer do, and 0 along their edges."""
    logs = np.sum([log_factor(step, footprint.shape) for step in steps], axis=0)
    # Edges that close no outline tilt the whole map, but where all cameras see the sky it is level.
    highest = ndimage.maximum_filter(np.where(footprint, logs, -np.inf), _STIFF_PX)
    is_full = footprint & (logs > highest - _EVEN)
    is_full &= logs > np.quantile(logs[footprint], _FULL_QUANTILE) - _MOST_TILT
    y, x = np.indices(footprint.shape) / max(footprint.shape) - 0.5
    terms = np.array([np.ones_like(x), x, y, x * x, x * y, y * y])
    # A sample of the pixels is plenty for six terms. A prime step follows no column.
    tilt = np.linalg.lstsq(terms[:, is_full][:, ::11].T, logs[is_full][::11])[0]
    factor = np.exp(np.minimum(logs - np.tensordot(tilt, terms, 1), 0)).astype(np.float32)

    for step in steps:
        ends = step.edges[0], step.edges[-1]
        factor.ravel()[
            strip_along(step.curve, ends, _EDGE_PX + step.width, factor.shape).pixels
        ] = 0
        for along in step.edges[np.abs(np.diff(step.heights, prepend=0, append=0)) > _EVEN]:
            if abs(along) < np.pi / abs(step.curve.nonzero_curvature) - 1:  # no circle's seam
                around = along - _JUNCTION_PX, along + _JUNCTION_PX
                factor.ravel()[
                    strip_along(step.curve, around, _JUNCTION_PX, factor.shape).pixels
                ] = 0
    # Where edges meet at a small angle, the sliver between them is too thin to have a background.
    is_wide = ndimage.minimum_filter((factor > 0) & footprint, _SLIVER_PX, mode="nearest")
    return np.asarray(factor * ndimage.maximum_filter(is_wide, _SLIVER_PX + 2))


def _level(counts: Floats, exposure: Floats, side_px: int) -> Floats:
    sums = np.array([counts, exposure])
    for _ in range(3):
        sums = ndimage.uniform_filter(sums, side_px, axes=(1, 2))
    return np.asarray(np.maximum(sums[0], 1e-9) / np.maximum(sums[1], 1e-6))


def _clear_of_sources(counts: Floats, exposure: Floats) -> Mask:
    """False on and round every compact excess. No source is known yet."""
    clear = exposure > 0
    for _ in range(2):
        level = exposure * _level(counts * clear, exposure * clear, _LOCAL_PX)
        for side in (3, 7):
            found, due = (
                ndimage.uniform_filter(np.array([counts, level]) * clear, side, axes=(1, 2))
                * side**2
            )
            is_source = found > np.maximum(_SOURCE_CONTRAST * due, due + 4 * np.sqrt(abs(due) + 1))
            clear &= ~ndimage.maximum_filter(is_source, side + 2)
    return clear


def _is_of_the_detector(line: Line, middle: tuple[float, float]) -> bool:
    """Chips have straight edges, and a field of view is a circle about its middle.

    Any other line is of the sky: the flank of a nebula, or a stray-light arc.
    """
    if line.length < _SHORTEST_PX:
        return False
    if line.is_straight:
        return line.kind is Kind.STEP or line.width < _SHARP_PX or line.heights.max() > _DEAD
    radius = 1 / line.curve.curvature
    off_middle = np.hypot(
        *np.subtract(line.curve.place(np.zeros(1), radius), np.reshape(middle, (2, 1)))
    )
    return (
        line.kind is Kind.STEP and radius > _LEAST_RADIUS_PX and off_middle[0] < _CENTRED * radius
    )
