"""The description of work that `stream_jobs` runs: jobs, each a chain of keyed stages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from poissondet.common.records import Record
from poissondet.common.typing import Spread
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.field_store import FieldStore


@dataclass(frozen=True)
class Stage:
    """One task of a job. It reads what earlier stages stored, and may be repeated."""

    name: str
    work: Callable[[FieldStore, Spread], Record | None]
    """Must pickle. A record that it returns is stored."""
    depends_on: Any = None
    """JSON values. When they change, this stage and the later ones are redone."""
    discards: tuple[str, ...] = ()
    """Arrays that no later stage reads, to be removed once the job is done."""


@dataclass(frozen=True)
class Job:
    """The stages that fill one store. The folder `store.output` must exist."""

    store: FieldStore
    stages: tuple[Stage, ...]
    description: Any = None
    """JSON values that say what goes in. When they change, every stage is redone."""
    files: tuple[str, ...] = ()
    """Likewise when the contents of these change."""
    summarise: Callable[[FieldStore], Record] | None = None
    """Makes a small record of the finished job, which is kept and given to the `Observer`."""


@dataclass(frozen=True, slots=True)
class JobResult:
    """How a job ended."""

    outcome: FieldOutcome
    inputs_hash: str = ""
    keys: tuple[str, ...] = ()
    """Of each stage, so of all that its results depend on. Empty if the job failed."""
    reused: bool = False
    """An earlier run had done every stage."""
    bad_input: bool = False


class Observer(Protocol):
    """Follows a stream of jobs."""

    def record(
        self, result: JobResult, summary: Mapping[str, Any], stage_seconds: Mapping[str, float]
    ) -> None:
        """A job has ended. `stage_seconds` holds the stages that this run did."""

    def tick(self, n_threads: int) -> None:
        """Called a few times a second. What it raises ends the stream."""
