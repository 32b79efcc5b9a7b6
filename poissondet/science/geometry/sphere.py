"""Directions on the sky as unit vectors, which know no seam and no pole."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

ARCSEC_PER_RADIAN = 648000 / np.pi

Floats = NDArray[np.float64]


def angles(vectors: Floats) -> tuple[Floats, Floats]:
    """RA and Dec in degrees of vectors of any length, along the last axis."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    # Twice, because a tiny negative angle first rounds to 360.
    return np.degrees(np.arctan2(y, x)) % 360 % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def separation_deg(a: Floats, b: Floats) -> Floats:
    return np.degrees(2 * np.arctan2(*(np.linalg.norm(v, axis=-1) for v in (a - b, a + b))))


def chord(angle_deg: ArrayLike) -> Floats:
    """The straight distance between unit vectors that lie this far apart."""
    return 2 * np.sin(np.radians(np.minimum(angle_deg, 180)) / 2)


def middle(vectors: Floats) -> Floats:
    """The mean direction; any direction where they cancel."""
    total = vectors.sum(axis=0)
    length = np.linalg.norm(total)
    return total / length if length > 1e-9 else vectors[0]
