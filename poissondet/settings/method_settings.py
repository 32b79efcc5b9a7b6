"""Settings of the method, grouped by the first stage that they change."""

import re
from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator

from poissondet.settings.group import Group
from poissondet.settings.input_settings import ImageSettings

MAX_PATCH_HALF_WIDTH_PX = 32
LOWEST_LIKELIHOOD = 2.0


class SpectrumSettings(Group):
    """The assumed source spectrum: an absorbed power law."""

    photon_index: float = Field(1.7, ge=-1, le=5)
    """Photon index of the spectrum assumed for fluxes, limits and `spectrum = "fixed"`."""
    nh_cm2: float = Field(3e20, ge=0, le=1e25)
    """Absorbing hydrogen column of that spectrum."""


class SearchSettings(SpectrumSettings):
    """A change of these redoes the background and the Cash map."""

    spectrum: Literal["free", "fixed"] = "free"
    """`free` fits one amplitude per camera and band; `fixed` one, with the assumed spectrum."""
    relative_rates: tuple[PositiveFloat, ...] | None = None
    """A source's relative rate in each camera and band. Replaces the assumed spectrum."""
    method: Literal["cash", "box", "eboxdetect", "linear", "boxcash"] = "cash"
    """The kind of map whose peaks are the candidates. Each is then judged by the Cash fit."""
    patch_half_width_px: int | None = Field(None, ge=1, le=MAX_PATCH_HALF_WIDTH_PX)
    """A point source is fitted on (2 M + 1)² pixels. By default M follows the local PSF."""
    correct_background: bool = True
    """Test a given background against the counts, and correct it. `false` keeps it as given."""
    extended: bool = True
    """Search for extended sources and fit their core radius."""
    min_extent_likelihood: float = Field(6.0, gt=0)
    """The EXT_ML from which a source counts as extended."""
    psf_tolerance: float = Field(0.2, ge=0, le=1)
    """The fractional error that the PSF's width may have. A source is split or called extended only
    if such an error could not explain its shape."""
    refine_psf: bool | None = None
    """Fit the PSF to each field's own bright sources. By default that is done for an instrument's
    built-in PSF, while one that you give is only checked."""


class SelectionSettings(Group):
    """A change of these keeps the stored background and Cash map."""

    min_likelihood: float = Field(6.0, ge=LOWEST_LIKELIHOOD, le=1000)
    """The least DET_ML of a detection."""
    false_per_field: PositiveFloat | None = None
    """Choose each field's threshold to give so many false detections. Replaces `min_likelihood`."""
    limit: Literal["calibrated", "formula"] = "calibrated"
    """`calibrated` corrects the detection limit by each field's simulations. `formula` leaves it as
    the formula of Stewart (2009) gives it."""
    stack: bool = False
    """Fit overlapping observations jointly."""
    sample_bands: dict[str, tuple[NonNegativeFloat, PositiveFloat]] | None = Field(
        None, max_length=8
    )
    """Named bands in keV, as `{soft = [0.5, 2], hard = [2, 10]}`. Each gets its own likelihoods,
    fluxes, maps, sky area and number counts. The images' bands must make up each one."""

    @field_validator("sample_bands", mode="before")
    @classmethod
    def _named_bands(cls, value: Any) -> Any:
        if value is None:
            return None
        if not isinstance(value, dict):
            raise ValueError("name each band, as in {soft = [0.5, 2], hard = [2, 10]}")
        bands: dict[str, tuple[float, float]] = {}
        for name, band in value.items():
            key = str(name).strip().lower()
            if not re.fullmatch("[a-z][a-z0-9]{0,15}", key):
                raise ValueError("a band's name must be a letter and up to 15 letters or digits")
            if key in (*bands, "err", "upper", "map", "unit"):
                raise ValueError(f"the name {name} would give two columns one name")
            try:
                [bands[key]] = ImageSettings(bands_kev=band).bands_kev or ()
            except ValueError:
                raise ValueError(
                    f"{name} must be two rising energies in keV, as [0.5, 2]"
                ) from None
        return bands or None
