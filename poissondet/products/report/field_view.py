"""fields/FIELD/view.js: the pixels and rows from which the report shows one field.

The browser smooths and colours them, so that a run spends no time on fields that nobody opens.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.columns import band_columns, field_columns
from poissondet.columns.column import Column
from poissondet.common import files
from poissondet.common.records import Columns, ImageInfo
from poissondet.products import paths
from poissondet.products.field_sensitivity import StoredMaps
from poissondet.products.figures.labels import FLUX_UNIT_TEXT, unit_text
from poissondet.products.figures.preview import smoothing_for
from poissondet.products.formats.schema import Schema, Units
from poissondet.products.report.packing import Packed, as_script, pack, pack_counts, pack_positive
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.tiles import Box
from poissondet.science.pixels.blocks import block_sums
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Measured

MAX_SIDE_PX = 1024
"""A larger field is binned, since a browser takes about 0.2 s to smooth this many pixels. Its
detections then get cut-outs at full resolution."""
CUTOUT_SIDES_PX = (33, 65)
"""A cut-out is two patches wide, but within these."""
CUTOUT_PIXELS = 4_000_000
"""Of all a field's cut-outs, which keeps its file under about 5 MB."""
MODEL_PRECISION = 0.002
"""The rounding stays under the Poisson noise up to a million counts in a pixel."""
LIMIT_PRECISION = 0.01
"""Finer steps would not show in the colours."""
USUAL_PATCH_PX = 9
"""For a record that states no patch."""
WIDE_FIELD_DEG = 10
SKY_NODES, WIDE_SKY_NODES = 9, 65
"""Along each side, and for a wider field than that. Positions between them are interpolated, to
well under a pixel."""


class _Plane(NamedTuple):
    binned: NDArray[Any]
    cutouts: NDArray[np.float32]
    """(detection, y, x); empty where the field needs no binning."""


def write_field_view(maps: StoredMaps, measured: Measured, detections: Columns) -> None:
    store = maps.store
    cards = {
        keyword: float(value)
        for keyword, value, _ in measured.selection_cards
        if keyword in ("PATCH", "PATCHMIN")
    }
    # Where the PSF grows off axis, most of the area has a patch between the two extremes.
    patch_px = np.sqrt(cards.get("PATCH", USUAL_PATCH_PX) * cards.get("PATCHMIN", USUAL_PATCH_PX))
    view = {
        "name": store.name,
        "smoothingPx": round(smoothing_for(patch_px), 2),
        "pixelArcsec": measured.grid.pixel_arcsec(),
        "limitUnit": FLUX_UNIT_TEXT if measured.has_flux else unit_text(measured.rate_unit),
        **_pictures(
            maps, measured, detections, _box_in_use(maps), cards.get("PATCH", USUAL_PATCH_PX)
        ),
        "detections": _rows(measured, detections),
        "images": _by_image(store, measured),
        "visits": _by_visit(store, measured) if measured.visits else None,
    }
    files.write_bytes(f"{store.output}/{paths.field_view(store.name)}", as_script(view))


