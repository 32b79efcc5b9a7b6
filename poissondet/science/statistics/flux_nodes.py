"""A likelihood against a source's brightness, held as its values at a few multiples of one rate."""

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray

LEAST, MOST = 0.05, 8.0
"""The multiples between which a detection at the threshold has any likelihood to speak of."""
# In the fourth root, ln L is a polynomial for many counts and close to one for few.
_ROOTS = (LEAST**0.25, MOST**0.25)
_NODES = chebyshev.chebpts2(10)
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, _NODES.size - 1))

MULTIPLES = np.append(1e-7, np.interp(_NODES, (-1, 1), _ROOTS) ** 4)
"""The flux nodes. The first gives the slope at zero, and the rest are Chebyshev nodes."""


def slope_at_zero(logs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of each row of ln L at `MULTIPLES`."""
    return logs[:, 0] / MULTIPLES[0]


def interpolate(logs: NDArray[np.float64], multiples: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each row of ln L at its own row of multiples. It is level beyond `LEAST` and `MOST`."""
    places = np.interp(np.sqrt(np.sqrt(multiples)), _ROOTS, (-1, 1))
    coefficients = logs[:, 1:] @ _TO_POWERS.T
    if len(places) == 1:
        return np.asarray(coefficients @ polynomial.polyvander(places[0], _NODES.size - 1).T)
    result = np.zeros(np.broadcast_shapes(places.shape, (len(logs), 1)))
    for coefficient in coefficients.T[::-1, :, None]:  # Horner's rule, in place
        result *= places
        result += coefficient
    return result
