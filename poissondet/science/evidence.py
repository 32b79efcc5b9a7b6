"""What a detection says of its true brightness: the likelihood, integrated over position.

The best fit alone would not do. It has chosen the place that looks brightest, and with a few
photons its likelihood has no simple form.
"""

import numpy as np

from poissondet.kernels.jit import Doubles
from poissondet.kernels.uncertainty import log_likelihood_table
from poissondet.science import factors
from poissondet.science.records import Columns
from poissondet.science.refine import Site, Trial

LOGS = tuple(f"EVIDENCE_{number}" for number in range(factors.FACTORS.size))
"""ln of the mean likelihood ratio in a disc around the fit, at `FACTORS` times ASSUMED_RATE."""
AREA = "EVIDENCE_AREA"
"""Of the disc: in pixels, and in deg² once the detection is on the sky."""
COLUMNS = (*LOGS, AREA)
"""They are stored with a field's detections, for the number counts, and are in no product."""

_DISC_HALF_LIGHTS = 2.0
_N_PLACES = 40
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_LEAST_SHARE = 1e-13


def weigh(site: Site, trial: Trial, amplitude: float, error_px: float) -> dict[str, float]:
    """`COLUMNS` for a point source with this amplitude in the assumed spectrum."""
    radius = np.clip(_DISC_HALF_LIGHTS * site.half_light, 1, site.half_width)
    offsets, shares = _spiral(max(np.fmin(error_px / radius, 1), 1e-5))
    places = trial.sources[0, :2] + radius * offsets
    table = log_likelihood_table(
        trial.cuts, site.field.optics, trial.sources, places, amplitude * factors.FACTORS
    )
    top = table.max(axis=0)
    logs = top + np.log(shares @ np.exp(table - top))
    # Far too bright a source does least badly half off the patch. That kink would spoil the curve.
    bright = factors.FACTORS > 1
    logs[bright] = table[0, bright] + np.minimum.accumulate((logs - table[0])[bright])
    return dict(zip(COLUMNS, [*logs, np.pi * radius**2], strict=True))


def _spiral(core: float) -> tuple[Doubles, Doubles]:
    """Places on the unit disc and their shares of it. They are even in a core and thin out."""
    steps = np.arange(_N_PLACES)
    stretch = (1 + core**-2) ** ((steps + 0.5) / _N_PLACES)
    places = core * np.sqrt(stretch - 1) * np.exp(1j * _GOLDEN_ANGLE * steps)
    return np.column_stack([places.real, places.imag]), stretch / stretch.sum()


def log_odds(detections: Columns, ratios: Doubles) -> Doubles:
    """ln of the odds that a source of `ratios` times ASSUMED_RATE made each detection, against
    noise, if there is one such source in a deg².

    Sources that go undetected are part of the background already, so that the odds of noise hold
    their terms of order 0 and 1 in brightness. Those are taken out, as they are from the net
    detection curve.
    """
    stored = np.column_stack([detections[name] for name in LOGS])
    logs = factors.interpolate(stored, ratios)
    # They matter only near the threshold, where this is about the share that goes undetected.
    undetected = np.exp(-(ratios**2))
    in_background = 1 + factors.slope_at_zero(stored)[:, None] * ratios * undetected
    share = 1 - in_background * np.exp(-logs.clip(-30, 100))
    return logs + np.log(detections[AREA][:, None] * share.clip(_LEAST_SHARE, 1))
