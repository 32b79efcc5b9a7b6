"""Where the counts differ from the model over an area larger than a source."""

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Floats
from poissondet.science.background.multiscale import deviance
from poissondet.science.lines.planes import Mask
from poissondet.science.pixels.blocks import block_sums, enlarged
from poissondet.science.pixels.closing import with_gaps_closed
from poissondet.science.pixels.smoothing import smoothed
from poissondet.science.structure.field_planes import Sums

_SCALES_PSFS = (1.0, 2.0, 4.0)
"""The sides of the bins that residuals are looked at in, in half-light radii."""
_WINDOW_BINS = 4.0
"""The sigma of the window, which then holds about 16 independent residuals."""
_POWER_CAP = 12.0
"""No bin counts for more, so that a source that is not yet in the model troubles nothing."""
_SURE_POWER, _EDGE_POWER = 5.5, 2.8
"""Blank sky has a mean power of 1, with a scatter of 0.45. A region must reach the first, and
extends as far as the second."""
_KNOTTY_POWER = 4.5
"""One source on a line, however bright, stays below this."""
_QUIET_POWER = 0.75
"""On blank sky, 30% of the windows lie below this."""
_MOST_CONFUSION = 1.6
"""Undetected sources raise the power of a whole deep field, by up to this factor."""
_JOINED_PSFS = 3.0
"""Patches of misfit that are closer than twice this many half-light radii are one."""


def find_misfit(
    sums: Sums, psf_px: float, tolerance: float, on_lines: Mask, *, finest_only: bool = False
) -> Mask:
    """The pixels around which the counts exceed the model by well beyond noise.

        power = 2 ⟨ min(z², cap) [z > 0] ⟩,    z² = D / (1 + (ε S)² / M)

    D is the Poisson deviance of the smoothed counts from the smoothed model M. ε S is how far the
    sources' part of M may be off. The mean is over a window a few sources wide, and is 1 on blank
    sky. Deficits count only under extended sources: elsewhere they come from a level that the
    excess has pulled up. The regions are found by hysteresis thresholding (Canny 1986), at each of
    three scales.

    Parameters
    ----------
    psf_px
        The half-light radius, in binned pixels.
    tolerance
        ε for an extended source. A point's model may be off by twice as much.
    on_lines
        The pixels of the known lines. Along them the power is also averaged alone, and with both
        signs, so that one knotty arc is found though it fills little of a window.
    finest_only
        Look at the first of the scales alone.
    """
    model = sums.background + sums.points + sums.extended
    planes = np.array(
        [sums.counts, model, tolerance * (2 * sums.points + sums.extended), sums.extended]
    )
    misfit = np.zeros(model.shape, bool)
    sides = sorted({max(round(scale * psf_px), 1) for scale in _SCALES_PSFS})
    for side in sides[: 1 if finest_only else None]:
        binned = block_sums(planes, side)
        seen = binned[1] > 0
        # Scaled so that a smoothed count has its own value for its variance.
        found, expected, slack, extended = smoothed(binned, 1) * np.float32(4 * np.pi)
        expected = expected.clip(1e-9)
        squares = np.minimum(deviance(found, expected) / (1 + slack**2 / expected), _POWER_CAP)
        if on_lines.any() and side == sides[0]:
            misfit |= enlarged(
                _knotty(squares, block_sums(on_lines, side) & seen), side, misfit.shape
            )
        squares *= 2 * seen * ((found > expected) | (extended > expected / 2))
        window = smoothed(np.array([squares, seen], np.float32), _WINDOW_BINS)
        # A sliver of exposure must not count as a whole window.
        power = window[0] / window[1].clip(0.5)
        if not seen.any() or power.max() < _SURE_POWER:
            continue
        power /= np.clip(np.quantile(power[seen], 0.3) / _QUIET_POWER, 1, _MOST_CONFUSION)
        grown = ndimage.binary_propagation(power > _SURE_POWER, mask=power > _EDGE_POWER)
        # The window blurs a region outwards, so it is cut back to the residuals themselves.
        near = ndimage.binary_dilation(grown & (squares > _POWER_CAP))
        misfit |= enlarged(grown & with_gaps_closed(near, 2), side, misfit.shape)
    return misfit


def _knotty(squares: Floats, on_lines: Mask) -> Mask:
    window = smoothed(np.array([squares * on_lines, on_lines], np.float32), 2 * _WINDOW_BINS)
    power = on_lines * window[0] / window[1].clip(1e-6)
    return np.asarray(ndimage.binary_propagation(power > _KNOTTY_POWER, mask=power > _EDGE_POWER))


def joined(mask: Mask, sums: Sums, psf_px: float, largest_hole_px: float = np.inf) -> Mask:
    """Neighbouring patches as one region, also across a chip gap, with holes up to this area."""
    if not mask.any():
        return mask
    reach = max(round(_JOINED_PSFS * psf_px), 1)
    closed = with_gaps_closed(mask, reach)
    gaps = ndimage.label(np.pad(~closed, 1, constant_values=True))[0]
    is_hole = np.bincount(gaps.ravel()) <= largest_hole_px
    is_hole[gaps[0, 0]] = False
    closed |= is_hole[gaps[1:-1, 1:-1]]
    return np.asarray(closed & with_gaps_closed(sums.exposure > 0, reach))
