"""The survey's sparse HEALPix map of limits, and its coverage as a MOC."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from poissondet.columns import survey_columns as columns
from poissondet.columns.column import Column
from poissondet.common.typing import Floats, Integers
from poissondet.products import paths
from poissondet.products.comparability import Measure
from poissondet.products.field_summary import bands_text
from poissondet.products.formats.fits_writer import Card, writing_table
from poissondet.products.formats.schema import Rows, Schema, Units
from poissondet.science.geometry import healpix
from poissondet.science.statistics.group_by import Runs
from poissondet.store.provenance import Provenance

COVERAGE = (Column("UNIQ", "i8", "", "HEALPix pixel of any order, as 4 * 4^order + index"),)


def map_schema(unit: str, *, binned: bool) -> Schema:
    """A map that is binned from finer samples also says how much of each pixel they cover."""
    extra = [columns.COVERED_SHARE] if binned else []
    return Schema.of([*columns.SKY_MAP, *extra], Units(None, limit=unit))


def map_rows(
    pixels: Integers, limits: Floats, n_fields: ArrayLike, sampling: int, order: int
) -> Rows:
    """The rows of a map of some order, from samples at that order or a finer one."""
    values = {
        "PIXEL": healpix.coarsen(pixels, sampling, order),
        "LIMIT": limits,
        "N_FIELDS": n_fields,
        "COVERED_SHARE": 4.0 ** (order - sampling),
    }
    rows = map_schema("", binned=order < sampling).rows(values, pixels.size)
    return pool_pixels(rows) if order < sampling else rows


def pool_pixels(rows: Rows) -> Rows:
    """Join the rows of a binned map that share a pixel. The limit is their geometric mean."""
    pixels = Runs(rows["PIXEL"])
    shares = rows["COVERED_SHARE"].astype(float)
    pooled = rows[pixels.starts]
    pooled["COVERED_SHARE"] = total = pixels.sum(shares)
    pooled["LIMIT"] = np.exp(pixels.sum(shares * np.log(rows["LIMIT"], dtype=float)) / total)
    pooled["N_FIELDS"] = pixels.reduce(np.maximum, rows["N_FIELDS"])
    return pooled


def write_sky_map(
    path: str,
    schema: Schema,
    order: int,
    measure: Measure,
    pieces: Iterable[Rows],
    provenance: Provenance,
) -> int:
    """Write a partial map in the HEALPix library's convention. Returns the number of rows."""
    cards: list[Card] = [
        ("PIXTYPE", "HEALPIX", ""),
        ("ORDERING", "NESTED", ""),
        ("COORDSYS", "C", "ICRS"),
        ("ORDER", order, ""),
        ("NSIDE", 1 << order, ""),
        ("INDXSCHM", "EXPLICIT", "PIXEL holds each row's index"),
        ("OBJECT", "PARTIAL", "Pixels without a row are not covered"),
        ("QUANTITY", measure.quantity, "What LIMIT is a limit on"),
        ("BAND", bands_text(measure.energies), "[keV] Empty if not stated"),
    ]
    with writing_table(path, "SENSITIVITY", schema, provenance, cards) as table:
        for rows in pieces:
            table.write(rows)
    return table.n_rows


def write_coverage(output: str, ranges: healpix.Ranges, order: int, provenance: Provenance) -> None:
    """Write a spatial MOC in the packaging that readers of MOC 1 and 2 share."""
    cards: list[Card] = [
        ("MOCVERS", "2.0", ""),
        ("MOCDIM", "SPACE", ""),
        ("ORDERING", "NUNIQ", ""),
        ("COORDSYS", "C", "ICRS"),
        ("MOCORD_S", order, ""),
        ("MOCORDER", order, ""),
        ("PIXTYPE", "HEALPIX", ""),
        ("MOCTOOL", "poissondet", ""),
    ]
    schema, indices = Schema.of(COVERAGE, Units(None)), healpix.unique_indices(ranges)
    with writing_table(f"{output}/{paths.COVERAGE}", "MOC", schema, provenance, cards) as table:
        table.write(schema.rows({"UNIQ": indices}, indices.size))
