"""What a detection says of its true brightness: the likelihood, integrated over position.

The best fit alone would not do. It has chosen the place that looks brightest, and with a few
photons its likelihood has no simple form. `marginal_likelihood` does the integral, so that the
merge, which reads it here, loads no kernel.
"""

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import Columns
from poissondet.science.statistics import flux_nodes

LOGS = tuple(f"EVIDENCE_{number}" for number in range(flux_nodes.MULTIPLES.size))
"""ln of the mean likelihood ratio in a disc around the fit, at `MULTIPLES` times ASSUMED_RATE."""
AREA = "EVIDENCE_AREA"
"""Of the disc: in pixels, and in deg² once the detection is on the sky."""
COLUMNS = (*LOGS, AREA)
"""They are stored with a field's detections, for the number counts, and are in no product."""

_LEAST_FRACTION = 1e-13
"""Keeps the logarithm finite where the background accounts for all of the odds."""


def log_odds(detections: Columns, ratios: NDArray[np.float64]) -> NDArray[np.float64]:
    """ln of the odds that a source made each detection and not noise, for one source in a deg².

    With Λ(S) the likelihood ratio of a source of flux S, averaged over a disc of area Ω,

        odds(S) = Ω [Λ(S) − 1 − S Λ′(0) u(S)]

    Sources that go undetected, a fraction u, are part of the background already. So the odds of
    noise hold their terms of order 0 and 1 in S, which are taken out here as they are from the
    net detection curve (docs/derivations.md).

    Parameters
    ----------
    detections
        With the n rows of `COLUMNS`.
    ratios : (n, k)
        The true fluxes to try, over each detection's ASSUMED_RATE.
    """
    stored = np.column_stack([detections[name] for name in LOGS])
    logs = flux_nodes.interpolate(stored, ratios)
    # They matter only near the threshold, where this is about the fraction that goes undetected.
    undetected = np.exp(-(ratios**2))
    in_background = 1 + flux_nodes.slope_at_zero(stored)[:, None] * ratios * undetected
    fraction = 1 - in_background * np.exp(-logs.clip(-30, 100))
    return logs + np.log(detections[AREA][:, None] * fraction.clip(_LEAST_FRACTION, 1))
