"""A Slurm of three nodes, and runs that start their workers as its jobs."""

import os
import time
from pathlib import Path

from deploy.test_bed.dask_scenarios import wait_for_exit
from deploy.test_bed.mock import POISSONDET
from deploy.test_bed.network import check, command, wait_until
from deploy.test_bed.traps import Trap

N_NODES, WORKERS_PER_JOB = 3, 2

CONFIGURATION = """\
ClusterName=testbed
SlurmctldHost=login
AuthInfo=socket=/run/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=2
MessageTimeout=60
NodeName=node[1-{n_nodes}] CPUs={n_cores} RealMemory=16000
PartitionName=all Nodes=ALL Default=YES
"""


class SlurmCluster:
    def __init__(self, network, mock):
        self.network, self.mock, self.login = network, mock, network.host("login")
        self.folder = network.folder / "slurm"
        self.folder.mkdir()
        nodes = [network.host(f"node{n}") for n in range(1, N_NODES + 1)]
        settings = CONFIGURATION.format(
            folder=self.folder, n_nodes=N_NODES, n_cores=WORKERS_PER_JOB
        )
        (self.folder / "slurm.conf").write_text(settings)
        # The hosts see no control groups. This plugin, unlike the default, starts without them.
        (self.folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        os.environ["SLURM_CONF"] = str(self.folder / "slurm.conf")

        command("mungekey --create --keyfile /run/munge.key")
        munge_files = [f"--{kind}-file=/run/munge.{kind}" for kind in ("key", "pid", "seed")]
        self.login.start("munged", "munged", "-F", "--force", "-S/run/munge.socket", *munge_files)
        wait_until(Path("/run/munge.socket").exists, "munge is up")
        self.login.start("slurmctld", "slurmctld", "-D")
        wait_until(lambda: self.login.round_trip_ms(6817), "the controller is up")
        for node in nodes:
            (self.folder / f"spool-{node.name}").mkdir()
            node.start("slurmd", "slurmd", "-D", "-N", node.name)

    def repair(self):
        def idle():
            return command("sinfo --Node --noheader --format=%t").split() == ["idle"] * N_NODES

        wait_until(idle, "all nodes are idle", every_s=1)

    def start_run(self, name, settings, host=None):
        folder = self.folder / name
        folder.mkdir()
        (folder / "recipe.toml").write_text(f'scheduler = "slurm"\n{settings}')
        arguments = self.mock.arguments(self.mock.folder, "out")
        run = (host or self.login).start(
            name, *POISSONDET, *arguments, "--config=recipe.toml", cwd=folder
        )
        return run, folder


def _jobs():
    """The node of each job, which is empty while it waits."""
    lines = command("squeue --noheader --states=PENDING,RUNNING --format=%i:%N").split()
    return dict(line.split(":") for line in lines)


def slurm_jobs_replaced(cluster):
    """Of jobs with two workers each, one dies before it connects, and all are killed at work."""
    trap, n_workers = Trap("slurm", "replaced/out/.*/a0/cash/"), N_NODES * WORKERS_PER_JOB
    run, folder = cluster.start_run(
        "replaced",
        f"workers = {n_workers}\nslurm_min_workers = {n_workers}\n"
        f"slurm_workers_per_job = {WORKERS_PER_JOB}\n"
        'slurm_setup = ["mkdir first-job 2>/dev/null && exit 1"]\n',
    )

    def all_joined():
        logs = [folder / f"poissondet-slurm/poissondet-{job}.err" for job in _jobs()]
        joined = sum(log.read_text().count("Registered to") for log in logs if log.exists())
        check(run.poll() is None, f"The run has ended:\n{run.log.read_text()}")
        return joined == n_workers

    wait_until(all_joined, "a job works on each node", every_s=1)
    trap.victim(run)
    killed = _jobs()
    check(len(set(killed.values())) == N_NODES, f"The jobs do not use every node: {killed}")
    command(f"scancel --signal=KILL --full {' '.join(killed)}")
    wait_for_exit(run, 0)
    wait_until(lambda: not _jobs(), "the run's jobs are gone", every_s=1)
    n_jobs = len(list(folder.glob("poissondet-slurm/*.err")))
    return f"{cluster.mock.check_products(str(folder / 'out'))}; {n_jobs} jobs in all"


def slurm_jobs_never_start(cluster):
    """Every job dies in its set-up."""
    start = time.monotonic()
    run, _ = cluster.start_run("never", "slurm_setup = ['echo \"no module python\" >&2; exit 1']\n")
    said = wait_for_exit(run, 1)
    check("no module python" in said, f"The run did not show the job's log:\n{said}")
    return f"ended after {time.monotonic() - start:.0f} s, with the job's log"


def slurm_loopback_refused(cluster):
    """The run starts on a host whose name leads to 127.0.1.1, as on Debian."""
    debian = cluster.network.host("debian", name_leads_to="127.0.1.1")
    run, folder = cluster.start_run("loopback", "", host=debian)
    said = wait_for_exit(run, 2)
    check("127.0.1.1" in said and "eth0" in said, f"The refusal gives no cause or cure:\n{said}")
    check(not list(folder.glob("poissondet-slurm/*")), "A job was started.")
    return "refused, with the interface to name"


SCENARIOS = (slurm_loopback_refused, slurm_jobs_never_start, slurm_jobs_replaced)
