"""The step of a field's search that checks its PSF, and corrects it if that is wanted."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats
from poissondet.science.model.field import Field
from poissondet.science.model.tile_pixels import sum_images
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.psf.optical_axis import block_maxima, optical_axis
from poissondet.science.psf.psf_correction import (
    LocalChange,
    PsfFit,
    Status,
    Terms,
    design_matrices,
)
from poissondet.science.psf.psf_models import ZONE_PX
from poissondet.science.psf_refinement.reference_sources import MAX_SOURCES, reference_sources
from poissondet.science.psf_refinement.robust_fit import PRIOR, fit_correction

MIN_POINTS = 5
"""Fewer sources that agree could all be clusters or blends."""
_CHECKED_SOURCES = 25
"""The brightest so many show any error that is worth a warning, in a fraction of the time."""
_LEAST_POINT_FRACTION = 0.25
"""Among many knots of a nebula, a smaller fraction may agree by chance."""
_MOST_WIDENING = math.log(1.5)
"""If every source is wider than the PSF by more than this, they may all be clusters."""
MAX_CHANCE_UNCHANGED = 0.01
"""A PSF is changed only if it is at most this probable, so a right one is left as it is."""
_NOTABLE_CHANGE = np.array([0.08, 0.25, 0.25, 0.4, 0.7])
"""The rms `LocalChange` from which a warning is due. It moves rates by about 5%, or splits
bright sources."""
_TOLERANCE_SIGMAS = 2.5
"""The narrowed tolerance covers this many standard deviations of what is left of the error."""
_NARROWEST_TOLERANCE = 0.5
"""Of `psf_tolerance`. Spokes and a source's own spectrum remain, however good the fit."""
_EDGE_QUANTILE = 0.98
"""The field's radius holds this much of its area, which leaves out a stray corner."""


class FieldCircle(NamedTuple):
    axis_xy: tuple[float, float]
    radius_px: float


def refine_psf(work: Workspace) -> bool:
    """Self-calibration: fit the PSF's width, wings, growth and stretch to the field's sources.

    The given PSF is the prior. It is changed only if `refine_psf` allows that and the sources
    reject it; otherwise it is only checked. Either way `work.field.psf_fit` records the result.
    A stack keeps the PSFs of its visits, and a field that has a fit keeps that.

    Parameters
    ----------
    work : a field with a first background and a first fit of its sources

    Returns
    -------
    Whether the PSF changed. The sources and the background must then be fitted again.
    """
    field = work.field
    if field.is_stack or field.psf_fit is not None:
        return False
    fit = _fit(work)
    work.use_field(field.with_psf_fit(fit))
    if fit.status == "disagrees":
        work.warnings.append(_disagreement(fit, _may_refine(field)))
    return fit.status == "refined"


def _fit(work: Workspace) -> PsfFit:
    settings = work.field.settings
    sources = reference_sources(work, MAX_SOURCES if _may_refine(work.field) else _CHECKED_SOURCES)
    too_few = partial(PsfFit, status="too few sources", tolerance=settings.psf_tolerance)
    if len(sources) < MIN_POINTS:
        return too_few(n_sources=len(sources))
    circle = field_circle(work)
    offsets = (np.array([source.xy for source in sources]) - circle.axis_xy) @ np.array([1, 1j])
    offsets /= circle.radius_px
    prior = PRIOR
    if any(source.is_tabulated for source in sources):
        prior = Terms(width=PRIOR.width, growth=PRIOR.growth, growth_bend=PRIOR.growth_bend)
    solution = fit_correction(sources, offsets, prior)
    is_point = solution.is_point > 0.5
    if is_point.sum() < max(MIN_POINTS, _LEAST_POINT_FRACTION * len(sources)):
        return too_few(n_sources=int(is_point.sum()))

    design = design_matrices(offsets[is_point])
    is_rejected = solution.chance_unchanged < MAX_CHANCE_UNCHANGED
    change = np.sqrt(np.mean((design @ solution.terms) ** 2, axis=0))
    status: Status = "agrees"
    tolerance = settings.psf_tolerance
    if _may_refine(work.field) and np.min(design[:, 0] @ solution.terms) < _MOST_WIDENING:
        status = "refined" if is_rejected else status
        variance = np.mean(np.sum(design[:, 0] @ solution.covariance * design[:, 0], axis=1))
        left = math.hypot(variance**0.5, solution.width_scatter, 0 if is_rejected else change[0])
        tolerance = min(max(_TOLERANCE_SIGMAS * left, _NARROWEST_TOLERANCE * tolerance), tolerance)
    elif is_rejected and np.any(change > _NOTABLE_CHANGE):
        status = "disagrees"
    return PsfFit(
        status=status,
        n_sources=int(is_point.sum()),
        tolerance=tolerance,
        terms=tuple(solution.terms),
        covariance=solution.covariance.tolist(),
        background_block=work.field.sizes.background_block,
        **circle._asdict(),
    )


def _may_refine(field: Field) -> bool:
    wanted = field.settings.refine_psf
    return field.psf_is_built_in if wanted is None else wanted


def field_circle(work: Workspace) -> FieldCircle:
    """The optical axis, and how far the field reaches from it.

    The axis is that of the given PSF, or else that of the vignetting, or else the field's middle.
    """
    exposure = work.on_whole_grid(work.gather_blocks("psf", _zone_exposure, ZONE_PX), ZONE_PX)
    row, column = (np.array(np.nonzero(exposure)) + 0.5) * ZONE_PX - 0.5
    x, y = work.field.axis_xy or optical_axis(exposure, ZONE_PX) or (column.mean(), row.mean())
    radius = np.quantile(np.hypot(column - x, row - y), _EDGE_QUANTILE)
    return FieldCircle((float(x), float(y)), max(float(radius), ZONE_PX))


def _zone_exposure(tile: Tile) -> Floats:
    exposure = tile.scene.smooth_cubes(tile.scene.pixels.background)[1]
    return block_maxima(sum_images(exposure, box=tile.inner), ZONE_PX)


def _disagreement(fit: PsfFit, may_refine: bool) -> str:
    found = {name: value for name, (value, _) in fit.summary().estimates.items()}
    notable = LocalChange(*_NOTABLE_CHANGE)
    text = (
        f"The PSF disagrees with {fit.n_sources} bright sources, which are "
        f"{found['width']:.2f} times as wide on the axis and {found['edge_width']:.2f} at the edge."
    )
    if (stretch := abs(math.log(found["stretch"]))) > notable.stretch_x:
        text += f" Their axis ratio there is off by a factor of {math.exp(stretch):.1f}."
    if abs(found["wings"]) > notable.wings:
        text += f" Their wings are {'brighter' if found['wings'] > 0 else 'fainter'}."
    if may_refine:
        return (
            f"{text} It was not refined, since they may all be extended. If not, give a wider psf."
        )
    return f"{text} Rates and extents may be biased: add --refine-psf, or give a better psf."
