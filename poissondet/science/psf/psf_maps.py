"""Which PSF each zone of an image has.

An ellipse is written as one complex number, its *stretch*: ln(axis ratio) × exp(2i × angle). Small
stretches then add, and a round PSF is 0.
"""

import cmath
import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.science.psf.psf_models import Elliptical, PsfImage, PsfMap, PsfShape, RoundShape

Stretches = NDArray[np.complex128]

STRETCH_STEP = 0.2
"""Both parts of a stretch are rounded to this, so that a round shape has only some 100 ellipses.
An axis is then off by 3% rms. That changes a rate by about 0.1%, since the area stays the same."""
MAX_STRETCH = math.log(6)
"""No mirror's PSF is longer than this, and a square patch would not hold one that was."""
_PACKED = np.dtype([("shape", "<u2"), ("along", "i1"), ("diagonal", "i1")])


def stretch_of(shape: PsfShape) -> complex:
    if not isinstance(shape, Elliptical):
        return 0j
    return cmath.rect(math.log(shape.axis_ratio), 2 * math.radians(shape.angle_deg))


def unstretched(shape: PsfShape) -> RoundShape | PsfImage:
    return shape.round if isinstance(shape, Elliptical) else shape


def tangential_stretch(
    x: ArrayLike, y: ArrayLike, axis_xy: tuple[float, float], log_axis_ratio: ArrayLike
) -> Stretches:
    """Ellipses whose long axes lie across the direction to the optical axis.

    A negative `log_axis_ratio` lays them along it.
    """
    outward = np.subtract(x, axis_xy[0]) + 1j * np.subtract(y, axis_xy[1])
    square = outward.real**2 + outward.imag**2
    return np.asarray(outward**2 * -(log_axis_ratio / np.maximum(square, 1e-30)))


def psf_map_of(
    shapes: Sequence[PsfShape], choice: NDArray[np.integer], stretch: ArrayLike = 0
) -> PsfMap:
    """Each zone's choice among shapes, keeping one of each that is used.

    Parameters
    ----------
    choice : (..., zone row, zone column), places in `shapes`
    stretch : for each zone, added to that of its shape. A `PsfImage` cannot be stretched
    """
    total = np.array([stretch_of(shape) for shape in shapes])[choice] + stretch
    total *= MAX_STRETCH / np.sqrt(np.maximum(total.real**2 + total.imag**2, MAX_STRETCH**2))
    beneath, number_of = unstretched_shapes(shapes)
    choice = number_of[choice]
    total *= np.array([not isinstance(shape, PsfImage) for shape in beneath])[choice]
    reach = math.ceil(MAX_STRETCH / STRETCH_STEP)
    side = 2 * reach + 1
    along, diagonal = (
        np.rint(part / STRETCH_STEP).astype(int) + reach for part in (total.real, total.imag)
    )
    keys, zones = distinct((choice * side + along) * side + diagonal)
    rows = np.column_stack([keys // side**2, keys // side % side - reach, keys % side - reach])
    return PsfMap(_stretched(beneath, rows.tolist()), zones.astype(np.int16))


def unstretched_shapes(
    shapes: Sequence[PsfShape],
) -> tuple[list[RoundShape | PsfImage], NDArray[np.int64]]:
    """The distinct shapes beneath the ellipses, and the place among them of each shape's."""
    # Many ellipses share each object, and to compare shapes by value is slow.
    objects = {id(shape): shape for shape in map(unstretched, shapes)}
    numbers: dict[RoundShape | PsfImage, int] = {}
    by_id = {key: numbers.setdefault(shape, len(numbers)) for key, shape in objects.items()}
    return list(numbers), np.array([by_id[id(unstretched(shape))] for shape in shapes])


def distinct(keys: NDArray[np.integer]) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """The small whole numbers that occur, and each key's place among them, without a sort."""
    occurs = np.bincount(keys.ravel()) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs, dtype=np.int32) - np.int32(1))[keys]


def pack_shapes(shapes: Sequence[PsfShape]) -> tuple[tuple[PsfShape, ...], bytes]:
    """The distinct shapes beneath the ellipses, and four bytes that rebuild each of `shapes`.

    A field may have thousands of ellipses, too many to spell out in its record. Without any, the
    shapes are returned as they are.
    """
    if not any(isinstance(shape, Elliptical) for shape in shapes):
        return tuple(shapes), b""
    beneath, number_of = unstretched_shapes(shapes)
    steps = np.rint(np.array([stretch_of(shape) for shape in shapes]) / STRETCH_STEP)
    rows = np.column_stack([number_of, steps.real, steps.imag]).astype(int).tolist()
    listed: list[PsfShape] = list(beneath)
    for row, shape in zip(rows, shapes, strict=True):
        own = isinstance(shape, Elliptical) and (shape.axis_ratio, shape.angle_deg)
        if own and (row[1:] == [0, 0] or own != _ellipse(*row[1:])):  # not one of ours
            row[:] = len(listed), 0, 0
            listed.append(shape)
    return tuple(listed), np.array(list(map(tuple, rows)), _PACKED).tobytes()


def unpack_shapes(shapes: tuple[PsfShape, ...], ellipses: bytes) -> tuple[PsfShape, ...]:
    return _stretched(shapes, np.frombuffer(ellipses, _PACKED).tolist()) or shapes


def _stretched(shapes: Sequence[Any], rows: Sequence[Sequence[int]]) -> tuple[PsfShape, ...]:
    """For each row of a place in `shapes` and two whole steps of stretch."""
    made = [_ellipses_of(shape) for shape in shapes]
    for index, along, diagonal in rows:
        if (along, diagonal) not in made[index]:
            ratio, angle = _ellipse(along, diagonal)
            shape = Elliptical(round=made[index][0, 0], axis_ratio=ratio, angle_deg=angle)  # type: ignore[arg-type]
            made[index][along, diagonal] = shape
    return tuple(made[index][along, diagonal] for index, along, diagonal in rows)


@lru_cache(maxsize=512)
def _ellipses_of(shape: PsfShape) -> dict[tuple[int, int], PsfShape]:
    """Those that have been made so far, by their steps of stretch."""
    return {(0, 0): shape}


@cache
def _ellipse(along: int, diagonal: int) -> tuple[float, float]:
    """The axis ratio, and the angle in degrees."""
    ratio = math.exp(STRETCH_STEP * math.hypot(along, diagonal))
    return round(ratio, 4), round(math.degrees(math.atan2(diagonal, along)) / 2, 2)
