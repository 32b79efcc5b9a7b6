"""One writer at a time, also when a writer that was given up for dead is still alive.

Dask cannot stop a task that has started. A worker that is cut off from the network, or whose run
has died, goes on writing while its successor starts. So a writer holds a lease, in the form of a
token in a file on the storage that it writes to. It looks at that file before it writes, and stops
if the token is not its own. A successor puts in its token, and waits for the old lease to run out.

One write that was already on its way can still arrive late. Each takeover is therefore noted, and
the run checks those stores again at its end.
"""

import os
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from poissondet.common import files
from poissondet.errors import RunError
from poissondet.store.field_store import FieldStore
from poissondet.store.output_folder import STATE

LEASE_S = 1.0
"""How long one look at the token serves. Looking before every write would double the requests."""
TAKEOVER_S = LEASE_S + 1.0
"""The old lease, and the time that its last write may take on storage that answers."""

Guards = tuple[Callable[[], None], ...]


class ClaimLostError(RunError):
    """Another writer has taken over."""


class _Claim:
    """A guard for `files.WRITE_GUARDS`. It can be sent to the tasks that write for its holder."""

    def __init__(self, path: str, token: bytes, what: str) -> None:
        self.path, self.token, self.what = path, token, what
        self.valid_until = float("-inf")

    def __call__(self) -> None:
        for _ in range(2):  # an answer that was held up is old news
            if (now := time.monotonic()) < self.valid_until:
                return
            if _token_in(self.path) != self.token:
                raise ClaimLostError(f"Another run or task has taken over {self.what}.")
            self.valid_until = now + LEASE_S

    def __reduce__(self) -> tuple[Any, ...]:
        return _Claim, (self.path, self.token, self.what)  # a lease holds on one clock only


def _token_in(path: str) -> bytes:
    try:
        return files.read_bytes(path)
    except FileNotFoundError:
        return b""


def current_guards() -> Guards:
    """The claims under which this code runs. Pass them to the tasks that it starts."""
    return files.WRITE_GUARDS.get()


@contextmanager
def guarded_by(guards: Guards) -> Iterator[None]:
    previous = files.WRITE_GUARDS.set(guards)
    try:
        yield
    finally:
        files.WRITE_GUARDS.reset(previous)


@contextmanager
def _claiming(path: str, what: str, takeover_note: str | None = None) -> Iterator[None]:
    """After an error the token stays, since tasks that the body started may still be writing."""
    token = f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}".encode()
    former = _token_in(path)
    if former and takeover_note:
        files.write_bytes(takeover_note, former)
    files.write_bytes(path, token)
    if former:
        time.sleep(TAKEOVER_S)
    with guarded_by((*current_guards(), _Claim(path, token, what))):
        yield
        # It is emptied and not removed, because NFS clients remember that a file is missing.
        files.write_bytes(path, b"")


@contextmanager
def claiming_store(store: FieldStore) -> Iterator[None]:
    """Be the only writer of one store."""
    note = f"{store.output}/{STATE}/taken-over/{store.name}"
    with _claiming(_claim_path(store), store.path, note):
        yield


def end_claim(store: FieldStore) -> None:
    """Stop whatever still writes for a job that is given up."""
    files.write_bytes(_claim_path(store), b"")


def _claim_path(store: FieldStore) -> str:
    return f"{store.output}/{STATE}/claims/{store.name}"


@contextmanager
def claiming_folder(output: str) -> Iterator[None]:
    """Stop the tasks of every earlier run on this folder. The caller holds its lock."""
    with _claiming(f"{output}/{STATE}/claim", output):
        yield
        files.remove(f"{output}/{STATE}/taken-over")


def stores_taken_over(output: str) -> list[FieldStore]:
    """Those that a former writer may yet disturb."""
    return [FieldStore(output, name) for name in files.children(f"{output}/{STATE}/taken-over")]
