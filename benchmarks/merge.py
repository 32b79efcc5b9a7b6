"""Merge a million detections: python -m benchmarks.merge [FIELDS [FOLDER]].

The fields are made up, not fitted: discs of 30 arcmin with a vignetted limit, in groups of one to
four overlapping pointings all over the sky, in no order. Only the merge is timed. With FOLDER, the
fields are kept there and used again.
"""

import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.timing import peak_memory_gb
from poissondet.execution.cluster.connect import connect
from poissondet.science.geometry.grid import Grid
from poissondet.settings import Settings
from poissondet.store.field_outcome import FieldOutcome
from tests.stages.fabricate import SOFT, fabricate_field, merge, observe

N_DETECTIONS = 1_000_000
SIDE_PX, PIXEL_ARCSEC = 128, 14.0
GROUP_SIZES = (1, 1, 2, 2, 4)
WORKERS = 2


def fabricate_group(output, per_field, group):
    number, names = group
    rng = np.random.default_rng(number)
    ra, dec = rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1)))
    frame = Grid.tangent(ra, dec, PIXEL_ARCSEC, (2 * SIDE_PX,) * 2)
    sources = frame.to_sky(*rng.uniform(0, 2 * SIDE_PX, (2, round(5.2 * per_field))))
    rates = 1e-3 * (1 + rng.pareto(1, sources[0].size))
    radius = np.hypot(*(np.indices((SIDE_PX,) * 2) - SIDE_PX / 2)) / (SIDE_PX / 2)
    for name in names:
        middle = frame.to_sky(*rng.uniform(0.75 * SIDE_PX, 1.25 * SIDE_PX, 2))
        grid = Grid.tangent(*map(float, middle), PIXEL_ARCSEC, radius.shape, rng.uniform(0, 360))
        seen = observe(rng, grid, *sources, error_arcsec=1.5)
        x, y = np.subtract(grid.to_pixel(seen["RA"], seen["DEC"]), SIDE_PX / 2)
        found = np.hypot(x, y) < SIDE_PX / 2
        table = {key: np.broadcast_to(values, found.size)[found] for key, values in seen.items()}
        table["RATE"] = rates[table["NEAREST"]]
        table["RATE_ERR"] = np.sqrt(1e-4 * table["RATE"])
        table["CASH"] = 1.5 * (table["RATE"] / table["RATE_ERR"]) ** 2
        table["DET_ML"] = table["CASH"] / 2 - 1
        limit = np.where(radius < 1, rng.lognormal(-7, 0.5) * (1 + radius**2), np.nan)
        fabricate_field(output, name, grid, table, limit=limit, images=(SOFT,) * 3, n_false=2.0)


def fabricate(output, names):
    shuffled = np.random.default_rng(0).permutation(names)
    ends = np.cumsum(np.resize(GROUP_SIZES, len(names)))
    groups = enumerate(part.tolist() for part in np.split(shuffled, ends[ends < len(names)]))
    with ProcessPoolExecutor(WORKERS) as pool:
        list(pool.map(partial(fabricate_group, output, N_DETECTIONS / len(names)), groups))


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def main(n_fields, output):
    names = [f"{number:06}" for number in range(n_fields)]
    if not Path(output, "fields").exists():
        fabricate(output, names)
    outcomes = [FieldOutcome(name=name, status="done") for name in names]
    with connect(Settings(workers=WORKERS, dashboard="127.0.0.1:0")) as client:
        client.wait_for_workers(WORKERS)
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        finished, totals = threading.Event(), []

        def watch():
            while not finished.wait(0.1):
                totals.append(sum(process.memory_info().rss for process in processes))

        threading.Thread(target=watch, daemon=True).start()
        wall, cpu = time.perf_counter(), cpu_seconds(processes)
        summary = merge(client, output, outcomes)
        wall, cpu = time.perf_counter() - wall, cpu_seconds(processes) - cpu
        finished.set()
        peaks = client.run(peak_memory_gb)
    print(f"{n_fields:,} fields, {summary.n_detections:,} detections, ", end="")
    print(f"{summary.n_sources:,} sources, {summary.area_deg2:,.0f} deg2")
    print(f"all products on {WORKERS} workers: {wall:.1f} s, {cpu:.1f} s of CPU")
    print(f"peak memory: {max(totals) / 1e9:.2f} GB in all, {max(peaks.values()):.2f} GB a worker")
    print(f"report.html: {Path(summary.report).stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(int(sys.argv[1]) if sys.argv[1:] else 2000, sys.argv[2] if sys.argv[2:] else folder)
