"""The description of a mock survey."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from poissondet.settings.group import Group

MAX_WIDTH_DEG = 40
XMM_BANDS_KEV = ((0.2, 0.5), (0.5, 1.0), (1.0, 2.0), (2.0, 4.5), (4.5, 12.0))
"""The pipeline's bands 1 to 5."""
_XMM_DEFAULTS = {"cameras": 3, "bands_kev": XMM_BANDS_KEV, "background": 0.05}

Share = Annotated[float, Field(ge=0, le=1)]
Declination = Annotated[float, Field(ge=-90, le=90)]
Energy = Annotated[float, Field(ge=0.1, le=20)]
Blemish = Literal["streak", "arcs", "hot_pixels", "noisy_chip", "remnant", "outside_source"]


class MockSettings(Group):
    """The same settings always give the same survey."""

    seed: int = Field(0, ge=0)
    layout: Literal["manifest", "xmm"] = "manifest"
    """`xmm` writes a download of pipeline products, with the EPIC cameras' PSFs and ECFs."""
    fields: int = Field(4, ge=1, le=100_000)
    """The number of fields, laid out in a square around `ra`, `dec`."""
    ra: float = 150.0
    dec: Declination = 2.0
    spacing: float = Field(0.7, ge=0, le=1000)
    """The distance between neighbouring fields, in field widths. 0 gives visits of one spot."""
    dither_arcsec: float = Field(15.0, ge=0, le=3600)
    """The scatter of the pointings about that layout, along each axis."""
    pointings: tuple[tuple[float, Declination], ...] | None = Field(None, min_length=1)
    """The exact RA and Dec of each field, in place of the layout."""
    roll: bool = True
    """Turn each field by a random angle."""
    size_px: int = Field(256, ge=16, le=16_384)
    pixel_arcsec: float = Field(4.0, ge=0.01)
    cadence_days: float = Field(1.0, ge=0, le=3650)
    """The time from one field to the next."""

    exposure_s: float = Field(20_000.0, ge=1e-3, le=1e9)
    """The exposure on axis."""
    background: float = Field(0.2, ge=0, le=1e6)
    """Background counts per pixel on axis, in each image."""
    depths: tuple[Annotated[float, Field(ge=1e-3, le=1e3)], ...] = Field((1.0,), min_length=1)
    """Factors on exposure and background, which the fields take in turn."""
    vignetting: float = Field(0.5, ge=0, lt=1)
    """The share of the exposure that is lost at the middle of an edge."""
    unvignetted_share: Share = 0.3
    """The share of the background on axis that is not vignetted."""
    gaps: bool = True
    """Cross each camera with chip gaps."""
    bands_kev: tuple[tuple[Energy, Energy], ...] = Field(((0.5, 2.0),), min_length=1, max_length=20)
    cameras: int = Field(1, ge=1, le=9)
    psf: str = "king:5.5,1.5"
    background_maps: bool = False
    """Write the true background and list it in the manifest."""
    blemishes: tuple[Blemish, ...] = ()
    """What each field holds beside sources and a smooth background, each at a random place."""
    blemish_strength: float = Field(1.0, ge=0, le=1000)
    """A factor on their brightness. At 1 they stand out plainly, whatever the background."""

    density_per_deg2: float = Field(700.0, ge=0)
    """The number of sources between `min_flux` and `max_flux`. 0 gives blank fields."""
    min_flux: PositiveFloat = 1e-15
    """Fluxes are in erg / cm² / s, summed over the bands."""
    max_flux: PositiveFloat = 1e-12
    slope: float = Field(0.9, gt=0, le=10)
    """N(> S) falls as S to the power of minus this."""
    photon_index: float = Field(1.7, ge=-1, le=5)
    extended_share: Share = 0.0
    core_arcsec: tuple[PositiveFloat, PositiveFloat] = (10.0, 30.0)
    """The range of the extended sources' core radii."""
    variable_share: Share = 0.0
    variability_dex: float = Field(0.4, ge=0, le=2)
    """The scatter of a variable source's log flux between fields."""

    @model_validator(mode="before")
    @classmethod
    def _with_the_missions_defaults(cls, values: Any) -> Any:
        return _XMM_DEFAULTS | values if values.get("layout") == "xmm" else values

    @model_validator(mode="after")
    def _suits_the_mission(self) -> Self:
        if self.layout == "xmm":
            if self.cameras > 3 or not set(self.bands_kev) <= set(XMM_BANDS_KEV):
                bands = ", ".join(f"{low:g}-{high:g}" for low, high in XMM_BANDS_KEV)
                raise ValueError(f"the layout xmm has up to 3 cameras, and the bands {bands}")
            if "psf" in self.model_fields_set or not 1.4 <= self.photon_index <= 2.2:
                raise ValueError(
                    "the layout xmm has its own PSFs, and photon indices of 1.4 to 2.2"
                )
        return self

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_flux > self.max_flux:
            raise ValueError("min_flux must not exceed max_flux")
        edges = [edge for band in sorted(self.bands_kev) for edge in band]
        if edges != sorted(edges) or any(low == high for low, high in self.bands_kev):
            raise ValueError("each band must run from low to high energy and overlap no other")
        if self.size_px * self.pixel_arcsec > MAX_WIDTH_DEG * 3600:
            raise ValueError(f"a field can be {MAX_WIDTH_DEG} degrees wide at most")
        return self
