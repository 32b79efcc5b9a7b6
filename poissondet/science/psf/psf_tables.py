"""A PSF shape on pixels of a given size: its integrals, its patch, and the fitter's tables."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.fit.psf_evaluation import CORE_RADII, PROFILE_SIZE, PROFILE_STEPS
from poissondet.science.psf.psf_maps import Stretches, stretch_of, unstretched
from poissondet.science.psf.psf_models import (
    BETA_MODEL,
    Blend,
    Elliptical,
    Gaussian,
    Gaussians,
    PsfImage,
    PsfShape,
    RoundShape,
)
from poissondet.settings.method_settings import MAX_PATCH_HALF_WIDTH_PX

PIXEL_VARIANCE = 1 / 12
"""That of a photon's place within its pixel, along one axis."""
_OCTAVE, _PART_OF_OCTAVE = np.divmod(np.arange(PROFILE_SIZE) / PROFILE_STEPS, 1)
RADII = np.sqrt(2**_OCTAVE * (1 + _PART_OF_OCTAVE) - 1)
"""At which profiles are sampled, in pixels."""

_PATCH_INFORMATION = 0.997
"""A patch is the smallest that holds this much of Σ S², which U follows at high background."""
_MIN_HALF_WIDTH = 2
"""However sharp the PSF, a fit must be able to move to the next pixel."""
_PROFILE_ACCURACY = 0.01
"""A round PSF needs no table beside its profile if that is this close, relative to its peak."""
_SHARP_CORE_PX = 3
"""Beyond this radius no round PSF bends enough for the pixel's shape to show."""
_MAX_TABLE_HALF_WIDTH = 160
"""It bounds the memory of a PSF image's table."""
_SAMPLES_PER_HALF_LIGHT, _MAX_SAMPLES_PER_PIXEL = 8, 12
"""A cubic through that many samples of the residual is good to 0.1% of the PSF's peak."""
_VARIANCES_PER_OCTAVE = 8
"""A Gaussian that is split between two of these is off by 0.1%."""
_VARIANCES = PIXEL_VARIANCE * 2 ** (np.arange(216) / _VARIANCES_PER_OCTAVE)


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

    @property
    def to_sky(self) -> Doubles:
        """(2, 2): from steps in x and y to square axes along and across x, in units of `arcsec`."""
        x, y, sine = self.x_arcsec, self.y_arcsec, np.sqrt(1 - self.cosine**2)
        return np.array([[x, y * self.cosine], [0, y * sine]]) / self.arcsec

    def distance(self, dx: Doubles, dy: Doubles) -> Doubles:
        """In units of `arcsec`, on the grid of two axes."""
        xx, xy, yy = self.metric
        return np.sqrt(xx * dx**2 + 2 * xy * dx * dy[:, None] + yy * dy[:, None] ** 2)


class PsfTable(NamedTuple):
    """One entry of `PsfTables`, with the sizes that the search scales its steps by."""

    stamp: Doubles
    metric: Doubles
    profiles: NDArray[np.float32]
    residual: NDArray[np.float32]
    samples_per_pixel: int
    half_light_px: float
    """The radius that holds half the flux, blurred by the pixel."""
    corner_efficiency: float
    """The fraction of U that a centred PSF recovers of a source on the pixel's corner."""


def psf_stamp(
    shape: RoundShape | PsfImage,
    pixel_arcsec: float,
    half_width: int,
    offset_xy: tuple[float, float] = (0, 0),
) -> Doubles:
    """Each pixel's fraction of a source that lies `offset_xy` pixels from the stamp's middle."""
    steps = np.arange(-half_width, half_width + 1.0)
    pixel = Pixel(pixel_arcsec, pixel_arcsec)
    return _integrate(shape, pixel, steps - offset_xy[0], steps - offset_xy[1])


def psf_table(shape: PsfShape, pixel: Pixel, half_width: int | None = None) -> PsfTable:
    """What the kernels need of a PSF on pixels of one shape.

    A round PSF is a sum of Gaussians, and so is a beta model. Each Gaussian is integrated over
    pixels exactly, and the convolution of two is the Gaussian with the sum of their variances.

    Parameters
    ----------
    half_width : that of the patch, in pixels. By default the patch is the smallest that holds
        99.7% of Σ S²
    """
    return psf_tables(((shape, pixel),), half_width)[0]


