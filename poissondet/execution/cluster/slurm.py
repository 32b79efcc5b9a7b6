"""A cluster whose workers are Slurm jobs, as many as the work can use."""

import re
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from distributed import Security
from distributed.utils import get_ip_interface

from poissondet.errors import InputError
from poissondet.execution.cluster.own_scheduler import own_cluster
from poissondet.execution.worker_setup import ONE_THREAD
from poissondet.settings.cluster_settings import ClusterSettings

DEFAULT_MAX_WORKERS = 16
ADAPT_EVERY_S = 1
IDLE_S = 60
"""A job takes long to come, so an idle one is kept a while."""


def max_workers(settings: ClusterSettings) -> int:
    return settings.workers or max(DEFAULT_MAX_WORKERS, settings.slurm_min_workers)


@contextmanager
def slurm_cluster(settings: ClusterSettings) -> Iterator[tuple[str, Security]]:
    """Yield the address of a scheduler in this process, and the TLS keys made for this run.

    The workers' keys and logs are in the folder `poissondet-slurm`, in the current one.
    """
    try:
        from dask_jobqueue import SLURMCluster

        security = Security.temporary()
    except ImportError as error:
        raise InputError('Slurm needs poissondet installed with its "slurm" extra.') from error
    if not shutil.which("sbatch"):
        raise InputError("There is no sbatch here. Run on a node that can submit Slurm jobs.")
    shared = Path("poissondet-slurm").resolve()
    if not re.fullmatch(r"[\w/.,:@+=-]+", str(shared)):
        raise InputError(f"A job script cannot name {shared}. Run from a plainly named folder.")
    shared.mkdir(exist_ok=True)
    per_job = settings.slurm_workers_per_job
    with tempfile.TemporaryDirectory(prefix="keys-", dir=shared) as keys:
        make = partial(
            SLURMCluster,
            job_name="poissondet",
            queue=settings.slurm_partition,
            account=settings.slurm_account,
            walltime=settings.slurm_walltime,
            cores=per_job,
            processes=per_job,
            memory=f"{per_job * settings.slurm_memory_gb:.3f}GiB",
            interface=settings.slurm_interface,
            job_extra_directives=list(settings.slurm_options),
            job_script_prologue=[*_exports(), *settings.slurm_setup],
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            log_directory=str(shared),
            security=security,
            shared_temp_directory=keys,
            scheduler_options={
                "host": _host(settings),
                "dashboard_address": settings.dashboard,
            },
            silence_logs=False,
        )
        with own_cluster(make, {}) as cluster:
            _try_job_script(cluster.job_script())
            cluster.adapt(
                minimum=settings.slurm_min_workers,
                maximum=max_workers(settings),
                target_duration="10ms",  # a worker for every task in hand
                interval=f"{ADAPT_EVERY_S}s",
                wait_count=IDLE_S // ADAPT_EVERY_S,
            )
            yield cluster.scheduler_address, security


def _exports() -> list[str]:
    # Dask would pause for good a worker whose one task is large. Its nanny still ends it.
    variables = ONE_THREAD | {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
    return [f"export {name}={value}" for name, value in variables.items()]


def _host(settings: ClusterSettings) -> str:
    try:
        if settings.slurm_interface:
            return str(get_ip_interface(settings.slurm_interface))
        return socket.gethostbyname(socket.gethostname())
    except (ValueError, OSError) as error:
        raise InputError(
            f"Set slurm_interface to a network that the nodes share: {error}."
        ) from None


def _try_job_script(script: str) -> None:
    """Adaptive scaling would only log a refusal, and go on asking."""
    trial = subprocess.run(
        ["sbatch", "--test-only"], input=script, text=True, capture_output=True, check=False
    )
    if trial.returncode:
        reason = " ".join(trial.stderr.split())
        raise InputError(f"Slurm refuses the workers' job ({reason}). Mend the slurm_ settings.")
