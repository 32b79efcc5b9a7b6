"""The method on one visit that is held in memory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.common.records import Columns, ImageInfo
from poissondet.common.typing import Floats
from poissondet.errors import InputError
from poissondet.science.chain.search_field import search_field
from poissondet.science.chain.select_detections import (
    choose_threshold,
    fit_peaks,
    select,
    with_p_real,
)
from poissondet.science.geometry.grid import Grid
from poissondet.science.maps.array_checks import (
    as_cube,
    as_psfs,
    check_image_axes,
    plain_array,
    shape_of_images,
)
from poissondet.science.maps.sensitivity_map import DetectionRule, formula_limits
from poissondet.science.measurement.detection_table import tabulate
from poissondet.science.model.field import Field, single_visit
from poissondet.science.model.tile_pixels import Cubes, VisitLoader
from poissondet.science.model.tile_runner import Workspace, Writer
from poissondet.science.model.tiles import Box, box_around
from poissondet.science.pixels.kernel_arrays import as_floats
from poissondet.science.psf.psf_models import PsfImage, PsfMap, PsfShape
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.settings.method_settings import SearchSettings, SelectionSettings

_LARGEST_PATCH_ARRAY = 21


def clean_cubes(
    counts: ArrayLike, background: ArrayLike | None, exposure: ArrayLike | None
) -> Cubes:
    """Users' arrays, with no exposure on any pixel that cannot be used."""
    counts = plain_array(counts)
    check_image_axes(counts.shape, "counts")
    named = {"counts": counts, "exposure": exposure, "background": background}
    c, e, b = (
        as_cube(1.0 if value is None else value, counts.shape, name)
        for name, value in named.items()
    )
    usable = np.isfinite(c) & (e > 0) & np.isfinite(e) & (b > 0) & np.isfinite(b)
    c, e, b = (as_floats(np.where(usable, cube, 0)) for cube in (c, e, b))
    if not usable.any():
        raise InputError("No pixel has counts with a positive exposure and background.")
    if c.min() < 0 or np.abs(c - np.rint(c)).max() > 1e-3:
        raise InputError("counts holds negative or fractional values; give the photon counts.")
    return Cubes(c, e, None if background is None else b)


def array_field(
    cubes: Cubes,
    psf: PsfMap | PsfShape | ArrayLike,
    settings: SearchSettings,
    grid: Grid | None = None,
    images: Sequence[ImageInfo] = (),
) -> Field:
    """Without a grid, a pixel is an arcsecond."""
    n_images, rows, columns = cubes.counts.shape
    if isinstance(psf, PsfShape):
        psf = PsfMap.uniform(psf, (rows, columns))
    if isinstance(psf, PsfMap):
        psf_map = replace(
            psf, zones=np.broadcast_to(psf.zones, (n_images, *psf.zones.shape[-2:])).copy()
        )
    else:
        psfs = as_psfs(psf, n_images)
        shapes = tuple(PsfImage.from_array(values) for values in psfs)
        zones = PsfMap.uniform(shapes[0], (rows, columns)).zones
        psf_map = PsfMap(shapes, np.arange(n_images, dtype=np.int16)[:, None, None] + zones)
        # A small array is the patch, as it is for the map functions.
        if settings.patch_half_width_px is None and psfs.shape[-1] <= _LARGEST_PATCH_ARRAY:
            settings = settings.model_copy(
                update={"patch_half_width_px": max(psfs.shape[-1] // 2, 1)}
            )
    images = images or [ImageInfo(label=f"image {k}") for k in range(n_images)]
    grid = grid or Grid.tangent(0, 0, 1, (rows, columns))
    return single_visit(grid, images, psf_map, float(cubes.exposure.max()), settings)


def calibrated_sensitivity_map(
    background: ArrayLike, psf: ArrayLike, exposure: ArrayLike | None, rule: DetectionRule
) -> Floats:
    """The formula's map, times the correction that simulations on the same arrays call for."""
    limits = formula_limits(background, psf, exposure, rule)
    if np.isnan(limits.amplitude).all():
        return limits.amplitude
    shape = shape_of_images(background, exposure)
    cubes = clean_cubes(np.zeros(shape), background, exposure)
    rates = None if rule.relative_rates is None else tuple(rule.relative_rates)
    field = array_field(cubes, psf, SearchSettings(spectrum=rule.spectrum, relative_rates=rates))
    calibrator = Calibrator(workspace(field, cubes, [True] * field.n_images))
    correction = calibrator.completeness(rule.likelihood, stage=rule.stage).correction
    return (limits.amplitude * correction(limits.counts)).astype(np.float32)


def workspace(
    field: Field, cubes: Cubes, given: Sequence[bool], tile_size: int | None = None
) -> Workspace:
    """`given` says which images' backgrounds the cubes hold."""

    def read(box: Box) -> Cubes:
        window = (..., *box.slices)
        counts, exposure = (np.ascontiguousarray(cube[window]) for cube in cubes[:2])
        return Cubes(
            counts, exposure, None if cubes.background is None else cubes.background[window].copy()
        )

    is_exposed = cubes.exposure.max(axis=0) > 0
    field = replace(field, exposed=box_around(is_exposed.any(axis=1), is_exposed.any(axis=0)))
    return Workspace(field, VisitLoader(read, ~np.array(given)), tile_size=tile_size)


def discard(name: str, box: Box, values: NDArray[np.float32]) -> None:
    """The `Writer` that keeps nothing."""


def find_sources(
    work: Workspace, settings: SelectionSettings, write: Writer = discard
) -> tuple[Columns, Columns, float]:
    """Detections and photometry as a run would give them, and the threshold that they passed."""
    peaks = search_field(work, write)
    likelihood, false_rate = choose_threshold(Calibrator(work), settings)
    fit_peaks(work, peaks, likelihood)
    detections, photometry = tabulate(work.field, select(work, likelihood))
    return with_p_real(work, detections, likelihood, false_rate), photometry, likelihood
