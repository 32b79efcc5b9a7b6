"""What client and scheduler spend on a field, and how many workers they can keep busy.

    python -m benchmarks.scheduling [FIELDS [WORKERS [SECONDS_A_FIELD]]]

Client and scheduler are the product's own, in this process, and each field has 15 images. The
workers are real Dask workers in one other process, but they sleep in place of each stage. With
0 seconds a field, the rate is the greatest that this machine gives.
"""

import asyncio
import gc
import logging
import resource
import subprocess
import sys
import tempfile
import time

import dask
import psutil
from distributed import Client, Worker, wait

from poissondet.execution import stage_runner
from poissondet.execution.cluster.own_scheduler import dask_config, own_scheduler
from poissondet.execution.job_queue import stream_jobs
from poissondet.inputs.formats.specs import FieldSpec, ImageSpec
from poissondet.pipeline.field_job import field_job
from poissondet.pipeline.monitor.console import Console
from poissondet.pipeline.monitor.progress import Progress
from poissondet.settings import Settings

SETTINGS = Settings(dashboard="127.0.0.1:0")
STAGE_SHARES = {"ingest": 0.2, "search": 0.3, "measure": 0.4, "publish": 0.1}
N_BARE_TASKS = 2000


def sleep_through_stage(order, index, before=None):
    """Stands in for `stage_runner.run_stage`, and answers as that does."""
    seconds = {name: share * SECONDS_A_FIELD for name, share in STAGE_SHARES.items()}
    time.sleep(list(seconds.values())[index])
    mark = f"{hash(order.pickled):032x}"
    cell = hash(order.pickled) % 12_000_000
    summary = {
        "n_detections": 100,
        "sky_cells": [[cell + 9 * n, cell + 9 * n + 7] for n in range(8)],
    }
    keys = tuple(f"{n}{mark}" for n in range(4))
    return stage_runner.Position(mark, keys, seconds, summary)


async def serve(address, n_workers, scratch):
    stage_runner.run_stage = sleep_through_stage
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    options = {"host": "127.0.0.1", "nthreads": 1, "memory_limit": 0, "local_directory": scratch}
    # Hundreds of workers in one process must not each keep watching it.
    watches = ("system-monitor.interval", "tick.interval", "tick.cycle")
    with dask.config.set(
        dask_config(SETTINGS) | {f"distributed.admin.{watch}": "1h" for watch in watches}
    ):
        workers = [await Worker(address, **options) for _ in range(n_workers)]
        # Nor may they all stop whenever the collector of garbage walks over them.
        gc.freeze()
        gc.set_threshold(200_000)
        await workers[0].finished()


def jobs(n_fields, output):
    for number in range(n_fields):
        stems = [f"/archive/{number:010}/pps/P{number:010}PNS003{image:02}" for image in range(15)]
        images = [
            ImageSpec(counts=f"{stem}IMAGE.FTZ", exposure=f"{stem}EXPMAP.FTZ") for stem in stems
        ]
        yield field_job(FieldSpec(name=f"{number:010}", images=images), output, SETTINGS)


class Timed(Progress):
    """Notes the clock, the processor time and the memory at each tenth of the fields."""

    def __init__(self, client, n_fields):
        super().__init__(client, Console(enabled=False), "fields", n_fields)
        self.step, self.n_ended, self.marks = n_fields // 10, 0, []

    def record(self, *ended):
        super().record(*ended)
        self.n_ended += 1
        if self.n_ended % self.step == 0:
            self.marks.append(
                (time.perf_counter(), time.process_time(), psutil.Process().memory_info().rss)
            )


def bare_task_ms(client):
    """A task that does nothing, submitted, fetched and released."""
    start = time.process_time()
    for _ in range(N_BARE_TASKS // 100):
        futures = [client.submit(int, pure=False) for _ in range(100)]
        wait(futures)
        client.gather(futures)
    return 1e3 * (time.process_time() - start) / N_BARE_TASKS


def measure(n_fields, n_workers):
    with (
        tempfile.TemporaryDirectory() as scratch,
        own_scheduler(SETTINGS, "127.0.0.1") as scheduler,
        Client(scheduler.address) as client,
    ):
        arguments = map(str, (n_fields, n_workers, SECONDS_A_FIELD, scheduler.address, scratch))
        with subprocess.Popen(
            [sys.executable, "-m", "benchmarks.scheduling", *arguments]
        ) as workers:
            try:
                client.wait_for_workers(n_workers)
                bare_ms = bare_task_ms(client)
                with Timed(client, n_fields) as progress:
                    results = stream_jobs(client, jobs(n_fields, scratch), progress)
                assert all(result.outcome.status == "done" for result in results)
            finally:
                workers.kill()
    report(progress.marks, progress.step, n_workers, bare_ms)


def report(marks, step, n_workers, bare_ms):
    print(f"{10 * step:,} fields on {n_workers} workers that sleep {SECONDS_A_FIELD:g} s a field")
    print("   fields  a second  processor ms a field  MB")
    for tenth in range(1, 10):
        (clock, cpu, _), (later_clock, later_cpu, memory) = marks[tenth - 1 : tenth + 1]
        rate, cost_ms = step / (later_clock - clock), 1e3 * (later_cpu - cpu) / step
        print(f"{(tenth + 1) * step:9,} {rate:9.1f} {cost_ms:21.2f} {memory / 1e6:4.0f}")
    # The window fills in the first tenth, and drains in the last ones.
    (clock, cpu, _), (later_clock, later_cpu, _) = marks[0], marks[6]
    rate, cost_ms = 6 * step / (later_clock - clock), 1e3 * (later_cpu - cpu) / (6 * step)
    print(f"Client and scheduler: {cost_ms:.2f} ms a field.")
    print(f"That is {cost_ms / bare_ms:.1f} times a bare task's {bare_ms:.2f} ms.")
    print(f"One core of theirs would serve {5e3 / cost_ms:.0f} workers at 5 s a field.")
    print(f"Sustained here: {rate:.1f} fields a second, the work of {5 * rate:.0f} such workers.")


if __name__ == "__main__":
    given = sys.argv[1:] + ["10000", "500", "5"][len(sys.argv) - 1 :]
    SECONDS_A_FIELD = float(given[2])
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    if given[3:]:
        asyncio.run(serve(given[3], int(given[1]), given[4]))
    else:
        measure(int(given[0]), int(given[1]))
