"""The survey's small tables, as ECSV files."""

from astropy.table import Table

from poissondet.common import files
from poissondet.store.provenance import Provenance


def write_ecsv(path: str, table: Table, provenance: Provenance) -> None:
    table.meta["provenance"] = provenance.as_dict()
    with files.replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        table.write(file, format="ascii.ecsv")


def read_ecsv(path: str) -> Table:
    return Table.read(files.read_bytes(path).decode().split("\n"), format="ascii.ecsv")
