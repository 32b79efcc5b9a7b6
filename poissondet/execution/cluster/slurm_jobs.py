"""Keeping as many Slurm jobs as the work can use, and replacing those that end.

Dask's adaptive scaling learns that a job has gone only when its one worker leaves the scheduler.
So it never replaces a job of several workers, nor one that dies before it connects.
This module asks Slurm itself.
"""

import math
import os
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

JOB_NAME = "poissondet"

IDLE_S = 60.0
"""A job takes long to come, so one that is not needed is kept a while."""
MOST_FALSE_STARTS = 5
"""Jobs in a row that may end before any worker connects. One or two may meet a bad node."""
BACK_OFF_S = 120.0
"""After so many false starts, the time that the jobs which are still starting get to connect."""
LONGEST_START_S = 600.0
"""A job that runs for so long with no worker has hung. Even slow file servers need less."""
REFUSAL_PAUSE_S = 20.0
"""The wait after Slurm has refused a job, as it does at a user's limit."""
COMMAND_TIMEOUT_S = 60.0
"""A busy controller can take tens of seconds to answer."""
LOG_LINES = 8


class SlurmError(Exception):
    """A command of Slurm has failed. The message is what it said."""


def slurm_command(*words: str, text: str = "") -> str:
    """What the command prints, given `text` as its input."""
    # Users set these variables to filter listings, which would hide living jobs.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SINFO_"))}
    try:
        done = subprocess.run(
            words, input=text, text=True, capture_output=True, env=env, timeout=COMMAND_TIMEOUT_S
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SlurmError(str(error)) from error
    if done.returncode:
        raise SlurmError(" ".join(done.stderr.split()))
    return done.stdout


@dataclass(frozen=True)
class JobPlan:
    script: str
    """It names each worker for its job: `1234`, or `1234-0` and so on."""
    workers_per_job: int
    fewest_workers: int
    most_workers: int
    log_folder: Path

    def jobs_for(self, n_tasks: int) -> int:
        wanted = math.ceil(max(n_tasks, self.fewest_workers) / self.workers_per_job)
        return min(wanted, max(self.most_workers // self.workers_per_job, 1))


@dataclass
class _Job:
    has_joined: bool = False
    unmanned_since: float | None = None
    """When it was first seen to run with no worker on the scheduler."""


class SlurmJobs:
    """Call `tend` every few seconds. `retire` takes workers off the scheduler by their names."""

    def __init__(self, plan: JobPlan, retire: Callable[[Sequence[str]], None]) -> None:
        self.plan, self._retire = plan, retire
        self.trouble: str | None = None
        """Why no worker is to be expected any more."""
        self._jobs: dict[str, _Job] = {}
        self._false_starts = 0
        self._last_words = ""
        self._submit_after = 0.0
        self._surplus_since: float | None = None

    def note_workers(self, tasks_by_worker: Mapping[str, int]) -> None:
        for number in _by_job(tasks_by_worker):
            if (job := self._jobs.get(number)) and not job.has_joined:
                job.has_joined = True
                self._false_starts, self._submit_after = 0, 0.0

    def tend(self, tasks_by_worker: Mapping[str, int], n_tasks: int) -> None:
        self.note_workers(tasks_by_worker)
        try:
            self._forget_ended_jobs(_by_job(tasks_by_worker))
        except SlurmError:
            return  # a busy controller; what it would say of the jobs is not known
        is_backing_off = time.monotonic() < self._submit_after
        if self._false_starts >= MOST_FALSE_STARTS and not tasks_by_worker:
            is_starting = any(job.unmanned_since is not None for job in self._jobs.values())
            if not (is_starting and is_backing_off):
                self.trouble = f"The workers' Slurm jobs keep failing to start. {self._last_words}"
            return
        wanted = self.plan.jobs_for(n_tasks)
        self._shed_surplus(len(self._jobs) - wanted, tasks_by_worker)
        if not is_backing_off:
            self._submit(wanted - len(self._jobs))

    def close(self) -> None:
        self._cancel(list(self._jobs))

    def _forget_ended_jobs(self, manned: Mapping[str, list[str]]) -> None:
        if not self._jobs:
            return
        listing = slurm_command("squeue", "--all", "--noheader", f"--user={os.getuid()}", "-o%i %T")
        states = dict(line.split() for line in listing.splitlines() if len(line.split()) == 2)
        now = time.monotonic()
        for number, job in list(self._jobs.items()):
            if states.get(number) != "RUNNING" or number in manned:
                job.unmanned_since = None
            elif job.unmanned_since is None:
                job.unmanned_since = now
            if job.unmanned_since is not None and now - job.unmanned_since > LONGEST_START_S:
                self._cancel([number])
            elif states.get(number, "COMPLETING") == "COMPLETING":
                del self._jobs[number]
            if number not in self._jobs and not job.has_joined:
                self._count_false_start(self._end_of_log(number))

    def _count_false_start(self, last_words: str) -> None:
        self._false_starts += 1
        self._last_words = last_words
        if self._false_starts >= MOST_FALSE_STARTS and time.monotonic() >= self._submit_after:
            self._submit_after = time.monotonic() + BACK_OFF_S

    def _submit(self, n_jobs: int) -> None:
        for _ in range(n_jobs):
            try:
                answer = slurm_command("sbatch", "--parsable", text=self.plan.script)
            except SlurmError as error:
                if not self._jobs:
                    self._count_false_start(f"Slurm refuses them: {error}")
                self._submit_after = time.monotonic() + REFUSAL_PAUSE_S
                return
            # A site's own filter may print before the number, and a federation adds its name.
            self._jobs[answer.split()[-1].partition(";")[0]] = _Job()

    def _shed_surplus(self, surplus: int, tasks_by_worker: Mapping[str, int]) -> None:
        if surplus <= 0:
            self._surplus_since = None
        elif self._surplus_since is None:
            self._surplus_since = time.monotonic()
        elif time.monotonic() - self._surplus_since > IDLE_S:
            workers = _by_job(tasks_by_worker)
            idle = [n for n in self._jobs if not any(map(tasks_by_worker.get, workers.get(n, ())))]
            leaving = sorted(idle, key=lambda number: number in workers)[:surplus]
            if names := [name for number in leaving for name in workers.get(number, ())]:
                self._retire(names)
            self._cancel(leaving)

    def _cancel(self, numbers: Sequence[str]) -> None:
        for number in numbers:
            del self._jobs[number]
        try:
            if numbers:
                slurm_command("scancel", *numbers)
        except SlurmError:
            pass  # a worker ends by itself once it has no scheduler

    def _end_of_log(self, number: str) -> str:
        path = self.plan.log_folder / f"{JOB_NAME}-{number}.err"
        for log in (path, path.with_suffix(".out")):
            text = log.read_text(errors="replace") if log.is_file() else ""
            if lines := [line for line in text.splitlines() if line.strip()]:
                return "\n  ".join([f"{log} ends:", *lines[-LOG_LINES:]])
        return (
            f"Job {number} left no log in {path.parent}. Run from a folder that the nodes share, "
            "and check slurm_setup."
        )


def _by_job(worker_names: Mapping[str, int]) -> dict[str, list[str]]:
    jobs: dict[str, list[str]] = {}
    for name in worker_names:
        jobs.setdefault(name.partition("-")[0], []).append(name)
    return jobs
