"""One field's group in store.zarr: arrays, tables and the records of its stages."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from poissondet.common import files
from poissondet.common.records import Columns, Record
from poissondet.common.typing import Integers
from poissondet.errors import InputError
from poissondet.store.zarr_fast_path import Layout, Metadata, Window, array_metadata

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


@dataclass(frozen=True)
class FieldStore:
    """A handle that is cheap to send to a worker. One task owns each file that it writes."""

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
        file_shape: tuple[int, ...] | None = None,
        *,
        fill: float | None = None,
        attributes: dict[str, Any] | None = None,
        share_in_use: float = 1,
    ) -> None:
        """Make an empty array, in place of any older one of that name.

        Without `file_shape` it is one file. Parts that equal `fill` take no room; by default that
        is NaN, or 0 for integers. `share_in_use` is about what the other parts will be of it.
        """
        if fill is None:
            fill = np.nan if np.dtype(dtype).kind == "f" else 0
        file_shape, attributes = file_shape or shape, attributes or {}
        metadata = array_metadata(
            dimensions, shape, dtype, file_shape, fill, attributes, share_in_use
        )
        self.remove(name)
        files.write_bytes(f"{self.path}/{name}/{METADATA}", json.dumps(metadata).encode())

    def has(self, name: str) -> bool:
        """Whether it holds an array or table, for those that only some fields have."""
        return files.exists(f"{self.path}/{name}/{METADATA}")

    def remove(self, name: str) -> None:
        """Remove an array that an earlier run may have left."""
        files.remove(f"{self.path}/{name}")

    def layout(self, name: str) -> Layout:
        return Layout.of(self._metadata(name))

    def write(self, name: str, dimensions: Sequence[str], values: NDArray[np.generic]) -> None:
        """Store a whole array, as one file."""
        self.create(name, dimensions, values.shape, values.dtype)
        self.write_window(name, ..., values)

    def write_window(self, name: str, window: Any, values: NDArray[np.generic]) -> None:
        """Replace the files that some slices touch. The rest of those takes the fill value."""
        layout = self.layout(name)
        for file, in_file, in_window in layout.files(layout.window(window)):
            content = layout.encode(in_file, values[in_window])
            files.write_bytes(f"{self.path}/{name}/{file}", content)

    def read(self, name: str, window: Any = ...) -> NDArray[np.generic]:
        """All of an array, or some slices of it."""
        layout = self.layout(name)
        window = layout.window(window)
        values = np.empty([max(span.stop - span.start, 0) for span in window], layout.dtype)
        try:
            for file, in_file, in_window in layout.files(window):
                content = files.read_bytes(f"{self.path}/{name}/{file}")
                layout.decode(content, in_file, values[in_window])
        except FileNotFoundError:
            raise self._absence(name) from None
        except RuntimeError as error:
            raise ValueError(f"{self.path}/{name} fails its checksum") from error
        return values

    def read_pixels(self, name: str, y: Integers, x: Integers) -> NDArray[np.generic]:
        """Scattered pixels of a map that is too large to hold."""
        layout = self.layout(name)
        values, (height, width) = np.empty(len(y), layout.dtype), layout.file_shape
        file_of = y // height * layout.shape[1] + x // width
        for own in (np.flatnonzero(file_of == file) for file in np.unique(file_of)):
            rows, columns = (slice(at[own].min(), at[own].max() + 1) for at in (y, x))
            values[own] = self.read(name, (rows, columns))[
                y[own] - rows.start, x[own] - columns.start
            ]
        return values

    def pieces(self, name: str) -> Iterator[tuple[Window, NDArray[np.generic]]]:
        """An array file by file, so that a large one is never held whole."""
        layout = self.layout(name)
        for _, _, window in layout.files(layout.window(...)):
            yield window, self.read(name, window)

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
        try:
            return dict(json.loads(files.read_bytes(f"{self.path}/{name}/{METADATA}")))
        except FileNotFoundError:
            raise self._absence(name) from None

    def _absence(self, name: str) -> Exception:
        if name in self.attributes().get(CHECKPOINTS, {}).get("discarded", ()):
            return InputError(
                f"{self.output} no longer holds the {name} of field {self.name}, because it was "
                'made with keep = "results". Run it again with keep = "all".'
            )
        return FileNotFoundError(f"{self.path} has lost its {name}")
