"""Reading a whole output folder to find what is not as a run left it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial

from poissondet.common import files
from poissondet.store.checkpoints import Checkpoints
from poissondet.store.field_store import FieldStore
from poissondet.store.lock import locked
from poissondet.store.output_folder import read_finished, stored_fields

READERS = 8
"""Threads, to hide the latency of shared and remote storage."""


def find_damage(output: str) -> list[str]:
    """Name each damaged part, and mark it in its field's checkpoints for the next run to repair."""
    with ExitStack() as stack:
        if files.is_writable(output):
            stack.enter_context(locked(output))
        finished = read_finished(output)
        if finished is None:
            stores, checksums = stored_fields(output), {}
        else:
            done = [one.name for one in finished.outcomes if one.status == "done"]
            stores, checksums = _with_visits(output, done), finished.checksums
        pool = stack.enter_context(ThreadPoolExecutor(READERS))
        stack.callback(pool.shutdown, cancel_futures=True)
        in_fields = pool.map(partial(_damage_of, is_finished=finished is not None), stores)
        return [line for lines in in_fields for line in lines] + [
            f"{path} is missing or changed"
            for path, checksum in checksums.items()
            if not files.is_file(f"{output}/{path}")
            or files.checksum(f"{output}/{path}") != checksum
        ]


def _with_visits(output: str, names: list[str]) -> list[FieldStore]:
    """A stack is measured from the stored images of its visits."""
    stores = [FieldStore(output, name) for name in names]
    visits = {
        visit["name"]
        for store in stores
        for visit in store.attributes().get("aligned", {}).get("visits", ())
    }
    return stores + [FieldStore(output, name) for name in sorted(visits)]


def _damage_of(store: FieldStore, *, is_finished: bool) -> list[str]:
    checkpoints = Checkpoints(store)
    if is_finished and checkpoints.summary is None:
        return [f"field {store.name}: its records are missing or unreadable"]
    damaged = checkpoints.find_damage()
    if not is_finished:  # the next run makes these again in any case
        damaged = [part for part in damaged if not part.startswith("product/")]
    if damaged and files.is_writable(store.output):
        with suppress(PermissionError):
            checkpoints.save()
    return [
        f"field {store.name}: {part.replace('/', ' ', 1)} is missing or changed" for part in damaged
    ]
