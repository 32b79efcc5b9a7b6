"""The amplitude fit on a batch of separate patches, as a Monte Carlo needs it."""

import numpy as np

from poissondet.common.typing import Floats
from poissondet.kernels.base.jit import kernel
from poissondet.kernels.base.simd import WIDTH, splat, store, total
from poissondet.kernels.maps.cash_kernel import solve_amplitudes, statistic_at


@kernel
def fit_patches(
    counts: Floats, contrast: Floats, signal: Floats, statistic: Floats, amplitude: Floats
) -> None:
    """Fill (draw, fit) results from (draw, fit, pixel) counts, (fit, pixel) S/B and each Σ S."""
    draws, fits, pixels = counts.shape
    c = np.zeros(pixels, np.float32)
    q = np.zeros(pixels * WIDTH, np.float32)
    for fit in range(fits):
        fit_signal, q_max = splat(signal[fit]), splat(contrast[fit].max())
        for draw in range(draws):
            n = 0
            for pixel in range(pixels):
                if counts[draw, fit, pixel] > 0:
                    c[n] = counts[draw, fit, pixel]
                    store(q, n * WIDTH, splat(contrast[fit, pixel]))
                    n += 1
            # Every lane holds the same patch: drawing the counts costs more than this does.
            a = solve_amplitudes(c, q, n, fit_signal, q_max)
            amplitude[draw, fit] = total(a) / WIDTH
            statistic[draw, fit] = total(statistic_at(c, q, n, fit_signal, a)) / WIDTH
