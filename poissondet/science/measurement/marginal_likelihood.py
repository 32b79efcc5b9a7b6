"""A point source's likelihood, integrated over the places in a disc around its fit."""

import numpy as np
from scipy.special import logsumexp

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.uncertainty import log_likelihood_table
from poissondet.science.fitting.group_fit import GroupContext, GroupFit
from poissondet.science.statistics import flux_likelihood, flux_nodes

_DISC_HALF_LIGHTS = 2.0
"""A faint source's fit lies within this many half-light radii of its true place."""
_N_PLACES = 40
"""They crowd towards the fit as its error shrinks, so about ten lie on the likelihood's peak."""
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def marginal_likelihood(
    context: GroupContext, fitted: GroupFit, amplitude: float, error_px: float
) -> dict[str, float]:
    """The likelihood of a point source's flux, marginalised over its position.

        L(a) = ∫ exp(U(a, x)/2) d²x / A,  over a disc of area A around the fit

    Parameters
    ----------
    fitted : the source, fitted alone
    amplitude : its best one for the assumed spectrum. L is taken at `flux_nodes.MULTIPLES` times it
    error_px : the radial error of its position

    Returns
    -------
    `flux_likelihood.COLUMNS`: ln L at each node, and A in square pixels.
    """
    radius = np.clip(_DISC_HALF_LIGHTS * context.half_light, 1, context.half_width)
    offsets, fractions = _spiral(max(np.fmin(error_px / radius, 1), 1e-5))
    places = fitted.sources.xy[0] + radius * offsets
    table = log_likelihood_table(
        fitted.cuts,
        context.field.psf_tables,
        fitted.sources.rows,
        places,
        amplitude * flux_nodes.MULTIPLES,
    )
    logs = logsumexp(table, axis=0, b=fractions[:, None])
    # Far too bright a source does least badly half off the patch. That kink would spoil the curve.
    bright = flux_nodes.MULTIPLES > 1
    logs[bright] = table[0, bright] + np.minimum.accumulate((logs - table[0])[bright])
    return dict(zip(flux_likelihood.COLUMNS, [*logs, np.pi * radius**2], strict=True))


def _spiral(core: float) -> tuple[Doubles, Doubles]:
    """Places on the unit disc and their fractions of it. They are even in a core and thin out."""
    steps = np.arange(_N_PLACES)
    stretch = (1 + core**-2) ** ((steps + 0.5) / _N_PLACES)
    places = core * np.sqrt(stretch - 1) * np.exp(1j * _GOLDEN_ANGLE * steps)
    return np.column_stack([places.real, places.imag]), stretch / stretch.sum()