def _pictures(
    maps: StoredMaps, measured: Measured, detections: Columns, box: Box, patch_px: float
) -> dict[str, Any]:
    grid = measured.grid
    binning = -(-max(box.shape) // MAX_SIDE_PX)
    side = int(np.clip(2 * patch_px + 1, *CUTOUT_SIDES_PX))
    n_cutouts = CUTOUT_PIXELS // side**2 if binning > 1 else 0
    middles = np.column_stack([detections["X_IMA"], detections["Y_IMA"]])[:n_cutouts] - 1
    corners = np.rint(middles).astype(int) - side // 2
    within = corners - np.array([box.left, box.top], int)
    counts, model = (
        _summed(maps.strips(name, binning, box), binning, within, side)
        for name in ("picture", "model_picture")
    )
    limit = _sampled(maps, "flux_limit" if measured.has_flux else "sensitivity", box, binning)
    pictures = {
        "binning": binning,
        "corner": (box.left, box.top),
        "sky": _sky_nodes(grid, box, binning),
        "counts": pack_counts(counts.binned),
        "model": pack_positive(model.binned, MODEL_PRECISION),
        "limit": pack_positive(limit, LIMIT_PRECISION),
    }
    if maps.store.has("troubled"):
        pictures["troubled"] = pack((_sampled(maps, "troubled", box, binning) > 0).view(np.uint8))
    if len(corners):
        pictures["cutouts"] = {
            "corners": pack(corners.astype(np.int32)),
            "counts": pack_counts(counts.cutouts),
            "model": pack_positive(model.cutouts, MODEL_PRECISION),
        }
    return pictures


def _box_in_use(maps: StoredMaps) -> Box:
    """The smallest box that holds the exposed pixels. An archive's images are mostly margin."""
    outer, exposed = maps.box, (strip > 0 for strip in maps.strips("model_picture"))
    by_row, by_column = zip(*((one.any(axis=1), one.any(axis=0)) for one in exposed), strict=True)
    rows = (outer.top + np.flatnonzero(np.concatenate(by_row))).tolist()
    columns = (outer.left + np.flatnonzero(np.any(by_column, axis=0))).tolist()
    return Box(rows[0], rows[-1] + 1, columns[0], columns[-1] + 1) if rows else outer


def _sampled(maps: StoredMaps, name: str, box: Box, binning: int) -> NDArray[Any]:
    parts = maps.strips(name, binning, box)
    return np.vstack([strip[::binning, ::binning].copy() for strip in parts])


def _summed(
    pieces: Iterator[NDArray[Any]], binning: int, corners: NDArray[np.int64], side: int
) -> _Plane:
    """Sum a map in blocks, and on the way cut out a square from each (x, y) corner."""
    columns, rows = np.moveaxis(corners[:, :, None] + np.arange(side), 1, 0)
    parts, cutouts, top = [], np.zeros((len(corners), side, side), np.float32), 0
    for strip in pieces:
        strip = np.fmax(strip, 0)
        height, width = strip.shape
        which, row = np.nonzero((rows >= top) & (rows < top + height))
        x, y = columns[which], rows[which, row][:, None] - top
        cutouts[which, row] = strip[y, x.clip(0, width - 1)] * ((x >= 0) & (x < width))
        parts.append(block_sums(strip, binning))
        top += height
    return _Plane(np.vstack(parts), cutouts)


def _sky_nodes(grid: Grid, box: Box, binning: int) -> Packed:
    """(2, y, x) RA and Dec, evenly spaced from edge to edge of the bins. They serve for any WCS."""
    is_wide = max(box.shape) * grid.pixel_arcsec() > WIDE_FIELD_DEG * 3600
    n_nodes = WIDE_SKY_NODES if is_wide else SKY_NODES
    height, width = (-(-size // binning) * binning for size in box.shape)
    x = np.linspace(0, width, n_nodes) + box.left - 0.5
    y = np.linspace(0, height, n_nodes) + box.top - 0.5
    return pack(np.array(grid.to_sky(*np.meshgrid(x, y))))


def declared_columns(n_hardness_ratios: int, bands: Iterable[str]) -> list[Column]:
    """All that a field's detections can have."""
    fitted = field_columns.detection_columns(n_hardness_ratios) + field_columns.STACK_DETECTIONS
    return [*fitted, *band_columns.of_sources(*bands)]


def _rows(measured: Measured, detections: Columns) -> dict[str, Any]:
    possible = declared_columns(len(measured.images), measured.bands)
    declared = [column for column in possible if column.name in detections]
    columns = Schema.of(declared, Units(measured.rate_unit)).columns
    return {
        "names": [column.name for column in columns],
        "units": [unit_text(column.unit) for column in columns],
        "values": pack(np.array([detections[column.name] for column in columns], np.float32)),
        "positions": pack(np.array([detections["RA"], detections["DEC"]])),
    }


def _by_image(store: FieldStore, measured: Measured) -> dict[str, Any] | None:
    """The counts in each camera and band, summed over visits and exposures; None for only one."""
    described = [_describe(image) for image in measured.images]
    texts = list(dict.fromkeys(described))
    if len(texts) == 1:
        return None
    table, kinds = store.read_table("photometry"), np.array([texts.index(t) for t in described])
    known = np.isfinite(table["SCTS"] + table["SCTS_ERR"])
    places = table["DETECTION"][known].astype(int), kinds[table["IMAGE"][known].astype(int)]
    counts, variance, best = np.zeros((3, measured.n_detections, len(texts)), np.float32)
    np.add.at(counts, places, table["SCTS"][known])
    np.add.at(variance, places, table["SCTS_ERR"][known] ** 2)
    np.fmax.at(best, places, table["DET_ML"][known])
    return {
        "texts": texts,
        "areJoined": len(texts) < len(described),
        "SCTS": pack(np.where(variance > 0, counts, np.float32("nan"))),
        "SCTS_ERR": pack(np.sqrt(variance)),
        "DET_ML": pack(best),
    }


def _describe(image: ImageInfo) -> str:
    if not image.nominal_band:
        return image.label
    band = "{:g}–{:g} keV".format(*image.nominal_band)
    return f"{image.instrument or ''} {band}".strip()


def _by_visit(store: FieldStore, measured: Measured) -> dict[str, Any]:
    """Each light curve as (detection, visit) arrays, with NaN where a visit does not cover it."""
    table, quantity = store.read_table("light_curves"), "FLUX" if measured.has_flux else "RATE"
    columns = {f"VALUE{end}": quantity + end for end in ("", "_ERR", "_UPPER")} | {
        "DET_ML": "DET_ML"
    }
    values = np.full(
        (len(columns), measured.n_detections, len(measured.visits)), np.nan, np.float32
    )
    places = table["DETECTION"].astype(int), table["VISIT"].astype(int)
    values[:, *places] = [table[name] for name in columns.values()]
    return {
        "dates": [visit.mjd for visit in measured.visits],
        **{name: pack(array) for name, array in zip(columns, values, strict=True)},
    }
