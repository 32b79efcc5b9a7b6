"""A run outlasts the setbacks of its cluster and its storage."""

import socket
from functools import partial

import pytest
from distributed import KilledWorker

from poissondet.common import files
from poissondet.errors import InputError, RunError
from poissondet.execution import failures, preflight, write_claims
from poissondet.execution.task_graph import TaskGraph, map_tasks
from poissondet.pipeline.folder_run import folder_run
from poissondet.settings import Settings
from poissondet.store.lock import locked
from tests.execution import stand_ins


@pytest.fixture
def run(client, tmp_path, monkeypatch):
    monkeypatch.setattr(write_claims, "LEASE_S", 0.0)
    monkeypatch.setattr(write_claims, "TAKEOVER_S", 0.0)
    monkeypatch.setitem(failures.PAUSES_S, "unreachable", (0.0, 0.0))
    with locked(str(tmp_path)) as lock, folder_run(client, lock, Settings(progress=False)) as run:
        yield run


def raising(*errors):
    waiting = list(errors)

    def work():
        if waiting:
            raise waiting.pop(0)
        return "done"

    return work


def test_an_outage_is_outlasted_but_not_for_ever(run):
    assert run.see_through(raising(ConnectionError(), TimeoutError())) == "done"
    with pytest.raises(RunError, match="cannot be reached"):
        run.see_through(raising(*[ConnectionError()] * 3))
    with pytest.raises(RunError, match="more memory"):
        run.see_through(raising(*[KilledWorker("merge", None, 1)] * 3))
    with pytest.raises(ZeroDivisionError):
        run.see_through(raising(ZeroDivisionError()))


@pytest.mark.parametrize("spoiled", ["zarr.json", "raw/c.0.0"])
def test_a_late_write_of_a_former_writer_is_repaired(run, tmp_path, spoiled):
    files.write_bytes(f"{tmp_path}/.poissondet/claims/a", b"a worker that was cut off")
    late_writes = [tmp_path / "store.zarr/fields/a" / spoiled]

    def work():
        run.run_jobs("fields", [stand_ins.job(tmp_path, name, 1) for name in "ab"], 2)
        if late_writes:
            late_writes.pop().write_text("{}")

    run.see_through(work)
    loads = [name for name, stage in stand_ins.take_calls(tmp_path) if stage == "load"]
    assert loads == ["a", "a", "b"]


def test_the_tasks_of_an_earlier_run_can_write_no_more(run, tmp_path):
    graph = TaskGraph()
    orphan = graph.add("write", 0, files.write_bytes, f"{tmp_path}/catalog", b"old")
    ours = write_claims.current_guards()
    token = (tmp_path / ".poissondet/claim").read_bytes()
    with write_claims.guarded_by(()), write_claims.claiming_folder(str(tmp_path)):
        map_tasks(run.client, "write", partial(files.write_bytes, f"{tmp_path}/catalog"), [b"new"])
        with pytest.raises(write_claims.ClaimLostError):
            graph.compute(run.client, [orphan])
    assert (tmp_path / "catalog").read_text() == "new"
    with pytest.raises(write_claims.ClaimLostError):
        ours[0]()
    (tmp_path / ".poissondet/claim").write_bytes(token)  # so that the fixture ends in peace


@pytest.mark.parametrize("other_answer", ["another-host", OSError("timed out")])
def test_a_worker_on_loopback_is_refused_among_other_hosts(other_answer):
    class Cluster:
        def nthreads(self):
            return {"tcp://127.0.1.1:1": 1, "tcp://node:1": 1}

        def run(self, function, on_error):
            return {"tcp://127.0.1.1:1": other_answer, "tcp://node:1": socket.gethostname()}

    with pytest.raises(InputError, match=r"127\.0\.1\.1.*--interface"):
        preflight._check_addresses(Cluster())
