"""One run at a time in an output folder, in a way that a dead run cannot block.

The system frees a file lock when its holder dies, but such locks do not reach across every cluster
file system, nor object storage. So the holder also keeps rewriting a heartbeat, which a run on
another host watches for a few beats.
"""

import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from poissondet.common import files
from poissondet.common.locations import is_url
from poissondet.common.records import Record
from poissondet.errors import InputError, RunError
from poissondet.store.output_folder import STATE

BEAT_S = 2.0
"""The time between heartbeats. One small write so often is no load on any storage."""
SILENT_BEATS = 6
"""A holder that misses this many is dead. It outlasts a stall, yet a restart waits only 12 s."""
CLOCK_SKEW_S = 600.0
"""No two hosts' clocks differ by more, so an older heartbeat is dead without being watched."""

_held_here: set[str] = set()
"""The tokens of this process's runs. Storage that fails keeps the heartbeat of one that ended."""


class Heartbeat(Record):
    token: str
    host: str
    pid: int
    process_start: float
    time: float


def _read(output: str) -> Heartbeat | None:
    try:
        return Heartbeat.model_validate_json(files.read_bytes(f"{output}/{STATE}/heartbeat.json"))
    except (FileNotFoundError, ValueError):
        return None


def holder_token(output: str) -> str | None:
    """The mark of the last run to take the folder, living or not."""
    return beat.token if (beat := _read(output)) else None


def _process_start(pid: int) -> float | None:
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return process.create_time()
    return None


def living_holder(output: str) -> Heartbeat | None:
    """The run that holds the folder. To tell for another host takes some seconds."""
    first = _read(output)
    if first is None:
        return None
    if first.host == socket.gethostname():
        if first.pid == os.getpid() and first.token not in _held_here:
            return None
        start = _process_start(first.pid)
        return first if start is not None and abs(start - first.process_start) < BEAT_S else None
    if time.time() - first.time > CLOCK_SKEW_S:
        return None
    for _ in range(4 * SILENT_BEATS):
        time.sleep(BEAT_S / 4)
        if (latest := _read(output)) != first:
            return latest
    return None


class Lock:
    """A folder that this process holds."""

    def __init__(self, output: str) -> None:
        self.output = output
        self.token = uuid.uuid4().hex
        self._lost = False

    def check(self) -> None:
        """Stop a run that was silent for so long that another took its folder."""
        if self._lost:
            raise RunError(f"Another run has taken over {self.output}, so this one stops.")

    def beat(self) -> None:
        beat = Heartbeat(
            token=self.token,
            host=socket.gethostname(),
            pid=os.getpid(),
            process_start=psutil.Process().create_time(),
            time=time.time(),
        )
        files.write_bytes(f"{self.output}/{STATE}/heartbeat.json", beat.model_dump_json().encode())

    def keep_beating(self, stop: threading.Event) -> None:
        while not stop.wait(BEAT_S):
            with suppress(Exception):  # failing storage is for the run's own writes to report
                if holder_token(self.output) not in (None, self.token):
                    self._lost = True
                    return
                self.beat()
        if not self._lost:
            with suppress(Exception):
                files.remove(f"{self.output}/{STATE}/heartbeat.json")


def _refusal(output: str, holder: Heartbeat | None) -> InputError:
    who = f" (process {holder.pid} on {holder.host})" if holder else ""
    return InputError(
        f"Another run is using {output}{who}. Wait for it, stop it, or choose another folder."
    )


@contextmanager
def _file_lock(output: str) -> Iterator[None]:
    # Where there are no such locks, `filelock` would leave a marker that a dead run keeps.
    Path(output, STATE).mkdir(parents=True, exist_ok=True)
    with Path(output, STATE, "lock").open("a") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _refusal(output, _read(output)) from None
            except OSError:
                pass  # this file system has none, and the heartbeat serves alone
        yield


@contextmanager
def locked(output: str) -> Iterator[Lock]:
    """Hold an output folder, or refuse at once because a living run does."""
    with ExitStack() as stack:
        lock, stop = Lock(output), threading.Event()
        _held_here.add(lock.token)
        stack.callback(_held_here.discard, lock.token)
        with files.writing(output):
            if not is_url(output):
                stack.enter_context(_file_lock(output))
            if holder := living_holder(output):
                raise _refusal(output, holder)
            lock.beat()
        heart = threading.Thread(target=lock.keep_beating, args=(stop,), daemon=True)
        heart.start()
        stack.callback(heart.join)
        stack.callback(stop.set)
        yield lock
