"""Filling the narrow gaps of a mask."""

import numpy as np
from numpy.typing import NDArray


def with_gaps_closed(mask: NDArray[np.bool_], reach: int) -> NDArray[np.bool_]:
    """The morphological closing by a square of side 2 reach + 1. Beyond the mask nothing is set."""
    grown = _over_squares(np.logical_or, np.pad(mask, 2 * reach), 2 * reach + 1)
    return _over_squares(np.logical_and, grown, 2 * reach + 1)


def _over_squares(combine: np.ufunc, plane: NDArray[np.bool_], side: int) -> NDArray[np.bool_]:
    """Combine the pixels of each square that lies within a plane, by doubling its side."""
    done = 1
    while done < side:
        step = min(done, side - done)
        plane = combine(plane[step:], plane[:-step])
        plane = combine(plane[:, step:], plane[:, :-step])
        done += step
    return plane
