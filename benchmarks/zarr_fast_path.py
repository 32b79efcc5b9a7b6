"""What store/zarr_fast_path.py gains over zarr itself: python -m benchmarks.zarr_fast_path.

Both sides write and read one file, compressed with Blosc and checked by CRC-32C.
"""

import tempfile

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from benchmarks.timing import seconds
from poissondet.store.field_store import FieldStore

SHAPES = {"A table of 100 sources": (40, 100), "A map of 256²": (256, 256), "Of 648²": (648, 648)}
DIMENSIONS = ("y", "x")


def through_zarr(path, values):
    codecs = [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()]
    zarr.create_array(
        path,
        data=values,
        chunks=values.shape,
        compressors=codecs,
        dimension_names=DIMENSIONS,
        overwrite=True,
        config={"write_empty_chunks": True},
    )


def milliseconds(folder, values):
    """To write and to read: by the fast path, and then by zarr."""
    store, path = FieldStore(folder, "field"), f"{folder}/plain"
    steps = (
        lambda: store.write("values", DIMENSIONS, values),
        lambda: store.read("values"),
        lambda: through_zarr(path, values),
        lambda: zarr.open_array(path, mode="r", zarr_format=3)[...],
    )
    return [1000 * seconds(step, repeats=30) for step in steps]


if __name__ == "__main__":
    for name, shape in SHAPES.items():
        counts = np.random.default_rng(0).poisson(1, shape).astype(np.float32)
        with tempfile.TemporaryDirectory() as folder:
            write, read, zarr_write, zarr_read = milliseconds(folder, counts)
        print(
            f"{name}: writes in {write:.2f} ms (zarr {zarr_write:.2f}), "
            f"reads in {read:.2f} ms (zarr {zarr_read:.2f})"
        )
