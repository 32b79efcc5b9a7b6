"""The Cash statistic at every pixel."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from poissondet.common.typing import Floats
from poissondet.errors import InputError
from poissondet.kernels.maps.cash_kernel import AmplitudeMaps, SharedAmplitudes, fit_amplitude_map
from poissondet.kernels.maps.panels import MapInputs
from poissondet.science.maps.array_checks import (
    Spectrum,
    as_cube,
    as_psfs,
    as_rate_fractions,
    check_choice,
    check_image_axes,
    plain_array,
)
from poissondet.science.pixels.kernel_arrays import as_floats, padded_map
from poissondet.science.psf.psf_stamps import uniform_stamps


class CashMap(NamedTuple):
    """Both are NaN where a patch holds no usable pixel."""

    statistic: Any
    """U, summed over images: (y, x), never negative."""
    amplitude: Any
    """The signed rate: one map per image for a free spectrum, else their sum as one map."""


def cash_map(
    counts: ArrayLike,
    background: ArrayLike,
    psf: ArrayLike,
    exposure: ArrayLike | None = None,
    *,
    spectrum: Spectrum = "free",
    relative_rates: Sequence[float] | None = None,
) -> CashMap:
    """The Cash statistic of a point source at every pixel (Cash 1979, ApJ 228, 939; Stewart 2009).

        U = 2 Σ c ln(1 + a S/B) − 2 a Σ S,    at the best amplitude a

    The sums run over the patch about the pixel, and S is the exposure times the PSF.

    Parameters
    ----------
    counts : (y, x) or (image, y, x)
        c. A pixel that is not finite is left out.
    background
        B, in counts per pixel. It broadcasts against `counts`, as `exposure` does.
    psf : (2M + 1, 2M + 1), or one for each image
        The fraction of a source's counts on each pixel of the patch.
    exposure
        In the inverse unit of the amplitudes; 1 by default.
    spectrum, relative_rates
        `free` fits an amplitude to each image. `fixed` fits one in all, with these ratios.
    """
    counts = plain_array(counts)
    check_image_axes(counts.shape, "counts")
    check_choice(spectrum, ("free", "fixed"), "spectrum")
    cube = as_floats(as_cube(counts, counts.shape, "counts"))
    background = as_floats(as_cube(background, counts.shape, "background"))
    exposure = as_floats(as_cube(1.0 if exposure is None else exposure, counts.shape, "exposure"))
    if not (cube.min() >= 0 and cube.max() < np.inf):
        known = np.isfinite(cube)
        exposure = np.where(known, exposure, np.float32(0))
        if np.any((cube < 0) & (exposure > 0) & (background > 0)):
            raise InputError("counts holds negative values; give the photon counts themselves.")

    n_images, rows, columns = cube.shape
    stamps = uniform_stamps(as_psfs(psf, n_images), (rows, columns))
    fractions = as_rate_fractions(relative_rates, n_images)
    amplitude_sets = np.arange(n_images)[None]
    if spectrum == "free":
        amplitude_sets, fractions = amplitude_sets.reshape(-1, 1), np.ones(n_images)
    inputs = MapInputs(background, exposure, as_floats(fractions))
    amplitude = padded_map((len(amplitude_sets), rows, columns))
    statistic = None
    for members, own in zip(amplitude_sets, amplitude, strict=True):
        maps = AmplitudeMaps(padded_map(own.shape), own, padded_map(own.shape))
        shared = SharedAmplitudes(members, np.array([0, len(members)]), 0.0, exact=True)
        fit_amplitude_map(cube, inputs, stamps, shared, maps)
        unfitted = maps.n_fitted == 0
        own[unfitted] = maps.statistic[unfitted] = np.nan
        statistic = (
            maps.statistic if statistic is None else _sum_of_known(statistic, maps.statistic)
        )
    assert statistic is not None
    per_image = spectrum == "free" and counts.ndim == 3
    return CashMap(
        statistic[:, :columns], (amplitude if per_image else amplitude[0])[..., :columns]
    )


def _sum_of_known(first: Floats, second: Floats) -> Floats:
    """NaN only where both are. Neither is negative."""
    return np.fmax(first + second, np.fmax(first, second))
