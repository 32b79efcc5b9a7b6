"""One field's group in store.zarr: arrays, tables and the records of its stages."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import zarr
from numcodecs import CRC32C, Blosc
from numpy.typing import DTypeLike, NDArray
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore

from poissondet.errors import InputError
from poissondet.science.records import Columns, Record
from poissondet.storing import files

R = TypeVar("R", bound=Record)

METADATA = "zarr.json"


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
    ) -> zarr.Array:
        """Make an empty array, in place of any older one of that name."""
        return zarr.create_array(
            self._zarr_store(name),
            shape=shape,
            dtype=np.dtype(dtype),
            chunks=tuple(max(size, 1) for size in chunks or shape),
            # On exposure maps, twice as fast as zstd both ways, and no larger.
            compressors=(BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()),
            fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
            dimension_names=tuple(dimensions),
            attributes=attributes,
            chunk_key_encoding={"name": "default", "separator": "."},  # no folder per axis
            config={"write_empty_chunks": True},  # spares a pass over the values
            overwrite=True,
        )

    def array(self, name: str) -> zarr.Array:
        if not files.exists(f"{self.path}/{name}/{METADATA}"):
            raise self._absence(name)
        return zarr.open_array(self._zarr_store(name), mode="r+", zarr_format=3)

    def write(self, name: str, dimensions: Sequence[str], values: NDArray[np.generic]) -> None:
        self.create(name, dimensions, values.shape, values.dtype)[...] = values

    def read(self, name: str) -> NDArray[np.generic]:
        return self._read_whole(name)[0]

    def write_table(self, name: str, columns: Columns) -> None:
        values = np.array(list(columns.values()), dtype=float) if columns else np.empty((0, 0))
        dimensions = (f"{name}_column", f"{name}_row")
        names = {"columns": list(columns)}
        self.create(name, dimensions, values.shape, float, attributes=names)[...] = values

    def read_table(self, name: str) -> Columns:
        values, attributes = self._read_whole(name)
        return dict(zip(attributes["columns"], values, strict=True))

    def attributes(self) -> dict[str, Any]:
        return read_group(self.path)

    def write_record(self, record: Record) -> None:
        """Store a stage's record. Written after its arrays, it vouches for them."""
        values = {type(record).__name__.lower(): record.model_dump(mode="json")}
        write_group(self.path, self.attributes() | values)

    def read_record(self, kind: type[R]) -> R:
        name, attributes = kind.__name__.lower(), self.attributes()
        if name not in attributes:
            raise self._absence(name)
        return kind.model_validate(attributes[name])

    def _read_whole(self, name: str) -> tuple[NDArray[Any], dict[str, Any]]:
        """A sound array of one chunk is decoded here, in a tenth of zarr's time."""
        with suppress(FileNotFoundError, KeyError, ValueError, RuntimeError):
            stored = json.loads(files.read_bytes(f"{self.path}/{name}/{METADATA}"))
            shape = stored["shape"]
            if stored["chunk_grid"]["configuration"]["chunk_shape"] == shape:
                chunk = files.read_bytes(f"{self.path}/{name}/c{'.0' * len(shape)}")
                kind = np.dtype(stored["data_type"]).newbyteorder("<")
                values = np.frombuffer(Blosc().decode(CRC32C().decode(chunk)), kind)
                return values.reshape(shape).copy(), stored["attributes"]
        array = self.array(name)
        return np.asarray(array[...]), array.attrs.asdict()

    def _zarr_store(self, name: str) -> Store:
        path = f"{self.path}/{name}"
        if files.is_remote(path):
            return FsspecStore.from_url(path, storage_options=files.REMOTE_OPTIONS)
        return LocalStore(Path(path))

    def _absence(self, name: str) -> Exception:
        if name in self.attributes().get("ledger", {}).get("discarded", ()):
            return InputError(
                f"{self.output} no longer holds the {name} of field {self.name}, because it was "
                'made with keep = "results". Run it again with keep = "all".'
            )
        return FileNotFoundError(f"{self.path} has lost its {name}")
