import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from distributed import get_task_stream

from poissondet.errors import InputError, RunError
from poissondet.execution.cluster.connect import connect
from poissondet.execution.failures import PAUSES_S
from poissondet.execution.job_queue import JOBS_PER_THREAD
from poissondet.settings import Settings
from poissondet.store.field_store import FieldStore
from tests.execution import stand_ins
from tests.execution.stand_ins import calls, job, product, stream, take_calls

STAGES = ("load", "scale", "write")


@pytest.fixture(scope="module")
def shared_client():
    settings = Settings(workers=2, dashboard="127.0.0.1:0")
    with connect(settings, preload=["tests.execution.stand_ins"]) as client:
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(2, timeout=120)
    return shared_client


def redone(name, first):
    return [(name, stage) for stage in STAGES[STAGES.index(first) :]]


def test_jobs_stream_through_a_bounded_window_under_their_stages_names(client, tmp_path):
    jobs = [job(tmp_path, f"f{n}", n) for n in range(30)]
    with get_task_stream(client) as tasks:
        results = stream(client, jobs)
    assert [result.outcome.name for result in results] == [f"f{n}" for n in range(30)]
    assert [product(tmp_path, f"f{n}") for n in range(30)] == [f"sum {32 * n}" for n in range(30)]
    assert {task["key"][0] for task in tasks.data} == set(STAGES)
    in_hand = most = 0
    for _, stage in calls(tmp_path):
        in_hand += (stage == "load") - (stage == "write")
        most = max(most, in_hand)
    assert most <= 2 * JOBS_PER_THREAD


def test_a_jobs_stages_reach_the_scheduler_at_once_as_a_chain(client, tmp_path):
    def dependencies(dask_scheduler):
        tasks = dask_scheduler.tasks.values()
        return {t.key[0]: [d.key[0] for d in t.dependencies] for t in tasks if t.key[1] == "chain"}

    held = partial(stand_ins.wait_for_file, tmp_path / "go")
    with ThreadPoolExecutor() as pool:
        run = pool.submit(stream, client, [job(tmp_path, "chain", 1, trouble=held)])
        stand_ins.wait_until(lambda: calls(tmp_path))
        found = client.run_on_scheduler(dependencies)
        (tmp_path / "go").touch()
        run.result()
    assert found == {"load": [], "scale": ["load"], "write": ["scale"]}


def test_only_what_changed_is_redone(client, tmp_path):
    first = stream(client, [job(tmp_path, name, 1) for name in "abcde"])
    take_calls(tmp_path)
    os.utime(tmp_path / "a.txt", (0, 0))
    before = (tmp_path / "b.txt").stat()
    (tmp_path / "b.txt").write_text("2")
    os.utime(tmp_path / "b.txt", ns=(before.st_atime_ns, before.st_mtime_ns))
    (tmp_path / "fields/e/sum").unlink()
    jobs = [job(tmp_path, "a"), job(tmp_path, "b"), job(tmp_path, "c", factor=3)]
    second = stream(client, [*jobs, job(tmp_path, "d", label="all"), job(tmp_path, "e")])
    assert take_calls(tmp_path) == (
        redone("b", "load") + redone("c", "scale") + redone("d", "write") + redone("e", "write")
    )
    products = [product(tmp_path, name) for name in "abcde"]
    assert products == ["sum 32", "sum 64", "sum 48", "all 32", "sum 32"]
    assert [result.reused for result in second] == [True, False, False, False, False]
    same = [old.keys == new.keys for old, new in zip(first, second, strict=True)]
    assert same == [True, False, False, False, True]


def test_discarded_arrays_are_made_again_only_when_needed(client, tmp_path):
    lean = partial(job, tmp_path, "a", discards=("raw",))
    stream(client, [job(tmp_path, "a", 1)])
    take_calls(tmp_path)
    stream(client, [lean()])
    assert take_calls(tmp_path) == []
    with pytest.raises(InputError, match='keep = "all"'):
        FieldStore(str(tmp_path), "a").read("raw")
    for changed, first in [
        (lean(label="all"), "write"),
        (lean(factor=3), "load"),
        (job(tmp_path, "a", factor=3), "load"),
    ]:
        stream(client, [changed])
        assert take_calls(tmp_path) == redone("a", first)
    assert FieldStore(str(tmp_path), "a").read("raw").sum() == 16


