"""The part of a field's background that is not smooth, as a short list that any tile can draw."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.common.wording import counted
from poissondet.science.lines.line_model import Kind, Line, log_factor, profile
from poissondet.science.model.tiles import Box

_WARM_COLUMN_PX = 0.7
"""A ridge narrower than this did not come through the mirrors."""

Profile = tuple[Integers, Doubles | Floats]
"""Pixels of a flattened box, and a value on each."""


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

    factor: Floats | None
    """On the smooth background."""
    added: Floats | None
    """Counts."""


@dataclass(frozen=True, eq=False)
class Structure:
    """B = level × template × factor + added, but on a hot pixel B is the counts themselves."""

    features: tuple[Feature, ...] = ()
    hot_pixels: HotPixels = NO_HOT_PIXELS

    def draw(self, box: Box, exposure: Floats, known: dict[Hashable, Profile]) -> Drawn:
        """`known` keeps the ridges' profiles in this box, since a search draws them many times."""
        logs, added = None, None
        corner = box.left, box.top
        for shape, scales in self.features:
            if isinstance(shape, Line) and shape.kind is not Kind.RIDGE:
                logs = np.zeros_like(exposure) if logs is None else logs
                drawn = log_factor(shape, box.shape, corner)
                for plane, scale in zip(logs, scales.astype(np.float32), strict=True):
                    plane += scale * drawn
                continue
            if isinstance(shape, Line) and shape.key not in known:
                known[shape.key] = profile(shape, box.shape, corner)
            index, values = known[shape.key] if isinstance(shape, Line) else _cut(shape, box)
            added = np.zeros_like(exposure) if added is None else added
            for plane, scale in zip(added, scales, strict=True):
                plane.ravel()[index] += (scale * values).astype(np.float32)
        return Drawn(
            None if logs is None else np.exp(logs, out=logs),
            None if added is None else np.multiply(added, exposure, out=added),
        )

    def hot_pixels_in(self, box: Box) -> tuple[Integers, Integers, Integers]:
        """An index into the box's (image, y, x) arrays."""
        image, x, y = self.hot_pixels
        inside = (x >= box.left) & (x < box.right) & (y >= box.top) & (y < box.bottom)
        return image[inside], y[inside] - box.top, x[inside] - box.left

    def in_words(self) -> list[str]:
        names = Counter(_name(feature.shape) for feature in self.features)
        names["hot pixel"] = len(set(zip(self.hot_pixels.x, self.hot_pixels.y, strict=True)))
        return [counted(number, name) for name, number in sorted(names.items()) if number]


def _cut(patch: Patch, box: Box) -> Profile:
    """The patch's pixels in a flattened box, and its values there."""
    y = np.arange(max(patch.box.top, box.top), min(patch.box.bottom, box.bottom))[:, None]
    x = np.arange(max(patch.box.left, box.left), min(patch.box.right, box.right))
    values = patch.values[
        (y - patch.box.top) // patch.binning, (x - patch.box.left) // patch.binning
    ]
    return ((y - box.top) * box.shape[1] + x - box.left).ravel(), values.ravel()


def _name(shape: Line | Patch) -> str:
    if isinstance(shape, Patch):
        return shape.name
    if shape.kind is not Kind.RIDGE:
        return "dark line" if shape.kind is Kind.GAP else "step"
    if not shape.is_straight:
        return "arc"
    return "warm column" if shape.width < _WARM_COLUMN_PX else "streak"
