"""A PSF shape on pixels of a given size: its integrals, its patch, and the fitter's tables."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.psf_evaluation import CORE_RADII, PROFILE_SIZE, PROFILE_STEPS
from poissondet.science.psf.psf_models import Gaussians, King, PsfImage, PsfShape
from poissondet.settings.method_settings import MAX_PATCH_HALF_WIDTH_PX

BETA_MODEL = King(core_arcsec=1, slope=1.5)
"""An extended source of unit core radius."""

# A patch is the smallest that holds this much of Σ S², the information at high background.
_PATCH_INFORMATION = 0.997
_MIN_HALF_WIDTH = 2
# A round PSF needs no table beside its profile if that is this close, relative to its peak.
_PROFILE_ACCURACY = 0.01
_MAX_TABLE_HALF_WIDTH = 160
_PIXEL_VARIANCE = 1 / 12
_RADII = (np.arange(PROFILE_SIZE) / PROFILE_STEPS) ** 2
_VARIANCES = _PIXEL_VARIANCE * 2 ** (np.arange(216) / 8)


class Pixel(NamedTuple):
    """A pixel's sides, and the cosine of the angle between them."""

    x_arcsec: float
    y_arcsec: float
    cosine: float = 0.0

    @property
    def arcsec(self) -> float:
        """The side of a square of the same area."""
        return float(np.sqrt(self.x_arcsec * self.y_arcsec * np.sqrt(1 - self.cosine**2)))

    @property
    def metric(self) -> Doubles:
        x, y = self.x_arcsec, self.y_arcsec
        return np.array([x * x, x * y * self.cosine, y * y]) / self.arcsec**2

    def distance(self, dx: Doubles, dy: Doubles) -> Doubles:
        """In units of `arcsec`, on the grid of two axes."""
        xx, xy, yy = self.metric
        return np.sqrt(xx * dx**2 + 2 * xy * dx * dy[:, None] + yy * dy[:, None] ** 2)


@dataclass(frozen=True)
class PsfTable:
    """One entry of `PsfTables`, with the sizes that the search scales its steps by."""

    stamp: Doubles
    metric: Doubles
    profiles: NDArray[np.float32]
    residual: NDArray[np.float32]
    samples_per_pixel: int
    half_light_px: float
    """The radius that holds half the light, blurred by the pixel."""
    corner_efficiency: float
    """The fraction of U that a centred PSF recovers of a source on the pixel's corner."""


def psf_stamp(
    shape: PsfShape, pixel_arcsec: float, half_width: int, offset_xy: tuple[float, float] = (0, 0)
) -> Doubles:
    """Each pixel's fraction of a source that lies `offset_xy` pixels from the stamp's middle."""
    steps = np.arange(-half_width, half_width + 1.0)
    pixel = Pixel(pixel_arcsec, pixel_arcsec)
    return _integrate(shape, pixel, steps - offset_xy[0], steps - offset_xy[1])


@lru_cache(maxsize=1024)
def psf_table(shape: PsfShape, pixel: Pixel, half_width: int | None = None) -> PsfTable:
    """`half_width` fixes the patch, which otherwise follows the PSF."""
    steps = np.arange(-2.0 * MAX_PATCH_HALF_WIDTH_PX, 2 * MAX_PATCH_HALF_WIDTH_PX + 1)
    centred = _integrate(shape, pixel, steps, steps)
    m, middle = half_width or _choose_half_width(centred), len(steps) // 2
    patch = slice(middle - m, middle + m + 1)
    stamp = centred[patch, patch].copy()
    corners = [
        _integrate(shape, pixel, steps[patch] + dx, steps[patch] + dy)
        for dx, dy in ((0.5, 0.5), (-0.5, 0.5))
    ]

    fractions, sigmas = _gaussians(shape, pixel)
    variances = (sigmas / pixel.arcsec) ** 2 + _PIXEL_VARIANCE
    profiles = _profiles(fractions, variances)
    enclosed = -np.expm1(-0.5 * _RADII[::4, None] ** 2 / variances) @ fractions
    half_light = float(np.interp(0.5 * fractions.sum(), enclosed, _RADII[::4]))
    if isinstance(shape, PsfImage):
        profiles[0] = 0
    samples = int(np.clip(np.ceil(8 / half_light), 1, 12))
    return PsfTable(
        stamp=stamp,
        metric=np.tile(pixel.metric, (len(profiles), 1)),
        profiles=profiles,
        residual=_residual(shape, pixel, profiles[0], samples),
        samples_per_pixel=samples,
        half_light_px=half_light,
        corner_efficiency=min(
            np.sum(stamp * corner) ** 2 / np.sum(stamp**2) / np.sum(corner**2) for corner in corners
        ),
    )


def _integrate(shape: PsfShape, pixel: Pixel, dx: Doubles, dy: Doubles) -> Doubles:
    """The fraction of the flux on pixels centred at each (dy, dx) from the source."""
    if isinstance(shape, PsfImage):
        scale_x, scale_y = _image_pixels_per_pixel(shape, pixel)
        across = _overlaps(shape.shape[1], shape.centre_xy[0] + dx * scale_x, scale_x)
        down = _overlaps(shape.shape[0], shape.centre_xy[1] + dy * scale_y, scale_y)
        return np.maximum(down @ shape.values @ across.T, 0)
    fractions, sigmas = shape.gaussians()
    if pixel.cosine:
        variances = (sigmas / pixel.arcsec) ** 2 + _PIXEL_VARIANCE
        return _gaussian(pixel.distance(dx, dy)[..., None], variances) @ fractions

    def along(offsets: Doubles, side_arcsec: float) -> Doubles:
        edge, scale = -np.abs(offsets)[:, None], side_arcsec / sigmas
        return ndtr((edge + 0.5) * scale) - ndtr((edge - 0.5) * scale)

    return (along(dy, pixel.y_arcsec) * fractions) @ along(dx, pixel.x_arcsec).T


