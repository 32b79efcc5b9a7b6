"""Which PSF each zone of an image has.

An ellipse is written as one complex number, its *stretch*: ln(axis ratio) × exp(2i × angle). Small
stretches then add, and a round PSF is 0.
"""

import cmath
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.science.psf.psf_models import Elliptical, PsfImage, PsfMap, PsfShape, RoundShape

Stretches = NDArray[np.complex128]

STRETCH_STEP = 0.2
"""Both parts of a stretch are rounded to this, so that a field has about a hundred ellipses.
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
    azimuth = np.arctan2(np.subtract(y, axis_xy[1]), np.subtract(x, axis_xy[0]))
    return np.asarray(-np.exp(2j * azimuth) * log_axis_ratio)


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
    reach = math.ceil(MAX_STRETCH / STRETCH_STEP)
    side = 2 * reach + 1
    along, diagonal = (
        np.rint(part / STRETCH_STEP).astype(int) + reach for part in (total.real, total.imag)
    )
    keys, zones = distinct((choice.astype(int) * side + along) * side + diagonal)
    numbers: dict[PsfShape, int] = {}
    new_index = []
    for key in keys.tolist():
        steps = key // side % side - reach, key % side - reach
        shape = _stretched(unstretched(shapes[key // side**2]), *steps)
        new_index.append(numbers.setdefault(shape, len(numbers)))
    return PsfMap(tuple(numbers), np.array(new_index, np.int16)[zones])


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
    numbers: dict[PsfShape, int] = {}
    rows = []
    for shape in shapes:
        steps = stretch_of(shape) / STRETCH_STEP
        beneath, along, diagonal = unstretched(shape), round(steps.real), round(steps.imag)
        if _stretched(beneath, along, diagonal) == shape:
            rows.append((numbers.setdefault(beneath, len(numbers)), along, diagonal))
        else:
            rows.append((numbers.setdefault(shape, len(numbers)), 0, 0))
    return tuple(numbers), np.array(rows, _PACKED).tobytes()


def unpack_shapes(shapes: tuple[PsfShape, ...], ellipses: bytes) -> tuple[PsfShape, ...]:
    rows = np.frombuffer(ellipses, _PACKED).tolist()
    return tuple(_stretched(shapes[index], *steps) for index, *steps in rows) or shapes


@lru_cache(maxsize=8192)
def _stretched(shape: RoundShape | PsfImage, along: int, diagonal: int) -> PsfShape:
    if isinstance(shape, PsfImage) or along == diagonal == 0:
        return shape
    return Elliptical(
        round=shape,
        axis_ratio=round(math.exp(STRETCH_STEP * math.hypot(along, diagonal)), 4),
        angle_deg=round(math.degrees(math.atan2(diagonal, along)) / 2, 2),
    )
