"""One field's group in store.zarr: arrays, tables and the records of its stages."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from numpy.typing import DTypeLike, NDArray
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from poissondet.common import files
from poissondet.common.locations import is_url
from poissondet.common.records import Columns, Record
from poissondet.errors import InputError
from poissondet.store.zarr_fast_path import (
    Metadata,
    array_metadata,
    decode,
    encode,
    plane_chunks,
    value_type,
)

R = TypeVar("R", bound=Record)

METADATA = "zarr.json"
CHECKPOINTS = "ledger"
"""The attribute of a field's group that holds its checkpoints."""


def write_group(path: str, attributes: dict[str, Any]) -> None:
    """Replace a zarr group's attributes atomically, at a fraction of zarr's own cost."""
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    files.write_bytes(f"{path}/{METADATA}", json.dumps(document).encode())


def read_group(path: str) -> dict[str, Any]:
    """A zarr group's attributes. A group that is missing or unreadable vouches for nothing."""
    try:
        return dict(json.loads(files.read_bytes(f"{path}/{METADATA}"))["attributes"])
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        return {}


def _filled_chunks(
    metadata: Metadata, window: Any, shape: tuple[int, ...]
) -> list[tuple[str, slice]]:
    """The `plane_chunks` that values of this shape fill, if they fill each one that they touch."""
    chunks, whole = plane_chunks(metadata), metadata["shape"]
    if not chunks or list(shape[1:]) != whole[1:]:
        return []
    first = 0 if shape[0] == whole[0] else np.index_exp[window][0].start or 0
    filled = [
        each for each in chunks if first <= each[1].start and each[1].stop <= first + shape[0]
    ]
    return filled if sum(part.stop - part.start for _, part in filled) == shape[0] else []


@dataclass(frozen=True)
class FieldStore:
    """A handle that is cheap to send to a worker. One task owns each chunk that it writes."""

    output: str
    name: str

    @property
    def path(self) -> str:
        return f"{self.output}/store.zarr/fields/{self.name}"

    @property
    def products(self) -> str:
        """The folder of the field's own products."""
        return f"{self.output}/fields/{self.name}"

    def create(
        self,
        name: str,
        dimensions: Sequence[str],
        shape: tuple[int, ...],
        dtype: DTypeLike,
        chunks: tuple[int, ...] | None = None,
        attributes: dict[str, Any] | None = None,
    ) -> None:
        """Make an empty array, in place of any older one of that name."""
        metadata = array_metadata(dimensions, shape, dtype, chunks or shape, attributes or {})
        self.remove(name)
        files.write_bytes(f"{self.path}/{name}/{METADATA}", json.dumps(metadata).encode())

    def has(self, name: str) -> bool:
        """Whether it holds an array or table, for those that only some fields have."""
        return files.exists(f"{self.path}/{name}/{METADATA}")

    def remove(self, name: str) -> None:
        """Remove an array that an earlier run may have left."""
        files.remove(f"{self.path}/{name}")

    def array(self, name: str) -> zarr.Array:
        """The array itself, to read or write a part of it."""
        if not self.has(name):
            raise self._absence(name)
        stored = zarr.open_array(self._zarr_store(name), mode="r+", zarr_format=3)
        return stored.with_config({"write_empty_chunks": True})  # spares a pass over the values

    def write(
        self,
        name: str,
        dimensions: Sequence[str],
        values: NDArray[np.generic],
        chunks: tuple[int, ...] | None = None,
    ) -> None:
        """Store a whole array. Without `chunks` it is one chunk."""
        self.create(name, dimensions, values.shape, values.dtype, chunks)
        self.write_window(name, ..., values)

    def write_window(self, name: str, window: Any, values: NDArray[np.generic]) -> None:
        """Fill a part of an array. No other task may be writing to the chunks that it touches."""
        metadata = self._metadata(name)
        if chunks := _filled_chunks(metadata, window, values.shape):
            for (chunk, _), part in zip(chunks, np.split(values, len(chunks)), strict=True):
                files.write_bytes(f"{self.path}/{name}/{chunk}", encode(metadata, part))
        elif values.size:
            array = self.array(name)
            files.check_right_to_write()
            array[window] = values

    def read(self, name: str, window: Any = ...) -> NDArray[np.generic]:
        try:
            metadata = self._metadata(name)
            if (chunks := plane_chunks(metadata)) is None:
                return np.asarray(self.array(name)[window])
            values = np.empty(metadata["shape"], value_type(metadata))
            for chunk, part in chunks:
                decode(metadata, files.read_bytes(f"{self.path}/{name}/{chunk}"), values[part])
        except FileNotFoundError:
            raise self._absence(name) from None
        except RuntimeError as error:
            raise ValueError(f"{self.path}/{name} fails its checksum") from error
        return np.asarray(values[window])

    def write_table(self, name: str, columns: Columns) -> None:
        """Store numeric columns as one (column, row) array of float64."""
        values = np.array(list(columns.values()), dtype=float) if columns else np.empty((0, 0))
        dimensions = (f"{name}_column", f"{name}_row")
        self.create(name, dimensions, values.shape, float, attributes={"columns": list(columns)})
        self.write_window(name, ..., values)

    def read_table(self, name: str) -> Columns:
        values = self.read(name)
        return dict(zip(self._metadata(name)["attributes"]["columns"], values, strict=True))

    def attributes(self) -> dict[str, Any]:
        return read_group(self.path)

    def write_record(self, record: Record) -> None:
        """Store a stage's record. Written after its arrays, it vouches for them."""
        values = {type(record).__name__.lower(): record.model_dump(mode="json")}
        write_group(self.path, self.attributes() | values)

    def has_record(self, kind: type[Record]) -> bool:
        return kind.__name__.lower() in self.attributes()

    def read_record(self, kind: type[R]) -> R:
        name, attributes = kind.__name__.lower(), self.attributes()
        if name not in attributes:
            raise self._absence(name)
        return kind.model_validate(attributes[name])

    def _metadata(self, name: str) -> Metadata:
        return dict(json.loads(files.read_bytes(f"{self.path}/{name}/{METADATA}")))

    def _zarr_store(self, name: str) -> Store:
        path = f"{self.path}/{name}"
        if is_url(path):
            # zarr's own connections are never closed, so it borrows ours.
            system = files.remote_system(path)
            shared = AsyncFileSystemWrapper(system, asynchronous=True)
            return FsspecStore(shared, path=system._strip_protocol(path))
        return LocalStore(Path(path))

    def _absence(self, name: str) -> Exception:
        if name in self.attributes().get(CHECKPOINTS, {}).get("discarded", ()):
            return InputError(
                f"{self.output} no longer holds the {name} of field {self.name}, because it was "
                'made with keep = "results". Run it again with keep = "all".'
            )
        return FileNotFoundError(f"{self.path} has lost its {name}")
