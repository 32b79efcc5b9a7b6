"""Counting finished jobs for the terminal, the dashboard and `poissondet status`."""

import time
from collections import Counter, deque
from collections.abc import Mapping
from contextlib import suppress
from types import TracebackType
from typing import Any, Self

from distributed import Client

from poissondet.common.records import Record
from poissondet.common.wording import GroupedMessages
from poissondet.execution.jobs import JobResult
from poissondet.pipeline.monitor import dashboard
from poissondet.pipeline.monitor.console import Console
from poissondet.pipeline.monitor.covered_sky import SkyCoverage
from poissondet.pipeline.monitor.logbook import Logbook
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.lock import Lock
from poissondet.store.run_status import RunStatus, write_status

PUBLISH_EVERY_S = 1.0
"""As often as the dashboard's page asks."""
RATE_WINDOW_S = 300.0
"""The pace is that of the last few minutes, since a cluster grows and shrinks."""
MAX_FAILURES_SHOWN = 20
"""More would flood the terminal. fields.ecsv has them all."""


class Summary(Record):
    """What the progress display shows of a finished job."""

    n_detections: int = 0
    warnings: tuple[str, ...] = ()
    sky_cells: tuple[tuple[int, int], ...] = ()
    """Half-open ranges of the nested HEALPix cells that it covers, at `covered_sky.ORDER`."""


class Progress:
    """Follows one round of `total` jobs, as a context manager.

    With the `lock` of an output folder it also keeps that folder's status, and stops the run if the
    lock is lost.
    """

    def __init__(
        self,
        client: Client,
        console: Console,
        noun: str,
        total: int,
        lock: Lock | None = None,
        logbook: Logbook | None = None,
    ) -> None:
        self._client, self._console, self._lock = client, console, lock
        self._noun, self._total = noun, total
        self._counts: Counter[str] = Counter()
        self._failures: deque[FieldOutcome] = deque(maxlen=MAX_FAILURES_SHOWN)
        self._warnings = GroupedMessages()
        self._logbook = logbook or Logbook()
        self._sky = SkyCoverage()
        self._start = time.monotonic()
        self._pace: deque[tuple[float, int]] = deque([(self._start, 0)])
        self._n_workers = 0
        self._next_publish = 0.0
        self.page = dashboard.add_page(client)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self._console.clear()
        status = self.status()
        if kind is None:
            self._publish(status)
            self._console.say_briefly("Warning", self._warnings.lines(), "fields.ecsv")
            self._console.say(f"{status.sentence()}.")
        elif self._lock:
            with suppress(Exception):
                write_status(self._lock.output, status)

    def record(
        self, result: JobResult, summary: Mapping[str, Any], stage_seconds: Mapping[str, float]
    ) -> None:
        outcome, shown = result.outcome, Summary.model_validate(summary)
        self._logbook.add_time(stage_seconds)
        self._counts.update(
            {outcome.status: 1, "reused": result.reused, "detections": shown.n_detections}
        )
        self._sky.add(shown.sky_cells)
        if outcome.status == "failed":
            self._failures.append(outcome)
            self._logbook.add_failure(outcome.name, outcome.message)
            # The only job's failure is the run's own, which its caller reports.
            if self._counts["failed"] <= MAX_FAILURES_SHOWN and self._total > 1:
                self._console.say(f"{outcome.name} failed: {outcome.message}")
        self._warnings.add(shown.warnings, outcome.name)
        self._logbook.add_warnings(outcome.name, shown.warnings)

    def tick(self, n_workers: int) -> None:
        """Call a few times a second."""
        now, self._n_workers = time.monotonic(), n_workers
        if self._lock:
            self._lock.check()
        status = self.status()
        self._console.show(status)
        if now >= self._next_publish:
            self._next_publish = now + PUBLISH_EVERY_S
            self._pace.append((now, self._n_worked()))
            while now - self._pace[0][0] > RATE_WINDOW_S:
                self._pace.popleft()
            self._publish(status)

    def status(self) -> RunStatus:
        now, counts = time.monotonic(), self._counts
        # A field can take longer than the window, and the first ones end all at once.
        since, before = self._pace[0]
        if not before or before == self._n_worked():
            since, before = self._start, 0
        per_second = (self._n_worked() - before) / max(now - since, 1e-3)
        left = self._total - counts["done"] - counts["failed"]
        return RunStatus(
            noun=self._noun,
            total=self._total,
            done=counts["done"],
            reused=counts["reused"],
            failed=counts["failed"],
            latest_failures=tuple(self._failures),
            detections=counts["detections"],
            area_deg2=self._sky.area_deg2,
            workers=self._n_workers,
            elapsed_s=now - self._start,
            per_minute=60 * per_second or None,
            remaining_s=left / per_second if per_second else None,
            dashboard=self.page,
        )

    def _n_worked(self) -> int:
        return self._counts["done"] + self._counts["failed"] - self._counts["reused"]

    def _publish(self, status: RunStatus) -> None:
        dashboard.publish(self._client, status, self._sky, self._logbook)
        if self._lock:
            with suppress(Exception):  # failing storage is for the fields' own writes to report
                write_status(self._lock.output, status)
