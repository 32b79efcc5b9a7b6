"""A likelihood against a source's brightness, held as its values at a few factors on one rate."""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

LEAST, MOST = 0.05, 8.0
# In the fourth root, ln L is a polynomial for many counts and close to one for few.
_ROOTS = (LEAST**0.25, MOST**0.25)
_NODES = chebyshev.chebpts2(10)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))

FACTORS = np.append(1e-7, np.interp(_NODES, (-1, 1), _ROOTS) ** 4)
"""The first gives the slope at zero."""


def slope_at_zero(logs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of each row of ln L at `FACTORS`."""
    return logs[:, 0] / FACTORS[0]


def interpolate(logs: NDArray[np.float64], factors: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each row of ln L at its own row of factors. It is level beyond `LEAST` and `MOST`."""
    places = np.interp(np.sqrt(np.sqrt(factors)), _ROOTS, (-1, 1))
    coefficients = _TO_COEFFICIENTS @ logs[:, 1:].T
    return np.asarray(chebyshev.chebval(places, coefficients[..., None], tensor=False))
