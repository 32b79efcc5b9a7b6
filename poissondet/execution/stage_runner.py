"""The tasks of a job, as they run on a worker. Each says which comes next."""

import time
from dataclasses import dataclass
from functools import partial

from distributed import worker_client

from poissondet.execution.active_writers import wait_for_writers, writing
from poissondet.execution.failures import Failure, failure_of
from poissondet.execution.jobs import Job, Summary
from poissondet.execution.tile_tasks import spread
from poissondet.execution.worker_setup import check_node
from poissondet.store.checkpoints import Checkpoints, digest
from poissondet.version import ALGORITHM_VERSION


@dataclass(frozen=True)
class Position:
    """How far a job is."""

    inputs_hash: str
    keys: tuple[str, ...]
    """One for each stage. Each holds the one before."""
    n_done: int
    seconds: float
    summary: Summary | None
    """Present once the job is finished."""


def check_job(job: Job, release: str, *, read_all: bool) -> Position | Failure:
    """Find the first stage that has to run, and withdraw it and the later ones."""
    try:
        check_node(release, job.store.output)
        ledger = _open_ledger(job)
        with writing(job.store.path):
            key = ledger.identify_inputs(job.description, job.files)
            keys = []
            for stage in job.stages:
                keys.append(key := digest(key, ALGORITHM_VERSION, stage.name, stage.depends_on))
            if read_all:
                ledger.find_damage()
            ledger.rewind(keys, _discards(job))
            return _position(job, ledger, tuple(keys))
    except Exception as error:
        return failure_of(error, job.store.output)


def run_stage(job: Job, release: str, keys: tuple[str, ...], index: int) -> Position | Failure:
    """Run one stage. Dask repeats a task whose worker died, so it may be done or half done."""
    try:
        check_node(release, job.store.output)
        ledger = _open_ledger(job)
        with writing(job.store.path):
            if ledger.was_interrupted:
                ledger.rewind(keys, _discards(job))
            if tuple(ledger.keys) == keys[:index]:
                stage, start = job.stages[index], time.perf_counter()
                ledger.begin()
                record = stage.work(job.store, partial(spread, job.store))
                if record is not None:
                    job.store.write_record(record)
                ledger.enter(stage.name, keys[index], time.perf_counter() - start)
            elif tuple(ledger.keys) != keys[: len(ledger.keys)]:
                raise RuntimeError(f"something else has written to {job.store.path}")
            return _position(job, ledger, keys)
    except Exception as error:
        return failure_of(error, job.store.output)


def _open_ledger(job: Job) -> Checkpoints:
    ledger = Checkpoints(job.store)
    if not ledger.was_interrupted:
        return ledger
    # A tile that has lost its stage may be queued behind this very task, so give up the thread.
    with worker_client() as client:
        wait_for_writers(client, job.store.path)
    return Checkpoints(job.store)


def _discards(job: Job) -> set[str]:
    return {name for stage in job.stages for name in stage.discards}


def _position(job: Job, ledger: Checkpoints, keys: tuple[str, ...]) -> Position:
    summary = None
    if len(ledger.keys) == len(keys):
        if ledger.summary is None:
            fresh = job.summarise(job.store) if job.summarise else Summary()
            ledger.seal(fresh.model_dump(mode="json"))
        for index, stage in enumerate(job.stages):
            if stage.discards:
                ledger.discard(stage.discards, after=index)
        summary = Summary.model_validate(ledger.summary)
    return Position(ledger.inputs_hash, keys, len(ledger.keys), ledger.seconds, summary)
