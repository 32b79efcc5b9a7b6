"""Each use of Dask's internals, tried on a live scheduler."""

import re
from concurrent.futures import CancelledError
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from distributed import Event
from tornado.web import RequestHandler

import poissondet
from poissondet.execution import dask_internals
from tests.execution.stand_ins import wait_until


def test_the_backlog_is_seen_and_can_be_cancelled(client):
    scheduler, go = client.cluster.scheduler, Event(client=client)
    assert not dask_internals.is_waiting_for_tasks(client)
    futures = client.map(lambda number, event: event.wait(), range(20), event=go)
    try:
        wait_until(lambda: dask_internals.n_ready_tasks(scheduler) == 20)
        assert 2 <= dask_internals.tasks_by_worker(scheduler)["0"] < 20
        assert dask_internals.is_waiting_for_tasks(client)
        dask_internals.cancel_all_tasks(client)
        with pytest.raises(CancelledError):
            client.gather(futures)
    finally:
        go.set()


def test_an_idle_worker_with_tasks_to_spare_is_reviewed(client, monkeypatch):
    scheduler, go, reviewed = client.cluster.scheduler, Event(client=client), []
    futures = client.map(lambda number, event: event.wait(), range(3), event=go)
    try:
        wait_until(lambda: dask_internals.tasks_by_worker(scheduler)["0"] == 3)
        scheduler.idle.update(scheduler.workers)
        review = scheduler.check_idle_saturated
        monkeypatch.setattr(
            scheduler, "check_idle_saturated", lambda *a, **k: reviewed.append(review(*a, **k))
        )
        dask_internals.keep_reviewing_idle_workers(scheduler)
        wait_until(lambda: "poissondet" in scheduler.periodic_callbacks and reviewed)
        assert scheduler.periodic_callbacks["poissondet"].is_running()
    finally:
        go.set()
    client.gather(futures)


class Hello(RequestHandler):
    def get(self):
        self.write("hello")


def test_a_page_is_served_and_stands_in_the_menu(client):
    dask_internals.add_routes(client.cluster.scheduler, [("/hello", Hello)], "hello")
    opener, status = build_opener(ProxyHandler({})), client.dashboard_link
    with opener.open(status.replace("/status", "/hello")) as page, opener.open(status) as menu:
        assert page.read() == b"hello"
        assert b'href="hello"' in menu.read()


def test_no_other_module_reaches_into_dask():
    inner = re.compile(
        r"scheduler\.(workers|tasks|idle|queued|unrunnable|loop|http_\w+|task_metadata)\b"
        r"|client\.(futures|_)|from (distributed|dask)[\w.]* import _"
    )
    package = Path(poissondet.__file__).parent
    users = [path.name for path in package.rglob("*.py") if inner.search(path.read_text())]
    assert users == ["dask_internals.py"]
