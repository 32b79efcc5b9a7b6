"""The part of a field's background that is not smooth, as a short list that any tile can draw."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.common.wording import counted
from poissondet.science.lines.line_model import Kind, Line, log_factor, profile
from poissondet.science.model.tiles import Box

_WARM_COLUMN_PX = 0.7
"""A ridge narrower than this did not come through the mirrors."""


class Patch(NamedTuple):
    """Emission of any shape, as an image of it in counts per unit of exposure."""

    name: str
    box: Box
    """In pixels of the field's grid."""
    values: Floats
    """(y, x), in squares of `binning` pixels from the box's corner."""
    binning: int


class Feature(NamedTuple):
    shape: Line | Patch
    scales: Doubles
    """(image): the factor on its heights or values in each."""


class HotPixels(NamedTuple):
    image: Integers
    x: Integers
    y: Integers


NO_HOT_PIXELS = HotPixels(*np.zeros((3, 0), int))


class Drawn(NamedTuple):
    """A structure on the (image, y, x) pixels of a box. None stands for no effect."""

    factor: Floats | None = None
    """On the smooth background."""
    added: Floats | None = None
    """Counts."""
    factor_key: Hashable = ()
    """It names the steps and gaps in `factor`."""
    ridges: Mapping[Hashable, tuple[Integers, Doubles]] = MappingProxyType({})
    """The `profile` of each ridge in `added`, by its key."""


@dataclass(frozen=True, eq=False)
class Structure:
    """B = level × template × factor + added, but on a hot pixel B is the counts themselves."""

    features: tuple[Feature, ...] = ()
    hot_pixels: HotPixels = NO_HOT_PIXELS

    def draw(self, box: Box, exposure: Floats, earlier: Drawn) -> Drawn:
        """A search changes a few features at a time, so the lines that are the same as in the
        `earlier` drawing of this box are taken from it."""
        steps_and_gaps, ridges, added = [], {}, None
        for shape, scales in self.features:
            if isinstance(shape, Line) and shape.kind is not Kind.RIDGE:
                steps_and_gaps.append((shape, scales))
                continue
            added = np.zeros_like(exposure) if added is None else added
            if isinstance(shape, Patch):
                _add_patch(shape, scales, box, added)
                continue
            known = earlier.ridges.get(shape.key)
            index, values = ridges[shape.key] = known or profile(shape, box.shape, _corner(box))
            for plane, scale in zip(added, scales, strict=True):
                plane.ravel()[index] += (scale * values).astype(np.float32)
        key = tuple((line.key, scales.tobytes()) for line, scales in steps_and_gaps)
        factor = earlier.factor if key == earlier.factor_key else _factor(steps_and_gaps, box)
        added = None if added is None else np.multiply(added, exposure, out=added)
        return Drawn(factor, added, key, ridges)

    def hot_pixels_in(self, box: Box) -> tuple[Integers, Integers, Integers]:
        """An index into the box's (image, y, x) arrays."""
        image, x, y = self.hot_pixels
        inside = (x >= box.left) & (x < box.right) & (y >= box.top) & (y < box.bottom)
        return image[inside], y[inside] - box.top, x[inside] - box.left

    def in_words(self) -> list[str]:
        names = Counter(_name(feature.shape) for feature in self.features)
        names["hot pixel"] = len(set(zip(self.hot_pixels.x, self.hot_pixels.y, strict=True)))
        return [counted(number, name) for name, number in sorted(names.items()) if number]


def _corner(box: Box) -> tuple[int, int]:
    return box.left, box.top


def _factor(steps_and_gaps: list[tuple[Line, Doubles]], box: Box) -> Floats | None:
    if not steps_and_gaps:
        return None
    logs = np.zeros((len(steps_and_gaps[0][1]), *box.shape), np.float32)
    for line, scales in steps_and_gaps:
        drawn = log_factor(line, box.shape, _corner(box))
        for plane, scale in zip(logs, scales.astype(np.float32), strict=True):
            plane += scale * drawn
    return np.exp(logs, out=logs)


def _add_patch(patch: Patch, scales: Doubles, box: Box, cube: Floats) -> None:
    own = patch.box.within(box)
    shared = own.grown(0, box.shape)
    y, x = (np.arange(at.start, at.stop) for at in shared.within(own).slices)
    values = patch.values.take(y // patch.binning, 0).take(x // patch.binning, 1)
    for plane, scale in zip(cube, scales, strict=True):
        plane[shared.slices] += (scale * values).astype(np.float32)


def _name(shape: Line | Patch) -> str:
    if isinstance(shape, Patch):
        return shape.name
    if shape.kind is not Kind.RIDGE:
        return "dark line" if shape.kind is Kind.GAP else "step"
    if not shape.is_straight:
        return "arc"
    return "warm column" if shape.width < _WARM_COLUMN_PX else "streak"
