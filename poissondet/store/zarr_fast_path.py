"""Our arrays' zarr format, and whole chunks of it without zarr.

Most arrays are one chunk, and zarr's own handling adds over a millisecond to every read and write
of one: several times the cost of the work itself. benchmarks/zarr_fast_path.py measures that.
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


def only_chunk(metadata: Metadata) -> str | None:
    """The file name of an array that is exactly one chunk."""
    shape = metadata["shape"]
    return (
        "c" + ".0" * len(shape)
        if metadata["chunk_grid"]["configuration"]["chunk_shape"] == shape
        else None
    )


def encode(metadata: Metadata, values: NDArray[Any]) -> bytes:
    compressed = Blosc(**_COMPRESSION, shuffle=Blosc.SHUFFLE).encode(
        np.ascontiguousarray(values, _kind(metadata))
    )
    return bytes(CRC32C().encode(compressed))


def decode(metadata: Metadata, chunk: bytes) -> NDArray[Any]:
    values = np.empty(metadata["shape"], _kind(metadata))
    compressed = CRC32C().decode(chunk)
    # Blosc's header states the size that it will write, and would overrun a smaller array.
    if int.from_bytes(compressed[4:8].tobytes(), "little") != values.nbytes:
        raise ValueError("the chunk does not have its array's size")
    Blosc().decode(compressed, out=values)
    return values


def _kind(metadata: Metadata) -> np.dtype[Any]:
    return np.dtype(metadata["data_type"]).newbyteorder("<")
