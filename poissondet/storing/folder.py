"""The output folder as a whole: whose it is, its format, and the survey that it holds."""

import json
import os
from dataclasses import dataclass

from poissondet.errors import InputError
from poissondet.science.records import Record
from poissondet.settings import Settings
from poissondet.storing import files
from poissondet.storing.field_store import FieldStore
from poissondet.storing.outcome import FieldOutcome
from poissondet.storing.provenance import FORMAT_VERSION, Provenance

STATE = ".poissondet"
"""The folder of a run's own files. They stay out of store.zarr, where zarr would warn of them."""


class Finished(Record):
    """Written last by a run and withdrawn first by the next, it vouches for the products."""

    provenance: Provenance
    outcomes: tuple[FieldOutcome, ...]


@dataclass(frozen=True)
class Folder:
    """A finished output folder."""

    path: str
    settings: Settings
    """Those of the run that made it, but for the cluster settings."""
    provenance: Provenance
    outcomes: tuple[FieldOutcome, ...]
    """The fields of its survey, failed ones too."""

    def stores(self) -> list[FieldStore]:
        """The survey's fields that are done."""
        return [FieldStore(self.path, one.name) for one in self.outcomes if one.status == "done"]


def check_format(output: str) -> None:
    """Refuse a folder that is not ours, or that a newer release wrote."""
    try:
        root = json.loads(files.read_bytes(f"{output}/store.zarr/zarr.json"))
        found = int(root["attributes"]["poissondet_format"])
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{output} is not an output folder of poissondet. Name the one given to `run -o`."
        ) from None
    if found > FORMAT_VERSION:
        raise InputError(
            f"{output} has format version {found}, and this poissondet reads up to "
            f"{FORMAT_VERSION}. Upgrade poissondet, or choose another output folder."
        )


def write_root(output: str, provenance: Provenance) -> None:
    """Mark the folder as ours."""
    attributes = {"poissondet_format": FORMAT_VERSION, "provenance": provenance.as_dict()}
    for group, values in (("store.zarr", attributes), ("store.zarr/fields", {})):
        document = {"zarr_format": 3, "node_type": "group", "attributes": values}
        files.write_bytes(f"{output}/{group}/zarr.json", json.dumps(document).encode())


def write_finished(output: str, finished: Finished) -> None:
    files.write_bytes(f"{output}/{STATE}/finished.json", finished.model_dump_json().encode())


def open_folder(path: str | os.PathLike[str]) -> Folder:
    """Open the output of a run that reached its end."""
    output = files.absolute(path)
    check_format(output)
    try:
        finished = Finished.model_validate_json(files.read_bytes(f"{output}/{STATE}/finished.json"))
    except (FileNotFoundError, ValueError):
        raise InputError(
            f"The run in {output} has not finished. Wait for it, or run its command again."
        ) from None
    settings = Settings(**finished.provenance.settings)
    return Folder(output, settings, finished.provenance, finished.outcomes)
