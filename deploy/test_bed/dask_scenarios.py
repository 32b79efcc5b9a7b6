"""A scheduler, workers and object storage, each on a host of its own, and faults among them."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from deploy.test_bed.mock import POISSONDET
from deploy.test_bed.network import check, wait_until
from deploy.test_bed.traps import Trap
from poissondet.common import files
from poissondet.store.checkpoints import Checkpoints
from poissondet.store.field_store import FieldStore

STORAGE_PORT, SCHEDULER_PORT = 9000, 8786
OUTAGE_S, DELAY_MS = 30, 50
TCP_TIMEOUT = "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP"


class DaskCluster:
    def __init__(self, network, mock, n_workers):
        self.mock, self.n_workers = mock, n_workers
        self.storage, self.head, self.client = map(network.host, ("storage", "scheduler", "client"))
        self.hosts = {f"node{n}": network.host(f"node{n}") for n in range(1, n_workers + 1)}
        self.scheduler, self.workers = None, {}

        os.environ["AWS_ENDPOINT_URL"] = f"http://{self.storage.address}:{STORAGE_PORT}"
        server = ("-m", "moto.server", "-H", self.storage.address, "-p", STORAGE_PORT)
        self.storage.start("s3", sys.executable, *server)
        wait_until(lambda: self.storage.round_trip_ms(STORAGE_PORT), "the storage is up")
        self.s3 = files.remote_system("s3://")
        self.s3.mkdir("inputs")
        self.s3.put(f"{mock.folder}/", "inputs/", recursive=True)

        keys = network.folder / "keys"
        subprocess.run([Path(__file__).parents[1] / "make-certificates", keys], check=True)
        tls = {
            "tls_ca_file": keys / "ca.crt",
            "tls_cert": keys / "tls.crt",
            "tls_key": keys / "tls.key",
        }
        self.tls = [f"--{key.replace('_', '-')}={path}" for key, path in tls.items()]
        self.address = f"tls://{self.head.address}:{SCHEDULER_PORT}"
        self.recipe = network.folder / "cluster.toml"
        settings = tls | {"scheduler": self.address}
        self.recipe.write_text(
            "".join(f"{k} = {json.dumps(str(v))}\n" for k, v in settings.items())
        )

    def repair(self):
        """Start whatever is not running, and wait until all the workers have joined."""
        if not self.scheduler or self.scheduler.poll() is not None:
            for worker in self.workers.values():
                worker.kill()
                worker.wait()
            listen = (f"--host={self.head.address}", "--protocol=tls", "--no-dashboard")
            self.scheduler = self.head.start(
                "scheduler",
                *(sys.executable, "-m", "dask", "scheduler", *listen, *self.tls),
                "--dashboard-address=127.0.0.1:0",
                env=os.environ | {TCP_TIMEOUT: "15s"},  # half the usual, to shorten the wait
            )
        for name, host in self.hosts.items():
            if name not in self.workers or self.workers[name].poll() is not None:
                host.let_back()
                self.workers[name] = host.start(
                    f"worker-{time.monotonic():.0f}",
                    *(sys.executable, "-m", "dask", "worker", self.address, *self.tls),
                    *("--nthreads=1", "--no-nanny", "--no-dashboard", "--interface=eth0"),
                    env=os.environ | {TCP_TIMEOUT: "600s"},  # one that is cut off stays alive
                )
        for name, worker in self.workers.items():
            wait_until(lambda w=worker: "Registered to" in w.log.read_text(), f"{name} has joined")

    def start_run(self, bucket, *options, host=None):
        if not self.s3.exists(bucket):
            self.s3.mkdir(bucket)
        arguments = self.mock.arguments("s3://inputs", f"s3://{bucket}/out")
        return (host or self.client).start(
            f"{bucket}-{time.monotonic():.0f}",
            *POISSONDET,
            *arguments,
            "--config",
            self.recipe,
            *options,
        )

    def finish(self, run, bucket):
        wait_for_exit(run, 0)
        return self.mock.check_products(f"s3://{bucket}/out")

    def stop(self):
        for host in (*self.hosts.values(), self.head, self.storage):
            host.kill()
            host.let_back()


def wait_for_exit(run, status):
    """Returns what it has printed."""
    wait_until(lambda: run.poll() is not None, "the run ends")
    said = run.log.read_text()
    check(run.returncode == status, f"The run exited with {run.returncode}:\n{said}")
    check("Traceback" not in said, f"The run printed a traceback:\n{said}")
    return said


def clean(cluster):
    return cluster.finish(cluster.start_run("clean"), "clean")


def host_killed(cluster):
    """A host loses power while it stores a stack's first results."""
    trap = Trap("killed", "killed/.*/stack_a0/background/")
    run = cluster.start_run("killed")
    cluster.hosts[trap.victim(run)].kill()
    return cluster.finish(run, "killed")


