"""A point source's likelihood, integrated over the places in a disc around its fit."""

from collections.abc import Sequence

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.kernels.fit.uncertainty import log_likelihood_table
from poissondet.science.fitting.group_fit import GroupFit
from poissondet.science.model.field import PsfSizes
from poissondet.science.statistics import flux_likelihood, flux_nodes

_DISC_HALF_LIGHTS = 2.0
"""A faint source's fit lies within this many half-light radii of its true place."""
_N_PLACES = 40
"""They crowd towards the fit as its error shrinks, so about ten lie on the likelihood's peak."""
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def marginal_likelihood(
    fits: Sequence[GroupFit], sizes: PsfSizes, amplitudes: Doubles, errors_px: Doubles
) -> Columns:
    """The likelihood of each point source's flux, marginalised over its position.

        L(a) = ∫ exp(U(a, x)/2) d²x / A,  over a disc of area A around the fit

    Parameters
    ----------
    fits : each source, fitted alone
    sizes : (source), those of their PSFs
    amplitudes : (source), the best for the assumed spectrum. L is taken at `flux_nodes.MULTIPLES`
        times them
    errors_px : (source), the radial errors of their positions

    Returns
    -------
    `flux_likelihood.COLUMNS`: ln L at each node, and A in square pixels.
    """
    radius = np.clip(_DISC_HALF_LIGHTS * sizes.half_light, 1, sizes.half_width)
    offsets, fractions = _spirals(np.maximum(np.fmin(errors_px / radius, 1), 1e-5))
    table = np.array(
        [
            log_likelihood_table(
                fit.cuts, fit.field.psf_tables, fit.sources.rows, fit.sources.xy + own, nodes
            )
            for fit, own, nodes in zip(
                fits,
                radius[:, None, None] * offsets,
                np.outer(amplitudes, flux_nodes.MULTIPLES).astype(np.float32),
                strict=True,
            )
        ],
        float,
    )
    top, at_fit = table.max(axis=1), table[:, 0]
    logs = top + np.log(np.einsum("sp,spa->sa", fractions, np.exp(table - top[:, None])))
    # Far too bright a source does least badly half off the patch. That kink would spoil the curve.
    bright = np.s_[:, flux_nodes.MULTIPLES > 1]
    logs[bright] = at_fit[bright] + np.minimum.accumulate((logs - at_fit)[bright], axis=1)
    return dict(zip(flux_likelihood.COLUMNS, [*logs.T, np.pi * radius**2], strict=True))


def _spirals(cores: Doubles) -> tuple[Doubles, Doubles]:
    """(source, place, 2) on the unit disc, and their fractions of it. The places are even within a
    core, and thin out beyond."""
    steps, cores = np.arange(_N_PLACES), cores[:, None]
    stretch = (1 + cores**-2) ** ((steps + 0.5) / _N_PLACES)
    places = cores * np.sqrt(stretch - 1) * np.exp(1j * _GOLDEN_ANGLE * steps)
    return np.dstack([places.real, places.imag]), stretch / stretch.sum(axis=1, keepdims=True)
