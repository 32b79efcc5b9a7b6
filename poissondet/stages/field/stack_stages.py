"""The stages of a stack: align its visits, and after the search measure what is found."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Spread
from poissondet.science.chain.select_detections import choose_threshold, fit_peaks, with_p_real
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.tile_runner import Workspace
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.science.stacking.astrometry import measure_shifts
from poissondet.science.stacking.common_grid import place
from poissondet.science.stacking.overlap_groups import Piece
from poissondet.science.stacking.stack_detections import OwnedCell, select_in_stack, tabulate_stack
from poissondet.settings import Settings
from poissondet.stages.field.measure import store_selection
from poissondet.stages.field.open_field import (
    open_workspace,
    visit_field,
    visit_stores,
)
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Aligned, Ingested, Measured, Visit

_ALIGNING_LIKELIHOOD = 10.0
"""Fainter detections are too often false, or misplaced, to align visits by."""
_MATCH_HALF_LIGHT_RADII = 2.0


def align(names: Sequence[str], piece: Piece, settings: Settings, store: FieldStore) -> Aligned:
    stores = [FieldStore(store.output, name) for name in names]
    ingested = [visit.read_record(Ingested) for visit in stores]
    seen = _visit_detections(stores, piece.grid)
    good = (seen["DET_ML"] >= _ALIGNING_LIKELIHOOD) & (seen["FLAGS"] == 0) & (seen["RADIUS"] == 0)
    first, pixel_arcsec = visit_field(stores[0], ingested[0], settings), piece.grid.pixel_arcsec()
    half_light = np.median(
        [
            table.half_light_px * key[1].arcsec
            for table, key in zip(first.tables, first.psfs, strict=True)
        ]
    )
    shifts, n_sources = measure_shifts(
        np.column_stack([seen["X"], seen["Y"]])[good],
        seen["ERROR"][good],
        seen["VISIT"][good].astype(int),
        len(names),
        max(_MATCH_HALF_LIGHT_RADII * half_light / pixel_arcsec, 4),
    )
    visits = [
        Visit(
            name=name,
            mjd=min((image.mjd for image in record.images if image.mjd is not None), default=None),
            offset_arcsec=(-shift[0] * pixel_arcsec, shift[1] * pixel_arcsec) if n else None,
            n_offset_sources=n,
        )
        for name, record, shift, n in zip(names, ingested, shifts, n_sources.tolist(), strict=True)
    ]
    return Aligned(
        grid=piece.grid,
        cell=piece.cell,
        visits=tuple(visits),
        shares=piece.area_fractions,
        placements=tuple(
            map(
                place,
                names,
                [record.grid for record in ingested],
                [piece.grid] * len(names),
                shifts,
            )
        ),
    )


def measure_stack(store: FieldStore, settings: Settings, spread: Spread) -> Measured:
    aligned = store.read_record(Aligned)
    work = open_workspace(store, settings, spread, after="search")
    stores = visit_stores(store)
    ingested = [visit.read_record(Ingested) for visit in stores]
    singles = [visit.read_record(Measured) for visit in stores]
    routes: list[Callable[[float], float]] = [
        partial(_false_in_visit, single, area_fraction)
        for single, area_fraction in zip(singles, aligned.shares, strict=True)
    ]
    calibrator = Calibrator(work)
    # Sky that one visit alone sees has that visit's false rate, which ends at its own threshold.
    lowest = max(single.min_likelihood for single in singles)
    likelihood, false_rate = choose_threshold(calibrator, settings, routes, lowest)

    n_detections = store_stack_detections(store, work, likelihood, [false_rate, *routes])
    numbers = np.array([false_rate(likelihood), *(route(likelihood) for route in routes)])
    errors = [
        rate.relative_error if rate else 0
        for rate in (false_rate, *(one.false_rate for one in singles))
    ]
    return Measured(
        **store_selection(store, work, calibrator, likelihood, settings, ingested),
        visits=aligned.visits,
        n_detections=n_detections,
        n_false=numbers.sum(),
        n_false_error=float(np.linalg.norm(numbers * errors)),
    )


def store_stack_detections(
    store: FieldStore,
    work: Workspace,
    likelihood: float,
    routes: Sequence[Callable[[float], float]] = (),
) -> int:
    """Fit a searched stack's peaks, store its tables, and return the number of detections.

    `routes` give the false detections above a DET_ML. Without them there is no P_REAL.
    """
    aligned = store.read_record(Aligned)
    stores = visit_stores(store)
    fit_peaks(work, store.read_table("peaks"), likelihood)
    joint_sources = work.sources
    visit_detections = _visit_detections(stores, aligned.grid)
    offsets = np.array([visit.offset_arcsec or (0, 0) for visit in aligned.visits])
    shifts = offsets * (-1, 1) / aligned.grid.pixel_arcsec()
    for axis, shift in zip("XY", shifts[visit_detections["VISIT"].astype(int)].T, strict=True):
        visit_detections[axis] += shift
    n_images = [len(visit.read_record(Ingested).images) for visit in stores]
    cell = OwnedCell(*aligned.cell, np.repeat(shifts, n_images, axis=0)) if aligned.cell else None
    found = select_in_stack(work, likelihood, visit_detections, cell)
    first_images = [0, *accumulate(n_images)]
    tables = [*tabulate_stack(work, found, first_images, [visit.mjd for visit in aligned.visits])]
    if routes:
        tables[0] = with_p_real(work, tables[0], likelihood, lambda at: sum(r(at) for r in routes))
    for name, table in zip(("detections", "photometry", "light_curves"), tables, strict=True):
        store.write_table(name, table)

    work.sources = joint_sources
    return len(found)


def _false_in_visit(single: Measured, area_fraction: float, likelihood: float) -> float:
    assert single.false_rate is not None
    return area_fraction * single.false_rate(likelihood)


def _visit_detections(stores: Sequence[FieldStore], grid: Grid) -> Columns:
    """Every visit's own detections, in pixels of the common grid and before any shift."""
    tables = [store.read_table("detections") for store in stores]
    joined = {
        name: np.concatenate([table[name] for table in tables])
        for name in ("RA", "DEC", "RADEC_ERR", "EXT", "EXT_ML", "DET_ML", "FLAGS")
    }
    x, y = grid.to_pixel(joined["RA"], joined["DEC"]) if len(joined["RA"]) else (np.zeros(0),) * 2
    pixel_arcsec = grid.pixel_arcsec()
    return joined | {
        "X": x,
        "Y": y,
        "ERROR": joined["RADEC_ERR"] / np.sqrt(2) / pixel_arcsec,
        "RADIUS": joined["EXT"] / pixel_arcsec,
        "VISIT": np.repeat(
            np.arange(len(tables), dtype=float), [len(table["RA"]) for table in tables]
        ),
    }
