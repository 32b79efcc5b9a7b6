"""The table that `poissondet limits` writes."""

from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np
from astropy.table import Table

from poissondet.columns import survey_columns as columns
from poissondet.common import files
from poissondet.common.records import Columns
from poissondet.errors import InputError
from poissondet.products.catalog import ICRS_CARDS
from poissondet.products.formats.ecsv import write_ecsv
from poissondet.products.formats.fits_writer import writing_table
from poissondet.products.formats.schema import Schema, Units, ascii_text, text_width
from poissondet.store.provenance import Provenance

ENDINGS = (".fits", ".ecsv", ".csv")


def ending_of(path: str) -> str:
    ending = PurePosixPath(path).suffix.lower()
    if ending not in ENDINGS:
        raise InputError(f"Cannot tell the format of {path}. End its name in .fits, .ecsv or .csv.")
    return ending


def write_limits_table(
    path: str,
    positions: Table,
    measured: Sequence[tuple[str, str, Columns]],
    survey_rate_unit: str | None,
    confidence: float,
    provenance: Provenance,
) -> Table:
    """`measured` holds each field's name, unit of rate and rows. Other positions get a null row."""
    covered = np.concatenate([[], *(values["ROW"] for *_, values in measured)])
    rest = np.setdiff1d(np.arange(1.0, len(positions) + 1), covered)
    parts = [*measured, ("", "", {"ROW": rest, "COVERED": np.zeros(rest.size)})]
    sizes = [values["ROW"].size for *_, values in parts]
    rows = np.concatenate([covered, rest]).astype(int)
    order = np.argsort(rows, kind="stable")

    per_row = [columns.ROW_RATE_UNIT] if survey_rate_unit is None else []
    declared = [*columns.LIMITS, *per_row]
    values = {name: np.array(positions[name])[rows[order] - 1] for name in ("NAME", "RA", "DEC")}
    values["FIELD"] = np.repeat([field for field, *_ in parts], sizes)[order]
    values["RATE_UNIT"] = np.repeat([unit for _, unit, _ in parts], sizes)[order]
    for name in {column.name for column in declared} - set(values):
        pieces = [v.get(name, np.full(v["ROW"].size, np.nan)) for *_, v in parts]
        values[name] = np.concatenate(pieces)[order]

    texts = [column.name for column in declared if column.dtype == "str"]
    widths = {name: text_width(values[name].tolist()) for name in texts}
    schema = Schema.of(declared, Units(survey_rate_unit), **widths)
    table = schema.table(values, confidence=confidence)
    if ending_of(path) == ".fits":
        values |= {name: np.array([ascii_text(text) for text in values[name]]) for name in texts}
        cards = [*ICRS_CARDS, ("CONFLEV", confidence, "Confidence of the upper limits")]
        with writing_table(path, "LIMITS", schema, provenance, cards) as stream:
            stream.write(schema.rows(values, rows.size))
    elif ending_of(path) == ".ecsv":
        write_ecsv(path, table, provenance)
    else:
        with (
            files.replacing(path) as partial,
            partial.open("w", encoding="utf-8", newline="") as file,
        ):
            table.write(file, format="ascii.csv", fast_writer=False)
    return table
