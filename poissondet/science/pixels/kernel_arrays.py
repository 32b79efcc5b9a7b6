"""Arrays of the type and the layout that the map kernels take."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from poissondet.common.memory import make_room_for
from poissondet.common.typing import Floats
from poissondet.kernels.base.lane_types import WIDTH


def padded_map(shape: Sequence[int], fill: float = 0) -> Floats:
    """A map for a kernel to write, with rows that are whole lanes long."""
    padded = (*shape[:-1], -(-shape[-1] // WIDTH) * WIDTH)
    make_room_for(4 * math.prod(padded))
    # Zeros take no memory until they are written to.
    return np.full(padded, fill, np.float32) if fill else np.zeros(padded, np.float32)


def as_floats(array: NDArray[np.generic]) -> Floats:
    """The one array type that the kernels are compiled for."""
    return np.require(array, np.float32, ["C", "A", "W", "E"])
