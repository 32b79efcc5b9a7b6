"""One way in to every kind of cluster: local, running already, the user's own, or Slurm."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from poissondet.errors import InputError
from poissondet.execution.cluster.local import local_cluster
from poissondet.execution.dask_internals import quiet_logging
from poissondet.settings.cluster_settings import ClusterSettings

if TYPE_CHECKING:
    from distributed import Client

SLURM = "slurm"
CONNECT_TIMEOUT_S = 10
"""A scheduler that runs answers in far less, so a mistyped address is reported soon."""
WORKER_TIMEOUT_S = 60.0
"""Long enough for workers that are started together with the run."""
SLURM_WORKER_TIMEOUT_S = 86400.0
"""Jobs may queue for hours on a busy cluster."""


@contextmanager
def connect(
    settings: ClusterSettings, client: "Client | None" = None, *, preload: Sequence[str] = ()
) -> Iterator["Client"]:
    """Yield a client at once, while local workers still start and import the modules of `preload`.

    Given a client, it yields a second one to the same scheduler, so that ending our tasks leaves
    the user's alone. The loss of the scheduler or of all workers is raised as RunError.
    """
    with ExitStack() as stack:
        timeout_s, security, trouble = WORKER_TIMEOUT_S, None, None
        if client is not None:
            if client.scheduler is None:
                raise InputError("The client is closed. Pass one that is connected.")
            address, security = client.scheduler.address, client.security
        elif settings.scheduler == SLURM:
            from poissondet.execution.cluster.slurm import slurm_cluster

            address, security, trouble = stack.enter_context(slurm_cluster(settings))
            timeout_s = SLURM_WORKER_TIMEOUT_S
        elif settings.scheduler:
            address = _address(settings.scheduler, tls=settings.tls_cert is not None)
            security = _security(settings, address)
        else:
            address, security, trouble = stack.enter_context(local_cluster(settings, preload))
        ours = stack.enter_context(_client(address, security))

        from poissondet.execution.cluster.watchdog import performance_report, watched

        stack.enter_context(watched(ours, settings.worker_timeout_s or timeout_s, trouble))
        if settings.performance_report:
            stack.enter_context(performance_report(ours, settings.performance_report))
        yield ours


def expected_workers(settings: ClusterSettings) -> int:
    """The size that a cluster which follows its backlog may grow to."""
    from poissondet.execution.cluster.local import default_workers
    from poissondet.execution.cluster.slurm import max_workers

    if settings.scheduler == SLURM:
        return max_workers(settings)
    return settings.workers or (0 if settings.scheduler else default_workers())


def _address(scheduler: str, *, tls: bool) -> str:
    scheduler = scheduler.strip()
    path = Path(scheduler).expanduser()
    if path.is_file():
        try:
            return str(json.loads(path.read_bytes())["address"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is not a scheduler file. Name the one that `dask scheduler` wrote."
            ) from None
    if not scheduler.rpartition(":")[2].isdigit() or scheduler.startswith("http"):
        raise InputError(
            f"The scheduler {scheduler} is neither a file nor an address such as tcp://host:8786."
        )
    return scheduler if "://" in scheduler else f"{'tls' if tls else 'tcp'}://{scheduler}"


def _security(settings: ClusterSettings, address: str) -> Any:
    """None leaves it to Dask's own configuration."""
    from distributed import Security

    if settings.tls_cert is None:
        if (
            address.startswith("tls://")
            and not Security().get_tls_config_for_role("client")["ca_file"]
        ):
            raise InputError(
                f"{address} needs certificates. Set tls_ca_file, tls_cert and tls_key."
            )
        return None
    if address.startswith("tcp://"):
        raise InputError(
            f"{address} is not encrypted. Write tls:// or leave out the tls_ settings."
        )
    for path in (settings.tls_ca_file, settings.tls_cert, settings.tls_key):
        if path is not None and not Path(path).is_file():
            raise InputError(f"There is no file {path}. Mend the tls_ settings.")
    return Security(
        tls_ca_file=settings.tls_ca_file,
        tls_client_cert=settings.tls_cert,
        tls_client_key=settings.tls_key,
        require_encryption=True,
    )


@contextmanager
def _client(address: str, security: Any) -> Iterator["Client"]:
    from distributed import Client

    try:
        client = Client(address, security=security, set_as_default=False, timeout=CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Could not reach the scheduler at {address} ({error}). Check that it runs, and its "
            "address and certificates."
        ) from None
    try:
        yield client
    finally:
        # A client that is trying to reach a lost scheduler would log a traceback as it closes.
        with quiet_logging():
            client.close()
