"""A cluster whose scheduler is in this process, and whose workers are Slurm jobs."""

import re
import shutil
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import psutil
from distributed import Scheduler, Security

from poissondet.errors import InputError
from poissondet.execution.cluster.addresses import is_loopback
from poissondet.execution.cluster.own_scheduler import OwnCluster, own_scheduler
from poissondet.execution.cluster.slurm_jobs import (
    JOB_NAME,
    JobPlan,
    SlurmError,
    SlurmJobs,
    slurm_command,
)
from poissondet.execution.dask_internals import n_ready_tasks, retire_workers, tasks_by_worker
from poissondet.execution.worker_setup import ONE_THREAD
from poissondet.settings.cluster_settings import ClusterSettings

DEFAULT_MAX_WORKERS = 16
"""A modest share of any cluster, for a user who names no number."""
LOOKS_PER_QUERY, LOOK_EVERY_S = 10, 0.5
"""Slurm's controller serves every user, so it is asked only every five seconds."""


def max_workers(settings: ClusterSettings) -> int:
    return settings.workers or max(DEFAULT_MAX_WORKERS, settings.slurm_min_workers)


@contextmanager
def slurm_cluster(settings: ClusterSettings) -> Iterator[OwnCluster]:
    """Start a cluster with TLS keys that are made for this run.

    The workers' keys and logs are in the folder `poissondet-slurm`, in the current one.
    """
    try:
        import dask_jobqueue  # noqa: F401

        made = Security.temporary()
    except ImportError as error:
        raise InputError('Slurm needs poissondet installed with its "slurm" extra.') from error
    if not shutil.which("sbatch"):
        raise InputError("There is no sbatch here. Run on a node that can submit Slurm jobs.")
    shared = Path("poissondet-slurm").resolve()
    if not re.fullmatch(r"[\w/.,:@+=-]+", str(shared)):
        raise InputError(f"A job script cannot name {shared}. Run from a plainly named folder.")
    host = scheduler_host(settings)
    shared.mkdir(exist_ok=True)
    with ExitStack() as stack:
        keys = stack.enter_context(tempfile.TemporaryDirectory(prefix="keys-", dir=shared))
        security = _saved(made, Path(keys))
        scheduler = stack.enter_context(own_scheduler(settings, host, security))
        plan = JobPlan(
            _job_script(settings, scheduler.address, security, shared),
            settings.slurm_workers_per_job,
            settings.slurm_min_workers,
            max_workers(settings),
            shared,
        )
        try:
            slurm_command("sbatch", "--test-only", text=plan.script)
        except SlurmError as error:
            raise InputError(
                f"Slurm refuses the workers' job ({error}). Mend the slurm_ settings."
            ) from None
        jobs, stop = SlurmJobs(plan, partial(retire_workers, scheduler)), threading.Event()
        tender = threading.Thread(target=_tend, args=(jobs, scheduler, stop), daemon=True)
        tender.start()
        stack.callback(jobs.close)
        stack.callback(tender.join)
        stack.callback(stop.set)
        yield OwnCluster(scheduler.address, security, lambda: jobs.trouble)


def _tend(jobs: SlurmJobs, scheduler: Scheduler, stop: threading.Event) -> None:
    try:
        while not jobs.trouble:
            jobs.tend(tasks_by_worker(scheduler), n_ready_tasks(scheduler))
            for _ in range(LOOKS_PER_QUERY):
                if stop.wait(LOOK_EVERY_S):
                    return
                jobs.note_workers(tasks_by_worker(scheduler))
    except Exception as error:  # with nobody to replace jobs, the run would wait for a day
        jobs.trouble = f"The workers' Slurm jobs could not be managed ({error!r})."


def _saved(security: Security, folder: Path) -> Security:
    """The same keys as files, which a job can name. All roles share one certificate."""
    texts, paths = security.get_tls_config_for_role("worker"), {}
    for part in ("ca_file", "cert", "key"):
        paths[part] = str(folder / f"{part}.pem")
        Path(paths[part]).write_text(texts[part])
    roles = ("client", "scheduler", "worker")
    own = {f"tls_{role}_{part}": paths[part] for role in roles for part in ("cert", "key")}
    return Security(require_encryption=True, tls_ca_file=paths["ca_file"], **own)


def _job_script(settings: ClusterSettings, address: str, security: Security, logs: Path) -> str:
    from dask_jobqueue.slurm import SLURMJob

    per_job = settings.slurm_workers_per_job
    # Dask would pause for good a worker whose one task is large. Its nanny still ends it.
    variables = ONE_THREAD | {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
    job = SLURMJob(
        scheduler=address,
        name="$SLURM_JOB_ID",
        job_name=JOB_NAME,
        queue=settings.slurm_partition,
        account=settings.slurm_account,
        walltime=settings.slurm_walltime,
        cores=per_job,
        processes=per_job,
        memory=f"{per_job * settings.slurm_memory_gb:.3f}GiB",
        interface=settings.slurm_interface,
        job_extra_directives=list(settings.slurm_options),
        job_script_prologue=[
            *(f"export {name}={value}" for name, value in variables.items()),
            *settings.slurm_setup,
        ],
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        log_directory=str(logs),
        protocol="tls://",
        security=security,
    )
    return str(job.job_script())


def scheduler_host(settings: ClusterSettings) -> str:
    """The address to listen on. One that the nodes cannot reach is refused."""
    interfaces = {
        name: address.address
        for name, addresses in psutil.net_if_addrs().items()
        for address in reversed(addresses)
        if address.family == socket.AF_INET
    }
    outward = [f"{name} ({host})" for name, host in interfaces.items() if not is_loopback(host)]
    cure = (
        "Set slurm_interface to the network that the nodes share. "
        f"This host has {', '.join(outward) or 'none'}."
    )
    if settings.slurm_interface:
        if settings.slurm_interface not in interfaces:
            raise InputError(f"There is no network interface {settings.slurm_interface}. {cure}")
        host = interfaces[settings.slurm_interface]
    else:
        try:
            host = socket.gethostbyname(socket.gethostname())
        except OSError:
            raise InputError(f"The name {socket.gethostname()} has no address. {cure}") from None
    # Debian and Ubuntu give a host's own name the address 127.0.1.1.
    if is_loopback(host) and (others := _other_nodes(settings.slurm_partition)):
        raise InputError(
            f"The scheduler would listen on {host}, which the node {others[0]} cannot reach. {cure}"
        )
    return host


def _other_nodes(partition: str | None) -> list[str]:
    """Those that may run a job and are not this host."""
    try:
        chosen = [f"--partition={partition}"] if partition else []
        listing = slurm_command("sinfo", "--Node", "--noheader", "--format=%n %o", *chosen)
    except SlurmError as error:
        raise InputError(f"Slurm does not list its nodes ({error}). Check that it runs.") from None
    here = socket.gethostname().partition(".")[0]
    nodes = (line.split() for line in listing.splitlines() if line.strip())
    return [
        name
        for name, address in nodes
        if name.partition(".")[0] != here and not is_loopback(address)
    ]
