"""What a run says on standard error: a live bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Sequence

from rich.console import Console as RichConsole
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from poissondet.common.wording import printable
from poissondet.store.run_status import RunStatus

LOG_EVERY_S = 10.0
"""Often enough to show that a run lives, and a day's log stays under a megabyte."""
BRIEF_LINES = 5
"""More notes of one kind would push the run's result off the screen."""


class Console:
    """Silent unless `enabled`."""

    def __init__(self, *, enabled: bool) -> None:
        self.enabled = enabled
        self._live: Live | None = None
        self._next_line = 0.0

    def say(self, text: str) -> None:
        if self._live:
            self._live.console.print(Text(printable(text)), soft_wrap=True)
        elif self.enabled:
            print(printable(text), file=sys.stderr, flush=True)

    def say_briefly(self, label: str, texts: Sequence[str], where: str) -> None:
        """Say the first few, and where the rest can be seen."""
        n_shown = len(texts) if len(texts) <= BRIEF_LINES + 1 else BRIEF_LINES
        for text in texts[:n_shown]:
            self.say(f"{label}: {text}")
        if n_shown < len(texts):
            self.say(f"{label}: there are more; see {where}.")

    def show(self, status: RunStatus) -> None:
        if not self.enabled:
            return
        if sys.stderr.isatty():
            self._draw(status)
        elif status.elapsed_s >= LOG_EVERY_S and time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + LOG_EVERY_S
            self.say(f"{time.strftime('%H:%M:%S')} {status.sentence()}")

    def clear(self) -> None:
        if self._live:
            self._live.stop()
            self._live = None

    def _draw(self, status: RunStatus) -> None:
        if self._live is None:
            self._live = Live(console=RichConsole(stderr=True), auto_refresh=False, transient=True)
            self._live.start()
        row = Table.grid(padding=(0, 1))
        row.add_row(
            ProgressBar(status.total, status.total - status.left, 20), Text(status.sentence())
        )
        self._live.update(row, refresh=True)
