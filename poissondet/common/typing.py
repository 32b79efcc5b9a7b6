"""The type names that the whole package shares."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
"""Single precision, as images and maps are held."""
Doubles = NDArray[np.float64]
"""Double precision, as positions, fitted values and sums are held."""
Integers = NDArray[np.int64]

Band = tuple[float, float]
"""The lowest and highest energy, in keV."""

Spread = Callable[[str, Callable[[Any], Any], Sequence[Any]], list[Any]]
"""`spread(stage, function, items)` is `[function(item) for item in items]`, over all workers."""
