"""Excel workbooks, as the text that their sheets would give when saved with tabs."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from poissondet.errors import InputError
from poissondet.inputs.formats.size_limits import MAX_TEXT_BYTES

ZIP_MARK = b"PK\x03\x04"


def sheet_texts(content: bytes, path: str) -> dict[str, str]:
    """Each visible sheet of an .xlsx file, by its name. A line's number is its row's."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_TEXT_BYTES:
                raise InputError(
                    f"{path} unpacks past the limit of {MAX_TEXT_BYTES / 1e6:g} MB. Split it."
                )
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            return {
                sheet.title: _text(sheet, formulas[sheet.title], path)
                for sheet in values.worksheets
                if sheet.sheet_state == "visible"
            }
    except InputError:
        raise
    except Exception:  # The zip, the XML and the workbook each have exceptions of their own.
        raise InputError(
            f"{path} is a zip archive or a spreadsheet that cannot be read. "
            "Save it as .xlsx or CSV, or unpack it."
        ) from None


def _text(sheet: Any, with_formulas: Any, path: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for each in (sheet, with_formulas):
        each.reset_dimensions()  # Some programs state a wrong size.
    for cells, typed in zip(sheet.iter_rows(), with_formulas.iter_rows(), strict=True):
        for cell, source in zip(cells, typed, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type == "n":
                raise InputError(
                    f"{path}: the formula in cell {source.coordinate} has no stored result. "
                    "Open the file in a spreadsheet program and save it."
                )
        writer.writerow(map(_as_shown, cells))
    return text.getvalue()


def _as_shown(cell: Any) -> str:
    """A cell's text, with all the digits of a number."""
    value = cell.value
    if isinstance(value, datetime.timedelta):  # A declination typed as 41:16:09 becomes one.
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value.total_seconds() < 0 else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format):
        return f"{value:0{len(cell.number_format)}d}"  # An observation's number keeps its zeros.
    return "" if value is None else " ".join(str(value).splitlines())
