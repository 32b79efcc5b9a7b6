"""Cheap stages that keep a log of their calls, and fail to order."""

import errno
import os
import signal
import threading
import time
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from pathlib import Path

import numpy as np

from poissondet.common import files
from poissondet.common.records import Record
from poissondet.errors import InputError
from poissondet.execution.job_queue import stream_jobs
from poissondet.execution.jobs import Job, Stage
from poissondet.execution.write_claims import ClaimLostError
from poissondet.pipeline.monitor.console import Console
from poissondet.pipeline.monitor.progress import Progress, Summary
from poissondet.store.field_store import FieldStore
from tests.store.arrays import write_in_files


class Loaded(Record):
    value: float


def note(store, stage):
    """Log a call, and return how many there have been of its kind."""
    with Path(store.output, "calls").open("a") as log:
        log.write(f"{store.name} {stage}\n")
    return calls(store.output).count((store.name, stage))


def calls(output):
    path = Path(output, "calls")
    return [tuple(line.split()) for line in path.read_text().splitlines()] if path.exists() else []


def take_calls(output):
    found = sorted(calls(output))
    Path(output, "calls").unlink(missing_ok=True)
    return found


def load(path, store, spread):
    note(store, "load")
    value = float(Path(path).read_text())
    write_in_files(store, "raw", np.full((4, 4), value, "f4"), (2, 2))
    return Loaded(value=value)


def scale(factor, trouble, store, spread):
    attempt = note(store, "scale")
    store.write("scaled", ("y", "x"), np.zeros((4, 4)))
    if trouble:
        trouble(store, spread, attempt)
    store.write("scaled", ("y", "x"), store.read("raw") * factor)


def write(label, store, spread):
    note(store, "write")
    files.write_bytes(f"{store.products}/sum", f"{label} {store.read('scaled').sum():g}".encode())


def summarise(store):
    value = int(store.read_record(Loaded).value)
    return Summary(
        n_detections=value,
        warnings=("It is <small>.",) * (value < 3),
        sky_cells=((100 * value, 100 * value + 150),),
    )


def job(output, name, value=None, *, factor=2, label="sum", trouble=None, discards=()):
    """Its product is `label` and 16 x value x factor."""
    path = Path(output, f"{name}.txt")
    if value is not None:
        path.write_text(str(value))
    stages = (
        Stage("load", partial(load, str(path))),
        Stage("scale", partial(scale, factor, trouble), factor, discards),
        Stage("write", partial(write, label), label),
    )
    return Job(FieldStore(str(output), name), stages, str(path), (str(path),), summarise)


def product(output, name):
    return Path(output, "fields", name, "sum").read_text()


def stream(client, jobs):
    with Progress(client, Console(enabled=False), "fields", len(jobs)) as progress:
        return stream_jobs(client, jobs, progress)


def bad_input(store, spread, attempt):
    raise InputError("That is no image.")


def bug(store, spread, attempt):
    raise ZeroDivisionError("a bug")


def flaky(store, spread, attempt):
    if attempt == 1:
        raise InputError("It cannot be read.") from OSError(errno.ESTALE, "Stale file handle")


def unreachable(store, spread, attempt):
    raise InputError("It cannot be read.") from ConnectionError()


def full_disk(store, spread, attempt):
    Path("/dev/full").write_bytes(b"x")


def poison(store, spread, attempt):
    os.kill(os.getpid(), signal.SIGKILL)


def slow(seconds, store, spread, attempt):
    time.sleep(seconds)


def wait_for_file(path, store, spread, attempt):
    wait_until(Path(path).exists)


def _tile(item):
    time.sleep(0.01)
    return item, os.getpid()


def tiled(store, spread, attempt):
    """Items that look like Dask's own tasks must arrive as they are."""
    items = [(len, f"tile {number}") for number in range(8)]
    pids = set()
    for _ in range(5):
        answers = spread("scale", _tile, items)
        assert [item for item, _ in answers] == items
        pids |= {pid for _, pid in answers}
    Path(store.output, f"{store.name}.pids").write_text(str(len(pids)))


def _bad_tile(item):
    raise InputError(f"Tile {item} is bad.")


def bad_tile(store, spread, attempt):
    spread("scale", _bad_tile, [1, 1])


def _write_late(store):
    wait_until(lambda: (store.name, "write") in calls(store.output), timeout_s=60)
    with suppress(ClaimLostError):
        store.write("scaled", ("y", "x"), np.ones((4, 4)))
    note(store, "orphan_ends")


def _orphan_tile(store, parent, item):
    """Kills the worker of its stage, and tries to write once that has been done again."""
    if os.getpid() != parent and note(store, "orphan") == 1:
        os.kill(parent, signal.SIGKILL)
        threading.Thread(target=copy_context().run, args=(_write_late, store)).start()
    time.sleep(0.1)


def dies_amid_tiles(store, spread, attempt):
    if attempt == 1:
        spread("scale", partial(_orphan_tile, store, os.getpid()), range(6))


def wait_until(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found
