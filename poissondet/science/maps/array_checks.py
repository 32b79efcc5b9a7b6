"""Checks on the arrays that users hand to the map functions."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.errors import InputError

Spectrum = Literal["free", "fixed"]


def plain_array(values: Any) -> NDArray[Any]:
    """An array without unit, with NaN in place of masked values."""
    if np.ma.isMaskedArray(values):
        return np.asarray(np.ma.filled(values.astype(float), np.nan))
    return np.asarray(values)


def check_image_axes(shape: tuple[int, ...], name: str) -> None:
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError(f"{name} has shape {shape}; give a (y, x) or an (image, y, x) array.")


def shape_of_images(background: Any, exposure: Any) -> tuple[int, ...]:
    """Either may be a number, one map for all images, or one number per image."""
    shapes = np.shape(background), np.shape(exposure)
    return (*max(shapes, key=len)[:-2], *max((shape[-2:] for shape in shapes), key=sum))


def check_matches(other: tuple[int, ...], shape: tuple[int, ...], name: str) -> None:
    """A number, one map for all images, one number per image, or a map per image will do."""
    if other not in ((), shape, shape[-2:], (*shape[:-2], 1, 1)):
        raise InputError(f"{name} has shape {other} but the images {shape}; give them one grid.")


def as_cube(values: ArrayLike, shape: tuple[int, ...], name: str) -> NDArray[Any]:
    array = plain_array(values)
    check_matches(array.shape, shape, name)
    if array.shape != shape:
        array = np.broadcast_to(array, shape)
    return array.reshape(-1, *shape[-2:])


def as_psfs(psf: ArrayLike, n_images: int) -> NDArray[np.float64]:
    """One odd square per image."""
    array = plain_array(psf).astype(float)
    if array.ndim not in (2, 3) or (array.ndim == 3 and len(array) not in (1, n_images)):
        raise InputError(f"psf has shape {array.shape}; give one (y, x) array, or one per image.")
    if not array.shape[-1] % 2 or not array.shape[-2] % 2:
        raise InputError(f"psf has shape {array.shape}; give it odd sides, so it has a middle.")
    if not (np.isfinite(array).all() and array.min() >= 0 and array.sum(axis=(-2, -1)).all()):
        raise InputError("psf must hold fractions of a source's counts: finite, none negative.")
    side = max(array.shape[-2:])
    margins = [((side - size) // 2,) * 2 for size in array.shape[-2:]]
    return np.pad(np.broadcast_to(array, (n_images, *array.shape[-2:])), [(0, 0), *margins])


def as_rate_fractions(relative_rates: Sequence[float] | None, n_images: int) -> NDArray[np.float64]:
    """Each image's part of a source's summed rate."""
    rates = np.ones(n_images) if relative_rates is None else np.asarray(relative_rates, float)
    if rates.shape != (n_images,) or not np.all(np.isfinite(rates) & (rates > 0)):
        raise InputError(f"relative_rates must be {n_images} positive numbers, one per image.")
    return rates / rates.sum()


def check_choice(value: str, choices: tuple[str, ...], name: str) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; choose {' or '.join(map(repr, choices))}.")
