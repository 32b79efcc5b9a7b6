"""The Cash statistic at every pixel."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from poissondet.errors import InputError
from poissondet.kernels.base.strips import MapInputs
from poissondet.kernels.maps.cash_kernel import AmplitudeMaps, fit_amplitude_map
from poissondet.science.maps.array_checks import (
    Spectrum,
    as_cube,
    as_psfs,
    as_shares,
    check_choice,
    check_image_axes,
    plain_array,
)
from poissondet.science.psf.psf_stamps import as_floats, padded_map, uniform_stamps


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
    """`poissondet.cash_map` for arrays in memory."""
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
    shares = as_shares(relative_rates, n_images)
    groups = np.arange(n_images)[None]
    if spectrum == "free":
        groups, shares = groups.reshape(-1, 1), np.ones(n_images)
    statistic = padded_map((rows, columns))
    amplitude, n_fitted = padded_map((2, len(groups), rows, columns))
    inputs = MapInputs(background, exposure, as_floats(shares))
    for members, *maps in zip(groups, amplitude, n_fitted, strict=True):
        fit_amplitude_map(cube, inputs, members, stamps, 0.0, AmplitudeMaps(statistic, *maps))
    unfitted = n_fitted == 0
    amplitude[unfitted] = np.nan
    statistic[unfitted.all(axis=0)] = np.nan
    per_image = spectrum == "free" and counts.ndim == 3
    return CashMap(
        statistic[:, :columns], (amplitude if per_image else amplitude[0])[..., :columns]
    )
