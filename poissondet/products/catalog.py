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
from poissondet.products.formats.ds9_regions import region_header, region_lines
from poissondet.products.formats.fits_writer import Card, writing_table
from poissondet.products.formats.schema import Rows, Schema
from poissondet.store.provenance import Provenance

ICRS_CARDS: list[Card] = [("RADESYS", "ICRS", "Frame of RA and DEC")]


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
        regions.write(region_header(provenance))
        for rows in pieces:
            fits.write(rows)
            arrays = [_arrow_array(rows[column.name]) for column in schema.columns]
            arrow.write_batch(pa.record_batch(arrays, schema=arrow_schema))
            regions.writelines(region_lines(rows))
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
