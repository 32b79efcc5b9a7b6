"""A quick look at numbers that are in a FITS file's byte order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def as_bits(values: NDArray[Any]) -> NDArray[np.unsignedinteger]:
    """They show where values are 0, without the cost of swapping their bytes."""
    return values.view(f"u{values.itemsize}")
