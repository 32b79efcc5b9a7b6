"""Two workers against one on XMM-sized fields: python -m benchmarks.two_workers [FIELDS].

It needs two idle cores, and chooses the number of fields so as to end within three minutes. Each
worker has done a field before the clock starts, as in any long survey. The merge is not timed.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.field import write_manifest, xmm
from poissondet.api.run import WORKER_MODULES
from poissondet.execution.cluster.connect import connect
from poissondet.execution.job_queue import stream_jobs
from poissondet.inputs.planning.plan import make_plan
from poissondet.pipeline.field_job import field_job
from poissondet.pipeline.monitor.console import Console
from poissondet.pipeline.monitor.progress import Progress
from poissondet.science.chain.compile_kernels import compile_kernels
from poissondet.settings import Settings

ONE_WORKER_S = 60


def time_fields(client, spec, settings, n_fields):
    """The clock time for so many copies of a field."""
    with tempfile.TemporaryDirectory() as output:
        specs = [spec.model_copy(update={"name": str(number)}) for number in range(n_fields)]
        start = time.perf_counter()
        with Progress(client, Console(enabled=False), "fields", n_fields) as progress:
            results = stream_jobs(
                client, (field_job(one, output, settings) for one in specs), progress
            )
        seconds = time.perf_counter() - start
    assert all(result.outcome.status == "done" for result in results), results
    return seconds


def measure(spec, n_fields):
    seconds = {}
    for n_workers in (1, 2):
        settings = Settings(workers=n_workers, dashboard="127.0.0.1:0")
        with connect(settings, preload=WORKER_MODULES) as client:
            client.wait_for_workers(n_workers)
            first_s = time_fields(client, spec, settings, n_workers)
            n_fields = n_fields or 2 * max(round(ONE_WORKER_S / first_s / 2), 1)
            seconds[n_workers] = time_fields(client, spec, settings, n_fields)
    print(
        f"{n_fields} fields: {seconds[1]:.1f} s on one worker and {seconds[2]:.1f} s on two, "
        f"which is {seconds[1] / seconds[2]:.2f} times as fast."
    )


if __name__ == "__main__":
    compile_kernels()
    with tempfile.TemporaryDirectory() as scratch:
        manifest = write_manifest(Path(scratch), xmm(Path(scratch), np.random.default_rng(0)))
        measure(make_plan([str(manifest)], Settings()).fields[0], int(*sys.argv[1:2]))
