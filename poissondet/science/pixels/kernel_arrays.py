"""Arrays of the type and the layout that the map kernels take."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from poissondet.common.memory import give_back_freed_memory
from poissondet.common.typing import Floats
from poissondet.kernels.base.lane_types import WIDTH

_LARGE_MAP_VALUES = 1 << 23
"""32 MB, from which on glibc takes new memory for an array and leaves what it holds unused."""


def padded_map(shape: Sequence[int], fill: float = 0) -> Floats:
    """A map for a kernel to write, with rows that are whole lanes long."""
    padded = (*shape[:-1], -(-shape[-1] // WIDTH) * WIDTH)
    if math.prod(padded) > _LARGE_MAP_VALUES:  # A field needs the most memory for such maps.
        give_back_freed_memory()
    # Zeros take no memory until they are written to.
    return np.full(padded, fill, np.float32) if fill else np.zeros(padded, np.float32)


def as_floats(array: NDArray[np.generic]) -> Floats:
    """The one array type that the kernels are compiled for."""
    return np.require(array, np.float32, ["C", "A", "W", "E"])
