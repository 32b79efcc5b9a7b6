"""Traps stop a worker at a chosen write, so that a fault strikes at the same moment in every run.

Workers load this module as a Dask preload. The test bed and they talk through files.
"""

import os
import re
import socket
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from deploy.test_bed.network import check, wait_until

FOLDER_VARIABLE = "TEST_BED_TRAPS"


class Trap:
    """Holds the first task that writes to a path which matches the pattern."""

    def __init__(self, name, pattern):
        self._folder = Path(os.environ[FOLDER_VARIABLE], name)
        self._folder.mkdir(parents=True)
        (self._folder / "armed").write_text(pattern)

    def victim(self, run):
        """Wait for a task of this run to be held, and return the name of its host."""
        name = self._folder.name
        wait_until(lambda: self._read("victim") or run.poll() is not None, f"{name} has sprung")
        check(self._read("victim"), f"The run ended before the trap {name}:\n{run.log.read_text()}")
        return self._read("victim")

    def release(self):
        (self._folder / "released").touch()

    def outcome(self):
        """Wait for the held write, and return `written` or the name of its error."""
        return wait_until(lambda: self._read("outcome"), "the held write ends")

    def _read(self, name):
        return (self._folder / name).read_text() if (self._folder / name).exists() else None


def _spring(path):
    """The folder of the trap that this write has sprung, if any."""
    for armed in Path(os.environ[FOLDER_VARIABLE]).glob("*/armed"):
        with suppress(FileNotFoundError):  # another task was quicker
            if (pattern := armed.read_text()) and re.search(pattern, str(path)):
                armed.unlink()
                return armed.parent
    return None


def _hold(trap):
    from distributed import secede

    secede()  # the worker goes on with other tasks
    (trap / "victim").write_text(socket.gethostname())
    while not (trap / "released").exists():
        time.sleep(0.1)


@contextmanager
def _reporting(trap):
    try:
        yield
    except Exception as error:
        (trap / "outcome").write_text(type(error).__name__)
        raise
    (trap / "outcome").write_text("written")


def dask_setup(worker):
    from poissondet.common import files
    from poissondet.execution.write_claims import guarded_by

    write_bytes, replacing = files.write_bytes, files.replacing

    def held_on_its_way(path, data):
        """A small file is held after the check of the right to write it, as a network would."""
        if not (trap := _spring(path)):
            return write_bytes(path, data)
        files.check_right_to_write()
        _hold(trap)
        with _reporting(trap), guarded_by(()):
            return write_bytes(path, data)

    @contextmanager
    def held_when_ready(path):
        """A product is held when it is made, and not yet in its place."""
        if not (trap := _spring(path)):
            with replacing(path) as partial:
                yield partial
            return
        with _reporting(trap), replacing(path) as partial:
            yield partial
            _hold(trap)

    files.write_bytes, files.replacing = held_on_its_way, held_when_ready
