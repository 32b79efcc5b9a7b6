"""The second stage of a field: its background, Cash map and peaks."""

from poissondet.common.typing import Spread
from poissondet.science.chain.search_field import search_field
from poissondet.science.model.tile_runner import Workspace
from poissondet.settings import Settings
from poissondet.stages.field.open_field import (
    open_workspace,
    prepare_maps,
    write_sources,
)
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Searched


def search(store: FieldStore, settings: Settings, spread: Spread) -> Searched:
    return store_search(store, open_workspace(store, settings, spread, after="ingest"))


def store_search(store: FieldStore, work: Workspace) -> Searched:
    peaks = search_field(work, prepare_maps(store, work, ("background", "cash")))
    store.write_table("peaks", peaks)
    write_sources(store, "model", work.sources)
    store.remove("marks")
    if work.field.is_stack:
        if work.levels is not None and work.levels.factor is not None:
            store.write("level", ("image", "cell_y", "cell_x"), work.levels.factor)
    elif work.marks.bits is not None:
        store.write("marks", ("mark_y", "mark_x"), work.marks.bits)
    return Searched(
        n_peaks=len(peaks["X"]),
        structure=tuple(work.structure),
        warnings=tuple(work.warnings),
        psf_fit=work.field.psf_fit,
    )
