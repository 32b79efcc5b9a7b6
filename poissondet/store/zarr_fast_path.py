"""Our arrays' zarr format, and the coding of their files without zarr.

zarr's own handling adds over a millisecond to every chunk that is read or written: several times
the cost of the work itself. benchmarks/zarr_fast_path.py measures that. The tests check that zarr
reads what is written here, and the reverse.

Each file of a large array is a shard of small chunks, and a chunk that holds only the fill value is
left out. So the empty margin of an image costs neither time nor space, and a tile decodes little
that it does not need. A small array's file is one chunk, as is every file of format 1.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numcodecs import CRC32C, Blosc
from numpy.typing import DTypeLike, NDArray

Metadata = dict[str, Any]
Window = tuple[slice, ...]
"""A start and a stop for every axis."""

_QUICK = {"cname": "lz4", "clevel": 5, "blocksize": 1 << 18}
_TIGHT = {"cname": "zstd", "clevel": 1, "blocksize": 1 << 18}
_MOST_QUICK_VALUES = 1 << 23
"""zstd takes twice the time of lz4, and leaves half the bytes. That pays beyond this."""
_CHUNK_VALUES = 1 << 16
"""A chunk of about this size is coded within the processor's cache."""
_SHARD_STEP = 32
"""A shard that spans an axis is rounded up to this, so that chunks of some good size divide it."""
_ABSENT = 2**64 - 1
"""The offset and length of a chunk that a shard leaves out."""
_CHECKSUM_BYTES = 4


def array_metadata(
    dimensions: Sequence[str],
    shape: Sequence[int],
    dtype: DTypeLike,
    file_shape: Sequence[int],
    fill: float,
    attributes: dict[str, Any],
    share_in_use: float = 1,
) -> Metadata:
    kind, file_shape = np.dtype(dtype), [max(int(size), 1) for size in file_shape]
    as_bytes, checksum = (
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "crc32c"},
    )
    compression = _QUICK if share_in_use * math.prod(shape) <= _MOST_QUICK_VALUES else _TIGHT
    blosc = compression | {"typesize": kind.itemsize, "shuffle": "shuffle"}
    codecs = [as_bytes, {"name": "blosc", "configuration": blosc}, checksum]
    if len(shape) > 1 and math.prod(file_shape) > 2 * _CHUNK_VALUES:
        for axis in (-2, -1):
            if file_shape[axis] >= shape[axis]:
                file_shape[axis] += -file_shape[axis] % _SHARD_STEP
        shard = {
            "chunk_shape": _chunk_shape(file_shape),
            "codecs": codecs,
            "index_codecs": [as_bytes, checksum],
            "index_location": "end",
        }
        codecs = [{"name": "sharding_indexed", "configuration": shard}]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(map(int, shape)),
        "data_type": kind.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": file_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN" if math.isnan(fill) else np.array(fill, kind).item(),
        "codecs": codecs,
        "dimension_names": list(dimensions),
        "attributes": attributes,
    }


def _chunk_shape(shard: list[int]) -> list[int]:
    """Through all images, and as nearly a square of `_CHUNK_VALUES` as divides the shard."""
    side = math.sqrt(_CHUNK_VALUES / math.prod(shard[:-2]))
    sides = []
    for size in shard[-2:]:
        divisors = np.flatnonzero(size % np.arange(1, size + 1) == 0) + 1
        sides.append(int(divisors[np.abs(np.log(divisors / side)).argmin()]))
    return [*shard[:-2], *sides]


