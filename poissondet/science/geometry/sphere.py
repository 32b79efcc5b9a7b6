"""Directions on the sky as unit vectors, which know no seam and no pole."""

import numpy as np
from numpy.typing import ArrayLike

from poissondet.common.typing import Doubles

ARCSEC_PER_RADIAN = 648000 / np.pi


def unit_vectors(lon_deg: ArrayLike, lat_deg: ArrayLike) -> Doubles:
    """Directions as Cartesian vectors along a new last axis."""
    lon, lat = np.radians(lon_deg), np.radians(lat_deg)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def angles(vectors: Doubles) -> tuple[Doubles, Doubles]:
    """RA and Dec in degrees of vectors of any length, along the last axis."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    # Twice, because a tiny negative angle first rounds to 360.
    return np.degrees(np.arctan2(y, x)) % 360 % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def separation_deg(a: Doubles, b: Doubles) -> Doubles:
    return np.degrees(2 * np.arctan2(*(np.linalg.norm(v, axis=-1) for v in (a - b, a + b))))


def chord(angle_deg: ArrayLike) -> Doubles:
    """The straight distance between unit vectors that lie this far apart."""
    return 2 * np.sin(np.radians(np.minimum(angle_deg, 180)) / 2)


def middle(vectors: Doubles) -> Doubles:
    """The mean direction; any direction where they cancel."""
    total = vectors.sum(axis=0)
    length = np.linalg.norm(total)
    return total / length if length > 1e-9 else vectors[0]
