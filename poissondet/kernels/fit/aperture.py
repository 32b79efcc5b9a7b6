"""How far out an extended source is fitted. It needs no compiler, so the merge can use it too."""

from typing import Any

import numpy as np

_APERTURE_CORE_RADII, _APERTURE_HALF_WIDTHS = 3.0, 1.3
"""Three core radii hold two thirds of a beta model and nearly all its U; the PSF adds its own."""
_APERTURE_WING_RADII = 0.3
"""Wings fall as r⁻³, so at this fraction of the wing radius they are a fifth of the background."""


def aperture_radius(core_radius: Any, wing_radius: Any, half_width: Any, widest: float) -> Any:
    """That which an extended source is fitted within; 0 for a point. For numbers or arrays."""
    core = _APERTURE_CORE_RADII * core_radius + _APERTURE_HALF_WIDTHS * half_width
    wanted = np.maximum(core, _APERTURE_WING_RADII * wing_radius)
    return np.minimum(wanted, widest) * (core_radius > 0)
