"""What the grouping into stacks reads of each finished visit."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from poissondet.products.field_sensitivity import map_reader
from poissondet.products.field_summary import Published
from poissondet.science.geometry import healpix
from poissondet.science.stacking.overlap_groups import FOOTPRINT_CELL_PX, Footprint
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Measured

_MAX_CELLS = 200_000
"""Of a footprint, which the client holds for every visit that may overlap another."""


class BoundingCircle(NamedTuple):
    kind: Hashable
    """Only visits of one kind can be stacked: their rates must mean the same."""
    ra: float
    dec: float
    radius_deg: float


def bounding_circle(store: FieldStore) -> BoundingCircle | None:
    record = store.read_record(Published)
    if record.outline is None:
        return None
    kind = record.exposure_unit, record.bands
    return BoundingCircle(kind, record.outline.ra, record.outline.dec, record.outline.radius_deg)


def footprint(store: FieldStore) -> Footprint:
    """Where the visit's sensitivity map has a value."""
    record, grid = store.read_record(Published), store.read_record(Measured).grid
    assert record.outline is not None
    side_px = max(FOOTPRINT_CELL_PX, np.sqrt(np.prod(grid.shape) / _MAX_CELLS))
    order = healpix.order_of_side(side_px * record.pixel_arcsec)
    cells = healpix.pixels_touching(record.outline.ranges, order)
    places = np.array(grid.to_pixel(*healpix.centres(cells, order)))
    limits = map_reader(store, "sensitivity", grid.shape)(places)
    ranges = healpix.ranges_of(cells[np.isfinite(limits)], order)
    return Footprint(order, ranges, record.pixel_arcsec)
