"""The shapes that a point-spread function can have, and how they vary over an image.

Every round shape is a sum of Gaussians, so one piece of code integrates any of them over pixels
exactly, however small it is, and convolves it with an extended source.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, PositiveFloat
from scipy.special import gammaln

from poissondet.common.records import Record
from poissondet.kernels.base.stamps import ZONE_PX as ZONE_PX

Gaussians = tuple[NDArray[np.float64], NDArray[np.float64]]
"""Fractions of the whole flux, and widths in arcsec."""


class RoundPsf(Record):
    """A circular shape, normalised over the whole plane."""

    @abstractmethod
    def gaussians(self) -> Gaussians: ...

    def enclosed(self, radius_arcsec: ArrayLike) -> NDArray[np.float64]:
        """The fraction of the flux within each radius."""
        fractions, sigmas = self.gaussians()
        scaled = np.asarray(radius_arcsec, dtype=float)[..., None] / sigmas
        return -np.expm1(-0.5 * scaled**2) @ fractions

    def half_light_arcsec(self) -> float:
        return _half_light_arcsec(self)


@lru_cache(maxsize=1024)
def _half_light_arcsec(shape: RoundPsf) -> float:
    sigmas = shape.gaussians()[1]
    logs = np.linspace(np.log(sigmas.min()), np.log(2 * sigmas.max()), 120)
    return float(np.exp(np.interp(0.5, shape.enclosed(np.exp(logs)), logs)))


class Gaussian(RoundPsf):
    sigma_arcsec: PositiveFloat

    def gaussians(self) -> Gaussians:
        return np.ones(1), np.array([self.sigma_arcsec])


class King(RoundPsf):
    """(1 + r²/core²)^-slope."""

    core_arcsec: PositiveFloat
    slope: float = Field(gt=1)

    def gaussians(self) -> Gaussians:
        fractions, sigmas = _unit_king(self.slope)
        return fractions, self.core_arcsec * sigmas


@lru_cache(maxsize=1024)
def _unit_king(slope: float) -> Gaussians:
    """The profile is the integral of exp(-t r²/core²) over a gamma distribution in t.

    Even steps in ln t converge exponentially; the widest term spans 10⁴ cores.
    """
    shape = slope - 1
    step = 0.6 / np.sqrt(max(shape, 1))
    log_t = np.arange(-20, np.log(shape + 6 * np.sqrt(shape) + 15), step)
    fractions = step * np.exp(shape * log_t - np.exp(log_t) - gammaln(shape))
    kept = fractions > 1e-12
    return fractions[kept], np.sqrt(0.5 * np.exp(-log_t[kept]))


BETA_MODEL = King(core_arcsec=1, slope=1.5)
"""An extended source of unit core radius."""


class Blend(RoundPsf):
    """A sum of round shapes. The fractions add up to 1."""

    parts: tuple[tuple[PositiveFloat, King | Gaussian], ...]

    def gaussians(self) -> Gaussians:
        terms = [(fraction, *part.gaussians()) for fraction, part in self.parts]
        return (
            np.concatenate([fraction * fractions for fraction, fractions, _ in terms]),
            np.concatenate([sigmas for _, _, sigmas in terms]),
        )


class Peaked(RoundPsf):
    """A shape with a sharper or blunter core, and about the same half-light radius and wings."""

    base: King | Gaussian | Blend
    peak: float
    """The narrowest of its Gaussians shrink by exp(-peak) against the widest."""

    def gaussians(self) -> Gaussians:
        fractions, sigmas = self.base.gaussians()
        # The weight is 0 for a lone Gaussian, whose σ is 0.85 of its half-light radius.
        narrowness = 1 / (1 + (sigmas / (0.6 * self.base.half_light_arcsec())) ** 2) - 1 / 3
        return fractions, sigmas * np.exp(-self.peak * narrowness)


RoundShape = King | Gaussian | Blend | Peaked


class Elliptical(Record):
    """A round shape, stretched along one axis and squeezed along the other at constant area."""

    round: RoundShape
    axis_ratio: float = Field(ge=1)
    angle_deg: float
    """Of the long axis, from the image's x axis towards its y axis."""

    def gaussians(self) -> Gaussians:
        """Their widths are the geometric means of both axes."""
        return self.round.gaussians()

    def enclosed(self, radius_arcsec: ArrayLike) -> NDArray[np.float64]:
        """The fraction of the flux within the contour that has the area of each circle."""
        return self.round.enclosed(radius_arcsec)


class PsfImage(Record):
    """A tabulated shape, with the axes of the counts image. Its values are used as given."""

    float32_bytes: bytes
    shape: tuple[int, int]
    centre_xy: tuple[float, float]
    """Where the source lies, in this image's pixels from 0."""
    pixel_arcsec: PositiveFloat | None
    """None means the pixels of the counts image."""

    @classmethod
    def from_array(
        cls,
        values: NDArray[np.floating],
        *,
        centre_xy: tuple[float, float] | None = None,
        pixel_arcsec: float | None = None,
    ) -> Self:
        """`values` is each pixel's fraction of the flux; the source is at its middle by default."""
        rows, columns = values.shape
        return cls(
            float32_bytes=values.astype("<f4").tobytes(),
            shape=(rows, columns),
            centre_xy=centre_xy or ((columns - 1) / 2, (rows - 1) / 2),
            pixel_arcsec=pixel_arcsec,
        )

    @property
    def values(self) -> NDArray[np.float64]:
        return np.frombuffer(self.float32_bytes, "<f4").reshape(self.shape).astype(float)

    @property
    def cut_off(self) -> float:
        """The flux beyond its edges over that within them, if its wings fall as r⁻³."""
        values = self.values
        rim = np.concatenate([values[[0, -1]].ravel(), values[1:-1, [0, -1]].ravel()])
        return float(2 * rim.mean() * values.size / values.sum()) if min(self.shape) > 3 else 0.0


PsfShape = RoundShape | Elliptical | PsfImage


@dataclass(frozen=True)
class PsfMap:
    """The PSF of each zone of one image.

    A round shape or an image costs milliseconds and 70 kB, so keep them to tens. The ellipses of
    one round shape share most of that.
    """

    shapes: tuple[PsfShape, ...]
    zones: NDArray[np.int16]
    """Index into `shapes`, laid out as `zone_centres` is."""
    axis_xy: tuple[float, float] | None = None
    """The optical axis, in pixels from 0, if it is known."""
    is_built_in: bool = False
    """It is an instrument's usual PSF, not one that the user gave."""

    @classmethod
    def uniform(cls, shape: PsfShape, image_shape: tuple[int, int]) -> Self:
        return cls((shape,), np.zeros(zone_centres(image_shape)[0].shape, np.int16))


def zone_centres(image_shape: tuple[int, int]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The x and y of each zone's middle, in pixels from 0, as two (y, x) arrays."""
    y, x = (np.arange(0, size, ZONE_PX) + (ZONE_PX - 1) / 2 for size in image_shape)
    return np.broadcast_to(x, (y.size, x.size)), np.broadcast_to(y[:, None], (y.size, x.size))
