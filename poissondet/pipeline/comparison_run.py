"""The comparison of methods on a cluster."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence

from distributed import Client, as_completed

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.execution.cluster.connect import connect
from poissondet.execution.preflight import check_scheduler
from poissondet.products.comparison_tables import write_comparison
from poissondet.science.comparison.studies import Row
from poissondet.settings.cluster_settings import ClusterSettings
from poissondet.stages.comparison.study_jobs import StudyJob, all_jobs

Progress = Callable[[int, int], None]


def compare(
    output: str, settings: ClusterSettings, *, seed: int, draws: int, progress: Progress
) -> None:
    """Run every study and write its table and figure."""
    folder = files.resolve(output)
    _check_writable(folder)
    with connect(settings, preload=[StudyJob.__module__]) as client:
        check_scheduler(client)
        rows = run_jobs(client, all_jobs(), seed, draws, progress)
    write_comparison(folder, rows, seed, draws)


def run_jobs(
    client: Client, jobs: Sequence[StudyJob], seed: int, draws: int, progress: Progress
) -> dict[str, list[Row]]:
    """Each study's rows, in the order of its jobs."""
    run = uuid.uuid4().hex
    futures = [
        client.submit(StudyJob.run, job, seed, draws, key=(job.study, run, n), priority=-n)
        for n, job in enumerate(jobs)
    ]
    for done, _ in enumerate(as_completed(futures, with_results=True, loop=client.loop), 1):
        progress(done, len(futures))
    rows: dict[str, list[Row]] = defaultdict(list)
    for job, found in zip(jobs, client.gather(futures), strict=True):
        rows[job.study] += found
    return rows


def _check_writable(folder: str) -> None:
    probe = f"{folder}/{files.PARTIAL_PREFIX}{uuid.uuid4().hex}"
    try:
        files.write_bytes(probe, b"")
    except OSError as error:
        raise InputError(
            f"{folder} cannot be used as a folder ({error.strerror}). Choose another."
        ) from None
    files.remove(probe)
