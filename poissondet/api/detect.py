"""One field, from files or arrays, to a table: without a cluster and without a store."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from astropy.io.fits import Header
from astropy.table import Table
from astropy.wcs import WCS
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from poissondet.api.array_inputs import as_counts, as_exposure, image_infos
from poissondet.api.field_maps import FieldMaps, FittedField
from poissondet.columns.field_columns import detection_columns
from poissondet.common.records import ImageInfo
from poissondet.errors import InputError
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.loading.load_field import open_field
from poissondet.inputs.missions.instrument import Instrument
from poissondet.inputs.planning.plan import make_plan
from poissondet.inputs.planning.recipe import resolve
from poissondet.inputs.psf.off_axis import vignetting_of
from poissondet.inputs.psf.psf_choice import instrument_psf, parse_psf
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.products.formats.schema import Schema, Units
from poissondet.science.chain.fitted_maps import whole_limit_maps
from poissondet.science.chain.in_memory import array_field, clean_cubes, find_sources, workspace
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.field import Field, single_visit
from poissondet.science.model.tile_pixels import Cubes
from poissondet.science.psf.psf_maps import psf_map_of
from poissondet.science.psf.psf_models import PsfMap, PsfShape
from poissondet.settings import Settings
from poissondet.stages.field.ingest import describe, read_blocks
from poissondet.stages.field.measure import RATE_UNITS

Path = str | os.PathLike[str]

_OF_RUNS = ("sample_bands", "astrometry")
_ON_THE_SKY = ("RA", "DEC", "RADEC_ERR")


def detect(
    counts: ArrayLike | Path | Sequence[Path],
    background: ArrayLike | Path | None = None,
    psf: ArrayLike | Path | None = None,
    exposure: ArrayLike | Path | None = None,
    *,
    wcs: WCS | Header | None = None,
    return_maps: bool = False,
    **settings: Any,
) -> Table | tuple[Table, FieldMaps]:
    """Find and fit the sources of one field in memory, as `run` would.

    Parameters
    ----------
    counts
        A (y, x) or (image, y, x) array; or any input of `run` that makes one field.
    background, exposure
        As in `cash_map` for arrays; files for files. The background is estimated when not given.
        Astropy quantities are converted, so an exposure in ks gives rates in counts per second.
    psf
        For arrays: as in `cash_map`, or with `wcs` a text such as `king:5.5,1.5` or `pn`.
        For files: as `--psf`, by default from the headers.
    wcs
        Of the arrays. Without it there are no sky positions, and sizes are in pixels.
    return_maps
        Also give the field's maps: its model, residual, limit and more.
    **settings
        Any recipe key, such as `min_likelihood=8` or `spectrum="fixed"`; `sample_bands` and
        `astrometry` need a run. For arrays, `bands_kev` and `ecf` hold
        one value for all images or one for each.

    Returns
    -------
    A row per detection, by falling DET_ML, with the fitted columns of detections.fits.
    With `return_maps`, that table and a `FieldMaps`, as `Survey.field` gives it.
    """
    paths = [counts] if _is_path(counts) else counts
    if isinstance(paths, list | tuple) and paths and all(map(_is_path, paths)):
        maps = {"background": background, "psf": psf, "exposure": exposure}
        if wcs is not None or not all(value is None or _is_path(value) for value in maps.values()):
            raise InputError("counts is a file, so give files for the rest too, and no wcs.")
        inputs, chosen = resolve(list(map(os.fspath, paths)), None, settings | maps)  # type: ignore[arg-type]
        found = _detect_in_files(inputs, chosen)
        return (found.detections, found) if return_maps else found.detections

    if settings.get("mask") is not None or _is_path(background) or _is_path(exposure):
        raise InputError("counts is an array, so give arrays for the rest: zero exposure masks.")
    chosen = resolve(["counts"], None, settings)[1]
    exposures, unit = as_exposure(exposure)
    cubes = clean_cubes(as_counts(counts, "counts"), as_counts(background, "background"), exposures)
    grid = None if wcs is None else _grid(wcs, cubes.counts.shape[1:])
    warnings: list[str] = []
    images = image_infos(len(cubes.counts), "s" if unit is None else unit, chosen, warnings)
    shape = _shape_or_array(
        chosen.instrument if psf is None else psf, grid, cubes, chosen, images, warnings
    )
    field = array_field(cubes, shape, chosen, grid, images)
    given = [background is not None] * field.n_images
    fitted = _fit(field, cubes, given, chosen, None if unit is None else RATE_UNITS[unit])
    table = fitted.detections()
    if warnings:
        table.meta["warnings"] = list(dict.fromkeys([*warnings, *table.meta.get("warnings", ())]))
    if grid is None:
        table.remove_columns(_ON_THE_SKY)
        for name in ("EXT", "EXT_ERR", "NEAREST"):
            table[name].unit = "pix"
    return (table, FieldMaps(fitted._replace(on_sky=grid is not None))) if return_maps else table


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _detect_in_files(inputs: list[str], settings: Settings) -> FieldMaps:
    plan = make_plan(inputs, settings)
    fields = plan.fields
    if len(fields) != 1:
        raise InputError(f"{', '.join(inputs)} holds {len(fields)} fields; use poissondet.run.")
    with open_field(fields[0], settings) as opened:
        [(_, block)] = read_blocks(opened, 3, len(opened.images), opened.grid.shape[0])
        record, zones = describe(fields[0], opened, float(block[1].max()))
    field = single_visit(
        record.grid, record.images, record.psf_map(zones), record.peak_exposure, settings
    )
    unit = RATE_UNITS[record.exposure_unit]
    fitted = _fit(field, Cubes(*block), record.background_given, settings, unit)
    meta = fitted.detections().meta
    meta["warnings"] = [*plan.notes, *record.warnings, *meta.get("warnings", ())]
    return FieldMaps(fitted._replace(name=fields[0].name, labels=[i.label for i in record.images]))


def _grid(wcs: WCS | Header, shape: tuple[int, ...]) -> Grid:
    wcs = WCS(wcs, fix=False) if isinstance(wcs, Header) else wcs
    if not isinstance(wcs, WCS) or not wcs.has_celestial:
        raise InputError("wcs has no sky axes; give an astropy WCS or a FITS header that has.")
    return Grid.from_wcs(wcs.celestial, (shape[0], shape[1]))


def _shape_or_array(
    psf: Any,
    grid: Grid | None,
    cubes: Cubes,
    settings: Settings,
    images: Sequence[ImageInfo],
    warnings: list[str],
) -> PsfMap | PsfShape | ArrayLike:
    if psf is not None and not _is_path(psf):
        return np.asarray(psf)
    choice = parse_psf(os.fspath(psf)) if psf is not None and grid else None
    if choice is None or grid is None:
        raise InputError(
            "Arrays need a psf that is no file. Give an odd-sized array; or, with wcs, a psf such "
            "as 'king:5.5,1.5', 'gauss:6' or an instrument's name."
        )
    if isinstance(choice, Instrument):
        vignetting = cache(
            partial(vignetting_of, lambda top, end: cubes.exposure[0, top:end], grid.shape)
        )
        request = PsfRequest(
            grid, Cards({}), None, choice, settings, lambda _: 0, warnings, vignetting
        )
        maps = [instrument_psf(choice, replace(request, band=each.band_kev)) for each in images]
        firsts = np.cumsum([0] + [len(each.shapes) for each in maps[:-1]])
        zones = np.array([each.zones for each in maps]) + firsts[:, None, None]
        joined = psf_map_of([shape for each in maps for shape in each.shapes], zones)
        return replace(maps[0], shapes=joined.shapes, zones=joined.zones)
    return choice


def _fit(
    field: Field, cubes: Cubes, given: Sequence[bool], settings: Settings, rate_unit: str | None
) -> FittedField:
    work = workspace(field, cubes, given, settings.tile_size)
    with threadpool_limits(1, "blas"):  # as on a worker, so that every bit agrees with a run
        detections, _, likelihood = find_sources(work, settings)
    columns = detection_columns(field.camera_bands.n_hardness_ratios)
    table = Schema.of(columns, Units(rate_unit)).table(detections)
    unused = [f"{key} applies only to a run." for key in _OF_RUNS if getattr(settings, key)]
    if notes := [*settings.notes(), *unused, *work.warnings]:
        table.meta["warnings"] = notes
    limits = cache(partial(whole_limit_maps, work, likelihood, settings))
    no_limits = {"sensitivity": np.full(field.grid.shape, np.nan)}
    has_level = all(given) or cubes.counts.any()
    return FittedField(
        name="",
        grid=field.grid,
        on_sky=True,
        labels=[f"image {number}" for number in range(field.n_images)],
        open=lambda: nullcontext(work),
        detections=lambda: table,
        limit_map=lambda name: (limits() if has_level else no_limits).get(name),
    )
