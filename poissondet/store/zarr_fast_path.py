"""Our arrays' zarr format, and whole chunks of it without zarr.

Most arrays are one chunk or a few, and zarr's own handling adds over a millisecond to every read
and write: several times the cost of the work itself. benchmarks/zarr_fast_path.py measures that.
The tests check that zarr reads what is written here, and the reverse.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numcodecs import CRC32C, Blosc
from numpy.typing import DTypeLike, NDArray

Metadata = dict[str, Any]

# On exposure maps, twice as fast as zstd both ways, and no larger.
_COMPRESSION = {"cname": "lz4", "clevel": 5, "blocksize": 0}


def array_metadata(
    dimensions: Sequence[str],
    shape: Sequence[int],
    dtype: DTypeLike,
    chunks: Sequence[int],
    attributes: dict[str, Any],
) -> Metadata:
    kind = np.dtype(dtype)
    blosc = _COMPRESSION | {"typesize": kind.itemsize, "shuffle": "shuffle"}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(map(int, shape)),
        "data_type": kind.name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [max(int(size), 1) for size in chunks]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"f": "NaN", "b": False}.get(kind.kind, 0),
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": blosc},
            {"name": "crc32c"},
        ],
        "dimension_names": list(dimensions),
        "attributes": attributes,
    }


def plane_chunks(metadata: Metadata) -> list[tuple[str, slice]] | None:
    """The file name and the part of the first axis of each chunk, if they all span the other axes
    and none is cut short. A field that is read whole is stored so."""
    shape, chunk = metadata["shape"], _chunk_shape(metadata)
    is_whole = chunk == shape or (len(shape) == 3 and chunk[1:] == shape[1:])
    if not shape or not is_whole or shape[0] % chunk[0]:
        return None
    starts, rest = range(0, shape[0], chunk[0]), ".0" * (len(shape) - 1)
    return [(f"c.{n}{rest}", slice(first, first + chunk[0])) for n, first in enumerate(starts)]


def _chunk_shape(metadata: Metadata) -> list[int]:
    return list(metadata["chunk_grid"]["configuration"]["chunk_shape"])


def encode(metadata: Metadata, values: NDArray[Any]) -> bytes:
    compressed = Blosc(**_COMPRESSION, shuffle=Blosc.SHUFFLE).encode(
        np.ascontiguousarray(values, value_type(metadata))
    )
    return bytes(CRC32C().encode(compressed))


def decode(metadata: Metadata, chunk: bytes, out: NDArray[Any] | None = None) -> NDArray[Any]:
    values = np.empty(_chunk_shape(metadata), value_type(metadata)) if out is None else out
    compressed = CRC32C().decode(chunk)
    # Blosc's header states the size that it will write, and would overrun a smaller array.
    if int.from_bytes(compressed[4:8].tobytes(), "little") != values.nbytes:
        raise ValueError("the chunk does not have its array's size")
    Blosc().decode(compressed, out=values)
    return values


def value_type(metadata: Metadata) -> np.dtype[Any]:
    return np.dtype(metadata["data_type"]).newbyteorder("<")
