"""The survey's small tables, as ECSV or plain CSV files."""

from astropy.table import Table

from poissondet.common import files
from poissondet.inputs.tables.text import as_spreadsheet_text
from poissondet.store.provenance import Provenance


def write_ecsv(path: str, table: Table, provenance: Provenance) -> None:
    table.meta["provenance"] = provenance.as_dict()
    with files.replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        table.write(file, format="ascii.ecsv")


def write_csv(path: str, table: Table) -> None:
    """Plain CSV, in which no text is taken for a formula by a spreadsheet."""
    safe = Table(table, copy=False)
    for column in table.itercols():
        if column.dtype.kind in "US":
            safe[column.name] = [as_spreadsheet_text(text or "") for text in column.tolist()]
    with files.replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        safe.write(file, format="ascii.csv", fast_writer=False)


def read_ecsv(path: str) -> Table:
    return Table.read(files.read_bytes(path).decode().split("\n"), format="ascii.ecsv")
