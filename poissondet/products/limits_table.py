"""The table that `poissondet limits` writes."""

from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from astropy.table import Row, Table

from poissondet.columns import band_columns
from poissondet.columns import survey_columns as columns
from poissondet.common.records import Columns
from poissondet.common.wording import printable
from poissondet.errors import InputError
from poissondet.products.catalog import ICRS_CARDS
from poissondet.products.formats.ecsv import write_csv, write_ecsv
from poissondet.products.formats.fits_writer import writing_table
from poissondet.products.formats.schema import Schema, Units, ascii_text, text_width
from poissondet.store.provenance import Provenance

ENDINGS = (".fits", ".ecsv", ".csv")


def ending_of(path: str) -> str:
    ending = PurePosixPath(path).suffix.lower()
    if ending not in ENDINGS:
        raise InputError(f"Cannot tell the format of {path}. End its name in .fits, .ecsv or .csv.")
    return ending


def limits_table(
    positions: Table,
    measured: Sequence[tuple[str, str, Columns]],
    survey_rate_unit: str | None,
    confidence: float,
    bands: Sequence[str] = (),
) -> Table:
    """A row for each position and covering field. A position that none covers gets a null row.

    Parameters
    ----------
    positions
        `NAME`, `RA` and `DEC`.
    measured
        Each field's name, its unit of rate, and its rows, whose `ROW` counts positions from 1.
    survey_rate_unit
        None where the fields disagree. Each row then states its own.
    confidence
        That of the upper limits, for the table's metadata.
    bands
        The names of the survey's band samples.
    """
    covered = np.concatenate([[], *(values["ROW"] for *_, values in measured)])
    rest = np.setdiff1d(np.arange(1.0, len(positions) + 1), covered)
    parts = [*measured, ("", "", {"ROW": rest, "COVERED": np.zeros(rest.size)})]
    sizes = [values["ROW"].size for *_, values in parts]
    rows = np.concatenate([covered, rest]).astype(int)
    order = np.argsort(rows, kind="stable")

    per_row = [columns.ROW_RATE_UNIT] if survey_rate_unit is None else []
    declared = [*columns.LIMITS, *band_columns.of_limits(*bands), *per_row]
    values = {name: np.array(positions[name])[rows[order] - 1] for name in ("NAME", "RA", "DEC")}
    values["FIELD"] = np.repeat([field for field, *_ in parts], sizes)[order]
    values["RATE_UNIT"] = np.repeat([unit for _, unit, _ in parts], sizes)[order]
    for name in {column.name for column in declared} - set(values):
        pieces = [v.get(name, np.full(v["ROW"].size, np.nan)) for *_, v in parts]
        values[name] = np.concatenate(pieces)[order]

    meta: dict[str, Any] = {"confidence": confidence} | (
        {"sample_bands": list(bands)} if bands else {}
    )
    return Schema.of(declared, Units(survey_rate_unit)).table(values, **meta)


def limits_text(table: Table) -> str:
    """The same results for the terminal, with a paragraph for each position and field."""
    return "\n\n".join(_paragraph(row, table) for row in table)


def _paragraph(row: Row, table: Table) -> str:
    name = "" if row["NAME"] == str(row["ROW"]) else f"{row['NAME']} at "
    place = printable(f"{name}RA {row['RA']:.5f}, Dec {row['DEC']:+.5f}")
    if not row["COVERED"]:
        return f"{place}: no limit. It is outside the fields, masked, or in a troubled region."
    rate_unit = row["RATE_UNIT"] if "RATE_UNIT" in table.colnames else table["RATE"].unit
    units = {"RATE": f"Rate, {rate_unit or 'counts'}", "FLUX": f"Flux, {table['FLUX'].unit}"}
    for sample in table.meta.get("sample_bands", ()):
        quantity = "RATE" if row["FLUX"] is np.ma.masked else "FLUX"
        units[band_columns.name_in(quantity, sample)] = f"{quantity.capitalize()}, {sample}"
    columns = [
        ["", "Measured", f"{100 * table.meta['confidence']:g}% upper limit", "Detection limit"]
    ]
    columns += [
        [
            heading,
            f"{row[name]:.3g} ± {row[f'{name}_ERR']:.2g}",
            f"{row[f'{name}_UPPER']:.3g}",
            f"{row[f'LIMIT_{name}']:.3g}",
        ]
        for name, heading in units.items()
        if row[name] is not np.ma.masked
    ]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    band = "" if row["E_MIN"] is np.ma.masked else f", {row['E_MIN']:g}-{row['E_MAX']:g} keV"
    title = f"{place} in field {printable(row['FIELD'])}{band}: DET_ML {row['DET_ML']:.1f}"
    return "\n".join(
        [title, *(f"  {'   '.join(line)}".rstrip() for line in zip(*padded, strict=True))]
    )


def write_limits_table(path: str, table: Table, provenance: Provenance) -> None:
    """Write it in the format that the end of the path names."""
    if ending_of(path) == ".fits":
        _write_fits(path, table, provenance)
    elif ending_of(path) == ".ecsv":
        write_ecsv(path, table, provenance)
    else:
        write_csv(path, table)


def _write_fits(path: str, table: Table, provenance: Provenance) -> None:
    of_bands = band_columns.of_limits(*table.meta.get("sample_bands", ()))
    declared = [
        c for c in (*columns.LIMITS, *of_bands, columns.ROW_RATE_UNIT) if c.name in table.colnames
    ]
    texts = {
        column.name: [ascii_text(text or "") for text in table[column.name].tolist()]
        for column in declared
        if column.dtype == "str"
    }
    numbers = {c.name: np.ma.filled(table[c.name], np.nan) for c in declared if c.name not in texts}
    widths = {name: text_width(values) for name, values in texts.items()}
    schema = Schema.of(declared, Units(str(table["RATE"].unit or "")), **widths)
    cards = [*ICRS_CARDS, ("CONFLEV", table.meta["confidence"], "Confidence of the upper limits")]
    with writing_table(path, "LIMITS", schema, provenance, cards) as stream:
        stream.write(schema.rows(numbers | texts, len(table)))
