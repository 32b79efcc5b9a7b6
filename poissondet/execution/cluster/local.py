"""The local cluster: a scheduler in this process, and a worker process for each core.

Dask's Nanny starts a worker through `multiprocessing`, which runs the user's script again in it.
A script that calls `run` outside a `__main__` guard then fails. The Nanny also starts only once the
scheduler is up. These are plain processes, which import the science meanwhile.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from poissondet.execution.cluster.own_scheduler import OwnCluster, dask_config, own_scheduler
from poissondet.execution.dask_internals import n_ready_tasks, tasks_by_worker
from poissondet.execution.worker_setup import ONE_THREAD
from poissondet.settings.cluster_settings import ClusterSettings

if TYPE_CHECKING:
    from distributed import Scheduler

WORKER_BYTES = 2 * 1024**3
"""What a worker needs for a tile of the default size, with room to spare."""
TEND_EVERY_S = 0.1
"""Short beside the second that a worker takes to start."""
MAX_FALSE_STARTS = 5
"""Workers in a row that may die before they reach the scheduler."""

# Large allocations stay in the process, so that each array does not fault its pages in afresh.
MALLOC = {"MALLOC_MMAP_THRESHOLD_": str(32 * 1024**2), "MALLOC_TRIM_THRESHOLD_": str(256 * 1024**2)}


def default_workers() -> int:
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    return max(1, min(CPU_COUNT, MEMORY_LIMIT // WORKER_BYTES))


class _Pool:
    """Worker processes. One that dies is replaced."""

    def __init__(self, preload: Sequence[str]) -> None:
        self._preload = preload
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._joined: set[str] = set()
        self._n_started = 0
        self._false_starts = 0
        self._orders = b""

    def grow(self, size: int) -> None:
        while len(self._processes) < size and self._false_starts < MAX_FALSE_STARTS:
            name = f"local-{self._n_started}"
            self._n_started += 1
            self._processes[name] = process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "poissondet.execution.cluster.local_worker",
                    name,
                    *self._preload,
                ],
                stdin=subprocess.PIPE,
                bufsize=0,
                env=MALLOC | os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # Ctrl-C is for the client to handle
            )
            self._send_orders(process)

    def give_orders(self, orders: dict[str, Any]) -> None:
        self._orders = json.dumps(orders).encode() + b"\n"
        for process in self._processes.values():
            self._send_orders(process)

    def tend(self, scheduler: "Scheduler", limit: int, stop: threading.Event) -> None:
        """Keep a worker for each task in hand, up to the limit, so a small job starts few."""
        while not stop.wait(TEND_EVERY_S):
            if names := set(tasks_by_worker(scheduler)) - self._joined:
                self._joined |= names
                self._false_starts = 0
            size = len(self._processes)
            for name, process in list(self._processes.items()):
                if process.poll() is not None:
                    self._false_starts += name not in self._joined
                    self._reap(name)
            self.grow(min(limit, max(size, n_ready_tasks(scheduler))))

    def trouble(self) -> str | None:
        if self._processes or self._false_starts < MAX_FALSE_STARTS:
            return None
        return "The workers keep failing to start. Mend the error that they have printed."

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()  # all that is finished is on disk
        for name in list(self._processes):
            self._reap(name)

    def _send_orders(self, process: subprocess.Popen[bytes]) -> None:
        if process.stdin and self._orders:
            with suppress(BrokenPipeError):
                process.stdin.write(self._orders)

    def _reap(self, name: str) -> None:
        self._processes.pop(name).communicate()


@contextmanager
def local_cluster(settings: ClusterSettings, preload: Sequence[str] = ()) -> Iterator[OwnCluster]:
    """Start a cluster whose workers have imported the modules of `preload`."""
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="poissondet-"))
        pool = _Pool(preload)
        stack.callback(pool.close)
        pool.grow(settings.workers or 1)

        scheduler = stack.enter_context(own_scheduler(settings, "127.0.0.1"))
        stack.callback(pool.close)  # before the scheduler, which would wait for them
        address, config = scheduler.address, dask_config(settings)
        pool.give_orders({"scheduler": address, "scratch": scratch, "config": config})
        stop, limit = threading.Event(), settings.workers or default_workers()
        tender = threading.Thread(target=pool.tend, args=(scheduler, limit, stop), daemon=True)
        tender.start()
        stack.callback(tender.join)
        stack.callback(stop.set)
        yield OwnCluster(address, None, pool.trouble)
