"""The two map functions of the Python interface, for NumPy and for Dask arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.errors import InputError
from poissondet.science.maps import cash_map as cash
from poissondet.science.maps.array_checks import (
    Spectrum,
    as_psfs,
    check_image_axes,
    check_matches,
    shape_of_images,
)
from poissondet.science.maps.cash_map import CashMap
from poissondet.science.maps.sensitivity_map import DetectionRule, FitStage, formula_limits


def cash_map(
    counts: ArrayLike,
    background: ArrayLike,
    psf: ArrayLike,
    exposure: ArrayLike | None = None,
    *,
    spectrum: Spectrum = "free",
    relative_rates: Sequence[float] | None = None,
) -> CashMap:
    """Fit a source's amplitude at every pixel (Stewart 2009, A&A 495, 989, appendix A).

    With S = exposure * psf, the amplitude a maximises U = 2 Σ c ln(1 + a S/B) - 2 a Σ S over the
    pixels under the PSF. It may be negative, down to -min(B/S). Pixels without positive exposure
    and background are left out.

    Parameters
    ----------
    counts
        (y, x) or (image, y, x). Dask arrays give lazy Dask arrays.
    background
        Expected counts per pixel: a number, one map for all images, or one for each.
    psf
        An odd-sized array, or one per image, used as given: `psf[j, i]` is the fraction of a
        source's counts at offset (j - M, i - M).
    exposure
        Shaped as `background`. Without it the amplitude is in counts.
    spectrum
        `free` fits an amplitude to each image; `fixed` fits their sum.
    relative_rates
        How a fixed spectrum shares the sum among the images. Equally by default.

    Returns
    -------
    `statistic`, U summed over the images, and `amplitude`; NaN where no pixel is usable.
    """
    options: dict[str, Any] = {"spectrum": spectrum, "relative_rates": relative_rates}
    if not _any_lazy(counts, background, exposure):
        return cash.cash_map(counts, background, psf, exposure, **options)
    shape = np.shape(counts)
    per_image = spectrum == "free" and len(shape) == 3
    arrays = {"counts": counts, "background": background, "exposure": exposure}
    planes = _by_tiles(partial(_cash_planes, **options), arrays, shape, psf)
    return CashMap(planes[0], planes[1:] if per_image else planes[1])


def sensitivity_map(
    background: ArrayLike,
    psf: ArrayLike,
    exposure: ArrayLike | None = None,
    likelihood: float = 6.0,
    stage: FitStage = "peak",
    *,
    spectrum: Spectrum = "free",
    relative_rates: Sequence[float] | None = None,
    calibrated: bool = False,
) -> Any:
    """The rate at which a source's mean U reaches the threshold (Stewart 2009, section 4.1).

    It solves q + 2 Σ (B + aS) ln(1 + aS/B) - 2 a Σ S = U for a, with q fitted parameters.
    `background`, `psf`, `exposure` and `spectrum` are as in `cash_map`.

    Parameters
    ----------
    likelihood
        The threshold, as -ln P.
    stage
        `peak` for a catalogue's DET_ML, where the position is fitted; `map` for a known position.
    relative_rates
        How the source shares its rate among the images. Equally by default.
    calibrated
        Correct the formula by simulation, as a run does. That matters below about 0.01 counts
        per pixel, and needs arrays in memory.

    Returns
    -------
    A (y, x) map of the rate summed over the images; NaN where no pixel is usable.
    """
    rule = DetectionRule(likelihood, stage, spectrum, relative_rates)
    if not _any_lazy(background, exposure):
        if calibrated:
            from poissondet.science.chain.in_memory import calibrated_sensitivity_map

            return calibrated_sensitivity_map(background, psf, exposure, rule)
        return formula_limits(background, psf, exposure, rule).amplitude
    if calibrated:
        raise InputError("calibrated=True needs NumPy arrays; call .compute() on the Dask ones.")
    shape = shape_of_images(background, exposure)
    arrays = {"background": background, "exposure": exposure}
    return _by_tiles(partial(_limit_plane, rule=rule), arrays, shape, psf)[0]


def _any_lazy(*arrays: Any) -> bool:
    return any(getattr(array, "__dask_graph__", lambda: None)() is not None for array in arrays)


def _cash_planes(counts: Any, background: Any, exposure: Any, **options: Any) -> NDArray[Any]:
    statistic, amplitude = cash.cash_map(counts, background, exposure=exposure, **options)
    return np.concatenate([statistic[None], amplitude.reshape(-1, *statistic.shape)])


def _limit_plane(background: Any, exposure: Any, psf: Any, rule: DetectionRule) -> NDArray[Any]:
    return formula_limits(background, psf, exposure, rule).amplitude[None]


def _by_tiles(
    planes_of: Callable[..., NDArray[Any]],
    arrays: dict[str, Any],
    shape: tuple[int, ...],
    psf: ArrayLike,
) -> Any:
    """Map a function of (image, y, x) cubes over the Dask chunks, each with a halo of its PSF."""
    import dask.array as da

    check_image_axes(shape, next(iter(arrays)))
    n_images = shape[0] if len(shape) == 3 else 1
    psfs = as_psfs(psf, n_images)
    planes_of = partial(planes_of, psf=psfs)
    # One pixel shows the number of planes, and raises any error now and not on a worker.
    n_planes = len(planes_of(*np.ones((len(arrays), n_images, 1, 1))))

    lazy = [da.asarray(array) for array in arrays.values() if _any_lazy(array)]
    chunks = next(
        (array.chunks[-2:] for array in lazy if array.shape[-2:] == shape[-2:]), ("auto",) * 2
    )
    cubes = []
    for name, array in arrays.items():
        check_matches(np.shape(array), shape, name)
        values = da.ma.filled(
            da.asanyarray(1.0 if array is None else array).astype(np.float32), np.nan
        )
        cubes.append(da.broadcast_to(values, (n_images, *shape[-2:])).rechunk((-1, *chunks)))
    depth = {0: 0} | {axis: min(psfs.shape[-1] // 2, shape[axis - 3] - 1) for axis in (1, 2)}
    grown = [da.overlap.overlap(cube, depth=depth, boundary="none") for cube in cubes]
    meta = np.empty((0, 0, 0), np.float32)
    planes = da.map_blocks(planes_of, *grown, chunks=((n_planes,), *grown[0].chunks[1:]), meta=meta)
    return da.overlap.trim_internal(planes, depth, boundary="none")
