"""Who is writing to a store just now.

Dask cannot stop a task that has started. So the tasks of a dead run, or the tiles of a stage whose
worker died, may still be writing when their successor starts. It waits for them.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client

POLL_S = 0.2

_paths: list[str] = []
"""Of this process."""


@contextmanager
def writing(path: str) -> Iterator[None]:
    _paths.append(f"{path}/")
    try:
        yield
    finally:
        _paths.remove(f"{path}/")


def _is_writing(folder: str) -> bool:
    return any(path.startswith(f"{folder}/") for path in tuple(_paths))


def wait_for_writers(client: Client, folder: str) -> None:
    """Return when no task on any worker is writing in a folder."""
    while any(client.run(_is_writing, folder, on_error="ignore").values()):
        time.sleep(POLL_S)
