"""Round PSF shapes that reproduce a curve of enclosed fractions."""

import numpy as np
from scipy import optimize

from poissondet.common.typing import Doubles
from poissondet.science.psf.psf_models import Blend, Gaussian, King

_WIDTH_STEP = 1.25
"""Gaussians this far apart in width follow any King profile to 0.1% of its flux."""
_LEAST_SHARE = 1e-5
_SLOPES = (1.2, 20)
"""Of the wings. The flattest leaves most light beyond any patch; the steepest is a Gaussian."""


def sum_of_gaussians(radii_arcsec: Doubles, enclosed: Doubles) -> Blend:
    """Follow a finely sampled curve, by non-negative least squares on Gaussians of all widths.

    Parameters
    ----------
    radii_arcsec, enclosed
        (n,) rising radii, and the fraction of the whole flux within each.
    """
    narrowest = np.interp(0.05, enclosed, radii_arcsec)
    widest = 2 * np.interp(0.9999 * enclosed[-1], enclosed, radii_arcsec)
    sigmas = narrowest * _WIDTH_STEP ** np.arange(np.log(widest / narrowest) / np.log(_WIDTH_STEP))
    radii = np.geomspace(narrowest / 2, radii_arcsec[-1], 10 * sigmas.size)
    # Near the middle the fraction grows as the area, so its root is nearly linear.
    wanted = np.interp(radii, radii_arcsec, np.sqrt(enclosed)) ** 2
    curves = -np.expm1(-0.5 * (np.append(radii, np.inf)[:, None] / sigmas) ** 2)
    shares = optimize.nnls(curves, np.append(wanted, 1), maxiter=100 * sigmas.size)[0]
    kept = shares > _LEAST_SHARE
    parts = zip(shares[kept] / shares[kept].sum(), sigmas[kept], strict=True)
    return Blend(parts=tuple((share, Gaussian(sigma_arcsec=sigma)) for share, sigma in parts))


def core_and_wings(radii_arcsec: Doubles, enclosed: Doubles) -> Blend:
    """A Gaussian and a King profile through a few points of a curve, by least squares.

    The fraction within r is w (1 - exp(-r²/2σ²)) + (1 - w) (1 - (1 + r²/core²)^(1 - slope)).
    So few parameters keep the shape smooth inside the first radius and beyond the last.

    Parameters
    ----------
    radii_arcsec, enclosed
        (n,) rising radii, and the fraction of the whole flux within each.
    """
    half_radius = np.interp(0.5, enclosed, radii_arcsec)
    squares = (radii_arcsec / half_radius) ** 2

    def misfit(values: Doubles) -> Doubles:
        share, sigma, core, slope = values
        beyond_core = np.exp(-0.5 * squares / sigma**2)
        beyond_wings = (1 + squares / core**2) ** (1 - slope)
        return 1 - share * beyond_core - (1 - share) * beyond_wings - enclosed

    # Widths are in half-light radii. A much sharper core could hide inside the first radius.
    bounds = ([0.001, 0.4, 0.4, _SLOPES[0]], [0.999, 3, 20, _SLOPES[1]])
    share, sigma, core, slope = optimize.least_squares(misfit, [0.4, 0.7, 2, 2.5], bounds=bounds).x
    return Blend(
        parts=(
            (round(share, 3), Gaussian(sigma_arcsec=float(f"{sigma * half_radius:.4g}"))),
            (
                1 - round(share, 3),
                King(core_arcsec=float(f"{core * half_radius:.4g}"), slope=round(slope, 3)),
            ),
        )
    )
