"""The amplitude fit on a batch of separate patches, as a Monte Carlo needs it."""

from poissondet.common.typing import Floats
from poissondet.kernels.base.jit import kernel
from poissondet.kernels.base.lane_types import WIDTH
from poissondet.kernels.base.simd import splat, store
from poissondet.kernels.maps.amplitude_solver import (
    FINE_STEP,
    entry_at,
    fit_amplitudes,
    new_patches,
)
from poissondet.kernels.maps.panels import ZONE_SIZE, fill_zone


@kernel
def fit_patches(
    counts: Floats, contrast: Floats, signal: Floats, statistic: Floats, amplitude: Floats
) -> None:
    """Fill (draw, fit) results from (draw, fit, pixel) counts, (fit, pixel) S/B and each Σ S."""
    draws, fits, pixels = counts.shape
    patches = new_patches(pixels)
    for fit in range(fits):
        q_max = 0.0
        for q in contrast[fit]:
            q_max = q if q > q_max else q_max
        fill_zone(patches.signal, signal[fit])
        fill_zone(patches.q_max, q_max)
        for first in range(0, draws, ZONE_SIZE):
            fill_zone(patches.wanted, 0.0)
            patches.n_entries[:] = 0
            batch = range(min(ZONE_SIZE, draws - first))
            for draw in batch:
                row, lane, n = draw // WIDTH, draw % WIDTH, 0
                patches.wanted[row, lane] = 1
                for pixel, own in enumerate(counts[first + draw, fit]):
                    if own > 0:
                        at = entry_at(patches, row, n)
                        if n == patches.n_entries[row // 2]:
                            for either in (row, row ^ 1):
                                store(patches.counts, entry_at(patches, either, n), splat(0))
                                store(patches.q, entry_at(patches, either, n), splat(0))
                            patches.n_entries[row // 2] += 1
                        patches.counts.flat[at + lane] = own
                        patches.q.flat[at + lane] = contrast[fit, pixel]
                        n += 1
            fit_amplitudes(patches, FINE_STEP)
            for draw in batch:
                amplitude[first + draw, fit] = patches.amplitude[draw // WIDTH, draw % WIDTH]
                statistic[first + draw, fit] = patches.statistic[draw // WIDTH, draw % WIDTH]
