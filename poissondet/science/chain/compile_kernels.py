"""Compiles the kernels once for each kind of machine, so that workers only have to load them."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from poissondet.kernels.base.kernel_cache import (
    PACKAGE_FOLDER,
    all_kernels_digest,
    cache_root,
    machine_folder,
)

LONGEST_WAIT_S = 600.0
"""Over ten times as long as compiling takes. A process that holds the lock for longer has hung."""
POLL_S = 0.1


def kernels_are_compiled() -> bool:
    return _marker().exists()


def compile_kernels() -> None:
    """Other processes wait for the first caller, and then find the work done."""
    if kernels_are_compiled():
        return
    with _taking_turns(_marker().with_suffix(".lock")):
        if not kernels_are_compiled():
            _use_every_kernel()
            with suppress(OSError):
                _marker().touch()


@cache
def _marker() -> Path:
    return machine_folder() / f"compiled-{all_kernels_digest()}"


@contextmanager
def _taking_turns(path: Path) -> Iterator[None]:
    """Hold a file lock if one is to be had. It only saves work: the cache is safe without it."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # many network file systems have no locks
                path.parent.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(path.open("a"))
                deadline = time.monotonic() + LONGEST_WAIT_S
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(POLL_S)
        yield


def _use_every_kernel() -> None:
    """Where there is a second core, another process compiles half of them into the cache."""
    with _in_another_process(f"{__package__}.kernel_exercises") as has_succeeded:
        # Imported here, so that asking whether the kernels are compiled stays quick.
        from poissondet.science.chain import kernel_exercises

        with kernel_exercises.without_collecting():
            kernel_exercises.fit_and_calibrate()
            if not has_succeeded():
                kernel_exercises.map_and_measure()


@contextmanager
def _in_another_process(module: str) -> Iterator[Callable[[], bool]]:
    """Run a module if that can be done, and give a function that waits for its outcome."""
    process = None
    if _usable_cores() > 1 and sys.executable:
        # It must find this very package, and no module of the user's in the working folder.
        environment = os.environ | {
            "POISSONDET_CACHE": str(cache_root()),
            "PYTHONPATH": os.pathsep.join([*filter(None, sys.path), str(PACKAGE_FOLDER.parent)]),
        }
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", module],
                env=environment,
                stdin=quiet,
                stdout=quiet,
                stderr=quiet,
            )

    def has_succeeded() -> bool:
        with suppress(subprocess.TimeoutExpired):
            return process is not None and process.wait(LONGEST_WAIT_S / 2) == 0
        return False

    try:
        yield has_succeeded
    finally:
        if process:
            process.kill()
            process.wait()


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
