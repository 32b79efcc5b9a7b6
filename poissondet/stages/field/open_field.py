"""Joins the method to a field's store."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from poissondet.common.records import Columns
from poissondet.common.typing import Floats, Spread
from poissondet.science.model.field import Field, single_visit
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_pixels import Cubes, Levels, VisitLoader
from poissondet.science.model.tile_runner import Workspace
from poissondet.science.model.tiles import Box, fits_in_memory
from poissondet.science.psf.psf_stamps import as_floats
from poissondet.settings import Settings
from poissondet.settings.method_settings import SearchSettings
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Ingested

CUBE_AXES = ("image", "y", "x")
_CHUNK_PIXELS = 8_000_000
_LARGE_FIELD_CHUNK_PX = 1024
_MODEL_COLUMNS = ("X", "Y", "RADIUS", "REACH", "STRENGTH", "EXTENT_GAIN", "UNSETTLED", "IS_HALO")


def cube_chunks(shape: tuple[int, ...], tile_px: int | None = None) -> tuple[int, int, int]:
    """Few files for a field that is read whole; for a larger one, pieces that suit a tile."""
    n_images, rows, columns = shape
    if tile_px is None:
        tile_px = (
            max(rows, columns)
            if fits_in_memory((rows, columns), n_images)
            else _LARGE_FIELD_CHUNK_PX
        )
    rows, columns = min(rows, tile_px), min(columns, tile_px)
    return min(max(_CHUNK_PIXELS // (rows * columns), 1), n_images), rows, columns


@dataclass(frozen=True)
class CubeReader:
    store: FieldStore
    background: str | None
    """The name of the array that holds it."""

    def __call__(self, box: Box) -> Cubes:
        counts, exposure = self._read("counts", box), self._read("exposure", box)
        return Cubes(
            counts, exposure, self._read(self.background, box) if self.background else None
        )

    def _read(self, name: str, box: Box) -> Floats:
        return as_floats(self.store.read(name, (..., *box.slices)))


@dataclass(frozen=True)
class MapWriter:
    """Writes the maps that were made ready for it, and lets others go."""

    store: FieldStore
    names: tuple[str, ...]

    def __call__(self, name: str, box: Box, values: Floats) -> None:
        if name in self.names:
            self.store.write_window(name, (..., *box.slices), values)


def prepare_maps(store: FieldStore, work: Workspace, names: Iterable[str]) -> MapWriter:
    """Empty arrays whose chunks are the tiles, so that each chunk has one writer."""
    shape, names = (len(work.load.estimated), *work.field.grid.shape), tuple(names)
    chunks = cube_chunks(shape, work.tiling.side)
    for name in names:
        first = 0 if name == "background" else 1
        store.create(name, CUBE_AXES[first:], shape[first:], np.float32, chunks[first:])
    return MapWriter(store, names)


def visit_field(store: FieldStore, record: Ingested, settings: SearchSettings) -> Field:
    zones = store.read("psf_zone").astype(np.int32)
    return single_visit(
        record.grid, record.images, record.psf_shapes, zones, record.peak_exposure, settings
    )


def open_visit(
    store: FieldStore, record: Ingested, settings: Settings, spread: Spread, *, searched: bool
) -> Workspace:
    """Once `searched`, the background is the stored one."""
    given = np.array(record.background_given) | searched
    background = "background" if searched else "given_background" if given.any() else None
    load = VisitLoader(CubeReader(store, background), ~given)
    work = Workspace(visit_field(store, record, settings), load, spread, settings.tile_size)
    if searched and not all(record.background_given):
        work.levels = Levels(None, as_floats(store.read("excess")))
    return work


def write_sources(store: FieldStore, name: str, sources: Sources) -> None:
    names = [*_MODEL_COLUMNS, *(f"AMPLITUDE_{g}" for g in range(sources.amplitudes.shape[1]))]
    store.write_table(name, dict(zip(names, sources.rows.T, strict=True)))


def as_sources(table: Columns) -> Sources:
    return Sources(np.ascontiguousarray(np.array(list(table.values())).T))
