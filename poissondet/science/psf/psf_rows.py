"""A PSF against the off-axis angle, as the rows of the table that `poissondet psf` writes."""

import math
from typing import NamedTuple, Self

from poissondet.science.psf.psf_models import Blend, Gaussian, King, Peaked, RoundShape

TABLE_NAME = "POOLED_PSF"


class PsfRow(NamedTuple):
    """One camera and band at one angle. The columns have these names in upper case."""

    instrument: str
    """Empty where the images name none."""
    energy: float
    """The band's middle in keV; NaN where it is not stated."""
    off_axis: float
    """In arcmin."""
    axis_ratio: float
    """The tangential axis over the radial one."""
    peak: float
    """As in `Peaked`."""
    fraction: tuple[float, ...]
    """Of the flux, in each part. A part with none only fills up the row."""
    core: tuple[float, ...]
    """In arcsec: a King profile's core radius, or a Gaussian's σ."""
    slope: tuple[float, ...]
    """0 for a Gaussian."""

    @classmethod
    def of(
        cls, key: tuple[str, float], off_axis: float, axis_ratio: float, shape: RoundShape
    ) -> Self:
        base, peak = (shape.base, shape.peak) if isinstance(shape, Peaked) else (shape, 0.0)
        parts = [
            (fraction, part.core_arcsec, part.slope)
            if isinstance(part, King)
            else (fraction, part.sigma_arcsec, 0.0)
            for fraction, part in (base.parts if isinstance(base, Blend) else [(1.0, base)])
        ]
        return cls(*key, off_axis, axis_ratio, peak, *zip(*parts, strict=True))

    def shape(self) -> RoundShape:
        """It raises ValueError for numbers that make no PSF."""
        numbers = (
            self.off_axis,
            self.axis_ratio,
            self.peak,
            *self.fraction,
            *self.core,
            *self.slope,
        )
        if not all(map(math.isfinite, numbers)) or self.axis_ratio <= 0 or abs(self.peak) > 10:
            raise ValueError("a value is not finite, or out of range")
        if abs(sum(self.fraction) - 1) > 0.01:
            raise ValueError("the fractions do not add up to 1")
        parts = tuple(
            (
                fraction,
                King(core_arcsec=core, slope=slope) if slope else Gaussian(sigma_arcsec=core),
            )
            for fraction, core, slope in zip(self.fraction, self.core, self.slope, strict=True)
            if fraction
        )
        base = parts[0][1] if len(parts) == 1 else Blend(parts=parts)
        return Peaked(base=base, peak=self.peak) if self.peak else base
