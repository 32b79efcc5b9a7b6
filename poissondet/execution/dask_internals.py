"""Every use of a part of Dask that is not its public interface.

A release of Dask may move any of these. tests/execution/test_dask_internals.py then fails.
"""

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client, Scheduler

REVIEW_EVERY_MS = 200
"""About as often as Dask steals work on our own clusters."""


def quiet_logging() -> AbstractContextManager[Any]:
    """Dask logs nothing within it."""
    from distributed.utils import silence_logging_cmgr

    return silence_logging_cmgr(logging.CRITICAL)


def tasks_by_worker(scheduler: "Scheduler") -> dict[str, int]:
    """How many tasks each worker has been given, by its name. Any thread may ask."""
    return {str(one.name): len(one.processing) for one in list(scheduler.workers.values())}


def n_ready_tasks(scheduler: "Scheduler") -> int:
    """The tasks that are running, or would be if there were workers enough."""
    waiting = len(scheduler.queued) + len(scheduler.unrunnable)
    return waiting + sum(tasks_by_worker(scheduler).values())


def retire_workers(scheduler: "Scheduler", names: Sequence[str]) -> None:
    """Move these workers' results to others, and take them off. For a thread of one's own."""
    from distributed.utils import sync

    sync(scheduler.loop, scheduler.retire_workers, names=list(names), close_workers=True)


def keep_reviewing_idle_workers(scheduler: "Scheduler") -> None:
    """Dask goes on calling a worker idle when its task proves long, and steals nothing from it."""
    from tornado.ioloop import PeriodicCallback

    def review() -> None:
        for worker in list(scheduler.idle.values()):
            if len(worker.processing) > worker.nthreads:
                scheduler.check_idle_saturated(worker)

    def start() -> None:
        reviews = PeriodicCallback(review, REVIEW_EVERY_MS)
        scheduler.periodic_callbacks["poissondet"] = reviews  # which stop with the scheduler
        reviews.start()

    scheduler.loop.add_callback(start)


def add_routes(scheduler: "Scheduler", routes: Sequence[Any], menu_entry: str) -> None:
    """Serve Tornado routes beside the dashboard of a scheduler that is running already."""
    from tornado.web import Application

    scheduler.http_application.add_application(Application(list(routes)))
    for application in scheduler.http_application.applications:
        with suppress(AttributeError, LookupError):  # only one of them is the dashboard
            status = application.applications["/status"].application  # type: ignore[attr-defined]
            status.handlers[0]._func.args[1]["pages"].insert(0, menu_entry)


def is_waiting_for_tasks(client: "Client") -> bool:
    return bool(client.futures)


def cancel_all_tasks(client: "Client") -> None:
    """Whoever waits for one of this client's tasks then gets a CancelledError."""
    from distributed import Future

    client.cancel([Future(key, client) for key in list(client.futures)])
