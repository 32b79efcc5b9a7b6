"""Limits and forced photometry from a finished field's store."""

from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from poissondet.columns.band_columns import name_in
from poissondet.common.records import Columns
from poissondet.products.field_sensitivity import map_reader
from poissondet.products.field_summary import LIMIT_ARRAYS, in_band
from poissondet.science.chain import band_search
from poissondet.science.measurement.forced_photometry import FORCED_COLUMNS, forced_photometry
from poissondet.stages.field.open_field import (
    open_finished,
)
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Measured


def measure_positions(
    store: FieldStore, ra: ArrayLike, dec: ArrayLike, confidence: float
) -> Columns:
    """A row per position. One is COVERED where the field's sensitivity map has a value."""
    measured = store.read_record(Measured)
    places = np.array(measured.grid.to_pixel(np.atleast_1d(ra), np.atleast_1d(dec)))
    whole = cache(partial(open_finished, store))

    def measure(band: str | None) -> Columns:
        record, shape = measured.bands[band] if band else measured, measured.grid.shape
        names = ("LIMIT_RATE", "LIMIT_FLUX", *FORCED_COLUMNS)
        table = {name: np.full(places.shape[1], np.nan) for name in names}
        for quantity, array in LIMIT_ARRAYS.items():
            if quantity == "RATE" or record.has_flux:
                table[f"LIMIT_{quantity}"][:] = map_reader(store, in_band(array, band), shape)(
                    places
                )
        if (covered := np.isfinite(table["LIMIT_RATE"])).any():
            work, (x, y) = whole(), places[:, covered]
            if band:
                kept = np.isin(np.arange(len(measured.images)), measured.bands[band].images)
                work = band_search.in_band(work, measured.images, kept)
            for name, values in forced_photometry(work, x, y, confidence).items():
                table[name][covered] = values
        return table

    table = measure(None)
    for band in measured.bands:
        table |= {name_in(name, band): values for name, values in measure(band).items()}
    return {"COVERED": np.isfinite(table["LIMIT_RATE"]).astype(float)} | table
