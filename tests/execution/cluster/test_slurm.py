"""The care of Slurm jobs, against a Slurm that is made up. deploy/run-test-bed uses a real one."""

import socket
from types import SimpleNamespace

import pytest

from poissondet.errors import InputError
from poissondet.execution.cluster import slurm, slurm_jobs
from poissondet.execution.cluster.slurm_jobs import JobPlan, SlurmError, SlurmJobs
from poissondet.settings import Settings


class MadeUpSlurm:
    def __init__(self):
        self.states, self.n_submitted, self.refusing, self.now = {}, 0, set(), 1000.0

    def __call__(self, command, *words, text=""):
        if command in self.refusing:
            raise SlurmError("QOSMaxSubmitJobPerUserLimit")
        if command == "sbatch":
            self.n_submitted += 1
            self.states[str(self.n_submitted)] = "PENDING"
            return f"{self.n_submitted};cluster\n"
        if command == "scancel":
            self.states = {job: state for job, state in self.states.items() if job not in words}
        return "".join(f"{job} {state}\n" for job, state in self.states.items())


@pytest.fixture
def queue(monkeypatch):
    made_up = MadeUpSlurm()
    monkeypatch.setattr(slurm_jobs, "slurm_command", made_up)
    monkeypatch.setattr(slurm_jobs, "time", SimpleNamespace(monotonic=lambda: made_up.now))
    return made_up


def jobs_of(folder, per_job=1, most=3, retire=None):
    return SlurmJobs(JobPlan("", per_job, 1, most * per_job, folder), retire)


def start_all(queue, per_job=1):
    queue.states = dict.fromkeys(queue.states, "RUNNING")
    names = [f"{job}-{n}" if per_job > 1 else job for job in queue.states for n in range(per_job)]
    return dict.fromkeys(names, 0)


@pytest.mark.parametrize("per_job", [1, 2, 16])
def test_jobs_that_end_are_replaced_however_often(queue, tmp_path, per_job):
    jobs = jobs_of(tmp_path, per_job)
    for _ in range(10):
        jobs.tend({}, 1000)
        jobs.tend(start_all(queue, per_job), 1000)
        assert len(queue.states) == 3
        queue.states.clear()
    assert (queue.n_submitted, jobs.trouble) == (30, None)


def test_jobs_that_keep_dying_at_their_start_end_the_run_with_their_log(queue, tmp_path):
    jobs = jobs_of(tmp_path)
    for _ in range(slurm_jobs.MOST_FALSE_STARTS + 1):
        assert jobs.trouble is None
        jobs.tend({}, 1)
        log = tmp_path / f"poissondet-{queue.n_submitted}.err"
        log.write_bytes(b"long ago\n" + b"\xff\n" * 20 + b"python: not found\n\n")
        queue.states.clear()
    assert jobs.trouble.endswith("python: not found")
    assert "long ago" not in jobs.trouble


def test_one_bad_node_does_not_end_a_run_whose_other_jobs_are_starting(queue, tmp_path):
    jobs = jobs_of(tmp_path, most=10)
    jobs.tend({}, 1000)
    queue.states = {"10": "RUNNING"}
    jobs.tend({}, 1000)
    assert (queue.n_submitted, jobs.trouble) == (10, None)
    jobs.tend({"10": 1}, 1000)
    assert (len(queue.states), jobs.trouble) == (10, None)


def test_a_job_may_queue_for_hours_but_not_hang_for_them(queue, tmp_path):
    jobs = jobs_of(tmp_path)
    for state, n_submitted in (("PENDING", 1), ("RUNNING", 2)):
        jobs.tend({}, 1)
        queue.states["1"] = state
        for _ in range(2):
            jobs.tend({}, 1)
            queue.now += 3600
        assert queue.n_submitted == n_submitted
    assert list(queue.states) == ["2"]


def test_a_silent_controller_is_not_taken_for_an_empty_queue(queue, tmp_path):
    jobs = jobs_of(tmp_path)
    jobs.tend({}, 1000)
    queue.refusing = {"squeue"}
    jobs.tend({}, 1000)
    assert queue.n_submitted == 3


def test_lasting_refusals_end_the_run(queue, tmp_path):
    jobs, queue.refusing = jobs_of(tmp_path), {"sbatch"}
    for _ in range(60):
        jobs.tend({}, 1)
        queue.now += 5
    assert "QOSMaxSubmitJobPerUserLimit" in jobs.trouble


def test_only_wholly_idle_jobs_are_given_back_and_not_at_once(queue, tmp_path):
    retired = []
    jobs = jobs_of(tmp_path, per_job=2, retire=retired.extend)
    jobs.tend({}, 1000)
    workers = start_all(queue, 2) | {"1-1": 1}
    jobs.tend(workers, 1)
    assert len(queue.states) == 3
    queue.now += slurm_jobs.IDLE_S + 1
    jobs.tend(workers, 1)
    assert (list(queue.states), retired) == (["1"], ["2-0", "2-1", "3-0", "3-1"])
    jobs.close()
    assert not queue.states


@pytest.mark.parametrize(
    ("nodes", "interface", "is_refused"),
    [("far far\n", None, True), ("far far\n", "lo", True), ("here here\n", None, False)],
)
def test_loopback_serves_only_a_slurm_of_this_one_host(monkeypatch, nodes, interface, is_refused):
    loopback = SimpleNamespace(family=socket.AF_INET, address="127.0.0.1")
    monkeypatch.setattr(slurm.psutil, "net_if_addrs", lambda: {"lo": [loopback]})
    monkeypatch.setattr(socket, "gethostname", lambda: "here.example")
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.1.1")
    monkeypatch.setattr(slurm, "slurm_command", lambda *words: nodes)
    if is_refused:
        with pytest.raises(InputError, match=r"node far cannot reach.*slurm_interface"):
            slurm.scheduler_host(Settings(slurm_interface=interface))
    else:
        assert slurm.scheduler_host(Settings()) == "127.0.1.1"
