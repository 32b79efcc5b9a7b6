"""Settings that say how files become images."""

import itertools
import re
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveFloat, StringConstraints, field_validator

from poissondet.settings.group import Group

Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
_NUMBER = r"(?<![\d.])(?:\d+\.?\d*|\.\d+)(?:e\+?\d+)?(?![\d.])"


class ImageSettings(Group):
    """These act through the plan: a field's description holds their effect."""

    exposure: Text | None = None
    """Exposure map of a single input image."""
    background: Text | None = None
    """Background map of a single input image, in counts per pixel. Estimated when absent."""
    mask: Text | None = None
    """Image that is non-zero on usable pixels, or a DS9 region file."""
    psf: Text | None = None
    """`king:CORE_ARCSEC,SLOPE`, `gauss:SIGMA_ARCSEC`, an instrument's name or a FITS file."""
    instrument: Text | None = None
    """The instrument, where the headers do not name it."""
    bands_kev: tuple[tuple[NonNegativeFloat, PositiveFloat], ...] | None = Field(None, min_length=1)
    """Bands, as `[[0.5, 2], [2, 10]]` or `"0.5-2,2-10"`, to bin events into or take from a folder.
    They also label a single image or the planes of a cube."""
    ecf: tuple[PositiveFloat, ...] | None = Field(None, min_length=1)
    """Rate over flux in counts cm²/erg: one value for all images, or one for each band."""
    arf: Text | None = None
    """Effective area on axis (an OGIP ARF), from which each band's ECF is worked out."""
    rmf: Text | None = None
    """Redistribution matrix (an OGIP RMF) that goes with `arf`, or a whole response alone."""
    bin_arcsec: PositiveFloat | None = None
    """Pixel size for event lists that have no exposure map. By default the mission's usual one."""

    @field_validator("bands_kev", mode="before")
    @classmethod
    def _bands_as_typed(cls, value: Any) -> Any:
        if isinstance(value, str):
            band = rf"({_NUMBER})\s*(?:[-–—−:]|to)\s*({_NUMBER})"
            if not value.strip() or re.sub(rf"{band}|kev|[,;\s]", "", value.lower()):
                raise ValueError('write bands in keV as "0.5-2,2-10"')
            return re.findall(band, value.lower())
        is_one_band = (
            isinstance(value, list | tuple) and value and isinstance(value[0], int | float)
        )
        return [value] if is_one_band else value

    @field_validator("bands_kev")
    @classmethod
    def _bands_apart(cls, bands: Any) -> Any:
        if any(low >= high for low, high in bands or ()):
            raise ValueError("each band must rise from its first energy to its second")
        if any(one[1] > other[0] for one, other in itertools.pairwise(sorted(bands or ()))):
            raise ValueError("bands that overlap would count photons twice")
        return bands

    @field_validator("ecf", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        if isinstance(value, str):
            if re.search(r"(^|[,;\s])\d{1,2},\d", value):
                raise ValueError('write a decimal point, as in "6.9e11,1.3e11"')
            return re.findall(r"[^,;\s]+", value)
        return [value] if isinstance(value, int | float) else value