def psf_tables(keys: Sequence[tuple[PsfShape, Pixel]], half_width: int | None) -> list[PsfTable]:
    """`psf_table` of each shape and pixel. The ellipses of one round shape share its arrays."""
    by_round: dict[tuple[RoundShape | PsfImage, Pixel], list[int]] = defaultdict(list)
    for index, (shape, pixel) in enumerate(keys):
        by_round[unstretched(shape), pixel].append(index)
    tables: dict[int, PsfTable] = {}
    for (shape, pixel), places in by_round.items():
        own = _own_table(shape, pixel, half_width)
        tables |= dict.fromkeys(places, own)
        if places := [index for index in places if isinstance(keys[index][0], Elliptical)]:
            stretches = np.array([stretch_of(keys[index][0]) for index in places])
            tables |= zip(
                places, _elliptical_tables(own, stretches, pixel, half_width), strict=True
            )
    return [tables[index] for index in range(len(keys))]


def blurred_stretch(
    stretch: Stretches | complex, variance: Doubles | float, blur: Doubles | float
) -> Stretches:
    """That of a Gaussian of `variance`, convolved with a round one of variance `blur`."""
    size = np.abs(stretch)
    ratio = (variance * np.exp(size) + blur) / (variance * np.exp(-size) + blur)
    return np.asarray(0.5 * np.log(ratio) * np.exp(1j * np.angle(stretch)))


def stretch_metric(stretch: Stretches) -> Doubles:
    """(..., 2, 2): M of determinant 1, for which dᵀ M d is constant on the ellipses."""
    size, direction = np.abs(stretch), np.exp(1j * np.angle(stretch))
    even, odd = np.cosh(size), np.sinh(size) * direction
    rows = np.array([[even - odd.real, -odd.imag], [-odd.imag, even + odd.real]])
    return np.moveaxis(rows, (0, 1), (-2, -1))


def peak_variance(profiles: NDArray[np.floating]) -> Doubles:
    """That of the Gaussian with each profile's peak, less the pixel's part of it."""
    return np.maximum(1 / (2 * np.pi * profiles[..., 0].astype(float)) - PIXEL_VARIANCE, 0)


