"""What the dashboard keeps through all the rounds of a run."""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import Any

from poissondet.common.wording import GroupedMessages

MOST_FAILURES = 50
MOST_WARNINGS = 50
"""The page is sent every second. fields.ecsv has them all."""


class Logbook:
    """The latest failures, the warnings, and the workers' time in each stage."""

    def __init__(self) -> None:
        self._failures: deque[str] = deque(maxlen=MOST_FAILURES)
        self._warnings = GroupedMessages()
        self._stage_seconds: Counter[str] = Counter()

    def add_failure(self, name: str, message: str) -> None:
        self._failures.appendleft(f"{name}: {message}")

    def add_warnings(self, name: str, texts: Sequence[str]) -> None:
        self._warnings.add(texts, name)

    def add_time(self, stage_seconds: Mapping[str, float]) -> None:
        self._stage_seconds.update(stage_seconds)

    def as_json(self) -> dict[str, Any]:
        """The newest failure comes first, and so does the commonest warning."""
        return {
            "failures": list(self._failures),
            "warnings": self._warnings.lines()[:MOST_WARNINGS],
            "stage_seconds": list(self._stage_seconds.items()),
        }
