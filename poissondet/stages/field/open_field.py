"""Joins the method to a field's store."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from poissondet.common.typing import Floats, Spread
from poissondet.products.field_summary import in_band
from poissondet.science.model.field import Field, single_visit
from poissondet.science.model.sky_marks import NO_MARKS, SkyMarks
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_pixels import Cubes, Levels, VisitLoader
from poissondet.science.model.tile_runner import Workspace, in_turn, unexposed_value
from poissondet.science.model.tiles import Box, Tiling, fits_in_memory
from poissondet.science.pixels.kernel_arrays import as_floats
from poissondet.science.stacking.common_grid import stack_field, stack_marks
from poissondet.science.stacking.stack_pixels import Member, StackLoader
from poissondet.settings import Settings
from poissondet.settings.method_settings import SearchSettings
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Aligned, Ingested, Measured, Searched

DoneStage = Literal["ingest", "search", "measure"]
"""For a stack, the alignment takes the place of `ingest`."""

CUBE_AXES = ("image", "y", "x")
_FILE_PIXELS = 8_000_000
"""32 MB: an XMM observation of 15 images is then one file for each array."""
_LARGE_FIELD_FILE_PX = 1024
"""A tile with its margin then reads little that it does not need."""
_MANTISSA_BITS = {
    "background": 14,
    "sensitivity": 10,
    "flux_limit": 10,
    "model_picture": 9,
    "cash": 9,
}
"""The digits beyond are noise that would not compress. The background is kept to 3 × 10⁻⁵, under
its own error in any field; limits to 0.05%; and U and the report's model to 0.1%."""
_CASH_FLOOR = np.float32(16)
"""It is added to U for the rounding, so that the noise of blank sky takes steps of 1/32."""
_MODEL_COLUMNS = ("X", "Y", "RADIUS", "REACH", "STRENGTH", "EXTENT_GAIN", "UNSETTLED", "IS_HALO")


