"""What each stage of a field leaves beside its arrays."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from poissondet.common.records import DetectionCurve, FalseRate, ImageInfo, Placement, Record
from poissondet.science.astrometry.pointing import PointingCorrection
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.tiles import Box
from poissondet.science.psf.psf_correction import PsfFit
from poissondet.science.psf.psf_maps import unpack_shapes
from poissondet.science.psf.psf_models import PsfMap, PsfShape
from poissondet.science.sensitivity.sites import Sites
from poissondet.settings.method_settings import SearchSettings


class Ingested(Record):
    """Describes `counts`, `exposure`, `psf_zone` and, where any is, `given_background`."""

    grid: Grid
    images: tuple[ImageInfo, ...]
    psf_shapes: tuple[PsfShape, ...]
    background_given: tuple[bool, ...]
    peak_exposure: float
    exposure_unit: str
    """`s`, `cm2 s`, or empty where no exposure is known and a rate is a count."""
    has_background_level: bool = True
    """False where no background is given, and there is no photon to estimate one from."""
    warnings: tuple[str, ...] = ()
    optical_axis_xy: tuple[float, float] | None = None
    psf_is_built_in: bool = False
    psf_ellipses: bytes = b""
    """If there are any, `psf_zone` indexes these stretches of `psf_shapes`, by `pack_shapes`."""
    exposed: Box | None = None
    """Around all pixels with exposure."""

    def psf_map(self, zones: NDArray[np.generic]) -> PsfMap:
        """The given PSF of every image, from the array `psf_zone`."""
        shapes = unpack_shapes(self.psf_shapes, self.psf_ellipses)
        return PsfMap(shapes, zones.astype(np.int16), self.optical_axis_xy, self.psf_is_built_in)


class Searched(Record):
    """Describes `background`, `cash`, any `marks`, and the tables `peaks` and `model`."""

    n_peaks: int
    structure: tuple[str, ...] = ()
    """What the background holds beside a smooth level, such as "2 streaks"."""
    psf_fit: PsfFit | None = None
    """Every later stage corrects the PSF of `Ingested` by it."""
    warnings: tuple[str, ...] = ()


class Visit(Record):
    """One observation of a stack."""

    name: str
    mjd: float | None
    offset_arcsec: tuple[float, float] | None
    """The shift east and north that was added to its positions; None where not measured."""
    n_offset_sources: int
    correction: PointingCorrection | None = None
    """That shift with the roll. Format 1 has only the shift."""


class Aligned(Record):
    """How the visits of a stack lie on its grid."""

    grid: Grid
    cell: tuple[int, int] | None
    """The HEALPix order and pixel that this piece of a large mosaic answers for."""
    visits: tuple[Visit, ...]
    shares: tuple[float, ...]
    """Of each visit's area, the part in that cell."""
    placements: tuple[Placement, ...]


class Selection(Record):
    """The chance of detecting a point source, against its rate over the local limit."""

    detection_curve: DetectionCurve
    """At a random place, where a brighter source may hide it."""
    clear_curve: DetectionCurve | None = None
    """Away from the detections. Format 1 has the first curve alone, and no confusion in it."""
    net_curve: DetectionCurve
    """The detections that a lone source adds to `n_false`, for the number counts."""
    sites: Sites | None = None
    """Where there are several, the array `site` holds each PSF zone's."""


class BandSample(Selection):
    """One of the `sample_bands`. Its arrays and its columns of `detections` carry its name."""

    band_kev: tuple[float, float]
    images: tuple[int, ...]
    has_flux: bool
    n_false: float


class Measured(Selection):
    """Describes a field's results, whether it is one observation or a stack.

    Arrays, (y, x) on `grid` and NaN outside the footprint: `sensitivity` (the limit in RATE) and,
    where `has_flux`, `flux_limit`. `picture` holds the counts of all
    images. Tables: `detections`, by falling DET_ML; `photometry`, whose DETECTION and IMAGE index
    that table and `images`; for a stack `light_curves`, with DETECTION and VISIT.
    """

    grid: Grid
    images: tuple[ImageInfo, ...]
    visits: tuple[Visit, ...] = ()
    exposure_unit: str
    rate_unit: str
    has_flux: bool
    flux_band_kev: tuple[float, float] | None
    """The span of the bands that FLUX sums; None where they are not stated."""
    n_detections: int
    min_likelihood: float
    """The threshold that this field's catalogue and sensitivity share."""
    n_false: float
    n_false_error: float
    false_rate: FalseRate | None = None
    """For a single visit, which a stack may cut at another threshold."""
    search_settings: SearchSettings = SearchSettings()
    """What the table `sources`, the model of all the field's sources, was fitted with."""
    selection_cards: tuple[tuple[str, str | int | float, str], ...]
    """FITS cards that state the threshold, patch, PSF, background and assumed spectrum."""
    bands: dict[str, BandSample] = Field(default_factory=dict)
    """Those of the `sample_bands` that its images make up."""
    troubled_share: float = 0.0
    """Where it is above 0, the array `troubled` is 1 on those pixels, and the limits are NaN."""
    structure: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    """Those of every stage."""
    psf_fit: PsfFit | None = None
