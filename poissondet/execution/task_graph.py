"""Named tasks that go to the scheduler together, as one graph with its dependencies."""

import pickle
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from distributed import Client

from poissondet.execution.worker_setup import use_one_thread
from poissondet.execution.write_claims import current_guards, guarded_by

T = TypeVar("T")
Key = tuple[str, int | str, str]

RETRIES = 2
"""A task that raises is run again at once so often, which cures a hiccup of one node."""


@dataclass(frozen=True)
class Pending:
    """Stands for a task's result. As another task's argument, it becomes that result."""

    key: Key


class TaskGraph:
    """Its keys, such as ("match", cell, token), group on the dashboard by their first word.

    The scheduler hands each worker only a few tasks at a time, however many there are.
    """

    def __init__(self) -> None:
        self._token = uuid.uuid4().hex[:8]
        self._tasks: dict[Key, tuple[Any, ...]] = {}

    def add(self, name: str, part: int | str, function: Callable[..., Any], *args: Any) -> Pending:
        """An argument may be a `Pending`, or a list of them. The function must pickle by name."""
        key = (name, part, self._token)
        if key in self._tasks:
            raise ValueError(f"The graph has the task {name} {part} already")
        needed = [one.key for arg in args for one in _pending_in(arg)]
        # As bytes, the call is neither searched for keys nor imported by the scheduler.
        call = pickle.dumps((current_guards(), function, args, needed))
        self._tasks[key] = (partial(_run_call, call), needed)
        return Pending(key)

    def share(self, name: str, value: Any) -> Pending:
        """A large argument of many tasks. It then travels only once to each worker."""
        return self.add(name, len(self._tasks), _same, value)

    def compute(self, client: Client, wanted: Sequence[Pending]) -> list[Any]:
        """Run these tasks and all that they need. The first error is raised, and ends the rest."""
        if not wanted:
            return []
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # shared values make it so
            futures = client.get(
                self._tasks, [one.key for one in wanted], sync=False, retries=RETRIES
            )
        try:
            return list(client.gather(futures))
        finally:
            for future in futures:
                future.release()


def map_tasks(
    client: Client, name: str, function: Callable[[Any], T], items: Iterable[Any]
) -> list[T]:
    """`[function(item) for item in items]`, with a task for each."""
    graph = TaskGraph()
    return graph.compute(client, [graph.add(name, n, function, one) for n, one in enumerate(items)])


def map_in_batches(
    client: Client, name: str, function: Callable[[Any], T], items: Sequence[Any], size: int
) -> list[T]:
    """The same with `size` items to a task, for calls that cost less than a task does."""
    return map_batches(client, name, partial(_each, function), items, size)


def map_batches(
    client: Client, name: str, function: Callable[[Any], list[T]], items: Sequence[Any], size: int
) -> list[T]:
    """For a function of a whole batch, which can keep what its items share."""
    parts = [items[start : start + size] for start in range(0, len(items), size)]
    return [one for part in map_tasks(client, name, function, parts) for one in part]


def _pending_in(arg: Any) -> list[Pending]:
    if type(arg) is list:
        return [one for one in arg if isinstance(one, Pending)]
    return [arg] if isinstance(arg, Pending) else []


def _run_call(call: bytes, results: Sequence[Any]) -> Any:
    guards, function, args, needed = pickle.loads(call)
    by_key = dict(zip(needed, results, strict=True))

    def filled(arg: Any) -> Any:
        if isinstance(arg, Pending):
            return by_key[arg.key]
        return [filled(one) for one in arg] if _pending_in(arg) else arg

    use_one_thread()
    with guarded_by(guards):
        return function(*map(filled, args))


def _each(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    return [function(item) for item in items]


def _same(value: T) -> T:
    return value
