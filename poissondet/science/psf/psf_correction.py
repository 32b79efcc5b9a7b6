"""A smooth correction to a field's PSFs, and the record of its fit to the field's own sources."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.common.records import Record
from poissondet.common.typing import Doubles
from poissondet.science.psf.psf_maps import (
    distinct,
    psf_map_of,
    stretch_of,
    unstretched_shapes,
)
from poissondet.science.psf.psf_models import (
    Blend,
    Gaussian,
    King,
    Peaked,
    PsfImage,
    PsfMap,
    PsfShape,
    RoundShape,
    zone_centres,
)

WIDTH_STEP = 0.03
"""Corrected widths are rounded to this in the logarithm. A rate is then off by 0.5% rms."""
_FARTHEST = 1.15
"""In field radii. The polynomials are held beyond it, where no source has measured them."""
_TAIL_RANGE = 0.03, 3.5
"""Of 1 / (slope - 1). Below, a King profile is a Gaussian. Above, a third of the flux would lie
beyond any aperture, where nothing can measure it."""


class Terms(NamedTuple):
    """The parameters of a correction. u is the off-axis angle over the field's radius.

    ln(half-light radius) changes by   width + growth u² + growth_bend u (1 - u)
    the tangential ln(axis ratio) by   stretch u² + stretch_bend u (1 - u)
    1 / (King slope - 1) by            wings, at a constant half-light radius
    the sharpness of the core by       peak, as in `Peaked`

    `drift_x` and `drift_diagonal` are a stretch that is the same everywhere, as from a pointing
    that drifted.
    """

    width: float = 0.0
    growth: float = 0.0
    growth_bend: float = 0.0
    stretch: float = 0.0
    stretch_bend: float = 0.0
    wings: float = 0.0
    peak: float = 0.0
    drift_x: float = 0.0
    drift_diagonal: float = 0.0


class LocalChange(NamedTuple):
    """What a correction does at each of some places."""

    log_width: Doubles
    stretch_x: Doubles
    stretch_diagonal: Doubles
    wings: Doubles
    peak: Doubles


def design_matrices(offsets: ArrayLike) -> Doubles:
    """(..., change, term): `Terms` to `LocalChange`, at x + iy from the axis in field radii."""
    u = np.minimum(np.abs(offsets), _FARTHEST)
    tangent = -np.exp(2j * np.angle(np.asarray(offsets)))
    square: Any = u * u
    bend: Any = u * (1 - u)
    rows = [
        Terms(width=1, growth=square, growth_bend=bend),
        Terms(stretch=square * tangent.real, stretch_bend=bend * tangent.real, drift_x=1),
        Terms(stretch=square * tangent.imag, stretch_bend=bend * tangent.imag, drift_diagonal=1),
        Terms(wings=1),
        Terms(peak=1),
    ]
    return np.moveaxis(
        np.array([np.broadcast_arrays(u, *row)[1:] for row in rows]), (0, 1), (-2, -1)
    )


Status = Literal["refined", "agrees", "disagrees", "too few sources"]
"""Only `refined` changes the PSF. `disagrees` is for one that was not to be refined."""


class PsfSummary(Record):
    """A `PsfFit` as fields.ecsv states it."""

    status: Status
    n_sources: int
    tolerance: float
    estimates: dict[str, tuple[float, float]]
    """Value and error of the factors `width`, `edge_width` and `stretch`, and of `wings`."""


class PsfFit(Record):
    """What a field's bright point sources say of its PSF."""

    status: Status
    n_sources: int
    tolerance: float
    """The error in width that the test of a source's extent still allows for."""
    terms: tuple[float, ...] = tuple(Terms())
    covariance: tuple[tuple[float, ...], ...] = ()
    axis_xy: tuple[float, float] = (0.0, 0.0)
    radius_px: float = 1.0
    background_block: int | None = None
    """The side of the blocks that the background was begun on, with the given PSF."""

    def summary(self) -> PsfSummary:
        sums = {
            "width": Terms(width=1),
            "edge_width": Terms(width=1, growth=1),
            "stretch": Terms(stretch=1),
            "wings": Terms(wings=1),
        }
        estimates = {}
        for name, weights in sums.items() if self.covariance else ():
            value = float(np.dot(weights, self.terms))
            error = math.sqrt(np.dot(weights, np.dot(self.covariance, weights)))
            is_factor = name != "wings"
            estimates[name] = (
                (math.exp(value), math.exp(value) * error) if is_factor else (value, error)
            )
        return PsfSummary(
            status=self.status,
            n_sources=self.n_sources,
            tolerance=self.tolerance,
            estimates=estimates,
        )

    def offsets(self, image_shape: tuple[int, int]) -> NDArray[np.complex128]:
        """Each zone's x + iy from the axis, in field radii."""
        x, y = zone_centres(image_shape)
        return np.asarray((x + 1j * y - complex(*self.axis_xy)) / self.radius_px)


