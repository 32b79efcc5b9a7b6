"""One simulated copy of a field, from its counts to its detections."""

from typing import NamedTuple

import numpy as np

from poissondet.columns.flags import Quality
from poissondet.common import files
from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Spread
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import in_turn
from poissondet.science.model.tiles import Box
from poissondet.science.pixels.kernel_arrays import as_floats
from poissondet.science.psf.psf_models import ZONE_PX, PsfMap
from poissondet.science.simulation import injection_statistics
from poissondet.science.simulation.photons import SimulatedSources, source_counts
from poissondet.science.stacking.warp import apply_warp
from poissondet.settings import Settings
from poissondet.stages.field.measure import store_detections
from poissondet.stages.field.open_field import (
    CUBE_AXES,
    open_workspace,
    visit_field,
    visit_stores,
)
from poissondet.stages.field.search import search, store_search
from poissondet.stages.field.stack_stages import store_stack_detections
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Aligned, Ingested, Measured

_NO_SOURCES = {
    name: np.zeros(0) for name in ("X", "Y", "LIMIT", "MATCH_RADIUS", "RATIO", "AMPLITUDE")
}


class Copy(NamedTuple):
    real: FieldStore
    seed: tuple[int, ...]
    sources: Columns | None
    """As `place_sources` gives them, to add to the real counts. None makes a blank copy."""


class _Additions(NamedTuple):
    """Sources as one visit sees them."""

    places: Doubles
    rates: Doubles
    """(image, source)."""
    core_arcsec: Doubles | float = 0.0


def run_copy(
    copy: Copy, folder: str, settings: Settings, spread: Spread
) -> injection_statistics.Outcome:
    """Build the copy as an output folder of its own, detect its sources, and remove it.

    The thresholds and a stack's alignment are the real field's, since those are under test.
    """
    files.remove(folder)
    store, rng = FieldStore(folder, copy.real.name), np.random.default_rng(copy.seed)
    if copy.real.read_record(Measured).visits:
        _run_stack(copy, store, rng, settings, spread)
    else:
        field = visit_field(copy.real, copy.real.read_record(Ingested), settings)
        additions = _as_seen(copy.sources, field.warps[0], field.relative_rates)
        _run_visit(copy.real, store, additions, rng, settings, spread)
    detections = store.read_table("detections")
    trusted = detections["QUALITY"] <= Quality.AFFECTED
    outcome = injection_statistics.match(
        copy.sources or _NO_SOURCES, {name: values[trusted] for name, values in detections.items()}
    )
    files.remove(folder)
    return outcome


def _run_stack(
    copy: Copy, store: FieldStore, rng: np.random.Generator, settings: Settings, spread: Spread
) -> None:
    aligned = copy.real.read_record(Aligned)
    work = open_workspace(copy.real, settings, in_turn, after="ingest")
    ingested = [visit.read_record(Ingested) for visit in visit_stores(copy.real)]
    relative_rates = np.split(
        work.field.relative_rates, np.cumsum([len(one.images) for one in ingested])[:-1]
    )
    for visit, placement, own in zip(
        aligned.visits, aligned.placements, relative_rates, strict=True
    ):
        real, made = (FieldStore(output, visit.name) for output in (copy.real.output, store.output))
        additions = _as_seen(copy.sources, np.array(placement.forward), own)
        _run_visit(real, made, additions, rng, settings, spread)
    store.write_record(aligned)
    search(store, settings, spread)
    work = open_workspace(store, settings, spread, after="search")
    store_stack_detections(store, work, copy.real.read_record(Measured).min_likelihood)


def _as_seen(sources: Columns | None, warp: Doubles, relative_rates: Doubles) -> _Additions | None:
    if sources is None:
        return None
    places = apply_warp(warp, np.column_stack([sources["X"], sources["Y"]]))
    return _Additions(places, np.outer(relative_rates, sources["AMPLITUDE"]), sources["EXT"])


def _run_visit(
    real: FieldStore,
    store: FieldStore,
    additions: _Additions | None,
    rng: np.random.Generator,
    settings: Settings,
    spread: Spread,
) -> None:
    record = real.read_record(Ingested)
    for array in ("exposure", "psf_zone", "given_background"):
        for name in files.sizes(f"{real.path}/{array}"):
            data = files.read_bytes(f"{real.path}/{array}/{name}")
            files.write_bytes(f"{store.path}/{array}/{name}", data)
    field = visit_field(real, record, settings)
    _write_counts(real, store, field, additions, rng)
    store.write_record(record)
    # The copy keeps the real field's PSF, which its own sources must not refine again.
    work = open_workspace(store, settings, spread, after="ingest")
    work.use_field(field)
    store.write_record(store_search(store, work))
    work = open_workspace(store, settings, spread, after="search")
    store_detections(store, work, real.read_record(Measured).min_likelihood)


def _write_counts(
    real: FieldStore,
    store: FieldStore,
    field: Field,
    additions: _Additions | None,
    rng: np.random.Generator,
) -> None:
    """A file at a time. The files of the counts follow from their shape, not from the tiles."""
    layout, whole = real.layout("exposure"), field.psf_map
    store.create("counts", CUBE_AXES, layout.shape, np.float32, layout.file_shape, fill=0)
    for window, stored in real.pieces("exposure"):
        (images, rows, columns), exposure = window, as_floats(stored)
        box = Box(rows.start, rows.stop, columns.start, columns.stop)
        counts = as_floats(real.read("background" if additions is None else "counts", window))
        if additions is None:
            counts = rng.poisson(np.where(exposure > 0, counts, 0)).astype(np.float32)
        else:
            grid = Grid.from_wcs(field.grid.wcs()[box.slices], box.shape)
            x, y = (additions.places - (box.left, box.top)).T
            for k, image in enumerate(range(images.start, images.stop)):
                psf = PsfMap(whole.shapes, whole.zones[image][box.in_blocks(ZONE_PX).slices])
                counts[k] += source_counts(
                    rng,
                    exposure[k],
                    psf,
                    grid,
                    SimulatedSources(x, y, additions.rates[image], additions.core_arcsec),
                )
        store.write_window("counts", window, counts)
