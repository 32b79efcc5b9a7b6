"""How far a run is, as it tells the terminal, the dashboard and `poissondet status`."""

from poissondet.common import files
from poissondet.common.records import Record
from poissondet.common.wording import counted, duration
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.output_folder import STATE

STATUS_FILE = f"{STATE}/tally.json"


class RunStatus(Record):
    """The state of one round of jobs."""

    noun: str
    """What is counted, such as `fields`."""
    total: int
    done: int
    reused: int
    """Those of `done` that an earlier run had finished."""
    failed: int
    latest_failures: tuple[FieldOutcome, ...]
    detections: int
    area_deg2: float
    workers: int
    elapsed_s: float
    per_minute: float | None
    remaining_s: float | None
    dashboard: str | None

    @property
    def left(self) -> int:
        return self.total - self.done - self.failed

    def sentence(self, *, with_pace: bool = True) -> str:
        parts = [f"{self.done:,} of {self.total:,} {self.noun} done"]
        if self.reused:
            parts[0] += f" ({self.reused:,} from an earlier run)"
        if self.failed:
            parts.append(f"{self.failed:,} failed")
        parts.append(counted(self.detections, "detection"))
        if with_pace and self.left and self.per_minute and self.remaining_s is not None:
            parts.append(f"{self.per_minute:,.1f} a minute, {duration(self.remaining_s)} left")
        return ", ".join(parts)


def write_status(output: str, status: RunStatus) -> None:
    files.write_bytes(f"{output}/{STATUS_FILE}", status.model_dump_json().encode())


def read_status(output: str) -> RunStatus | None:
    try:
        return RunStatus.model_validate_json(files.read_bytes(f"{output}/{STATUS_FILE}"))
    except (FileNotFoundError, ValueError):
        return None
