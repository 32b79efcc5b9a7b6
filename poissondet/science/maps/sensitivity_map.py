"""The faintest source whose mean U reaches the threshold, at every pixel."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.common.typing import Floats
from poissondet.errors import InputError
from poissondet.kernels.base.strips import MapInputs, Stamps
from poissondet.kernels.maps.limit_kernel import LimitMaps, solve_limit_map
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
from poissondet.science.statistics.det_ml import cash_threshold, map_threshold

Stage = Literal["peak", "map"]


class Limits(NamedTuple):
    """Maps of the source at the limit."""

    amplitude: Floats
    share_seen: Floats
    """The summed shares of the channels that see it."""
    counts: Floats
    """Its counts within the patch."""


def sensitivity_map(
    background: ArrayLike,
    psf: ArrayLike,
    exposure: ArrayLike | None = None,
    likelihood: float = 6.0,
    stage: Stage = "peak",
    *,
    spectrum: Spectrum = "free",
    relative_rates: Sequence[float] | None = None,
) -> Floats:
    """`poissondet.sensitivity_map` for arrays in memory."""
    return formula_limits(
        background, psf, exposure, likelihood, stage, spectrum, relative_rates
    ).amplitude


def formula_limits(
    background: ArrayLike,
    psf: ArrayLike,
    exposure: ArrayLike | None,
    likelihood: float,
    stage: Stage,
    spectrum: Spectrum,
    relative_rates: Sequence[float] | None,
) -> Limits:
    background = plain_array(background)
    shape = max(background.shape, np.shape(exposure), key=len)  # type: ignore[arg-type]
    check_image_axes(shape, "background")
    check_choice(stage, ("peak", "map"), "stage")
    check_choice(spectrum, ("free", "fixed"), "spectrum")
    cube = as_floats(as_cube(background, shape, "background"))
    exposure = as_floats(as_cube(1.0 if exposure is None else exposure, shape, "exposure"))
    n_images, rows, columns = cube.shape
    return solve_limits(
        cube,
        exposure,
        np.arange(n_images),
        as_shares(relative_rates, n_images),
        uniform_stamps(as_psfs(psf, n_images), (rows, columns)),
        mean_statistic_targets(likelihood, stage, spectrum, n_images),
    )


def mean_statistic_targets(
    likelihood: float, stage: Stage, spectrum: Spectrum, n_channels: int
) -> NDArray[np.float64]:
    """What the source itself must add to ⟨U⟩, for each number of channels from 0 on.

    Fitting noise adds the rest: 1 for each fitted parameter.
    """
    if not 0 < likelihood < np.inf:
        raise InputError(f"likelihood is {likelihood}; give a positive number, such as 6.")
    amplitudes = np.arange(n_channels + 1).clip(1, n_channels if spectrum == "free" else 1)
    fitted = amplitudes + (2 if stage == "peak" else 0)
    threshold = cash_threshold if stage == "peak" else map_threshold
    targets = np.array([threshold(likelihood, int(nu)) - nu for nu in fitted])
    if targets.min() <= 0:
        raise InputError(f"A likelihood of {likelihood} is reached with no source; raise it.")
    return targets


def solve_limits(
    background: Floats,
    exposure: Floats,
    channels: NDArray[np.int64],
    shares: NDArray[np.float64],
    stamps: Stamps,
    targets: NDArray[np.float64],
    min_coverage: float = 0.0,
) -> Limits:
    """The formula's limit, where `targets[n]` applies to a pixel that n channels see."""
    # A power of two keeps exposures in cm² s within float32 and changes no bit of the result.
    largest = np.max(exposure, where=np.isfinite(exposure), initial=0) * shares.max()
    scale = np.float32(2.0 ** np.frexp(largest)[1])
    shape = background.shape[1:]
    limit, share_seen, counts = padded_map(shape, np.nan), padded_map(shape), padded_map(shape)
    inputs = MapInputs(background, exposure, as_floats(shares) / scale)
    maps = LimitMaps(limit, share_seen, counts)
    solve_limit_map(inputs, channels, stamps, min_coverage, as_floats(targets), maps)
    real = np.s_[:, : shape[1]]
    return Limits(limit[real] / scale, share_seen[real] * scale, counts[real])
