"""The second round of a stacked run: group the finished visits, and fit each group jointly."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from distributed import Client, span

from poissondet.common.records import Record
from poissondet.common.typing import Spread
from poissondet.execution.jobs import Job, JobResult, Stage
from poissondet.execution.worker_setup import with_kernels
from poissondet.inputs.formats.specs import safe_name
from poissondet.pipeline.field_job import publish_stage, summarise
from poissondet.products.comparability import naming
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.stacking import overlap_groups
from poissondet.science.stacking.overlap_groups import Piece
from poissondet.settings import Settings
from poissondet.stages.field.footprints import bounding_circle, footprint
from poissondet.store.field_store import FieldStore

T = TypeVar("T")
_VISITS_PER_TASK = 16


class StackPlan(NamedTuple):
    jobs: list[Job]
    visits: dict[str, list[str]]
    """By each job's name, the visits whose place in the survey it takes."""
    n_kinds: int
    """Of visits that cannot be stacked with each other."""

    def replace_visits(
        self, visits: Sequence[JobResult], stacks: Sequence[JobResult]
    ) -> list[JobResult]:
        stacked = {name for names in self.visits.values() for name in names}
        apart = [visit for visit in visits if visit.outcome.name not in stacked]
        return [*map(self._with_lost_visits, stacks), *apart]

    def _with_lost_visits(self, stack: JobResult) -> JobResult:
        if stack.outcome.status == "done":
            return stack
        message = (
            f"{stack.outcome.message} So the survey lacks this part of "
            f"{naming(self.visits[stack.outcome.name])}; a run without stack has it."
        )
        return replace(stack, outcome=stack.outcome.model_copy(update={"message": message}))


def plan_stacks(
    client: Client, output: str, results: Sequence[JobResult], settings: Settings
) -> StackPlan:
    """A visit that overlaps no other stays a field of its own."""
    done = sorted(
        (one for one in results if one.outcome.status == "done"), key=lambda one: one.outcome.name
    )
    stores = [FieldStore(output, one.outcome.name) for one in done]
    kinds: dict[Hashable, list[int]] = defaultdict(list)
    places = _for_each(client, bounding_circle, stores)
    for number, place in enumerate(places):
        if place is not None:
            kinds[place.kind].append(number)
    pairs = np.zeros((0, 2), int)
    for numbers in kinds.values():
        ra, dec, radii = np.array([place[1:] for n in numbers if (place := places[n])]).T
        touching = overlap_groups.touching_circles(unit_vectors(ra, dec), radii)
        pairs = np.concatenate([pairs, np.array(numbers)[touching]])
    near = np.unique(pairs).tolist()
    footprints = dict(
        zip(near, _for_each(client, footprint, [stores[n] for n in near]), strict=True)
    )

    plan = StackPlan([], {}, len(kinds))
    taken = {one.outcome.name.casefold() for one in results}
    for members in overlap_groups.find_stacks(pairs, footprints):
        for piece in overlap_groups.cut_into_pieces(members, footprints):
            visits = [done[n] for n in piece.members]
            name = _name(visits[0].outcome.name, piece, taken)
            plan.visits[name] = [one.outcome.name for one in visits]
            plan.jobs.append(_stack_job(FieldStore(output, name), piece, visits, settings))
    return plan


def _for_each(
    client: Client, function: Callable[[FieldStore], T], stores: Sequence[FieldStore]
) -> list[T]:
    parts = [
        stores[start : start + _VISITS_PER_TASK]
        for start in range(0, len(stores), _VISITS_PER_TASK)
    ]
    with span("poissondet", "stacks"):
        futures = [
            client.submit(
                _each, function, part, key=f"{function.__name__}-{uuid.uuid4().hex}", retries=2
            )
            for part in parts
        ]
    return [result for part in client.gather(futures) for result in part]


def _each(function: Callable[[FieldStore], T], stores: Sequence[FieldStore]) -> list[T]:
    return [function(store) for store in stores]


def _name(first_visit: str, piece: Piece, taken: set[str]) -> str:
    name = safe_name(f"stack_{first_visit[:60]}" + (f"_{piece.cell[1]}" if piece.cell else ""))
    while name.casefold() in taken:
        name += "_"
    taken.add(name.casefold())
    return name


def _stack_job(
    store: FieldStore, piece: Piece, visits: Sequence[JobResult], settings: Settings
) -> Job:
    """The visits' keys before publishing hold every science setting, so the stages need none."""
    names = [one.outcome.name for one in visits]
    stages = (
        Stage("align", partial(_align, names, piece, settings)),
        Stage("search-stack", partial(_search, settings)),
        Stage("measure-stack", partial(_measure, settings)),
        publish_stage(settings),
    )
    description: Any = [
        names,
        [one.keys[-2] for one in visits],
        piece.cell,
        piece.grid.model_dump(),
    ]
    return Job(store, stages, description=description, summarise=summarise)


def _align(
    names: Sequence[str], piece: Piece, settings: Settings, store: FieldStore, spread: Spread
) -> Record:
    from poissondet.stages.field.stack_stages import align

    return align(names, piece, settings, store)


def _search(settings: Settings, store: FieldStore, spread: Spread) -> Record:
    from poissondet.stages.field.search import search

    return search(store, settings, with_kernels(spread))


def _measure(settings: Settings, store: FieldStore, spread: Spread) -> Record:
    from poissondet.stages.field.stack_stages import measure_stack

    return measure_stack(store, settings, with_kernels(spread))
