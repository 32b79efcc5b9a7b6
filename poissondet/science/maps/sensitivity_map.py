"""The faintest source whose mean U reaches the threshold, at every pixel."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.errors import InputError
from poissondet.kernels.base.stamps import Stamps
from poissondet.kernels.maps.limit_kernel import LimitMaps, LimitRule, solve_limit_map
from poissondet.kernels.maps.panels import MapInputs
from poissondet.science.maps.array_checks import (
    Spectrum,
    as_cube,
    as_psfs,
    as_rate_fractions,
    check_choice,
    check_image_axes,
    plain_array,
    shape_of_images,
)
from poissondet.science.pixels.kernel_arrays import as_floats, padded_map
from poissondet.science.psf.psf_stamps import uniform_stamps
from poissondet.science.statistics.det_ml import cash_threshold, map_threshold

FitStage = Literal["peak", "map"]


class SourceAtLimit(NamedTuple):
    """Maps of the source at the limit."""

    amplitude: Floats
    rate_seen: Floats
    """Its rate per unit of amplitude, summed over the cameras and bands that see it."""
    counts: Floats
    """Its counts within the patch, before any correction."""


class DetectionRule(NamedTuple):
    """When a source counts as detected. The names are those of `poissondet.sensitivity_map`."""

    likelihood: float = 6.0
    stage: FitStage = "peak"
    spectrum: Spectrum = "free"
    relative_rates: Sequence[float] | None = None


class LimitModel(NamedTuple):
    """The source whose limit is sought."""

    camera_band: Integers
    """Of each image."""
    relative_rates: Doubles
    """Each image's rate per unit of amplitude."""
    stamps: Stamps
    targets: Doubles
    """From `mean_statistic_targets`: entry n applies where n cameras and bands see a pixel."""
    min_coverage: float = 0.0
    """An image takes part where this fraction of its PSF is on usable pixels."""
    correction: tuple[Doubles, Doubles] = (np.ones(1), np.ones(1))
    """Counts in the patch, and the factor on a limit that has so many. It is linear between."""
    exact: bool = False
    """Sum over every pixel of each patch. Otherwise the limit may be off by 0.5%."""


def formula_limits(
    background: ArrayLike, psf: ArrayLike, exposure: ArrayLike | None, rule: DetectionRule
) -> SourceAtLimit:
    """`poissondet.sensitivity_map` for arrays in memory."""
    likelihood, stage, spectrum, relative_rates = rule
    background = plain_array(background)
    shape = shape_of_images(background, exposure)
    check_image_axes(shape, "background")
    check_choice(stage, ("peak", "map"), "stage")
    check_choice(spectrum, ("free", "fixed"), "spectrum")
    cube = as_floats(as_cube(background, shape, "background"))
    exposure = as_floats(as_cube(1.0 if exposure is None else exposure, shape, "exposure"))
    n_images, rows, columns = cube.shape
    # A power of 16 keeps exposures in cm² s within float32, and changes no bit of a fourth root.
    largest = np.max(exposure, where=np.isfinite(exposure), initial=0)
    scale = np.float32(16.0 ** (np.frexp(largest)[1] // 4))
    model = LimitModel(
        np.arange(n_images),
        as_rate_fractions(relative_rates, n_images) / scale,
        uniform_stamps(as_psfs(psf, n_images), (rows, columns)),
        mean_statistic_targets(likelihood, stage, spectrum, n_images),
        exact=True,
    )
    amplitude, rate_seen, counts = solve_limits(cube, exposure, model)
    return SourceAtLimit(amplitude / scale, rate_seen * scale, counts)


def mean_statistic_targets(
    likelihood: float, stage: FitStage, spectrum: Spectrum, n_camera_bands: int
) -> NDArray[np.float64]:
    """What the source itself must add to ⟨U⟩, for each number of cameras and bands from 0 on.

    Fitting noise adds the rest: 1 for each fitted parameter.
    """
    if not 0 < likelihood < np.inf:
        raise InputError(f"likelihood is {likelihood}; give a positive number, such as 6.")
    amplitudes = np.arange(n_camera_bands + 1).clip(1, n_camera_bands if spectrum == "free" else 1)
    fitted = amplitudes + (2 if stage == "peak" else 0)
    threshold = cash_threshold if stage == "peak" else map_threshold
    targets = np.array([threshold(likelihood, int(nu)) - nu for nu in fitted])
    if targets.min() <= 0:
        raise InputError(f"A likelihood of {likelihood} is reached with no source; raise it.")
    return targets


def solve_limits(background: Floats, exposure: Floats, model: LimitModel) -> SourceAtLimit:
    """The sensitivity map of Stewart (2009, A&A 495, 989, section 4.1).

    At each pixel it is the amplitude a at which a source's mean Cash statistic meets the threshold:

        ⟨U⟩ ≈ ν + 2 Σ (B + aS) ln(1 + aS/B) − 2 a Σ S

    The sums run over the patch in all images. S is the exposure times the PSF times the image's
    relative rate, and ν is the number of fitted parameters, where the paper has 1.

    Parameters
    ----------
    background : (image, y, x)
        B, in counts per pixel.
    exposure : (image, y, x)
        In the inverse unit of the rates, whose product with it is to be near 1; 0 if unusable.
    model
        The PSFs, the spectrum and the threshold.
    """
    shape = background.shape[1:]
    maps = LimitMaps(padded_map(shape, np.nan), padded_map(shape), padded_map(shape))
    inputs = MapInputs(background, exposure, as_floats(model.relative_rates))
    targets, ramps = as_floats(model.targets), _ramps(*model.correction)
    rule = LimitRule(model.camera_band, model.min_coverage, targets, ramps, model.exact)
    solve_limit_map(inputs, model.stamps, rule, maps)
    return SourceAtLimit(*(values[:, : shape[1]] for values in maps))


def _ramps(knots: Doubles, factors: Doubles) -> Floats:
    lengths = np.diff(knots)
    slopes = np.diff(factors) / np.where(lengths > 0, lengths, np.inf)
    return as_floats(np.column_stack([knots, factors, np.append(slopes, 0)]))
