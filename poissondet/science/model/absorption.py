"""The assumed spectrum: a power law behind interstellar gas."""

import numpy as np

from poissondet.common.typing import Doubles

# Morrison & McCammon (1983, ApJ 270, 119), table 2: the energy in keV from which each piece
# holds, and c0, c1 and c2. The last piece is continued beyond their 10 keV.
_PIECES = np.array(
    [
        (0.030, 17.3, 608.1, -2150.0),
        (0.100, 34.6, 267.9, -476.1),
        (0.284, 78.1, 18.8, 4.3),
        (0.400, 71.4, 66.8, -51.4),
        (0.532, 95.5, 145.8, -61.1),
        (0.707, 308.9, -380.6, 294.0),
        (0.867, 120.6, 169.3, -47.7),
        (1.303, 141.3, 146.8, -31.5),
        (1.840, 202.7, 104.7, -17.0),
        (2.471, 342.7, 18.7, 0.0),
        (3.210, 352.2, 18.7, 0.0),
        (4.038, 433.9, -2.4, 0.75),
        (7.111, 629.0, 30.9, 0.0),
        (8.331, 701.2, 25.2, 0.0),
    ]
)
_DEEPEST = 200
"""An optical depth at which nothing passes, though ratios of fluxes can still be formed."""


def absorbed_power_law(energy_kev: Doubles, photon_index: float, nh_cm2: float) -> Doubles:
    """Photons per keV, E^-Γ exp(-N_H σ(E)), with σ = (c0 + c1 E + c2 E²) E⁻³ 10⁻²⁴ cm².

    The cross-section per hydrogen atom is that of Morrison & McCammon (1983), XSPEC's `wabs`.
    """
    starts, *coefficients = _PIECES.T
    energy = np.maximum(energy_kev, starts[0])
    c0, c1, c2 = np.array(coefficients)[:, np.searchsorted(starts, energy, side="right") - 1]
    depth = nh_cm2 * 1e-24 * (c0 + c1 * energy + c2 * energy**2) / energy**3
    return energy_kev**-photon_index * np.exp(-np.minimum(depth, _DEEPEST))
