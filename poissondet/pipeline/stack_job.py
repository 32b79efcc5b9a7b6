"""The second round of a stacked run: group the finished visits, and fit each group jointly."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from distributed import Client

from poissondet.common.records import Record
from poissondet.common.typing import Spread
from poissondet.execution.jobs import Job, JobResult, Stage
from poissondet.execution.task_graph import map_in_batches, map_tasks
from poissondet.execution.worker_setup import with_kernels
from poissondet.inputs.formats.specs import safe_name
from poissondet.pipeline.field_job import publish_stage, search_stage, summarise
from poissondet.products.comparability import naming
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.stacking import overlap_groups
from poissondet.science.stacking.overlap_groups import Piece, cut_into_pieces
from poissondet.settings import Settings
from poissondet.stages.field.footprints import bounding_circle, footprint
from poissondet.store.field_store import FieldStore

VISITS_PER_TASK = 16
"""Reading a visit's footprint costs only a few times what a task does."""


class StackPlan(NamedTuple):
    jobs: list[Job]
    visits: dict[str, list[str]]
    """By each job's name, the visits of its overlap group. A wide group has several jobs."""
    n_kinds: int
    """Of visits that cannot be stacked with each other."""

    def replace_visits(
        self, visits: Sequence[JobResult], stacks: Sequence[JobResult]
    ) -> list[JobResult]:
        """The survey's fields. Where a stack has failed, its visits stay as single fields.

        The other pieces of its group then give way too: they hold photons of the same visits.
        """
        failed = [self._with_note(one) for one in stacks if one.outcome.status == "failed"]
        # A group is known by its first visit.
        given_up = {self.visits[one.outcome.name][0] for one in failed}
        groups = {names[0]: names for names in self.visits.values() if names[0] not in given_up}
        stacked = {name for names in groups.values() for name in names}
        return [
            *(one for one in stacks if self.visits[one.outcome.name][0] in groups),
            *failed,
            *(one for one in visits if one.outcome.name not in stacked),
        ]

    def _with_note(self, stack: JobResult) -> JobResult:
        visits = naming(self.visits[stack.outcome.name])
        message = f"{stack.outcome.message} So the survey holds {visits} unstacked."
        return replace(stack, outcome=stack.outcome.model_copy(update={"message": message}))


def plan_stacks(
    client: Client, output: str, results: Sequence[JobResult], twins: set[str], settings: Settings
) -> StackPlan:
    """A visit that overlaps no other stays a field of its own, and so does a twin."""
    done = sorted(
        (one for one in results if one.outcome.status == "done" and one.outcome.name not in twins),
        key=lambda one: one.outcome.name,
    )
    stores = [FieldStore(output, one.outcome.name) for one in done]
    kinds: dict[Hashable, list[int]] = defaultdict(list)
    places = map_in_batches(client, "locate", bounding_circle, stores, VISITS_PER_TASK)
    for number, place in enumerate(places):
        if place is not None:
            kinds[place.kind].append(number)
    pairs = np.zeros((0, 2), int)
    for numbers in kinds.values():
        ra, dec, radii = np.array([place[1:] for n in numbers if (place := places[n])]).T
        touching = overlap_groups.touching_circles(unit_vectors(ra, dec), radii)
        pairs = np.concatenate([pairs, np.array(numbers)[touching]])
    near = np.unique(pairs).tolist()
    found = map_in_batches(
        client, "footprint", footprint, [stores[n] for n in near], VISITS_PER_TASK
    )
    footprints = dict(zip(near, found, strict=True))

    plan = StackPlan([], {}, len(kinds))
    taken = {one.outcome.name.casefold() for one in results}
    groups = [
        {n: footprints[n] for n in own} for own in overlap_groups.find_stacks(pairs, footprints)
    ]
    for members, pieces in zip(
        groups, map_tasks(client, "cut", cut_into_pieces, groups), strict=True
    ):
        group = [done[n].outcome.name for n in members]
        for piece in pieces:
            visits = [done[n] for n in piece.members]
            name = _name(visits[0].outcome.name, piece, taken)
            plan.visits[name] = group
            plan.jobs.append(_stack_job(FieldStore(output, name), piece, visits, settings))
    return plan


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
        Stage("align", partial(_align, names, piece)),
        replace(search_stage(settings), name="search-stack", depends_on=None),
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


def _align(names: Sequence[str], piece: Piece, store: FieldStore, spread: Spread) -> Record:
    from poissondet.stages.field.stack_stages import align

    return align(names, piece, store)


def _measure(settings: Settings, store: FieldStore, spread: Spread) -> Record:
    from poissondet.stages.field.stack_stages import measure_stack

    return measure_stack(store, settings, with_kernels(spread))
