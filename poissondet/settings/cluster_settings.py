"""Settings that say where and in what pieces the work runs."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, StringConstraints, model_validator

from poissondet.settings.group import Group

Word = Annotated[str, StringConstraints(pattern=r"^[\w.,:@+-]+$")]
"""Text that is safe in a job script."""


class ClusterSettings(Group):
    """None of these changes a result."""

    workers: PositiveInt | None = None
    """The most workers to start. By default one per core here, and 16 under Slurm."""
    scheduler: str | None = None
    """Address or scheduler file of a running Dask cluster, or `slurm` to start one."""
    tile_size: int | None = Field(None, ge=16)
    """Side of a tile in pixels, rounded up to a multiple of 32. By default chosen from memory."""
    keep: Literal["all", "results"] = "all"
    """`results` drops a finished field's images and maps, which later commands and stacks need."""
    worker_timeout_s: PositiveFloat | None = None
    """How long to go on with no worker. By default a minute, and a day under Slurm."""
    progress: bool = True
    """Write progress, notes and warnings to standard error."""
    dashboard: str = Field("127.0.0.1:8787", pattern=r"^[\w.-]+:\d{1,5}$")
    """Host and port of the dashboard of a cluster that the run starts. It has no password."""
    performance_report: str | None = None
    """Where to save Dask's performance report, as HTML."""

    tls_ca_file: str | None = None
    """Certificate of the authority that signed the scheduler's certificate and this client's."""
    tls_cert: str | None = None
    """This client's certificate."""
    tls_key: str | None = None
    """This client's private key, unless `tls_cert` holds it."""

    slurm_partition: Word | None = None
    """Partition of the workers' jobs."""
    slurm_account: Word | None = None
    """Account that the jobs are charged to."""
    slurm_walltime: str = Field("04:00:00", pattern=r"^(\d+-)?\d+(:\d+){0,2}$")
    """Time limit of a job. One that ends is replaced, and its work in hand is repeated."""
    slurm_workers_per_job: PositiveInt = 1
    """Workers in a job, each on one core."""
    slurm_memory_gb: PositiveFloat = 4.0
    """Memory of each worker."""
    slurm_min_workers: int = Field(1, ge=0)
    """The cluster grows and shrinks with the work, between this and `workers`."""
    slurm_interface: Word | None = None
    """Network interface between the nodes, such as `ib0`. By default that of this host's name."""
    slurm_options: tuple[Annotated[str, StringConstraints(pattern=r"^-[^\r\n]+$")], ...] = ()
    """Further options of `sbatch`, such as `--qos=long`."""
    slurm_setup: tuple[str, ...] = ()
    """Shell commands that a job runs before its workers, such as `module load python`."""

    @model_validator(mode="after")
    def _check_cluster(self) -> Self:
        if (self.tls_ca_file or self.tls_cert or self.tls_key) and not (
            self.tls_ca_file and self.tls_cert
        ):
            raise ValueError("TLS needs both tls_ca_file and tls_cert")
        if self.workers is not None and self.slurm_min_workers > self.workers:
            raise ValueError("slurm_min_workers must not exceed workers")
        if int(self.dashboard.rpartition(":")[2]) > 65535:
            raise ValueError("the port of dashboard must be under 65536")
        return self
