"""Stray-light arcs are concentric, so each one that is known shows where to look for more."""

import numpy as np
from scipy import ndimage

from poissondet.science.lines.curves import strip_along
from poissondet.science.lines.line_model import Line
from poissondet.science.lines.planes import Planes

_REACH_PSFS = 15.0
"""In half-light radii: past the next arc on each side."""
_LEVEL_WIDTHS = 3.0
_LEAST_SIGMAS = 3.5
"""Only some 50 places are tried beside an arc, where a blind search tries 10⁶."""
_PARTS = ((0.0, 1.0), (-0.1, 0.4), (0.6, 1.1))
"""Of the arc's length. A neighbour may be known already but for one end."""


def best_concentric_guess(planes: Planes, arc: Line, psf_px: float) -> Line | None:
    """The most significant ridge that the residuals hold at a constant distance from an arc.

    The counts are summed along the arc, and filtered across it with the arc's own profile.
    """
    reach = int(_REACH_PSFS * psf_px)
    spans = np.rint(arc.edges[0] + arc.length * np.array(_PARTS))
    pixels, along, across = strip_along(
        arc.curve, (spans.min(), spans.max()), reach, planes.counts.shape
    )
    offset = np.rint(across).astype(int) + reach
    weight = planes.weight.ravel()[pixels]
    images = [image.ravel()[pixels] * weight for image in (planes.counts, planes.model)]
    best_sigmas, best = _LEAST_SIGMAS, None
    for ends in spans:
        inside = (along >= ends[0]) & (along < ends[1])
        sums = np.array([np.bincount(offset, each * inside, 2 * reach + 1) for each in images])
        (found, expected), (wide_found, wide_expected) = (
            ndimage.gaussian_filter1d(sums, sigma, mode="constant") * np.sqrt(4 * np.pi) * sigma
            for sigma in (arc.width, _LEVEL_WIDTHS * arc.width)
        )
        level = expected * (wide_found + 1) / (wide_expected + 1)
        sigmas = 2 * (np.sqrt(found + 3 / 8) - np.sqrt(level + 3 / 8))
        shift = float(sigmas.argmax() - reach)
        shrinkage = 1 - arc.curve.curvature * shift
        if sigmas.max() > best_sigmas and shrinkage > 0.5:
            bend = arc.curve.curvature * (1 / shrinkage - 1)
            curve, edges = arc.curve.moved(0, shift, 0, bend), np.rint(ends * shrinkage)
            best_sigmas, best = (
                sigmas.max(),
                Line(arc.kind, curve, arc.width, edges, np.zeros(1), 0),
            )
    return best
