"""One PSF for a whole survey, from the reference sources of many fields."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.science.model.tile_runner import Workspace
from poissondet.science.psf.psf_correction import LocalChange, PsfFit, design_matrices, reshaped
from poissondet.science.psf.psf_maps import stretch_of, unstretched
from poissondet.science.psf.psf_models import RoundShape, zone_centres
from poissondet.science.psf.psf_rows import PsfRow
from poissondet.science.psf.psf_tables import as_round
from poissondet.science.psf_refinement.reference_sources import ReferenceSource, reference_sources
from poissondet.science.psf_refinement.refine_psf import MIN_POINTS, field_circle
from poissondet.science.psf_refinement.robust_fit import PRIOR, fit_correction

_N_RINGS = 24
"""A PSF that triples its width across the field then changes by 5% from one to the next."""

ImageKey = tuple[str, float]
"""An instrument, and a band's middle energy in keV. They are empty and 0 where not stated."""


class Ring(NamedTuple):
    off_axis_arcmin: float
    shape: RoundShape
    log_axis_ratio: float
    """Tangential."""


class FieldSample(NamedTuple):
    """What one field gives to the pool."""

    sources: list[ReferenceSource]
    offsets_arcmin: NDArray[np.complex128]
    """Of each source from the optical axis, as x + iy."""
    radius_arcmin: float
    rings: dict[ImageKey, list[Ring]]
    """The PSF that was given."""


def sample_field(work: Workspace, keys: Sequence[ImageKey]) -> FieldSample:
    """`work` is a single visit with its sources, but with the PSFs that were given to it."""
    field, circle = work.field, field_circle(work)
    arcmin, axis = field.grid.pixel_arcsec() / 60, complex(*circle.axis_xy)
    x, y = zone_centres(field.grid.shape)
    offsets = x + 1j * y - axis
    ring_of = np.rint(np.abs(offsets) / circle.radius_px * _N_RINGS)
    stretches = np.array([stretch_of(shape) for shape, _ in field.psfs])
    rings: dict[ImageKey, list[Ring]] = {}
    for key, zones in dict(zip(keys, field.zones, strict=True)).items():
        tangential = -np.real(stretches[zones] * np.exp(-2j * np.angle(offsets)))
        rings[key] = []
        for number in np.unique(ring_of[ring_of <= _N_RINGS + 2]):
            inside = ring_of == number
            shape, pixel = field.psfs[np.bincount(zones[inside]).argmax()]
            angle = float(number / _N_RINGS * circle.radius_px * arcmin)
            rings[key].append(
                Ring(angle, as_round(unstretched(shape), pixel), tangential[inside].mean())
            )
    # The pooled model is itself round but for its stretch, so a PSF image's average is its prior.
    sources = [source._replace(is_tabulated=False) for source in reference_sources(work)]
    places = np.array([complex(*source.xy) for source in sources])
    return FieldSample(sources, (places - axis) * arcmin, circle.radius_px * arcmin, rings)


def pool_samples(samples: Sequence[FieldSample]) -> tuple[PsfFit, list[PsfRow]]:
    """The correction that `fit_correction` finds for all the fields, and the PSFs that it gives.

    There are no rows if too few sources are points.
    """
    sources = [source for sample in samples for source in sample.sources]
    if len(sources) < MIN_POINTS:
        return PsfFit(status="too few sources", n_sources=len(sources), tolerance=0), []
    radius = max(sample.radius_arcmin for sample in samples)
    offsets = np.concatenate([sample.offsets_arcmin for sample in samples]) / radius
    # A drift of the pointing belongs to one observation.
    solution = fit_correction(
        sources, offsets.astype(complex), PRIOR._replace(drift_x=0, drift_diagonal=0)
    )
    n_points = int(np.sum(solution.is_point > 0.5))
    if n_points < MIN_POINTS:
        return PsfFit(status="too few sources", n_sources=n_points, tolerance=0), []

    given: dict[ImageKey, list[Ring]] = {}
    for sample in sorted(samples, key=lambda sample: sample.radius_arcmin):
        given |= sample.rings
    rows = []
    for (instrument, energy), rings in sorted(given.items()):
        for angle, shape, log_axis_ratio in rings:
            # Along the y axis a tangential stretch is one along x.
            change = LocalChange(*(design_matrices(1j * angle / radius) @ solution.terms))
            shape = reshaped(
                shape, math.exp(change.log_width), float(change.wings), float(change.peak)
            )
            ratio = math.exp(log_axis_ratio + change.stretch_x)
            rows.append(PsfRow.of((instrument, energy or math.nan), angle, ratio, shape))
    fit = PsfFit(
        status="refined",
        n_sources=n_points,
        tolerance=solution.width_scatter,
        terms=tuple(solution.terms),
        covariance=solution.covariance.tolist(),
    )
    return fit, rows
