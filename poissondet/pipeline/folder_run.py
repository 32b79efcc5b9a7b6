"""What every command that writes to an output folder on a cluster has in common."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from distributed import Client, span
from distributed.comm import CommClosedError

from poissondet.common.wording import counted
from poissondet.errors import RunError
from poissondet.execution.cluster.connect import expected_workers
from poissondet.execution.failures import PAUSES_S, failure_of
from poissondet.execution.job_queue import stream_jobs
from poissondet.execution.jobs import Job, JobResult
from poissondet.execution.preflight import check_workers
from poissondet.execution.stage_runner import was_disturbed
from poissondet.execution.task_graph import map_tasks
from poissondet.execution.write_claims import claiming_folder, stores_taken_over
from poissondet.pipeline.monitor.console import Console
from poissondet.pipeline.monitor.logbook import Logbook
from poissondet.pipeline.monitor.progress import Progress
from poissondet.products.report.page import load_plotting
from poissondet.settings import Settings
from poissondet.store.lock import Lock

T = TypeVar("T")

MOST_REPEATS = 2
"""After a late write or a dying worker. What happens three times in a row is no accident."""


@dataclass
class FolderRun:
    """A cluster that has been checked, and a folder to which only its tasks may write."""

    client: Client
    lock: Lock
    settings: Settings
    console: Console
    _logbook: Logbook = field(default_factory=Logbook)
    _finished: set[str] = field(default_factory=set)
    """The names of the jobs that are done."""

    @property
    def output(self) -> str:
        return self.lock.output

    def run_jobs(
        self, noun: str, jobs: Iterable[Job], total: int, *, keeps_status: bool = True
    ) -> Sequence[JobResult]:
        """One round of jobs, shown as so many `noun`. `poissondet status` can follow it too."""
        lock = self.lock if keeps_status else None
        with (
            span("poissondet", noun),
            Progress(self.client, self.console, noun, total, lock, self._logbook) as progress,
        ):
            workers = expected_workers(self.settings)
            results = stream_jobs(
                self.client, jobs, progress, expected_workers=workers, when_idle=load_plotting
            )
        self._finished |= {one.outcome.name for one in results if one.outcome.status == "done"}
        return results

    def see_through(self, work: Callable[[], T]) -> T:
        """Do resumable work, and repeat it if the cluster or the storage spoiled it."""
        setbacks: Counter[str] = Counter()
        while True:
            self._finished.clear()
            try:
                result = work()
                if not self._find_late_writes():
                    return result
                setback = "late write"
            except (RunError, CancelledError, CommClosedError):
                raise
            except Exception as error:
                setback = self._outlast(error, setbacks["unreachable"])
            setbacks[setback] += 1
            if setback != "unreachable" and setbacks[setback] > MOST_REPEATS:
                raise RunError(_GIVING_UP[setback].format(output=self.output))

    def _outlast(self, error: Exception, n_outages: int) -> str:
        """Name the setback behind an error, once it may have passed. Any other error is raised."""
        kind = failure_of(error, self.output).kind
        if self.client.status != "running":
            raise error
        if kind == "killed":
            return kind
        if kind == "unreachable":
            if n_outages == len(PAUSES_S[kind]):
                raise RunError(
                    f"{self.output} cannot be reached ({error}). When it is back, run the same "
                    "command again: finished work is kept."
                ) from error
            self.console.say(f"{self.output} cannot be reached. Trying again.")
            time.sleep(PAUSES_S[kind][n_outages])
            return kind
        if kind != "fatal" and self._find_late_writes():
            return "late write"
        raise error

    def _find_late_writes(self) -> bool:
        stores = [one for one in stores_taken_over(self.output) if one.name in self._finished]
        n_disturbed = sum(map_tasks(self.client, "verify", was_disturbed, stores))
        if n_disturbed:
            self.console.say(
                f"A worker that was given up has written to {counted(n_disturbed, 'field')}. "
                "Repairing."
            )
        return bool(n_disturbed)


_GIVING_UP = {
    "killed": "Workers keep dying while they merge the survey. Give them more memory and run the "
    "same command again: the fields are kept.",
    "late write": "Something else keeps writing to {output}. Stop it, and run again.",
}


@contextmanager
def folder_run(
    client: Client, lock: Lock, settings: Settings, inputs: Sequence[str] = ()
) -> Iterator[FolderRun]:
    """Start to work on a locked folder. Every worker must see it, and these `inputs`."""
    console = Console(enabled=settings.progress)
    check_workers(client, lock, inputs, console.say)
    with claiming_folder(lock.output):
        yield FolderRun(client, lock, settings, console)
