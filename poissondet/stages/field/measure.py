"""The third stage of a field: its threshold, detections and sensitivity."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from poissondet.common.records import FalseRate
from poissondet.common.typing import Spread
from poissondet.science.chain.select_detections import (
    choose_threshold,
    fit_peaks,
    select,
    troubled_share,
    with_p_real,
)
from poissondet.science.measurement.detection_table import tabulate
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import Workspace
from poissondet.science.psf.psf_models import Elliptical, Gaussian, King, Peaked, PsfImage, PsfShape
from poissondet.science.sensitivity.limit_maps import map_limits, map_no_limits
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.science.sensitivity.sites import Sites
from poissondet.settings import Settings
from poissondet.settings.method_settings import LOWEST_LIKELIHOOD, SearchSettings
from poissondet.stages.field.band_samples import with_band_samples
from poissondet.stages.field.open_field import (
    open_workspace,
    prepare_maps,
    visit_stores,
    write_sources,
)
from poissondet.stages.field.selection_function import store_sites
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Ingested, Measured, Searched

RATE_UNITS = {"s": "ct / s", "cm2 s": "ph / (s cm2)", "": "ct"}
_NOTABLE_TROUBLED_SHARE = 0.02
"""Less than this is only stated in fields.ecsv."""


def measure(store: FieldStore, settings: Settings, spread: Spread) -> Measured:
    ingested = store.read_record(Ingested)
    work = open_workspace(store, settings, spread, after="search")
    calibrator = Calibrator(work)
    likelihood, false_rate = choose_threshold(calibrator, settings)
    n_detections = store_detections(store, work, likelihood, false_rate)
    n_false = false_rate(likelihood) if ingested.has_background_level else 0.0
    measured = Measured(
        **store_selection(store, work, calibrator, likelihood, settings, [ingested]),
        n_detections=n_detections,
        n_false=n_false,
        n_false_error=n_false * false_rate.relative_error,
        false_rate=false_rate,
    )
    return with_band_samples(store, work, settings, measured)


def store_detections(
    store: FieldStore, work: Workspace, likelihood: float, false_rate: FalseRate | None = None
) -> int:
    """Fit a searched visit's peaks, store its tables, and return the number of detections.

    Without `false_rate` there is no P_REAL.
    """
    fit_peaks(work, store.read_table("peaks"), likelihood)
    detections, photometry = tabulate(work.field, select(work, likelihood))
    if false_rate is not None:
        detections = with_p_real(work, detections, likelihood, false_rate)
    store.write_table("detections", detections)
    store.write_table("photometry", photometry)
    return len(detections["RA"])


def store_selection(
    store: FieldStore,
    work: Workspace,
    calibrator: Calibrator,
    likelihood: float,
    settings: Settings,
    visits: Sequence[Ingested],
) -> dict[str, Any]:
    """Store the maps of the limit, and return the parts of `Measured` that describe them."""
    field, has_flux = work.field, work.field.camera_bands.no_flux_reason is None
    completeness = calibrator.completeness(likelihood, corrected=settings.limit == "calibrated")
    names = ["sensitivity", "picture", "model_picture"] + ["flux_limit"] * has_flux
    store.remove("troubled")
    if share := troubled_share(work):
        names.append("troubled")
    write = prepare_maps(store, work, names)
    sites = None
    if any(visit.has_background_level for visit in visits):
        sparsity = map_limits(work, likelihood, completeness.correction, write)
        sites = Sites.of(field, likelihood, sparsity)
    else:
        map_no_limits(work, write)
    write_sources(store, "sources", work.sources)

    warnings = [warning for visit in visits for warning in visit.warnings]
    searches = [
        each.read_record(Searched) for each in (visit_stores(store) if field.is_stack else [store])
    ]
    warnings += [warning for search in searches for warning in search.warnings]
    warnings += completeness.warnings
    if share > _NOTABLE_TROUBLED_SHARE:
        warnings.append(
            f"{share:.0%} of the field could not be modelled. Rows there have QUALITY 3, and that "
            "area is left out of the maps and the number counts."
        )
    if not has_flux and np.isfinite(field.camera_bands.ecf).any():
        warnings.append(f"There are no fluxes, because {field.camera_bands.no_flux_reason}.")
    if settings.false_per_field is not None and likelihood <= LOWEST_LIKELIHOOD:
        warnings.append(
            f"The threshold stopped at its lowest, DET_ML {LOWEST_LIKELIHOOD:g}, which gives fewer "
            "false detections than were allowed."
        )
    given = [flag for visit in visits for flag in visit.background_given]
    return {
        "grid": field.grid,
        "images": tuple(image for visit in visits for image in visit.images),
        "exposure_unit": visits[0].exposure_unit,
        "rate_unit": RATE_UNITS[visits[0].exposure_unit],
        "has_flux": has_flux,
        "flux_band_kev": field.camera_bands.flux_band_kev,
        "min_likelihood": likelihood,
        **store_sites(store, "site", sites, completeness, store.read_table("detections")),
        "search_settings": settings.values_of(SearchSettings),
        "selection_cards": _selection_cards(field, likelihood, settings, given),
        "troubled_share": share,
        "psf_fit": field.psf_fit,
        "structure": tuple(dict.fromkeys(item for search in searches for item in search.structure)),
        "warnings": tuple(dict.fromkeys(warnings)),
    }


def _selection_cards(
    field: Field, likelihood: float, settings: Settings, given: Sequence[bool]
) -> tuple[tuple[str, str | int | float, str], ...]:
    sides = 2 * field.stamps.half_width[np.unique(field.grid_zones)] + 1
    smallest, largest = int(sides.min()), int(sides.max())
    shapes = list(dict.fromkeys(shape for shape, _ in field.psfs))
    psf = _psf_name(shapes[0]) + (
        f" and {len(shapes) - 1} more, by image and place" if shapes[1:] else ""
    )
    return (
        ("DET_ML", likelihood, "threshold of this map and its catalogue"),
        ("STAGE", "peak", "the position is fitted"),
        ("MAPSTAGE", settings.method, "method that proposed the candidates"),
        ("SPECFIT", settings.spectrum, "amplitudes: free per image, or fixed"),
        ("SPECTRUM", field.camera_bands.description, "assumed"),
        ("NIMAGES", field.n_images, "images fitted together"),
        ("PATCH", largest, "[pix] side of the largest patch"),
        ("PATCHMIN", smallest, "[pix] side of the smallest patch"),
        ("PSF", psf, ""),
        (
            "BACKGRND",
            "given" if all(given) else "mixed" if any(given) else "estimated",
            "plus source wings",
        ),
        ("LIMIT", settings.limit, "rate at which the mean U meets DET_ML"),
    )


def _psf_name(shape: PsfShape) -> str:
    if isinstance(shape, Elliptical):
        return f"elliptical {_psf_name(shape.round)}"
    if isinstance(shape, Peaked):
        return f"{_psf_name(shape.base)} with a refined core"
    if isinstance(shape, King):
        return f"king:{shape.core_arcsec:.4g},{shape.slope:.4g}"
    if isinstance(shape, Gaussian):
        return f"gauss:{shape.sigma_arcsec:.4g}"
    if isinstance(shape, PsfImage):
        return f"image of {shape.shape[1]} x {shape.shape[0]}"
    return " + ".join(f"{share:.2g} {_psf_name(part)}" for share, part in shape.parts)
