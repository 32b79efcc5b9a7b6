"""A scheduler in this process, set up for few and long tasks."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import dask
from distributed import Scheduler, SpecCluster
from distributed.utils import silence_logging_cmgr
from tornado.ioloop import PeriodicCallback

C = TypeVar("C", bound=SpecCluster)

CONFIG = {
    "distributed.scheduler.allowed-failures": 1,  # suspects are run again alone anyway
    "distributed.scheduler.work-stealing-interval": "100ms",
}
REVIEW_EVERY_MS = 200


def _review_idle_workers(scheduler: Scheduler) -> None:
    """Dask goes on calling a worker idle when its task proves long, and steals nothing from it."""
    for worker in list(scheduler.idle.values()):
        if len(worker.processing) > worker.nthreads:
            scheduler.check_idle_saturated(worker)


def _start_reviews(scheduler: Scheduler) -> None:
    reviews = PeriodicCallback(partial(_review_idle_workers, scheduler), REVIEW_EVERY_MS)
    scheduler.periodic_callbacks["poissondet"] = reviews  # which stop with the scheduler
    reviews.start()


@contextmanager
def own_cluster(make: Callable[[], C], config: dict[str, Any]) -> Iterator[C]:
    """Start a cluster under this Dask configuration. What it would log, the run says itself."""
    with silence_logging_cmgr(logging.CRITICAL):
        with warnings.catch_warnings(), dask.config.set(CONFIG | config):
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            cluster = make()
        with cluster:
            cluster.scheduler.loop.add_callback(_start_reviews, cluster.scheduler)
            yield cluster
