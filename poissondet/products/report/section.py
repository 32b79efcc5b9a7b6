"""What a section of the report is made from, and what it gives."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from poissondet.columns.band_columns import name_in
from poissondet.products import paths
from poissondet.products.formats.ds9_regions import quality_of
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.formats.fits_writer import read_table_pieces


@dataclass(frozen=True)
class Results:
    """An output folder, with the tables that several sections need."""

    output: str

    @cached_property
    def fields(self) -> Table:
        return read_ecsv(f"{self.output}/{paths.FIELDS}")

    @property
    def bands(self) -> list[str]:
        """The names of the band samples, by energy."""
        bands = self.fields.meta["provenance"]["settings"].get("sample_bands") or {}
        return sorted(bands, key=bands.__getitem__)

    @cached_property
    def sky_area(self) -> Table:
        return read_ecsv(f"{self.output}/{paths.SKY_AREA}")

    @cached_property
    def catalog(self) -> dict[str, NDArray[Any]]:
        """The columns that the table of sources shows."""
        names = ("NAME", "RA", "DEC", "DET_ML", "P_REAL", "RATE", "FLUX", "EXT", "N_DET", "DET_ID")
        samples = [name_in("IN", band) for band in self.bands]
        return self._columns(paths.CATALOG, (*names, "VARIABLE", *samples))

    @cached_property
    def detections(self) -> dict[str, NDArray[Any]]:
        """A few columns, by DET_ID. So the fields' rows follow each other as in `fields`."""
        return self._columns(paths.DETECTIONS, ("SRC_ID", "FLAGS", "VAR_PROB", "VARIABLE"))

    def _columns(self, path: str, names: Collection[str]) -> dict[str, NDArray[Any]]:
        """QUALITY, and those of these columns that a table has. An empty one gives none."""
        pieces = [
            {name: rows[name].copy() for name in names if name in (rows.dtype.names or ())}
            | {"QUALITY": quality_of(rows).astype(np.uint8)}
            for _, rows in read_table_pieces(f"{self.output}/{path}")
        ]
        found = pieces[0] if pieces else ()
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in found}


class Section(NamedTuple):
    """Its body is templates/NAME.html, filled with `values`."""

    name: str
    title: str
    values: dict[str, Any]