class Layout(NamedTuple):
    """How an array is cut into files, and those into chunks."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fill: Any
    file_shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    is_sharded: bool
    blosc: Blosc

    @classmethod
    def of(cls, metadata: Metadata) -> "Layout":
        dtype, codecs = np.dtype(metadata["data_type"]).newbyteorder("<"), metadata["codecs"]
        file_shape = chunk_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        if is_sharded := codecs[0]["name"] == "sharding_indexed":
            shard = codecs[0]["configuration"]
            chunk_shape, codecs = tuple(shard["chunk_shape"]), shard["codecs"]
        blosc = Blosc(**{name: codecs[1]["configuration"][name] for name in _QUICK})
        shape, fill = tuple(metadata["shape"]), dtype.type(metadata["fill_value"])
        return cls(shape, dtype, fill, file_shape, chunk_shape, is_sharded, blosc)

    def window(self, index: Any) -> Window:
        """Of an index that is made of slices without a step, and perhaps an ellipsis."""
        parts = list(np.index_exp[index])
        gap = parts.index(...) if ... in parts else len(parts)
        before, after = parts[:gap], parts[gap + 1 :]
        parts = before + [slice(None)] * (len(self.shape) - len(before) - len(after)) + after
        if any(part.step is not None for part in parts):
            raise IndexError(f"{index} has a step")
        return tuple(
            slice(*part.indices(size)[:2]) for part, size in zip(parts, self.shape, strict=True)
        )

    def files(self, window: Window) -> Iterator[tuple[str, Window, Window]]:
        """Each file that a window touches: its name, and their overlap within each of the two."""
        for place, in_file, in_window in _overlaps(self.file_shape, window):
            yield ".".join(map(str, ("c", *place))), in_file, in_window

    def encode(self, window: Window, values: NDArray[Any]) -> bytes:
        """A file that holds the values in a window of it, and the fill value elsewhere."""
        index = np.full(self._index_shape, _ABSENT, "<u8")
        chunk, parts, offset = np.empty(self.chunk_shape, self.dtype), [], 0
        for place, in_chunk, in_window in _overlaps(self.chunk_shape, window):
            part = values[in_window]
            if self.is_sharded and self._is_blank(part):
                continue
            if part.size < chunk.size:
                chunk.fill(self.fill)
            chunk[in_chunk] = part
            parts.append(bytes(CRC32C().encode(self.blosc.encode(chunk))))
            index[place], offset = (offset, len(parts[-1])), offset + len(parts[-1])
        return b"".join([*parts, CRC32C().encode(index)] if self.is_sharded else parts)

    def decode(self, content: bytes, window: Window, out: NDArray[Any]) -> None:
        """Read a window of a file. Raises RuntimeError if that is damaged."""
        index = np.full(self._index_shape, (0, len(content)), "<u8")
        if self.is_sharded:
            stored = _checked(content[-index.nbytes - _CHECKSUM_BYTES :])
            index = stored.view("<u8").reshape(index.shape)
        chunk = np.empty(self.chunk_shape, self.dtype)
        for place, in_chunk, in_window in _overlaps(self.chunk_shape, window):
            offset, size = index[place].tolist()
            if offset == _ABSENT:
                out[in_window] = self.fill
                continue
            compressed = _checked(memoryview(content)[offset : offset + size])
            # Blosc's header states the size that it will write, and would overrun a smaller array.
            if int.from_bytes(compressed[4:8].tobytes(), "little") != chunk.nbytes:
                raise RuntimeError("the chunk does not have its array's size")
            self.blosc.decode(compressed, out=chunk)
            out[in_window] = chunk[in_chunk]

    def _is_blank(self, values: NDArray[Any]) -> bool:
        is_fill = np.isnan if np.isnan(self.fill) else partial(np.equal, self.fill)
        return bool(is_fill(values.flat[0]) and is_fill(values).all())

    @property
    def _index_shape(self) -> tuple[int, ...]:
        """An offset and a length for each chunk of a file."""
        return *(a // b for a, b in zip(self.file_shape, self.chunk_shape, strict=True)), 2


def _checked(content: bytes | memoryview) -> NDArray[np.uint8]:
    if len(content) <= _CHECKSUM_BYTES:
        raise RuntimeError("the chunk is cut short")
    return np.asarray(CRC32C().decode(content))


def _overlaps(
    cell_shape: Sequence[int], window: Window
) -> Iterator[tuple[tuple[int, ...], Window, Window]]:
    """Each cell of a grid that a window touches, and their overlap within each of the two."""
    axes = []
    for side, span in zip(cell_shape, window, strict=True):
        cells = []
        for corner in range(span.start - span.start % side, span.stop, side):
            first, last = max(corner, span.start), min(corner + side, span.stop)
            in_cell, in_span = (slice(first - at, last - at) for at in (corner, span.start))
            cells += [(corner // side, in_cell, in_span)] * (first < last)
        axes.append(cells)
    for cell in product(*axes):
        place, within_cell, within_window = zip(*cell, strict=True)
        yield place, within_cell, within_window
