"""A scheduler in this process, set up for few and long tasks."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from poissondet.execution.dask_internals import keep_reviewing_idle_workers, quiet_logging
from poissondet.settings.cluster_settings import ClusterSettings

if TYPE_CHECKING:
    from distributed import Scheduler, Security


class OwnCluster(NamedTuple):
    """A cluster that the run has started."""

    address: str
    security: "Security | None"
    trouble: Callable[[], str | None]
    """Says why no more workers will come, once that is so."""


def dask_config(settings: ClusterSettings) -> dict[str, Any]:
    """For the scheduler, and for workers on this host."""
    return {
        # Whatever is on a worker that dies twice is run again alone, so further tries tell nothing.
        "distributed.scheduler.allowed-failures": 1,
        # At Dask's one second, the tiles of a single large field wait longer than they work.
        "distributed.scheduler.work-stealing-interval": "100ms",
        # These two wake 50 and 100 times a second, only to diagnose.
        "distributed.admin.tick.interval": "500ms",
        "distributed.worker.profile.enabled": settings.performance_report is not None,
        # Dask keeps its last 1,000 messages to each worker, which for 500 workers is gigabytes.
        "distributed.admin.low-level-log-length": 10,
    }


@contextmanager
def own_scheduler(
    settings: ClusterSettings, host: str, security: "Security | None" = None
) -> Iterator["Scheduler"]:
    """Start one that listens on `host`. What it would log, the run says itself."""
    import dask
    from distributed import LocalCluster

    config = dask_config(settings)
    if security is None:
        # Its workers are on this host. A laptop may sleep, and a death shows by its closed socket.
        config["distributed.scheduler.worker-ttl"] = None
    # Some of the settings are read only when a worker joins.
    with quiet_logging(), dask.config.set(config):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            cluster = LocalCluster(
                n_workers=0,
                host=host,
                protocol="tls://" if security else "tcp://",
                security=security,
                dashboard_address=settings.dashboard,
                silence_logs=False,
            )
        with cluster:
            keep_reviewing_idle_workers(cluster.scheduler)
            yield cluster.scheduler
