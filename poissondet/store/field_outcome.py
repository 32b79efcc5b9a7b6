"""How a field's work ended."""

from typing import Literal

from poissondet.common.records import Record


class FieldOutcome(Record):
    """One row of fields.ecsv. The field's results are in `FieldStore(output, name)`."""

    name: str
    status: Literal["done", "failed"]
    message: str = ""
    """Why it failed."""
    seconds: float = 0.0
    """Only folders of format 1 have a time here."""
