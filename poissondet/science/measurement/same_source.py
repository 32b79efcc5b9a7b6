"""How far apart two measurements of one source may lie on a field's grid."""

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.science.model.field import Field

_MATCH_SIGMA = 3.5
"""One true pair in 450 lies further apart."""


def match_reach(field: Field, places: Doubles, errors_px: Doubles) -> Doubles:
    """In pixels, at (n, 2) places: so many errors, but 1 to 2 half-light radii; 2 without one."""
    half_light = np.maximum(field.psf_sizes(*places.T).half_light, 1)
    return np.asarray(np.fmax(np.fmin(_MATCH_SIGMA * errors_px, 2 * half_light), half_light))
