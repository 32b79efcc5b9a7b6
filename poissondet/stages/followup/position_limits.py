"""Limits and forced photometry from a finished field's store."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.common.records import Columns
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
    x, y = measured.grid.to_pixel(np.atleast_1d(ra), np.atleast_1d(dec))
    rows, columns = measured.grid.shape
    table = {
        name: np.full(len(x), np.nan) for name in ("LIMIT_RATE", "LIMIT_FLUX", *FORCED_COLUMNS)
    }
    inside = np.flatnonzero((x > -0.5) & (x < columns - 0.5) & (y > -0.5) & (y < rows - 0.5))
    table["LIMIT_RATE"][inside] = _values_at(store, "sensitivity", x[inside], y[inside])
    covered = np.isfinite(table["LIMIT_RATE"])
    if covered.any():
        x, y = x[covered], y[covered]
        if measured.has_flux:
            table["LIMIT_FLUX"][covered] = _values_at(store, "flux_limit", x, y)
        for name, values in forced_photometry(open_finished(store), x, y, confidence).items():
            table[name][covered] = values
    return {"COVERED": covered.astype(float)} | table


def _values_at(
    store: FieldStore, name: str, x: NDArray[np.float64], y: NDArray[np.float64]
) -> NDArray[np.float64]:
    if not len(x):
        return x
    return np.asarray(
        store.array(name).vindex[np.rint(y).astype(int), np.rint(x).astype(int)], float
    )
