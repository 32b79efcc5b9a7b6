"""Declared columns with a survey's units filled in, and tables built from them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from astropy.table import MaskedColumn, Table
from numpy.typing import NDArray

from poissondet.columns.column import EXPOSURE_UNIT, RATE_UNIT, Column
from poissondet.columns.survey_columns import LIMIT_UNIT

Rows = NDArray[np.void]


def ascii_text(text: str) -> str:
    """Text as FITS can hold it: anything but printable ASCII becomes a backslash escape."""
    if text.isascii() and text.isprintable():
        return text
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


def text_width(texts: Iterable[str]) -> int:
    return max([1, *(len(ascii_text(text)) for text in texts)])


@dataclass(frozen=True)
class Units:
    """None where the fields disagree, so that each row must state its own."""

    rate: str | None
    exposure: str | None = None
    limit: str | None = None


@dataclass(frozen=True)
class Schema:
    columns: tuple[Column, ...]
    widths: Mapping[str, int]
    """Of the text columns, in characters."""

    @classmethod
    def of(cls, columns: Iterable[Column], units: Units, **widths: int) -> Self:
        known = {RATE_UNIT: units.rate, EXPOSURE_UNIT: units.exposure, LIMIT_UNIT: units.limit}
        return cls(tuple(c._replace(unit=known.get(c.unit, c.unit) or "") for c in columns), widths)

    @property
    def dtype(self) -> np.dtype[np.void]:
        return np.dtype(
            [
                (c.name, f"S{self.widths.get(c.name, 1)}" if c.dtype == "str" else c.dtype)
                for c in self.columns
            ]
        )

    def rows(self, values: Mapping[str, Any], size: int) -> Rows:
        """Pack columns or single values. Only a float column may be missing: it is then null."""
        rows = np.empty(size, self.dtype)
        for name, kind, *_ in self.columns:
            rows[name] = values.get(name, np.nan) if kind[0] == "f" else values[name]
        return rows

    def table(self, values: Mapping[str, Sequence[Any] | NDArray[Any]], **meta: Any) -> Table:
        """An astropy table of whole columns, in which None and NaN are masked."""
        table = Table(meta=meta)
        for name, kind, unit, description in self.columns:
            if kind == "str":
                data = np.array([text or "" for text in values[name]], str)
                missing = data == ""
            else:
                data = np.array(values[name], float)
                missing = np.isnan(data)
                data = (data if kind[0] == "f" else np.nan_to_num(data)).astype(kind)
            column = MaskedColumn(data, name, missing, unit=unit or None, description=description)
            table.add_column(column if missing.any() else column.filled())
        return table
