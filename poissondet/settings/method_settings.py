"""Settings of the method, grouped by the first stage that they change."""

from typing import Literal

from pydantic import Field, PositiveFloat

from poissondet.settings.group import Group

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
    """`free` fits one amplitude per image; `fixed` one in all, with the assumed spectrum."""
    relative_rates: tuple[PositiveFloat, ...] | None = None
    """A source's relative rate in each image of a field. Replaces the assumed spectrum."""
    method: Literal["cash", "box", "eboxdetect", "linear", "boxcash"] = "cash"
    """The map stage that proposes candidates. The Cash fit always decides."""
    patch_half_width_px: int | None = Field(None, ge=1, le=MAX_PATCH_HALF_WIDTH_PX)
    """A point source is fitted on (2 M + 1)² pixels. By default M follows the local PSF."""
    extended: bool = True
    """Search for extended sources and fit their core radius."""
    min_extent_likelihood: float = Field(6.0, gt=0)
    """The EXT_ML from which a source counts as extended."""
    psf_tolerance: float = Field(0.2, ge=0, le=1)
    """A source is neither split nor extended for what this error in PSF width could explain."""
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
    """`formula` leaves the sensitivity as the paper's ⟨U⟩ formula gives it."""
    stack: bool = False
    """Fit overlapping observations jointly."""

    def notes(self) -> list[str]:
        """What the user must be told of settings that contradict each other."""
        if self.false_per_field is None or "min_likelihood" not in self.model_fields_set:
            return []
        return [
            f"false_per_field = {self.false_per_field:g} sets the threshold, so min_likelihood = "
            f"{self.min_likelihood:g} is not used. Leave out the first to use the second."
        ]
