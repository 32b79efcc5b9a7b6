"""The poissondet page of the Dask dashboard, added to whichever scheduler runs the work."""

import json
from importlib.resources import files
from typing import Any

from distributed import Client, Scheduler
from tornado.web import RequestHandler

from poissondet.execution.dask_internals import add_routes
from poissondet.pipeline.monitor.covered_sky import SkyCoverage
from poissondet.pipeline.monitor.logbook import Logbook
from poissondet.store.run_status import RunStatus

PAGE = "poissondet"


class _Page(RequestHandler):
    def get(self) -> None:
        self.write(files(__package__).joinpath("dashboard.html").read_text(encoding="utf-8"))


class _State(RequestHandler):
    def initialize(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler

    def get(self) -> None:
        self.set_header("Content-Type", "application/json")
        self.set_header("Cache-Control", "no-store")
        self.write(self.scheduler.get_metadata([PAGE], "null"))


def _install(dask_scheduler: Scheduler) -> None:
    if dask_scheduler.get_metadata([PAGE], ""):
        return
    dask_scheduler.set_metadata([PAGE], "null")
    routes: list[Any] = [
        (f"/{PAGE}", _Page),
        (f"/{PAGE}.json", _State, {"scheduler": dask_scheduler}),
    ]
    add_routes(dask_scheduler, routes, PAGE)


def add_page(client: Client) -> str | None:
    """Add the page if it is not there. Return its address, if the scheduler serves any."""
    client.run_on_scheduler(_install)
    link = client.dashboard_link
    return f"{link.removesuffix('/status')}/{PAGE}" if link else None


def publish(client: Client, status: RunStatus, sky: SkyCoverage, logbook: Logbook) -> None:
    state = status.model_dump(mode="json") | logbook.as_json() | {"sky": sky.picture()}
    client.set_metadata(PAGE, json.dumps(state))
