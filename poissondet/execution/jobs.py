"""The description of work that `stream_jobs` runs: jobs, each a chain of keyed stages."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from poissondet.common.records import Record
from poissondet.common.typing import Spread
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.field_store import FieldStore


class Summary(Record):
    """What the progress display shows of a finished job."""

    n_detections: int = 0
    warnings: tuple[str, ...] = ()
    sky_cells: tuple[tuple[int, int], ...] = ()
    """Half-open ranges of the nested HEALPix cells that it covers, at `sky.ORDER`."""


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
    summarise: Callable[[FieldStore], Summary] | None = None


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