def host_cut_off(cluster):
    """A host is cut off as it writes a field's checkpoints, which arrive when another is done."""
    late = Trap("cut-off", "cut-off/.*/fields/a0/zarr.json")
    end = Trap("cut-off-end", "cut-off/out/catalog.fits")
    run = cluster.start_run("cut-off")
    victim, store = late.victim(run), FieldStore("s3://cut-off/out", "a0")
    cluster.hosts[victim].cut_off()
    wait_until(lambda: Checkpoints(store).summary, "another worker has done the field", every_s=1)
    cluster.hosts[victim].let_back()
    late.release()
    check(late.outcome() == "written", f"The late write failed with {late.outcome()}.")
    end.release()
    equal = cluster.finish(run, "cut-off")
    check("Repairing" in run.log.read_text(), "The late write did no harm, so it tested nothing.")
    cluster.workers[victim].kill()
    cluster.workers[victim].wait()
    return equal


def storage_down(cluster):
    """The storage refuses every connection for a while, among the fields and again in the merge."""
    traps = [Trap("down", "down/.*/b0/cash/"), Trap("down-merge", "down/out/catalog.fits")]
    run = cluster.start_run("down")
    for trap in traps:
        trap.victim(run)
        cluster.storage.cut_off("reject with tcp reset")
        trap.release()
        check(cluster.storage.round_trip_ms(STORAGE_PORT) is None, "The storage still answers.")
        time.sleep(OUTAGE_S)
        cluster.storage.let_back()
    return cluster.finish(run, "down")


def delayed(cluster):
    """Every packet to and from the scheduler and the storage is held back."""
    slowed = {cluster.storage: STORAGE_PORT, cluster.head: SCHEDULER_PORT}
    for host in slowed:
        host.delay(DELAY_MS)
    try:
        for host, port in slowed.items():
            wait_until(lambda h=host, p=port: h.round_trip_ms(p), f"{host.name} answers")
        least_ms = min(host.round_trip_ms(port) for host, port in slowed.items())
        check(least_ms >= 1.9 * DELAY_MS, f"A round trip takes only {least_ms:.0f} ms.")
        wait_for_exit(cluster.start_run("delayed"), 0)
    finally:
        for host in slowed:
            host.end_delay()
    return f"{cluster.mock.check_products('s3://delayed/out')}; round trips of {least_ms:.0f} ms"


def scheduler_killed(cluster):
    """The scheduler dies among the stacks, and the run is resumed on a new one."""
    trap = Trap("headless", "headless/.*/stack_b0/cash/")
    run = cluster.start_run("headless")
    trap.victim(run)
    cluster.scheduler.kill()
    cluster.scheduler.wait()
    trap.release()
    said = wait_for_exit(run, 1)
    check("was lost or restarted" in said, f"The run did not name the cause:\n{said}")
    cluster.repair()
    run = cluster.start_run("headless")
    equal = cluster.finish(run, "headless")
    check("from an earlier run" in run.log.read_text(), "The second run reused nothing.")
    return equal


def merge_outlives_run(cluster):
    """A run with another threshold is killed in its merge, and its task outlives the next run."""
    trap = Trap("orphan", "orphan/out/catalog.fits")
    run = cluster.start_run("orphan", "--min-likelihood=25", host=cluster.head)
    trap.victim(run)
    run.kill()
    run.wait()
    wait_for_exit(cluster.start_run("orphan"), 0)
    trap.release()
    check(trap.outcome() == "ClaimLostError", f"The dead run's write ended as: {trap.outcome()}.")
    return cluster.mock.check_products("s3://orphan/out")


SCENARIOS = (
    clean,
    host_killed,
    host_cut_off,
    storage_down,
    delayed,
    merge_outlives_run,
    scheduler_killed,
)
