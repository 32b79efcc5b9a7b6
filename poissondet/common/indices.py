"""Arrays of indices."""

import numpy as np

from poissondet.common.typing import Integers


def spans(starts: Integers, stops: Integers) -> Integers:
    """The integers from each start up to its stop, one span after another."""
    sizes = stops - starts
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
