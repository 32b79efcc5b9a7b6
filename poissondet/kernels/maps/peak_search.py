"""The peaks of a map, and the zones to seek them in."""

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import inlined, kernel
from poissondet.kernels.base.stamps import ZONE_PX


@kernel
def local_maxima(height: Floats, rate: Floats, pixels: Integers) -> Integers:
    """Those pixels that are above their eight neighbours; of equals, the first in reading order.

    Only pixels with a positive rate count. `pixels` are flat indices of the (y, x) maps.
    """
    found, n = empty(pixels.size, np.int64), 0
    for pixel in pixels:
        found[n] = pixel
        n += _is_peak(height, rate, pixel // height.shape[1], pixel % height.shape[1])
    return found[:n]


@inlined
def _is_peak(height: Floats, rate: Floats, y: int, x: int) -> bool:
    own = height[y, x]
    for row in range(max(y - 1, 0), min(y + 2, height.shape[0])):
        for column in range(max(x - 1, 0), min(x + 2, height.shape[1])):
            other, is_earlier = height[row, column], row < y or (row == y and column < x)
            if rate[row, column] > 0 and not (own > other if is_earlier else own >= other):
                return False
    return bool(rate[y, x] > 0)


@kernel
def mark_zones_near(places: Doubles, radii: Doubles, zones: np.ndarray) -> None:
    """Set each (row, column) zone that has a pixel within a radius of its (n, 2) place."""
    for n in range(len(places)):
        x, y, radius = places[n, 0], places[n, 1], radii[n]
        for row in _zones_between(y - radius, y + radius, zones.shape[0]):
            down = max(row * ZONE_PX - y, y - (row + 1) * ZONE_PX + 1, 0)
            across = np.sqrt(max(radius**2 - down**2, 0))
            for column in _zones_between(x - across, x + across, zones.shape[1]):
                zones[row, column] = True


@inlined
def _zones_between(low: float, high: float, n_zones: int) -> range:
    first, last = int(np.floor(low / ZONE_PX)), int(np.floor(high / ZONE_PX))
    return range(max(first, 0), min(last + 1, n_zones))
