"""Runs the scenarios, and prints a line for each."""

import argparse
import os
import shutil
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from deploy.test_bed import dask_scenarios, slurm_scenarios, traps
from deploy.test_bed.mock import Mock
from deploy.test_bed.network import CheckFailedError, Network

SHORT = (
    "host_killed",
    "host_cut_off",
    "merge_outlives_run",
    "slurm_loopback_refused",
    "slurm_jobs_replaced",
)
TOOLS = ("nft", "vde_switch", "wirefilter", "munged", "slurmctld", "slurmd", "sbatch")
SKIPPED = 77


def read_arguments():
    names = [one.__name__ for one in (*dask_scenarios.SCENARIOS, *slurm_scenarios.SCENARIOS)]
    parser = argparse.ArgumentParser("deploy/run-test-bed")
    parser.add_argument("scenarios", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--short", action="store_true", help="3 workers, 4 fields, fewer scenarios")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder for all the logs")
    arguments = parser.parse_args()
    if unknown := set(arguments.scenarios) - set(names):
        parser.error(f"there is no scenario {unknown.pop()}")
    if arguments.keep and arguments.keep.exists():
        parser.error(f"{arguments.keep} exists already")
    arguments.scenarios = arguments.scenarios or (SHORT if arguments.short else names)
    return arguments


def set_environment(folder):
    """No credential or proxy of the user's reaches the test hosts."""
    for name in list(os.environ):
        if name.upper().startswith(("AWS_", "FSSPEC_", "DASK_")) or name.upper().endswith("_PROXY"):
            del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        DASK_DISTRIBUTED__WORKER__PRELOAD=repr([traps.__name__]),
        DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
        DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="500ms",
        DASK_TEMPORARY_DIRECTORY=str(folder),
        OMP_NUM_THREADS="1",
        OPENBLAS_NUM_THREADS="1",
        PYTHONPATH=str(Path.cwd()),
    )
    os.environ[traps.FOLDER_VARIABLE] = str(folder / "traps")


def run_scenarios(folder, arguments):
    """Stops at the first that fails, since it may leave the hosts in any state."""
    set_environment(folder)
    network = Network(folder)
    n_workers, groups, visits = (3, 2, 2) if arguments.short else (8, 3, 3)
    mock = Mock(folder, network.host("client"), groups, visits)
    kinds = {
        dask_scenarios: partial(dask_scenarios.DaskCluster, n_workers=n_workers),
        slurm_scenarios: slurm_scenarios.SlurmCluster,
    }
    for module, make_cluster in kinds.items():
        chosen = [one for one in module.SCENARIOS if one.__name__ in arguments.scenarios]
        cluster = make_cluster(network, mock) if chosen else None
        for scenario in chosen:
            start = time.monotonic()
            print(f"{scenario.__name__}: ", end="", flush=True)
            cluster.repair()
            print(f"{scenario(cluster)} ({time.monotonic() - start:.0f} s)", flush=True)
        if chosen and module is dask_scenarios:
            cluster.stop()


def main():
    arguments = read_arguments()
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        print(f"The test bed is skipped: {', '.join(missing)} not installed.", file=sys.stderr)
        return SKIPPED
    with tempfile.TemporaryDirectory(prefix="test-bed-", ignore_cleanup_errors=True) as scratch:
        folder = (arguments.keep or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        try:
            run_scenarios(folder, arguments)
        except CheckFailedError as error:
            print(f"FAILED. {error}\nWith --keep FOLDER, every host's log is kept.")
            return 1
    return 0


sys.exit(main())
