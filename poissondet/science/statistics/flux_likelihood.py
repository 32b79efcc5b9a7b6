"""What a detection says of its true brightness: the likelihood, integrated over position.

The best fit alone would not do. It has chosen the place that looks brightest, and with a few
photons its likelihood has no simple form. `disc` does the integral, so that the merge, which reads
it here, loads no kernel.
"""

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import Columns
from poissondet.science.statistics import flux_nodes

LOGS = tuple(f"EVIDENCE_{number}" for number in range(flux_nodes.FACTORS.size))
"""ln of the mean likelihood ratio in a disc around the fit, at `FACTORS` times ASSUMED_RATE."""
AREA = "EVIDENCE_AREA"
"""Of the disc: in pixels, and in deg² once the detection is on the sky."""
COLUMNS = (*LOGS, AREA)
"""They are stored with a field's detections, for the number counts, and are in no product."""

_LEAST_SHARE = 1e-13


def log_odds(detections: Columns, ratios: NDArray[np.float64]) -> NDArray[np.float64]:
    """ln of the odds that a source of `ratios` times ASSUMED_RATE made each detection, against
    noise, if there is one such source in a deg².

    Sources that go undetected are part of the background already, so that the odds of noise hold
    their terms of order 0 and 1 in brightness. Those are taken out, as they are from the net
    detection curve.
    """
    stored = np.column_stack([detections[name] for name in LOGS])
    logs = flux_nodes.interpolate(stored, ratios)
    # They matter only near the threshold, where this is about the share that goes undetected.
    undetected = np.exp(-(ratios**2))
    in_background = 1 + flux_nodes.slope_at_zero(stored)[:, None] * ratios * undetected
    share = 1 - in_background * np.exp(-logs.clip(-30, 100))
    return logs + np.log(detections[AREA][:, None] * share.clip(_LEAST_SHARE, 1))
