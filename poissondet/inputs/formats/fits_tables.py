"""Small FITS tables, such as calibration files, read whole by astropy."""

import warnings
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import BLOCK_BYTES, FitsFile, Hdu
from poissondet.inputs.formats.size_limits import MAX_TABLE_BYTES

_EMPTY_PRIMARY = fits.PrimaryHDU().header.tostring().encode()


def table_with(file: FitsFile, *columns: str) -> Hdu | None:
    """The first table that has all of these columns, which are named in upper case."""
    tables = (hdu for hdu in file.hdus() if hdu.is_table)
    return next((hdu for hdu in tables if set(columns) <= set(hdu.column_names)), None)


def read_columns(table: Hdu) -> dict[str, NDArray[Any]]:
    """Every column, under its name in upper case. A cell may be text, or a vector of any length."""
    if table.data_bytes > MAX_TABLE_BYTES:
        raise InputError(
            f"{table.path} is past the limit of {MAX_TABLE_BYTES / 1e6:g} MB for a calibration "
            "table. Give a coarser one."
        )
    size = table.data_offset - table.header_offset + table.data_bytes
    content = bytes(table.file.reader()(table.header_offset, size, True))
    try:
        with warnings.catch_warnings(action="ignore"):
            padded = _EMPTY_PRIMARY + content + bytes(-size % BLOCK_BYTES)
            rows = fits.HDUList.fromstring(padded)[1].data
            return {name: np.array(rows.field(n)) for n, name in enumerate(table.column_names)}
    except (fits.VerifyError, ValueError, KeyError, IndexError, TypeError):
        raise InputError(f"{table.path} is not a sound table. Fetch it again.") from None


def unit_of_column(table: Hdu, column: str) -> str:
    return table.own_cards.text(f"TUNIT{table.column_names.index(column) + 1}")
