"""Streaming any number of jobs through a cluster, with retries and isolation.

Each job is a chain of tasks, and the client hears of it only at its end. Only a window of jobs is
in hand at a time, so the scheduler's memory does not grow with their number. Stages pass their
results through the store, not through Dask, so a worker that dies costs only the stages that it
was running.
"""

import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from distributed import Client, Future

from poissondet.common.spool import Spool
from poissondet.errors import RunError
from poissondet.execution.failures import PAUSES_S, Failure, Kind, failure_of
from poissondet.execution.jobs import Job, JobResult, Observer
from poissondet.execution.stage_runner import Order, Position, StageTask
from poissondet.execution.write_claims import end_claim
from poissondet.store.checkpoints import Checkpoints
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.output_folder import write_trace

JOBS_PER_THREAD = 6
"""A worker holds two or three, and the rest keep it fed while the client gathers a batch."""
REFILL_SHARE = 1 / 3
"""Sending a graph costs as much as a job's tasks, so this much of the window goes at once."""
MOST_JOBS_PER_GRAPH = 100
"""The scheduler attends to no worker while it takes in a graph, which is then 0.1 s."""
TICK_S = 0.5
"""Often enough for the line of progress."""
MOST_UNREACHABLE_IN_A_ROW = 10
"""When so many jobs give up on their storage and none succeeds, the rest would too."""


def stream_jobs(
    client: Client,
    jobs: Iterable[Job],
    observer: Observer,
    *,
    expected_workers: int = 0,
    when_idle: Callable[[], None] = lambda: None,
) -> Sequence[JobResult]:
    """Bring each job's store up to date, and return the results in the order of the jobs.

    `jobs` is read lazily. A job that fails is reported and the rest go on; `RunError` is raised
    for what no job would survive. `expected_workers` keeps enough work in hand for a cluster that
    grows with its backlog. `when_idle` is called whenever a tick passes in which no job ends.
    """
    stream = _Stream(client, observer, expected_workers, when_idle)
    try:
        stream.drain(_JobInHand(number, job) for number, job in enumerate(jobs))
        # Dask blames every task on a worker that dies. Alone, only the guilty one dies again.
        for suspect in stream.suspects:
            suspect.alone = True
            stream.drain([suspect])
    finally:
        stream.close()
    return stream.results


@dataclass
class _JobInHand:
    number: int
    job: Job
    failures: Counter[Kind] = field(default_factory=Counter)
    stage_seconds: dict[str, float] = field(default_factory=dict)
    """Of the stages that were done in any of its tries."""
    alone: bool = False


class _Stream:
    def __init__(
        self,
        client: Client,
        observer: Observer,
        expected_workers: int,
        when_idle: Callable[[], None],
    ) -> None:
        self.client = client
        self.observer = observer
        self.expected_workers = expected_workers
        self.when_idle = when_idle
        self.results: Spool[JobResult] = Spool()
        self.suspects: list[_JobInHand] = []
        self._futures: dict[int, Future] = {}
        self._ended: list[Future] = []
        self._paused: list[tuple[float, _JobInHand]] = []
        self._inbox: queue.SimpleQueue[tuple[_JobInHand, Any]] = queue.SimpleQueue()
        self._window = self._n_unreachable = 0
        self._next_tick = 0.0

    def drain(self, jobs: Iterable[_JobInHand]) -> None:
        waiting = iter(jobs)
        while True:
            self._tick()
            self._refill(waiting)
            if not self._n_in_hand():
                return
            try:
                self._receive(*self._inbox.get(timeout=TICK_S))
            except queue.Empty:
                self.when_idle()

    def close(self) -> None:
        for future in (*self._futures.values(), *self._ended):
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
        self.observer.tick(n_threads)
        due = [held for when, held in self._paused if when <= now]
        self._paused = [(when, held) for when, held in self._paused if when > now]
        self._submit(due)

    def _refill(self, waiting: Iterator[_JobInHand]) -> None:
        batch_size = min(round(REFILL_SHARE * self._window), MOST_JOBS_PER_GRAPH)
        while self._window - self._n_in_hand() >= batch_size:
            batch = list(islice(waiting, batch_size))
            self._submit(batch)
            # Released together, they cost fewer messages.
            while self._ended:
                self._ended.pop().release()
            if not batch:
                return

    def _submit(self, batch: Sequence[_JobInHand]) -> None:
        """Send the chains of some jobs as one graph. Earlier graphs are served first."""
        if not batch:
            return
        token = uuid.uuid4().hex[:12]
        graph, last_keys = {}, []
        for held in batch:
            order = Order.of(held.job, look_for_damage=bool(held.failures["error"]))
            before: tuple[Any, ...] = ()
            for index, stage in enumerate(held.job.stages):
                key = (stage.name, held.job.store.name, token)
                graph[key] = (StageTask(order, index), *before)
                before = (key,)
            last_keys.append(key)
        priority = -min(held.number for held in batch)
        futures = self.client.get(graph, last_keys, sync=False, priority=priority)
        for held, future in zip(batch, futures, strict=True):
            self._futures[held.number] = future
            self.client.loop.add_callback(self._deliver, held, future)  # type: ignore[union-attr]

    async def _deliver(self, held: _JobInHand, future: Future) -> None:
        """Runs on the client's event loop, which fetches many results in one message."""
        try:
            answer = await future
        except Exception as error:
            answer = error
        self._inbox.put((held, answer))

    def _receive(self, held: _JobInHand, answer: Position | Exception) -> None:
        self._ended.append(self._futures.pop(held.number))
        if isinstance(answer, CancelledError):
            raise answer
        if isinstance(answer, Exception):
            answer = Position(failure=failure_of(answer, held.job.store.output))
        held.stage_seconds |= answer.stage_seconds
        if answer.failure:
            self._retry_or_give_up(held, answer.failure)
        else:
            self._n_unreachable = 0
            outcome = FieldOutcome(name=held.job.store.name, status="done")
            reused = not held.stage_seconds and not held.failures
            self._finish(
                held, JobResult(outcome, answer.inputs_hash, answer.keys, reused), answer.summary
            )

    def _retry_or_give_up(self, held: _JobInHand, failure: Failure) -> None:
        if failure.kind == "fatal":
            raise RunError(failure.message)
        pauses = PAUSES_S.get(failure.kind, ())[held.failures[failure.kind] :]
        held.failures[failure.kind] += 1
        if pauses:
            self._paused.append((time.monotonic() + pauses[0], held))
        elif failure.kind == "killed" and not held.alone:
            self.suspects.append(held)
        else:
            self._n_unreachable += failure.kind == "unreachable"
            if self._n_unreachable == MOST_UNREACHABLE_IN_A_ROW:
                raise RunError(
                    f"The storage cannot be reached ({failure.message}). When it is back, run the "
                    "same command again: finished work is kept."
                )
            store = held.job.store
            end_claim(store)
            Checkpoints(store).withdraw_products()
            if failure.trace:
                write_trace(store, failure.trace)
            outcome = FieldOutcome(name=store.name, status="failed", message=failure.message)
            self._finish(held, JobResult(outcome, bad_input=failure.kind == "input"), None)

    def _finish(self, held: _JobInHand, result: JobResult, summary: dict[str, Any] | None) -> None:
        self.results.put(held.number, result)
        self.observer.record(result, summary or {}, held.stage_seconds)
