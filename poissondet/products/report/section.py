"""What a section of the report is made from, and what it gives."""

from typing import Any, NamedTuple

from astropy.table import Table


class Results(NamedTuple):
    """An output folder, with the tables that several sections need."""

    output: str
    fields: Table
    sky_area: Table


class Section(NamedTuple):
    """Its body is templates/NAME.html, filled with `values`."""

    name: str
    title: str
    values: dict[str, Any]