def _elliptical_tables(
    table: PsfTable, stretches: Stretches, pixel: Pixel, half_width: int | None
) -> list[PsfTable]:
    """A round shape's profiles on elliptical contours.

    The pixel and an extended source's core are round, so each rounds the contours a little.
    """
    blur = PIXEL_VARIANCE + np.append(0, CORE_RADII) ** 2
    stretches = blurred_stretch(stretches[:, None], peak_variance(table.profiles[0]), blur)
    to_pixels = np.kron(pixel.to_sky, pixel.to_sky)[:, [0, 1, 3]]
    metrics = stretch_metric(stretches).reshape(*stretches.shape, 4) @ to_pixels
    ratios = np.exp(np.abs(stretches[:, 0]))
    # The long axis grows as the root of the ratio. Half of that loses under 1% of Σ S².
    grown = np.rint(len(table.stamp) // 2 * ratios**0.25).astype(int)
    half_widths = np.full(len(ratios), half_width or np.minimum(grown, MAX_PATCH_HALF_WIDTH_PX))

    m = half_widths.max()
    dx, (xx, xy, yy) = np.arange(-m, m + 1.0), metrics[:, 0].T[..., None, None]
    square = xx * dx**2 + 2 * xy * dx * dx[:, None] + yy * dx[:, None] ** 2
    stamps = np.interp(square, RADII**2, table.profiles[0])
    if table.residual.size:
        whole = slice(2, -2, table.samples_per_pixel)
        stamps = np.maximum(stamps + _cropped(np.pad(table.residual[whole, whole], m), m), 0)
    # The worst corner lies along the short axis, whose variance is less by the ratio.
    efficiencies = table.corner_efficiency**ratios
    return [
        table._replace(stamp=_cropped(stamp, own), metric=metric, corner_efficiency=efficiency)
        for stamp, own, metric, efficiency in zip(
            stamps, half_widths.tolist(), metrics, efficiencies.tolist(), strict=True
        )
    ]


def _cropped(square: np.ndarray, half_width: int) -> np.ndarray:
    middle = slice(len(square) // 2 - half_width, len(square) // 2 + half_width + 1)
    return square[middle, middle]


@lru_cache(maxsize=1024)
def _own_table(shape: RoundShape | PsfImage, pixel: Pixel, half_width: int | None) -> PsfTable:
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
    variances = (sigmas / pixel.arcsec) ** 2 + PIXEL_VARIANCE
    profiles = _profiles(fractions, variances)
    enclosed = -np.expm1(-0.5 * RADII[::2, None] ** 2 / variances) @ fractions
    half_light = float(np.interp(0.5 * fractions.sum(), enclosed, RADII[::2]))
    samples = int(np.clip(np.ceil(_SAMPLES_PER_HALF_LIGHT / half_light), 1, _MAX_SAMPLES_PER_PIXEL))
    profiles[0], residual = _point_source(shape, pixel, profiles[0], samples)
    return PsfTable(
        stamp=stamp,
        metric=np.tile(pixel.metric, (len(profiles), 1)),
        profiles=profiles,
        residual=residual,
        samples_per_pixel=samples,
        half_light_px=half_light,
        corner_efficiency=min(
            np.sum(stamp * corner) ** 2 / np.sum(stamp**2) / np.sum(corner**2) for corner in corners
        ),
    )


def _integrate(shape: RoundShape | PsfImage, pixel: Pixel, dx: Doubles, dy: Doubles) -> Doubles:
    """The fraction of the flux on pixels centred at each (dy, dx) from the source."""
    if isinstance(shape, PsfImage):
        scale_x, scale_y = _image_pixels_per_pixel(shape, pixel)
        across = _overlaps(shape.shape[1], shape.centre_xy[0] + dx * scale_x, scale_x)
        down = _overlaps(shape.shape[0], shape.centre_xy[1] + dy * scale_y, scale_y)
        return np.maximum(down @ shape.values @ across.T, 0)
    fractions, sigmas = shape.gaussians()
    if pixel.cosine:
        variances = (sigmas / pixel.arcsec) ** 2 + PIXEL_VARIANCE
        return _gaussian(pixel.distance(dx, dy)[..., None], variances) @ fractions

    def along(offsets: Doubles, side_arcsec: float) -> Doubles:
        # Pixels share edges, and both sides are alike, so few distinct values are needed.
        edges, which = np.unique(
            [0.5 - np.abs(offsets), -0.5 - np.abs(offsets)], return_inverse=True
        )
        upper, lower = ndtr(edges[:, None] * side_arcsec / sigmas)[which.reshape(2, -1)]
        return np.asarray(upper - lower)

    across = along(dx, pixel.x_arcsec)
    is_square = dx is dy and pixel.x_arcsec == pixel.y_arcsec
    return ((across if is_square else along(dy, pixel.y_arcsec)) * fractions) @ across.T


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


@lru_cache(maxsize=256)
def as_round(shape: RoundShape | PsfImage, pixel: Pixel) -> RoundShape:
    """For an image, the sum of Gaussians that has its enclosed fractions."""
    if not isinstance(shape, PsfImage):
        return shape
    fractions, sigmas = _gaussians(shape, pixel)
    gaussians = [Gaussian(sigma_arcsec=sigma) for sigma in sigmas]
    return Blend(parts=tuple(zip(fractions / fractions.sum(), gaussians, strict=True)))


def _gaussians(shape: RoundShape | PsfImage, pixel: Pixel) -> Gaussians:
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
    response = apertures[:, None] / (apertures[:, None] + sigmas**2 + PIXEL_VARIANCE)
    fractions = nnls(response, np.array(seen), maxiter=10000)[0]
    return fractions[fractions > 0], sigmas[fractions > 0] * (shape.pixel_arcsec or pixel.arcsec)


def _gaussian(radius: Doubles, variance: Doubles) -> Doubles:
    return np.exp(np.maximum(-0.5 * radius**2 / variance, -60)) / (2 * np.pi * variance)


@cache
def _gaussian_profiles() -> NDArray[np.float32]:
    profiles = _gaussian(RADII, _VARIANCES[:, None])
    profiles[:, -2:] = 0
    return np.where(profiles > 1e-20, profiles, 0).astype(np.float32)


def place_in_profile(square: Doubles) -> tuple[Doubles, Doubles]:
    """The fractional index among `RADII` of each squared radius, and its derivative by that."""
    mantissa, exponent = np.frexp(1 + square)
    return PROFILE_STEPS * (exponent + 2 * mantissa - 2), np.ldexp(2.0 * PROFILE_STEPS, -exponent)


def radial_profiles(fractions: Doubles, variances: Doubles, size: int = PROFILE_SIZE) -> Floats:
    """(profile, radius): sums of Gaussians, at the first `size` of `RADII`.

    Parameters
    ----------
    fractions, variances : (profile, term). The variances are in pixels² and hold the pixel's own
    """
    place = _VARIANCES_PER_OCTAVE * np.log2(variances / _VARIANCES[0])
    place = np.clip(place, 0, _VARIANCES.size - 1.001)
    below, total = place.astype(int), len(variances) * _VARIANCES.size
    index = (below + _VARIANCES.size * np.arange(len(variances))[:, None]).ravel()
    weights = np.bincount(index, (fractions * (1 + below - place)).ravel(), total)
    weights += np.bincount(index + 1, (fractions * (place - below)).ravel(), total)
    return weights.reshape(len(variances), -1).astype(np.float32) @ _gaussian_profiles()[:, :size]


def _profiles(fractions: Doubles, variances: Doubles) -> Floats:
    """The PSF alone and convolved with each beta model: sums of Gaussians add their variances."""
    beta_fractions, beta_sigmas = BETA_MODEL.gaussians()
    radii = np.append(0, CORE_RADII)[:, None, None]
    pairs = variances[:, None] + (radii * beta_sigmas) ** 2
    return radial_profiles(
        np.outer(fractions, beta_fractions).ravel(), pairs.reshape(len(radii), -1)
    )


def _point_source(
    shape: RoundShape | PsfImage, pixel: Pixel, blurred: Floats, samples: int
) -> tuple[Floats, Floats]:
    """A radial profile and, if that will not do alone, what it misses.

    The latter is finely sampled, with a margin for the interpolation. `blurred` is the profile
    that takes the pixel for a Gaussian.
    """

    def missed(profile: Floats, steps: Doubles) -> Doubles:
        radial = np.interp(pixel.distance(steps, steps) ** 2, RADII**2, profile)
        return _integrate(shape, pixel, steps, steps) - radial

    if isinstance(shape, PsfImage):
        size = max(shape.shape) / min(_image_pixels_per_pixel(shape, pixel))
        profile, half_width = np.zeros_like(blurred), min(int(size / 2) + 3, _MAX_TABLE_HALF_WIDTH)
    else:
        profile = _on_square_pixels(shape, pixel, blurred)
        if np.abs(missed(profile, np.arange(9) / 4)).max() <= _PROFILE_ACCURACY * profile[0]:
            return profile, np.zeros((0, 0), np.float32)
        profile, half_width = blurred, _SHARP_CORE_PX
    reach = half_width * samples + 2
    return profile, missed(profile, np.arange(-reach, reach + 1) / samples).astype(np.float32)


def _on_square_pixels(shape: RoundShape, pixel: Pixel, blurred: Floats) -> Floats:
    """The profile with its core integrated over a true pixel, in the mean over all directions.

    The pixel's corners add a term in cos 4θ, so that mean is found at 22.5° from an axis.
    """
    radii, (xx, _, yy) = RADII[RADII < _SHARP_CORE_PX][::4], pixel.metric
    dx, dy = radii * np.cos(np.pi / 8) / np.sqrt(xx), radii * np.sin(np.pi / 8) / np.sqrt(yy)
    squares = np.diagonal(pixel.distance(dx, dy)) ** 2
    missed = np.diagonal(_integrate(shape, pixel, dx, dy)) - np.interp(squares, RADII**2, blurred)
    return np.maximum(blurred + np.interp(RADII**2, squares, missed, right=0), 0).astype(np.float32)
