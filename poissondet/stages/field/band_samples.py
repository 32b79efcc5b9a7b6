"""The band samples of a field: each band's detections, maps and curves, in one table of sources.

A band's sample is whatever passes the threshold in that band. So a source that passes there alone
joins the table, with a DET_ML below the threshold.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.columns import band_columns
from poissondet.common.records import Columns, detection_places
from poissondet.common.typing import Band
from poissondet.products.field_sensitivity import map_reader
from poissondet.products.field_summary import in_band
from poissondet.science.chain import band_search
from poissondet.science.chain.select_detections import with_p_real
from poissondet.science.measurement.detection_table import Measurement, tabulate
from poissondet.science.measurement.reliability import false_among
from poissondet.science.model.tile_runner import Workspace
from poissondet.science.sensitivity.limit_maps import map_limits
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.science.sensitivity.sites import Sites
from poissondet.science.stacking.stack_detections import tabulate_stack
from poissondet.science.statistics import flux_likelihood
from poissondet.settings import Settings
from poissondet.stages.field.open_field import prepare_maps, visit_stores
from poissondet.stages.field.selection_function import store_sites
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import BandSample, Ingested, Measured

_TABLES = ("detections", "photometry", "light_curves")


class _Searched(NamedTuple):
    kept: NDArray[np.bool_]
    """Its images."""
    record: BandSample
    detections: Columns


def with_band_samples(
    store: FieldStore, work: Workspace, settings: Settings, measured: Measured
) -> Measured:
    """Add the bands' maps to a measured field's store, and their columns and rows to its tables."""
    if not settings.sample_bands or measured.sites is None:
        return measured
    names = _TABLES[: 3 if measured.visits else 2]
    tables = [store.read_table(name) for name in names]
    searched, warnings = {}, list(measured.warnings)
    for name, band_kev in settings.sample_bands.items():
        if (kept := band_search.images_in_band(measured.images, band_kev)) is None:
            warnings.append(_unfilled_warning(name, band_kev))
            continue
        searched[name] = band = _search(store, work, settings, measured, (name, band_kev), kept)
        _add_unlisted(store, work, measured, band.detections, tables, name)
    for name, band in searched.items():
        columns = _band_columns(work, measured, band, tables[0])
        tables[0] |= {band_columns.name_in(column, name): v for column, v in columns.items()}
    for name, table in zip(names, tables, strict=True):
        store.write_table(name, table)
    n_false_added = false_among(tables[0], slice(measured.n_detections, None))
    return measured.model_copy(
        update={
            "bands": {name: band.record for name, band in searched.items()},
            "n_detections": tables[0]["RA"].size,
            "n_false": measured.n_false + n_false_added,
            "warnings": tuple(warnings),
        }
    )


def _unfilled_warning(name: str, band_kev: Band) -> str:
    return (
        f"It is not in the {name} sample, since its images do not make up {band_kev[0]:g}-"
        f"{band_kev[1]:g} keV. Give sample_bands edges that the images have, or set bands_kev."
    )


def _search(
    store: FieldStore,
    work: Workspace,
    settings: Settings,
    measured: Measured,
    named: tuple[str, Band],
    kept: NDArray[np.bool_],
) -> _Searched:
    """Detect the band's sources, and store its maps."""
    (name, band_kev), likelihood = named, measured.min_likelihood
    band = band_search.in_band(work, measured.images, kept)
    calibrator = Calibrator(band)
    false_rate = calibrator.false_rate(likelihood)
    detections = band_search.detect_in_band(band, likelihood)
    completeness = calibrator.completeness(likelihood, corrected=settings.limit == "calibrated")
    has_flux = band.field.camera_bands.no_flux_reason is None
    arrays = ["sensitivity"] + ["flux_limit"] * has_flux
    write = prepare_maps(store, band, arrays, name)
    sparsity = map_limits(band, likelihood, completeness.correction, write)
    sites = Sites.of(band.field, likelihood, sparsity, kept)
    record = BandSample(
        **store_sites(store, in_band("site", name), sites, completeness, detections),
        band_kev=band_kev,
        images=tuple(np.flatnonzero(kept).tolist()),
        has_flux=has_flux,
        n_false=false_rate(likelihood),
    )
    return _Searched(kept, record, with_p_real(band, detections, likelihood, false_rate))


def _add_unlisted(
    store: FieldStore,
    work: Workspace,
    measured: Measured,
    found: Columns,
    tables: list[Columns],
    name: str,
) -> None:
    """Append to the tables the band's detections that are none of the listed sources."""
    read = map_reader(store, in_band("sensitivity", name), measured.grid.shape)
    is_new = band_search.nearest_listed(work.field, found, tables[0]) < 0
    is_new &= np.isfinite(read(detection_places(found).T))
    new = {column: values[is_new] for column, values in found.items()}
    held = band_search.measure_held(work, new, detection_places(tables[0]))
    if not held:
        return
    rows = sorted(held, key=lambda row: -held[row].values["DET_ML"])
    more = _tabulate(store, work, measured, [held[row] for row in rows])
    # The band's own fit says whether and where it is.
    more[0] |= {column: new[column][rows] for column in ("P_REAL", "QUALITY", "FLAGS", "EXT_ML")}
    first = tables[0]["RA"].size
    for table, extra in zip(tables, more, strict=True):
        if "DETECTION" in extra:
            extra["DETECTION"] += first
        table |= {column: np.append(values, extra[column]) for column, values in table.items()}


def _tabulate(
    store: FieldStore, work: Workspace, measured: Measured, found: Sequence[Measurement]
) -> list[Columns]:
    for row in found:
        row.values["DET_ML"] *= row.values["RATE"] > 0
    if not measured.visits:
        return list(tabulate(work.field, found))
    for row in found:
        row.values.update(STACK_ML=row.values["DET_ML"], VISIT_ML=0)
    found = [row._replace(members=row.members[:0]) for row in found]
    n_images = [len(visit.read_record(Ingested).images) for visit in visit_stores(store)]
    dates = [visit.mjd for visit in measured.visits]
    return list(tabulate_stack(work, found, [0, *accumulate(n_images)], dates))


def _band_columns(work: Workspace, measured: Measured, band: _Searched, listed: Columns) -> Columns:
    """For each listed source, the band's detection of it, or else a fit at its listed place."""
    found, size = band.detections, listed["RA"].size
    nearest = band_search.nearest_listed(work.field, found, listed)
    # The detections come by falling DET_ML, so each row takes the strongest.
    rows, partners = np.unique(nearest, return_index=True)
    rows, partners = rows[rows >= 0], partners[rows >= 0]
    measures = (*band_columns.MEASURED, "ASSUMED_RATE", "ASSUMED_FLUX")
    columns = {name: np.full(size, np.nan) for name in (*measures, *flux_likelihood.COLUMNS)}
    columns["IN"] = np.isin(np.arange(size), rows).astype(float)
    alike = (found["EXT"][partners] > 0) == (listed["EXT"][rows] > 0)
    for name in (*measures, *flux_likelihood.COLUMNS):
        columns[name][rows[alike]] = found[name][partners[alike]]

    rest = np.setdiff1d(np.arange(size), rows[alike])
    fitted = band_search.in_band(work, measured.images, band.kept)
    others = detection_places(listed)[rows[alike]]
    held = band_search.measure_held(fitted, {n: v[rest] for n, v in listed.items()}, others)
    for row, result in held.items():
        for name in band_columns.MEASURED:
            columns[name][rest[row]] = result.values[name]
    columns["DET_ML"][columns["RATE"] <= 0] = 0
    columns["DET_ML"][rows] = found["DET_ML"][partners]
    return columns
