"""One field's group in store.zarr: arrays, tables and the records of its stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import ZstdCodec

from poissondet.science.records import Columns, Record

R = TypeVar("R", bound=Record)


@dataclass(frozen=True)
class FieldStore:
    """A handle that is cheap to send to a worker. One task owns each chunk that it writes."""

    output: str
    name: str

    @property
    def path(self) -> str:
        return f"{self.output}/store.zarr/fields/{self.name}"

    def create(
        self,
        name: str,
        dimensions: Sequence[str],
        shape: tuple[int, ...],
        dtype: DTypeLike,
        chunks: tuple[int, ...] | None = None,
    ) -> zarr.Array:
        """Make an empty array, in place of any older one of that name."""
        return zarr.create_array(
            f"{self.path}/{name}",
            shape=shape,
            dtype=np.dtype(dtype),
            chunks=tuple(max(size, 1) for size in chunks or shape),
            compressors=ZstdCodec(level=1, checksum=True),
            fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
            dimension_names=tuple(dimensions),
            overwrite=True,
        )

    def array(self, name: str) -> zarr.Array:
        return zarr.open_array(f"{self.path}/{name}", mode="r+", zarr_format=3)

    def write(self, name: str, dimensions: Sequence[str], values: NDArray[np.generic]) -> None:
        self.create(name, dimensions, values.shape, values.dtype)[...] = values

    def read(self, name: str) -> NDArray[np.generic]:
        return np.asarray(self.array(name)[...])

    def write_table(self, name: str, columns: Columns) -> None:
        values = np.array(list(columns.values()), dtype=float)
        array = self.create(name, (f"{name}_column", f"{name}_row"), values.shape, float)
        array.update_attributes({"columns": list(columns)})
        array[...] = values

    def read_table(self, name: str) -> Columns:
        array = self.array(name)
        return dict(zip(array.attrs["columns"], np.asarray(array[...]), strict=True))  # type: ignore[arg-type]

    def attributes(self) -> dict[str, Any]:
        return zarr.open_group(self.path, mode="a", zarr_format=3).attrs.asdict()

    def write_record(self, record: Record) -> None:
        """Store a stage's record. Written after its arrays, it vouches for them."""
        group = zarr.open_group(self.path, mode="a", zarr_format=3)
        group.update_attributes({type(record).__name__.lower(): record.model_dump(mode="json")})

    def read_record(self, kind: type[R]) -> R:
        group = zarr.open_group(self.path, mode="r", zarr_format=3)
        return kind.model_validate(group.attrs[kind.__name__.lower()])