def corrected_map(
    shapes: Sequence[PsfShape],
    zones: NDArray[np.integer],
    offsets: NDArray[np.complex128],
    terms: Terms,
    pixel_arcsec: float,
) -> PsfMap:
    """The PSFs of some zones, at x + iy from the axis in field radii, after a correction.

    It applies `design_matrices(offsets) @ terms`, spelled out to save memory.
    """
    u = np.minimum(np.abs(offsets), _FARTHEST)
    steps = np.rint(u * (terms.growth * u + terms.growth_bend * (1 - u)) / WIDTH_STEP).astype(int)
    stretch = (
        -np.exp(2j * np.angle(offsets)) * u * (terms.stretch * u + terms.stretch_bend * (1 - u))
    )
    stretch = stretch + complex(terms.drift_x, terms.drift_diagonal)
    stretch = stretch + np.array([stretch_of(shape) for shape in shapes])[zones]

    rounds, round_of = unstretched_shapes(shapes)
    lowest, n_steps = steps.min(), np.ptp(steps) + 1
    keys, choice = distinct(round_of[zones] * n_steps + steps - lowest)
    changed: list[PsfShape] = []
    for index, step in zip(*np.divmod(keys, n_steps), strict=True):
        shape, scale = rounds[index], math.exp(terms.width + WIDTH_STEP * (step + lowest))
        if isinstance(shape, PsfImage):
            size = scale * (shape.pixel_arcsec or pixel_arcsec)
            changed.append(shape.model_copy(update={"pixel_arcsec": size}))
        else:
            changed.append(reshaped(shape, scale, terms.wings, terms.peak))
    return psf_map_of(changed, choice, stretch)


@lru_cache(maxsize=1024)
def reshaped(shape: RoundShape, scale: float, wings: float, peak: float) -> RoundShape:
    """The shape with its half-light radius times `scale`, and `Terms.wings` and `peak` added."""
    if isinstance(shape, Peaked):
        return reshaped(shape.base, scale, wings, peak + shape.peak)
    base = _rescaled(shape, scale, wings)
    return Peaked(base=base, peak=peak) if peak else base


def _rescaled(
    shape: King | Gaussian | Blend, scale: float, wings: float
) -> King | Gaussian | Blend:
    """The tail of each part is 1 / (slope - 1), which is 0 for a Gaussian."""
    if isinstance(shape, Blend):
        parts = [(fraction, _rescaled(part, scale, wings)) for fraction, part in shape.parts]
        return Blend.model_validate({"parts": parts})
    if isinstance(shape, King):
        tail = 1 / (shape.slope - 1)
        half_light = scale * shape.core_arcsec * math.sqrt(2 ** min(tail, 100) - 1)
    else:
        tail, half_light = 0.0, scale * shape.sigma_arcsec * math.sqrt(math.log(4))
    tail = min(tail + wings, max(tail, _TAIL_RANGE[1]))
    if tail < _TAIL_RANGE[0]:
        return Gaussian(sigma_arcsec=half_light / math.sqrt(math.log(4)))
    return King(core_arcsec=half_light / math.sqrt(2 ** min(tail, 100) - 1), slope=1 + 1 / tail)
