"""The catalogue of sources, streamed to FITS, parquet and DS9 regions at once."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet
from astropy.table.meta import get_yaml_from_table
from numpy.typing import NDArray

from poissondet.common import files
from poissondet.products import paths
from poissondet.products.formats.fits_writer import Card, writing_table
from poissondet.products.formats.schema import Rows, Schema
from poissondet.store.provenance import Provenance

ICRS_CARDS: list[Card] = [("RADESYS", "ICRS", "Frame of RA and DEC")]
RING_ERRORS = 4
"""A point source's circle is this many times RADEC_ERR in radius; an extended one's is its core."""


def write_catalog(
    output: str, schema: Schema, pieces: Iterable[Rows], provenance: Provenance
) -> int:
    """Returns the number of rows."""
    arrow_schema = _arrow_schema(schema, provenance)
    with (
        writing_table(
            f"{output}/{paths.CATALOG}", "CATALOG", schema, provenance, ICRS_CARDS
        ) as fits,
        files.replacing(f"{output}/{paths.CATALOG_PARQUET}") as parquet_path,
        parquet_path.open("wb") as parquet_file,
        parquet.ParquetWriter(parquet_file, arrow_schema, use_dictionary=["FIELD"]) as arrow,
        files.replacing(f"{output}/{paths.CATALOG_REGIONS}") as regions_path,
        regions_path.open("w", encoding="ascii") as regions,
    ):
        regions.write("# Region file format: DS9 version 4.1\n")
        regions.write(f"# {json.dumps(provenance.as_dict()).replace(';', ',')}\n")
        regions.write("global color=green\nicrs\n")
        for rows in pieces:
            fits.write(rows)
            arrays = [_arrow_array(rows[column.name]) for column in schema.columns]
            arrow.write_batch(pa.record_batch(arrays, schema=arrow_schema))
            regions.writelines(_circles(rows))
    return fits.n_rows


def _arrow_schema(schema: Schema, provenance: Provenance) -> pa.Schema:
    empty = np.empty(0, schema.dtype)
    fields = [
        pa.field(name, _arrow_array(empty[name]).type, metadata={"unit": unit, "description": text})
        for name, _, unit, text in schema.columns
    ]
    # The last two kinds of key are where astropy looks for units and the widths of text.
    table = schema.table({column.name: [] for column in schema.columns})
    metadata = {"provenance": json.dumps(provenance.as_dict())}
    metadata["table_meta_yaml"] = "\n".join(get_yaml_from_table(table))
    for column in schema.columns:
        if column.dtype == "str":
            metadata[f"table::len::{column.name}"] = str(empty[column.name].itemsize)
    return pa.schema(fields, metadata)


def _arrow_array(values: NDArray[Any]) -> pa.Array:
    """NaN becomes null."""
    kind = pa.string() if values.dtype.kind == "S" else None
    return pa.array(values, kind, from_pandas=True)


def _circles(rows: Rows) -> Iterable[str]:
    radii = np.fmax(np.fmax(RING_ERRORS * rows["RADEC_ERR"], rows["EXT"]), 1)
    styles = np.where(
        rows["EXT"] > 0, " color=magenta", np.where(rows["FLAGS"], " color=yellow", "")
    )
    columns = (rows["RA"], rows["DEC"], radii, rows["SRC_ID"], styles)
    for ra, dec, radius, number, style in zip(*(c.tolist() for c in columns), strict=True):
        yield f'circle({ra:.7f},{dec:.7f},{radius:.2f}") # text={{{number}}}{style}\n'
