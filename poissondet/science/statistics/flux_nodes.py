"""A likelihood against a source's brightness, held as its values at a few multiples of one rate."""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

LEAST, MOST = 0.05, 8.0
"""The multiples between which a detection at the threshold has any likelihood to speak of."""
# In the fourth root, ln L is a polynomial for many counts and close to one for few.
_ROOTS = (LEAST**0.25, MOST**0.25)
_NODES = chebyshev.chebpts2(10)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))

MULTIPLES = np.append(1e-7, np.interp(_NODES, (-1, 1), _ROOTS) ** 4)
"""The flux nodes. The first gives the slope at zero, and the rest are Chebyshev nodes."""


def slope_at_zero(logs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of each row of ln L at `MULTIPLES`."""
    return logs[:, 0] / MULTIPLES[0]


def interpolate(logs: NDArray[np.float64], multiples: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each row of ln L at its own row of multiples. It is level beyond `LEAST` and `MOST`."""
    places = np.interp(np.sqrt(np.sqrt(multiples)), _ROOTS, (-1, 1))
    coefficients = _TO_COEFFICIENTS @ logs[:, 1:].T
    return np.asarray(chebyshev.chebval(places, coefficients[..., None], tensor=False))
