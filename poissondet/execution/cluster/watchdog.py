"""Watching a cluster while it works. Dask itself would wait for ever for a worker."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress

import distributed
from distributed import Client
from distributed.comm import CommClosedError

from poissondet.common import files
from poissondet.errors import RunError
from poissondet.execution.dask_internals import cancel_all_tasks, is_waiting_for_tasks

LOOK_EVERY_S = 1.0
"""Each look is a request to the scheduler, which costs it a millisecond."""
RESUME = "run the same command again: finished work is kept"


@contextmanager
def watched(
    client: Client, timeout_s: float, trouble: Callable[[], str | None] | None = None
) -> Iterator[None]:
    """Raise RunError from the body if its tasks have had no worker for so long, or no scheduler.

    `trouble` may say sooner why no worker will come.
    """
    address = client.scheduler.address
    starved = (
        f"The scheduler at {address} has had no workers for {timeout_s:g} s. Start some, "
        f"or raise worker_timeout_s, and {RESUME}."
    )
    stop, reasons = threading.Event(), []

    def watch() -> None:
        last_served = time.monotonic()
        with suppress(Exception):  # the body meets a lost scheduler itself
            while not stop.wait(LOOK_EVERY_S):
                if not is_waiting_for_tasks(client) or client.nthreads():
                    last_served = time.monotonic()
                elif (why := trouble and trouble()) or time.monotonic() - last_served > timeout_s:
                    reasons.append(why or starved)
                    cancel_all_tasks(client)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except Exception as error:
        if reasons:
            raise RunError(reasons[0]) from None
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise RunError(
                f"The scheduler at {address} was lost or restarted. When it is back, {RESUME}."
            ) from error
        raise
    finally:
        stop.set()


@contextmanager
def performance_report(client: Client, path: str) -> Iterator[None]:
    """Save Dask's report of the work done in the body."""
    with (
        files.replacing(files.resolve(path)) as partial,
        client.as_current(),
        distributed.performance_report(filename=str(partial), mode="inline", stacklevel=0),
    ):
        yield
