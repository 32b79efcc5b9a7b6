"""Streaming any number of jobs through a cluster, with retries and isolation.

Only a window of jobs is in hand at a time, and each has one task, so the scheduler's memory does
not grow with the survey. Stages pass their results through the store, not through Dask, so a
worker that dies costs only the tasks that it was running.
"""

import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask
from distributed import Client, Future, span

from poissondet.errors import RunError
from poissondet.execution.failures import Failure, Kind, failure_of
from poissondet.execution.jobs import Job, JobResult, Summary
from poissondet.execution.monitor.progress import Progress
from poissondet.execution.stage_runner import Position, check_job, run_stage
from poissondet.execution.worker_setup import RELEASE
from poissondet.store.checkpoints import Checkpoints
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.output_folder import write_trace

PAUSES_S: dict[Kind, tuple[float, ...]] = {"transient": (0.2, 2.0, 10.0), "error": (0.0,)}
"""The wait before each new try. Any error gets one, which first looks for damaged data."""
JOBS_PER_THREAD = 3
"""Enough in hand that no worker waits for the client between tasks."""
TICK_S = 0.25


def stream_jobs(
    client: Client, jobs: Iterable[Job], progress: Progress, *, expected_workers: int = 0
) -> list[JobResult]:
    """Bring each job's store up to date, and return the results in the order of the jobs.

    `jobs` is read lazily. A job that fails is reported and the rest go on; `RunError` is raised
    for what no job would survive. `expected_workers` keeps enough work in hand for a cluster that
    grows with its backlog.
    """
    stream = _Stream(client, progress, expected_workers)
    try:
        stream.drain(_Run(number, job) for number, job in enumerate(jobs))
        # Dask blames every task on a worker that dies. Alone, only the guilty one dies again.
        for suspect in stream.suspects:
            suspect.alone = True
            stream.drain([suspect])
    finally:
        stream.close()
    return [stream.results[number] for number in range(len(stream.results))]


@dataclass
class _Run:
    """A job in hand."""

    number: int
    job: Job
    position: Position | None = None
    failures: Counter[Kind] = field(default_factory=Counter)
    worked: bool = False
    alone: bool = False


class _Stream:
    def __init__(self, client: Client, progress: Progress, expected_workers: int) -> None:
        self.client = client
        self.progress = progress
        self.expected_workers = expected_workers
        self.results: dict[int, JobResult] = {}
        self.suspects: list[_Run] = []
        self._futures: dict[int, Future] = {}
        self._paused: list[tuple[float, _Run]] = []
        self._inbox: queue.SimpleQueue[tuple[_Run, Any]] = queue.SimpleQueue()
        self._spans: dict[str, dict[str, Any]] = {}
        self._anchors: list[Future] = []
        self._window = 0
        self._next_tick = 0.0

    def drain(self, runs: Iterable[_Run]) -> None:
        waiting: Iterator[_Run] = iter(runs)
        while True:
            self._tick()
            while self._n_in_hand() < self._window and (run := next(waiting, None)):
                self._check(run)
            if not self._n_in_hand():
                return
            try:
                run, answer = self._inbox.get(timeout=TICK_S)
            except queue.Empty:
                continue
            self._futures.pop(run.number).release()
            self._receive(run, answer)

    def close(self) -> None:
        for future in (*self._futures.values(), *self._anchors):
            future.release()

    def _n_in_hand(self) -> int:
        return len(self._futures) + len(self._paused)

    def _tick(self) -> None:
        now = time.monotonic()
        if now < self._next_tick:
            return
        self._next_tick = now + TICK_S
        n_threads = sum(self.client.nthreads().values())
        self._window = JOBS_PER_THREAD * max(n_threads, self.expected_workers, 1)
        self.progress.tick(n_threads)
        due = [run for when, run in self._paused if when <= now]
        self._paused = [(when, run) for when, run in self._paused if when > now]
        for run in due:
            self._check(run)

    def _check(self, run: _Run) -> None:
        call = partial(check_job, run.job, RELEASE, read_all=bool(run.failures["error"]))
        self._submit(run, "check", call)

    def _submit(self, run: _Run, name: str, call: Callable[[], Any]) -> None:
        if name not in self._spans:
            with span("poissondet", name):
                self._spans[name] = dask.get_annotations()
                # Without one lasting task of its name, the scheduler starts a new group each time
                # the window holds none, and a span never forgets a group.
                self._anchors.append(self.client.submit(int, key=(name, "", uuid.uuid4().hex)))
        key = (name, run.job.store.name, uuid.uuid4().hex[:12])
        with dask.annotate(**self._spans[name]):
            future = self.client.submit(call, key=key, priority=-run.number)
        self._futures[run.number] = future
        self.client.loop.add_callback(self._deliver, run, future)  # type: ignore[union-attr]

    async def _deliver(self, run: _Run, future: Future) -> None:
        """Runs on the client's event loop, which fetches many results in one message."""
        try:
            answer = await future
        except Exception as error:
            answer = error
        self._inbox.put((run, answer))

    def _receive(self, run: _Run, answer: Position | Failure | Exception) -> None:
        if isinstance(answer, CancelledError):
            raise answer
        if isinstance(answer, Exception):
            answer = failure_of(answer, run.job.store.output)
        if isinstance(answer, Failure):
            self._handle(run, answer)
        elif answer.summary is None:
            run.position, run.worked = answer, True
            call = partial(run_stage, run.job, RELEASE, answer.keys, answer.n_done)
            self._submit(run, run.job.stages[answer.n_done].name, call)
        else:
            name = run.job.store.name
            outcome = FieldOutcome(name=name, status="done", seconds=answer.seconds)
            result = JobResult(outcome, answer.inputs_hash, answer.keys, reused=not run.worked)
            self._finish(run, result, answer.summary)

    def _handle(self, run: _Run, failure: Failure) -> None:
        if failure.kind == "fatal":
            raise RunError(failure.message)
        pauses = PAUSES_S.get(failure.kind, ())[run.failures[failure.kind] :]
        run.failures[failure.kind] += 1
        if pauses:
            self._paused.append((time.monotonic() + pauses[0], run))
        elif failure.kind == "killed" and not run.alone:
            self.suspects.append(run)
        else:
            self._give_up(run, failure)

    def _give_up(self, run: _Run, failure: Failure) -> None:
        store = run.job.store
        Checkpoints(store).withdraw_products()
        if failure.trace:
            write_trace(store, failure.trace)
        seconds = run.position.seconds if run.position else 0.0
        outcome = FieldOutcome(
            name=store.name, status="failed", message=failure.message, seconds=seconds
        )
        self._finish(run, JobResult(outcome, bad_input=failure.kind == "input"), Summary())

    def _finish(self, run: _Run, result: JobResult, summary: Summary) -> None:
        self.results[run.number] = result
        self.progress.record(result, summary)