def test_damage_under_a_stage_is_repaired_on_the_way(client, tmp_path):
    stream(client, [job(tmp_path, name, 1) for name in "ab"])
    (tmp_path / "store.zarr/fields/a/raw/c.0.1").unlink()
    chunk = tmp_path / "store.zarr/fields/b/raw/c.0.1"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    stream(client, [job(tmp_path, name, factor=3) for name in "ab"])
    assert [product(tmp_path, name) for name in "ab"] == ["sum 48", "sum 48"]


def test_failures_are_contained_and_passing_ones_retried(client, tmp_path):
    names = ["bad_input", "bug", "flaky", "bad_tile"]
    stream(client, [job(tmp_path, name, 1, factor=1) for name in [*names, "gone"]])
    take_calls(tmp_path)
    (tmp_path / "gone.txt").unlink()
    jobs = [job(tmp_path, name, trouble=getattr(stand_ins, name)) for name in names]
    results = stream(client, [*jobs, job(tmp_path, "gone"), job(tmp_path, "good", 1)])
    assert [(result.outcome.message, result.bad_input) for result in results] == [
        ("That is no image.", True),
        ("ZeroDivisionError: a bug", False),
        ("", False),
        ("Tile 1 is bad.", True),
        (f"There is no file {tmp_path}/gone.txt. Restore it or mend the path.", True),
        ("", False),
    ]
    assert [calls(tmp_path).count((name, "scale")) for name in names] == [1, 2, 2, 1]
    assert sorted(path.name for path in (tmp_path / "fields").iterdir()) == ["flaky", "good"]
    assert "stand_ins.py" in (tmp_path / ".poissondet/errors/bug.txt").read_text()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_stops_the_run_and_it_resumes(client, tmp_path):
    with pytest.raises(RunError, match="no room left"):
        stream(client, [job(tmp_path, "a", 1, trouble=stand_ins.full_disk)])
    take_calls(tmp_path)
    stream(client, [job(tmp_path, "a")])
    assert take_calls(tmp_path) == redone("a", "scale")


def test_inputs_that_stay_out_of_reach_stop_the_run(client, tmp_path, monkeypatch):
    monkeypatch.setitem(PAUSES_S, "unreachable", ())
    jobs = [job(tmp_path, f"f{n}", n, trouble=stand_ins.unreachable) for n in range(10)]
    assert {result.outcome.status for result in stream(client, jobs[:9])} == {"failed"}
    with pytest.raises(RunError, match="cannot be reached"):
        stream(client, jobs)


def test_tiles_reach_every_worker_even_when_each_holds_a_large_field(client, tmp_path):
    results = stream(client, [job(tmp_path, name, 1, trouble=stand_ins.tiled) for name in "abc"])
    assert [result.outcome.message for result in results] == [""] * 3
    stream(client, [job(tmp_path, "alone", 1, trouble=stand_ins.tiled)])
    assert (tmp_path / "alone.pids").read_text() == "2"


def test_a_tile_of_a_stages_last_try_can_write_no_more(client, tmp_path):
    (result,) = stream(client, [job(tmp_path, "a", 1, trouble=stand_ins.dies_amid_tiles)])
    stand_ins.wait_until(lambda: ("a", "orphan_ends") in calls(tmp_path))
    assert (result.outcome.status, product(tmp_path, "a")) == ("done", "sum 32")
    assert FieldStore(str(tmp_path), "a").read("scaled").sum() == 32


def test_a_job_that_kills_workers_fails_alone(client, tmp_path):
    jobs = [job(tmp_path, f"f{n}", n, trouble=partial(stand_ins.slow, 0.05)) for n in range(8)]
    jobs[2] = job(tmp_path, "f2", trouble=stand_ins.poison)
    results = stream(client, jobs)
    assert [n for n, result in enumerate(results) if result.outcome.status == "failed"] == [2]
    assert "when it ran alone" in results[2].outcome.message
    assert all(product(tmp_path, f"f{n}") == f"sum {32 * n}" for n in range(8) if n != 2)


def test_a_worker_that_cannot_see_the_output_stops_the_run(client, tmp_path):
    with pytest.raises(RunError, match="cannot see"):
        stream(client, [job(tmp_path / "elsewhere", "a")])
