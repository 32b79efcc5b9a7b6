"""Refusing a cluster that would fail or spoil a run, before any field starts."""

import pkgutil
import socket
import uuid
from collections.abc import Callable, Sequence
from urllib.parse import urlsplit

from distributed import Client

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.execution.cluster.addresses import is_loopback
from poissondet.execution.worker_setup import RELEASE, must_compile
from poissondet.store.lock import Lock, holder_token

PATIENCE_S = 8.0
"""Longer than local workers take to start."""
RELEASE_NAME = "poissondet.execution.worker_setup:RELEASE"


def check_scheduler(client: Client) -> None:
    """The scheduler unpickles every task, so it needs the package too."""
    try:
        # A function of the standard library runs whatever else is installed there.
        found = client.run_on_scheduler(pkgutil.resolve_name, RELEASE_NAME)
    except (ImportError, AttributeError) as error:
        found = error
    _check_release(f"The scheduler at {client.scheduler.address}", found)


def check_workers(
    client: Client, lock: Lock, inputs: Sequence[str], say: Callable[[str], None]
) -> None:
    """Wait for a worker, then check all that are there. `inputs` is a sample of the files."""
    first = client.submit(int, key=f"first_worker-{uuid.uuid4().hex}")  # makes a cluster grow
    try:
        first.result(timeout=PATIENCE_S)
    except TimeoutError:
        say("Waiting for workers.")
    first.result()
    _check_addresses(client)
    for worker, found in client.run(pkgutil.resolve_name, RELEASE_NAME, on_error="return").items():
        if not isinstance(found, OSError):  # it has just left
            _check_release(f"The worker at {worker}", found)
    visible = [path for path in inputs if files.exists(path)]
    unseen = client.run(_first_unseen, lock.output, lock.token, visible, on_error="ignore")
    for worker, path in unseen.items():
        if path:
            raise InputError(
                f"The worker at {worker} cannot see {path}. Inputs and output must be on storage "
                "that all nodes share, under the same path and with the same credentials."
            )
    if any(client.run(must_compile, on_error="ignore").values()):
        say("Compiling the kernels. It takes about half a minute, once for each kind of machine.")


def _check_addresses(client: Client) -> None:
    """Workers fetch results from each other, and would wait for ever for one on its loopback."""
    inward = [one for one in client.nthreads() if is_loopback(urlsplit(one).hostname or "")]
    if not inward:
        return
    hosts = client.run(socket.gethostname, on_error="return")
    silent = [one for one in inward if isinstance(hosts.get(one), OSError)]
    n_hosts = len({host for host in hosts.values() if isinstance(host, str)})
    if refused := (inward if n_hosts > 1 else [one for one in silent if one in client.nthreads()]):
        raise InputError(
            f"The worker at {refused[0]} listens on an address that other hosts cannot reach. "
            "Start it with --interface set to the network that they share."
        )


def _check_release(who: str, found: object) -> None:
    if found != RELEASE:
        has = f"poissondet {found}" if isinstance(found, str) else f"no usable poissondet ({found})"
        raise InputError(f"{who} has {has}, and this is {RELEASE}. Install the same one on all.")


def _first_unseen(output: str, token: str, inputs: Sequence[str]) -> str | None:
    path = output
    try:
        # A folder of the same name on the worker's own disk would not hold this run's token.
        if holder_token(output) != token:
            return output
        for path in inputs:
            if not files.exists(path):
                return path
    except Exception as error:
        return f"{path} ({error})"
    return None
