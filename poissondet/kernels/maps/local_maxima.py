"""The peaks of a map."""

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.jit import inlined, kernel


@kernel
def local_maxima(height: Floats, rate: Floats, pixels: Integers) -> Integers:
    """Those pixels that are above their eight neighbours; of equals, the first in reading order.

    Only pixels with a positive rate count. `pixels` are flat indices of the (y, x) maps.
    """
    found, n = np.empty(pixels.size, np.int64), 0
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
