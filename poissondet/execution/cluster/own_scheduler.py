"""A scheduler in this process, set up for few and long tasks."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import dask
from distributed import SpecCluster
from distributed.utils import silence_logging_cmgr

from poissondet.execution.dask_internals import keep_reviewing_idle_workers

C = TypeVar("C", bound=SpecCluster)

CONFIG = {
    "distributed.scheduler.allowed-failures": 1,  # suspects are run again alone anyway
    "distributed.scheduler.work-stealing-interval": "100ms",
}


@contextmanager
def own_cluster(make: Callable[[], C], config: dict[str, Any]) -> Iterator[C]:
    """Start a cluster under this Dask configuration. What it would log, the run says itself."""
    with silence_logging_cmgr(logging.CRITICAL):
        with warnings.catch_warnings(), dask.config.set(CONFIG | config):
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            cluster = make()
        with cluster:
            keep_reviewing_idle_workers(cluster.scheduler)
            yield cluster
