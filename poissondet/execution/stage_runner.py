"""The tasks of a job, as they run on a worker: one for each stage, each after the one before.

Dask repeats a task whose worker died, and also the earlier ones whose results died with it. So a
task asks the store's checkpoints what is done, and may find that nothing is left to do.
"""

import pickle
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from poissondet.execution.failures import Failure, failure_of
from poissondet.execution.jobs import Job
from poissondet.execution.tile_tasks import spread
from poissondet.execution.worker_setup import RELEASE, check_node
from poissondet.execution.write_claims import claiming_store, current_guards, guarded_by
from poissondet.store.checkpoints import Checkpoints, digest
from poissondet.store.field_store import FieldStore
from poissondet.version import ALGORITHM_VERSION


@dataclass(frozen=True)
class Order:
    """A job on its way to a worker. The scheduler passes it on without unpacking it."""

    output: str
    release: str
    pickled: bytes
    look_for_damage: bool

    @classmethod
    def of(cls, job: Job, *, look_for_damage: bool) -> "Order":
        return cls(
            job.store.output, RELEASE, pickle.dumps((job, current_guards())), look_for_damage
        )


@dataclass
class Position:
    """How far a job is. It is all that one task hands to the next."""

    inputs_hash: str = ""
    keys: tuple[str, ...] = ()
    """One for each stage. Each holds the one before."""
    stage_seconds: dict[str, float] = field(default_factory=dict)
    """Of the stages that this chain of tasks has done."""
    summary: dict[str, Any] | None = None
    """Present once the job is finished."""
    failure: Failure | None = None


@dataclass(frozen=True)
class StageTask:
    """`run_stage` for one stage of one job."""

    order: Order
    index: int

    def __call__(self, before: Position | None = None) -> Position:
        return run_stage(self.order, self.index, before)

    def __dask_tokenize__(self) -> int:
        """Its key is unique already, and to hash the order would cost the client a millisecond."""
        return self.index


def run_stage(order: Order, index: int, before: Position | None = None) -> Position:
    """Bring a job's store up to the stage with this index. An error is returned, not raised."""
    if before and (before.failure or before.summary is not None):
        return before
    position = Position(stage_seconds=dict(before.stage_seconds) if before else {})
    try:
        check_node(order.release, order.output)
        job, guards = pickle.loads(order.pickled)
        with guarded_by(guards), claiming_store(job.store):
            checkpoints = Checkpoints(job.store)
            if before and _is_as_left(checkpoints, before.keys, index):
                position.keys = before.keys
            else:
                position.keys = _withdraw_what_changed(job, checkpoints, order.look_for_damage)
            position.inputs_hash = checkpoints.inputs_hash
            while len(checkpoints.keys) <= index:
                _do_next_stage(job, checkpoints, position)
            if len(checkpoints.keys) == len(job.stages):
                position.summary = _finish(job, checkpoints)
    except Exception as error:
        position.failure = failure_of(error, order.output)
    return position


def _is_as_left(checkpoints: Checkpoints, keys: tuple[str, ...], n_done: int) -> bool:
    done = tuple(checkpoints.keys)
    return not checkpoints.was_interrupted and len(done) >= n_done and done == keys[: len(done)]


def _withdraw_what_changed(
    job: Job, checkpoints: Checkpoints, look_for_damage: bool
) -> tuple[str, ...]:
    """Withdraw the first stage that no longer holds, and the later ones. Returns all the keys."""
    key, keys = checkpoints.identify_inputs(job.description, job.files), []
    for stage in job.stages:
        keys.append(key := digest(key, ALGORITHM_VERSION, stage.name, stage.depends_on))
    if look_for_damage:
        checkpoints.find_damage()
    checkpoints.rewind(keys, {name for stage in job.stages for name in stage.discards})
    return tuple(keys)


def _do_next_stage(job: Job, checkpoints: Checkpoints, position: Position) -> None:
    index, start = len(checkpoints.keys), time.perf_counter()
    stage = job.stages[index]
    checkpoints.begin()
    record = stage.work(job.store, partial(spread, job.store))
    if record is not None:
        job.store.write_record(record)
    position.stage_seconds[stage.name] = seconds = time.perf_counter() - start
    checkpoints.enter(stage.name, position.keys[index], seconds)


def _finish(job: Job, checkpoints: Checkpoints) -> dict[str, Any]:
    if checkpoints.summary is None:
        checkpoints.seal(job.summarise(job.store).model_dump(mode="json") if job.summarise else {})
    for index, stage in enumerate(job.stages):
        if stage.discards:
            checkpoints.discard(stage.discards, after=index)
    return checkpoints.summary or {}


def was_disturbed(store: FieldStore) -> bool:
    """Whether a finished job's store has changed since. If so, the next try repairs it."""
    with claiming_store(store):
        checkpoints = Checkpoints(store)
        if checkpoints.summary is None:
            return True
        # Products are written whole and alike by every writer, and the run withdraws some itself.
        if all(part.startswith("product/") for part in checkpoints.find_damage()):
            return False
        checkpoints.save()
        return True
