"""The time and memory that publishing one field takes: python -m benchmarks.publish."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.timing import peak_memory_gb
from poissondet.science.geometry.grid import Grid
from poissondet.settings import Settings
from poissondet.stages.field.publish import publish
from poissondet.store.field_store import FieldStore
from tests.stages.fabricate import fabricate_field


def fabricate(output, side):
    rng, grid = np.random.default_rng(0), Grid.tangent(150, 2, 4, (side, side))
    ra, dec = grid.to_sky(*rng.uniform(0, side - 1, (2, side**2 // 2000)))
    limit = 1e-3 * (1 + rng.random(grid.shape, np.float32))
    fabricate_field(output, "field", grid, {"RA": ra, "DEC": dec}, limit=limit)


def measure(output, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        publish(FieldStore(output, "field"), Settings())
        seconds.append(time.process_time() - start)
    return min(seconds), peak_memory_gb()


if __name__ == "__main__":
    for side, repeats in ((64, 5), (648, 5), (10_000, 1)):
        # A new process for each step, so that its peak of memory is its own.
        with (
            tempfile.TemporaryDirectory() as output,
            ProcessPoolExecutor(1, max_tasks_per_child=1) as pool,
        ):
            pool.submit(fabricate, output, side).result()
            seconds, memory_gb = pool.submit(measure, output, repeats).result()
        print(f"{side:,} x {side:,} pixels: {seconds:.3f} s of CPU, {memory_gb:.2f} GB")
