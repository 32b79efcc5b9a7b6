"""A point source's likelihood, integrated over the places in a disc around its fit."""

import numpy as np
from scipy.special import logsumexp

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.uncertainty import log_likelihood_table
from poissondet.science.fitting.deblend import GroupContext, GroupFit
from poissondet.science.statistics import flux_likelihood, flux_nodes

_DISC_HALF_LIGHTS = 2.0
_N_PLACES = 40
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def marginal_likelihood(
    context: GroupContext, fitted: GroupFit, amplitude: float, error_px: float
) -> dict[str, float]:
    """`evidence.COLUMNS` for a point source with this amplitude in the assumed spectrum."""
    radius = np.clip(_DISC_HALF_LIGHTS * context.half_light, 1, context.half_width)
    offsets, shares = _spiral(max(np.fmin(error_px / radius, 1), 1e-5))
    places = fitted.sources[0, :2] + radius * offsets
    table = log_likelihood_table(
        fitted.cuts,
        context.field.psf_tables,
        fitted.sources,
        places,
        amplitude * flux_nodes.FACTORS,
    )
    logs = logsumexp(table, axis=0, b=shares[:, None])
    # Far too bright a source does least badly half off the patch. That kink would spoil the curve.
    bright = flux_nodes.FACTORS > 1
    logs[bright] = table[0, bright] + np.minimum.accumulate((logs - table[0])[bright])
    return dict(zip(flux_likelihood.COLUMNS, [*logs, np.pi * radius**2], strict=True))


def _spiral(core: float) -> tuple[Doubles, Doubles]:
    """Places on the unit disc and their shares of it. They are even in a core and thin out."""
    steps = np.arange(_N_PLACES)
    stretch = (1 + core**-2) ** ((steps + 0.5) / _N_PLACES)
    places = core * np.sqrt(stretch - 1) * np.exp(1j * _GOLDEN_ANGLE * steps)
    return np.column_stack([places.real, places.imag]), stretch / stretch.sum()
