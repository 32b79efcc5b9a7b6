"""The output folder as a whole: whose it is, its format, and the survey that it holds."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from poissondet.common import files
from poissondet.common.locations import is_url
from poissondet.common.records import Record
from poissondet.errors import InputError
from poissondet.settings import Settings
from poissondet.store.checkpoints import Checkpoints
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.field_store import FieldStore, read_group, write_group
from poissondet.store.provenance import FORMAT_VERSION, Provenance

STATE = ".poissondet"
"""The folder of a run's own files. They stay out of store.zarr, where zarr would warn of them."""

COPIES = f"{STATE}/copies"
"""Where `inject` keeps the simulated copies of fields while it works."""

FINISHED = f"{STATE}/finished.json"

SYSTEM_FILES = {"lost+found", ".DS_Store", ".gitkeep"}
"""A folder that holds only these counts as empty."""


class Finished(Record):
    """Written last by a run and withdrawn first by the next, it vouches for the products."""

    provenance: Provenance
    outcomes: tuple[FieldOutcome, ...]
    checksums: dict[str, int] = {}  # noqa: RUF012
    """Of the survey's products, by their paths in the folder."""


@dataclass(frozen=True)
class Folder:
    """A finished output folder."""

    path: str
    settings: Settings
    """Those of the run that made it, but for the cluster settings."""
    provenance: Provenance
    outcomes: tuple[FieldOutcome, ...]
    """The fields of its survey, failed ones too."""
    checksums: Mapping[str, int]
    """Of the survey's products, by their paths in the folder."""

    def stores(self) -> list[FieldStore]:
        """The survey's fields that are done."""
        return [FieldStore(self.path, one.name) for one in self.outcomes if one.status == "done"]


def open_folder(path: str | os.PathLike[str]) -> Folder:
    """Open the output of a run that reached its end."""
    output = files.resolve(path)
    check_format(output)
    finished = read_finished(output)
    if finished is None:
        raise InputError(
            f"The run in {output} has not finished. Wait for it, or run its command again."
        )
    settings = Settings(**finished.provenance.settings)
    return Folder(output, settings, finished.provenance, finished.outcomes, finished.checksums)


def _format_of(output: str) -> int | None:
    """None for a folder that is not ours."""
    found = read_group(f"{output}/store.zarr").get("poissondet_format")
    if isinstance(found, int):
        return found
    return FORMAT_VERSION if files.exists(f"{output}/{STATE}") else None


def check_format(output: str) -> None:
    """Refuse a folder that is not ours, or that a newer release wrote."""
    found = _format_of(output)
    if found is None:
        raise InputError(
            f"{output} is not an output folder of poissondet. Name the one given to `run -o`."
        )
    if found > FORMAT_VERSION:
        raise InputError(
            f"{output} has format version {found}, and this poissondet reads up to "
            f"{FORMAT_VERSION}. Upgrade poissondet, or choose another output folder."
        )


def check_output(output: str) -> None:
    """Refuse a place where a run would overwrite what is not its own. Nothing is written."""
    with files.writing(output):
        _check_output(output)


def _check_output(output: str) -> None:
    if not is_url(output):
        nearest = next(path for path in (Path(output), *Path(output).parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file. Name a folder as the output.")
        if not files.is_writable(str(nearest)):
            raise InputError(f"{nearest} may not be written. Choose another output folder.")
    if _format_of(output) is not None:
        check_format(output)
    elif set(files.children(output)) - SYSTEM_FILES:
        raise InputError(
            f"{output} holds files that poissondet did not write. Name a new or empty folder."
        )


def start_run(output: str, provenance: Provenance) -> None:
    """Stop vouching for the products, and clear what an earlier run left behind."""
    files.remove(f"{output}/{FINISHED}")
    files.remove(f"{output}/{STATE}/errors")
    files.remove(f"{output}/{COPIES}")
    for path in stamp_products(output):
        if path.rpartition("/")[2].startswith(files.PARTIAL_PREFIX):
            files.remove(f"{output}/{path}")
    write_root(output, provenance)


def finish_run(output: str, finished: Finished) -> None:
    write_root(output, finished.provenance)
    write_finished(output, finished)


def write_root(output: str, provenance: Provenance) -> None:
    """Mark the folder as ours."""
    attributes = {"poissondet_format": FORMAT_VERSION, "provenance": provenance.as_dict()}
    write_group(f"{output}/store.zarr", attributes)
    write_group(f"{output}/store.zarr/fields", {})


def stored_fields(output: str) -> list[FieldStore]:
    """Every field with a group in the store, in the survey or not."""
    names = files.children(f"{output}/store.zarr/fields")
    return [FieldStore(output, name) for name in names if name != "zarr.json"]


def withdraw_other_fields(output: str, survey: set[str]) -> None:
    """Remove the products of the fields that are not among these."""
    for name in set(files.children(f"{output}/fields")) - survey:
        if files.exists((store := FieldStore(output, name)).path):
            Checkpoints(store).withdraw_products()


def stamp_products(output: str) -> dict[str, str]:
    """The stamp of every file where the survey's products lie."""
    paths = []
    for name in set(files.children(output)) - {STATE, "store.zarr", "fields"}:
        inside = files.sizes(f"{output}/{name}")
        paths += [f"{name}/{path}" for path in inside] or [name]
    return {
        path: files.stamp(f"{output}/{path}") for path in paths if files.is_file(f"{output}/{path}")
    }


def read_finished(output: str) -> Finished | None:
    try:
        return Finished.model_validate_json(files.read_bytes(f"{output}/{FINISHED}"))
    except (FileNotFoundError, ValueError):
        return None


def write_finished(output: str, finished: Finished) -> None:
    files.write_bytes(f"{output}/{FINISHED}", finished.model_dump_json().encode())


def write_trace(store: FieldStore, trace: str) -> None:
    """Keep the traceback of a field's unforeseen error, for a bug report."""
    files.write_bytes(f"{store.output}/{STATE}/errors/{store.name}.txt", trace.encode())