def cube_file_shape(shape: tuple[int, ...], tile_px: int | None = None) -> tuple[int, int, int]:
    """Few files for a field that is read whole; for a larger one, pieces that suit a tile."""
    n_images, rows, columns = shape
    if tile_px is None:
        tile_px = (
            max(rows, columns)
            if fits_in_memory((rows, columns), n_images)
            else _LARGE_FIELD_FILE_PX
        )
    rows, columns = min(rows, tile_px), min(columns, tile_px)
    return min(max(_FILE_PIXELS // (rows * columns), 1), n_images), rows, columns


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
    tiling: Tiling
    band: str | None
    """The band sample whose maps it is handed."""

    def __call__(self, name: str, box: Box, values: Floats) -> None:
        if name not in self.names:
            return
        array = in_band(name, self.band)
        # A large cube goes file by file, so that it is never copied whole.
        depth = cube_file_shape((len(values), *self.tiling.shape), self.tiling.side)[0]
        parts = [np.s_[k : k + depth] for k in range(0, len(values), depth)]
        for images in parts if values.ndim == 3 else [...]:
            self.store.write_window(array, (images, *box.slices), _rounded(name, values[images]))


def _rounded(name: str, values: Floats) -> Floats:
    if name not in _MANTISSA_BITS:
        return values
    if name == "cash":
        return _to_bits(values + _CASH_FLOOR, _MANTISSA_BITS[name]) - _CASH_FLOOR
    return _to_bits(values, _MANTISSA_BITS[name])


def _to_bits(values: Floats, mantissa_bits: int) -> Floats:
    last = np.uint32(1 << (23 - mantissa_bits))
    bits = values.astype(np.float32, copy=False).view(np.uint32) + last // 2
    bits &= ~(last - 1)
    return np.asarray(bits.view(np.float32))


def prepare_maps(
    store: FieldStore, work: Workspace, names: Iterable[str], band: str | None = None
) -> MapWriter:
    """Empty arrays whose files are the tiles, so that each file has one writer."""
    shape, names = (len(work.load.estimated), *work.field.grid.shape), tuple(names)
    file_shape = cube_file_shape(shape, work.tiling.side)
    share = math.prod(work.field.window.shape) / math.prod(shape[1:])
    for name in names:
        first, array = 0 if name == "background" else 1, in_band(name, band)
        own = CUBE_AXES[first:], shape[first:], np.float32, file_shape[first:]
        store.create(array, *own, fill=unexposed_value(name), share_in_use=share)
    return MapWriter(store, names, work.tiling, band)


def visit_field(
    store: FieldStore, record: Ingested, settings: SearchSettings, *, searched: bool = True
) -> Field:
    """Once `searched`, its PSFs are those that the search left."""
    psf = record.psf_map(store.read("psf_zone"))
    field = single_visit(record.grid, record.images, psf, record.peak_exposure, settings)
    field = replace(field, exposed=record.exposed)
    return field.with_psf_fit(store.read_record(Searched).psf_fit) if searched else field


def open_workspace(
    store: FieldStore, settings: Settings, spread: Spread, *, after: DoneStage
) -> Workspace:
    """A visit or a stack, with the background and the sources that a stage left."""
    searched = after != "ingest"
    is_stack = store.has_record(Aligned)
    work = (_open_stack if is_stack else _open_visit)(store, settings, spread, searched)
    if searched:
        table = store.read_table("model" if after == "search" else "sources")
        work.sources = Sources(np.ascontiguousarray(np.array(list(table.values())).T))
    return work


def open_finished(store: FieldStore) -> Workspace:
    """A finished field, in this process and with the settings that it was fitted with."""
    settings = Settings(**store.read_record(Measured).search_settings.model_dump())
    return open_workspace(store, settings, in_turn, after="measure")


def visit_stores(stack: FieldStore) -> list[FieldStore]:
    return [FieldStore(stack.output, visit.name) for visit in stack.read_record(Aligned).visits]


def _open_visit(store: FieldStore, settings: Settings, spread: Spread, searched: bool) -> Workspace:
    record = store.read_record(Ingested)
    given = np.array(record.background_given) | searched
    background = "background" if searched else "given_background" if given.any() else None
    load = VisitLoader(CubeReader(store, background), ~given)
    field = visit_field(store, record, settings, searched=searched)
    work = Workspace(field, load, spread, settings.tile_size)
    if searched:
        work.levels = Levels(None, _read_marks(store))
    return work


def _open_stack(store: FieldStore, settings: Settings, spread: Spread, searched: bool) -> Workspace:
    aligned = store.read_record(Aligned)
    fields, images, members, first = [], [], [], 0
    for visit, placement in zip(visit_stores(store), aligned.placements, strict=True):
        record = visit.read_record(Ingested)
        fields.append(visit_field(visit, record, settings))
        images.append(record.images)
        own = range(first, first := first + len(record.images))
        estimated = tuple(not given for given in record.background_given)
        read = CubeReader(visit, "background")
        members.append(Member(read, record.grid.shape, own, estimated, placement))
    field = stack_field(aligned.grid, fields, images, aligned.placements)
    work = Workspace(field, StackLoader(tuple(members), aligned.cell), spread, settings.tile_size)
    marks = stack_marks(
        aligned.grid, list(map(_read_marks, visit_stores(store))), aligned.placements
    )
    has_level = searched and work.load.estimated.any()
    work.levels = Levels(as_floats(store.read("level")) if has_level else None, marks)
    return work


def _read_marks(store: FieldStore) -> SkyMarks:
    return SkyMarks(store.read("marks").astype(np.uint8)) if store.has("marks") else NO_MARKS


def write_sources(store: FieldStore, name: str, sources: Sources) -> None:
    names = [*_MODEL_COLUMNS, *(f"AMPLITUDE_{g}" for g in range(sources.amplitudes.shape[1]))]
    store.write_table(name, dict(zip(names, sources.rows.T, strict=True)))