def _image_pixels_per_pixel(shape: PsfImage, pixel: Pixel) -> tuple[float, float]:
    if shape.pixel_arcsec is None:
        return 1.0, 1.0
    return pixel.x_arcsec / shape.pixel_arcsec, pixel.y_arcsec / shape.pixel_arcsec


def _overlaps(size: int, centres: Doubles, width: float) -> Doubles:
    """(interval, pixel): weights that integrate a row of pixel values over each interval.

    They come from a quintic through the row's running sum, so flux is conserved and whole pixels
    are returned as given.
    """
    nodes = np.arange(-2, 4)

    def up_to(edges: Doubles) -> Doubles:
        place = np.clip(edges + 0.5, 0, size)
        below = np.floor(place)
        weights = np.zeros((len(edges), size))
        for node in nodes:
            others = nodes[nodes != node]
            lagrange = np.prod(((place - below)[:, None] - others) / (node - others), axis=1)
            weights += lagrange[:, None] * (np.arange(size) < (below + node)[:, None])
        return weights

    return up_to(centres + width / 2) - up_to(centres - width / 2)


def _choose_half_width(centred: Doubles) -> int:
    steps = np.abs(np.arange(len(centred)) - len(centred) // 2)
    held = np.bincount(np.maximum(steps, steps[:, None]).ravel(), centred.ravel() ** 2).cumsum()
    half_width = np.searchsorted(held, _PATCH_INFORMATION * held[-1])
    return int(np.clip(half_width, _MIN_HALF_WIDTH, MAX_PATCH_HALF_WIDTH_PX))


def _gaussians(shape: PsfShape, pixel: Pixel) -> Gaussians:
    """For an image, the round shape that has its enclosed fractions."""
    if not isinstance(shape, PsfImage):
        return shape.gaussians()
    from scipy.optimize import nnls  # Slow to import, and only images need it.

    y, x = np.indices(shape.shape)
    radii = np.hypot(x - shape.centre_xy[0], y - shape.centre_xy[1]).ravel()
    sigmas = np.geomspace(0.05, max(shape.shape), 40)
    # Soft apertures see a Gaussian on pixels as they see it on the plane.
    apertures = np.geomspace(0.7, 2 * max(shape.shape), 40) ** 2
    seen = [np.exp(-0.5 * radii**2 / aperture) @ shape.values.ravel() for aperture in apertures]
    response = apertures[:, None] / (apertures[:, None] + sigmas**2 + _PIXEL_VARIANCE)
    fractions = nnls(response, np.array(seen), maxiter=10000)[0]
    return fractions[fractions > 0], sigmas[fractions > 0] * (shape.pixel_arcsec or pixel.arcsec)


def _gaussian(radius: Doubles, variance: Doubles) -> Doubles:
    return np.exp(np.maximum(-0.5 * radius**2 / variance, -60)) / (2 * np.pi * variance)


@cache
def _gaussian_profiles() -> NDArray[np.float32]:
    profiles = _gaussian(_RADII, _VARIANCES[:, None])
    profiles[:, -2:] = 0
    return np.where(profiles > 1e-20, profiles, 0).astype(np.float32)


def _profiles(fractions: Doubles, variances: Doubles) -> NDArray[np.float32]:
    """The PSF alone and convolved with each beta model: sums of Gaussians add their variances."""
    beta_fractions, beta_sigmas = BETA_MODEL.gaussians()
    radii = np.append(0, CORE_RADII)[:, None, None]
    place = 8 * np.log2((variances[:, None] + (radii * beta_sigmas) ** 2) / _VARIANCES[0])
    place = np.clip(place, 0, _VARIANCES.size - 1.001)
    below = place.astype(int)
    index = (below + _VARIANCES.size * np.arange(len(radii))[:, None, None]).ravel()
    pair_fractions, size = fractions[:, None] * beta_fractions, len(radii) * _VARIANCES.size
    weights = np.bincount(index, (pair_fractions * (1 + below - place)).ravel(), size)
    weights += np.bincount(index + 1, (pair_fractions * (place - below)).ravel(), size)
    return weights.reshape(len(radii), -1).astype(np.float32) @ _gaussian_profiles()


def _residual(
    shape: PsfShape, pixel: Pixel, profile: NDArray[np.float32], samples: int
) -> NDArray[np.float32]:
    """What the radial profile misses, finely sampled, with a margin for the interpolation."""

    def missed(steps: Doubles) -> Doubles:
        radial = np.interp(np.sqrt(pixel.distance(steps, steps)), np.sqrt(_RADII), profile)
        return _integrate(shape, pixel, steps, steps) - radial

    if isinstance(shape, PsfImage):
        size = max(shape.shape) / min(_image_pixels_per_pixel(shape, pixel))
        half_width = min(int(size / 2) + 3, _MAX_TABLE_HALF_WIDTH)
    elif np.abs(missed(np.arange(5) / 2)).max() > _PROFILE_ACCURACY * profile[0]:
        half_width = 3
    else:
        return np.zeros((0, 0), np.float32)
    reach = half_width * samples + 2
    return missed(np.arange(-reach, reach + 1) / samples).astype(np.float32)
