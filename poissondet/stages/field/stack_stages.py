"""The stages of a stack: align its visits, and after the search measure what is found."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Spread
from poissondet.products.field_summary import Published
from poissondet.science.chain.select_detections import choose_threshold, fit_peaks, with_p_real
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.tile_runner import Workspace
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.science.stacking.common_grid import place
from poissondet.science.stacking.overlap_groups import Piece
from poissondet.science.stacking.stack_detections import OwnedCell, select_in_stack, tabulate_stack
from poissondet.settings import Settings
from poissondet.stages.field.band_samples import with_band_samples
from poissondet.stages.field.measure import store_selection
from poissondet.stages.field.open_field import (
    open_workspace,
    visit_stores,
)
from poissondet.stages.relations import offsets
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Aligned, Ingested, Measured, Visit


def align(names: Sequence[str], piece: Piece, store: FieldStore) -> Aligned:
    """Shift and turn the visits so that their sources agree. The corrections average to zero."""
    stores = [FieldStore(store.output, name) for name in names]
    published = {visit.name: visit.read_record(Published) for visit in stores}
    corrections = offsets.align_visits(store.output, published)
    visits = [
        Visit(
            name=name,
            mjd=published[name].mjd,
            offset_arcsec=(made.east_arcsec, made.north_arcsec) if made else None,
            n_offset_sources=made.n_sources if made else 0,
            correction=made,
        )
        for name, made in zip(names, corrections, strict=True)
    ]
    placements = [
        place(visit.name, visit.read_record(Ingested).grid, piece.grid, made)
        for visit, made in zip(stores, corrections, strict=True)
    ]
    return Aligned(
        grid=piece.grid,
        cell=piece.cell,
        visits=tuple(visits),
        shares=piece.area_fractions,
        placements=tuple(placements),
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
    measured = Measured(
        **store_selection(store, work, calibrator, likelihood, settings, ingested),
        visits=aligned.visits,
        n_detections=n_detections,
        n_false=numbers.sum(),
        n_false_error=float(np.linalg.norm(numbers * errors)),
    )
    return with_band_samples(store, work, settings, measured)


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
    visit_detections = _visit_detections(stores, aligned)
    n_images = [len(visit.read_record(Ingested).images) for visit in stores]
    of_images = [visit for visit, n in zip(aligned.visits, n_images, strict=True) for _ in range(n)]
    cell = OwnedCell(*aligned.cell, [one.correction for one in of_images]) if aligned.cell else None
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


def _visit_detections(stores: Sequence[FieldStore], aligned: Aligned) -> Columns:
    """Every visit's own detections: RA and DEC as it saw them, X and Y on the aligned grid."""
    tables = [store.read_table("detections") for store in stores]
    joined = {
        name: np.concatenate([table[name] for table in tables])
        for name in ("RA", "DEC", "RADEC_ERR", "EXT", "EXT_ML", "DET_ML")
    }
    places = [
        _aligned_places(*pair, aligned.grid) for pair in zip(tables, aligned.visits, strict=True)
    ]
    (x, y), pixel_arcsec = np.concatenate(places, axis=1), aligned.grid.pixel_arcsec()
    return joined | {
        "X": x,
        "Y": y,
        "ERROR": joined["RADEC_ERR"] / np.sqrt(2) / pixel_arcsec,
        "RADIUS": joined["EXT"] / pixel_arcsec,
    }


def _aligned_places(detections: Columns, visit: Visit, grid: Grid) -> Doubles:
    """(2, n) x and y."""
    sky = detections["RA"], detections["DEC"]
    if not sky[0].size:
        return np.zeros((2, 0))
    if visit.correction:
        return np.array(grid.to_pixel(*visit.correction.apply(*sky)))
    # Format 1 stores a shift alone.
    shift = np.multiply(visit.offset_arcsec or (0, 0), (-1, 1)) / grid.pixel_arcsec()
    return np.array(grid.to_pixel(*sky)) + shift[:, None]
