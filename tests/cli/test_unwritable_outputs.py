"""Wherever a command cannot write, it says so in one line."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from poissondet.common import files

pytestmark = pytest.mark.slow

COMMANDS = {
    "run": "run mock --scheduler {scheduler} -o {place}",
    "report of a run": "run mock --scheduler {scheduler} -o new --performance-report {place}/a",
    "demo": "demo {place}",
    "scan": "scan mock -o {place}/a.csv",
    "simulate": "simulate --fields 1 --size-px 16 -o {place}",
    "limits": "limits out --at 1,2 -o {place}/a.fits",
    "export": "export out {field} -o {place}",
    "compare": "compare -o {place}",
}


@pytest.mark.parametrize("place", ["file/below", "x" * 300, "loop"], ids=["file", "long", "loop"])
@pytest.mark.parametrize("name", COMMANDS)
def test_a_place_that_cannot_be(command, finished, client, monkeypatch, name, place):
    monkeypatch.chdir(finished.parent)
    Path("file").touch()
    Path("loop").symlink_to("loop")
    field = next(finished.glob("fields/stack*")).name
    line = COMMANDS[name].format(place=place, field=field, scheduler=client.scheduler.address)
    done = command(*line.split())
    assert done.status in (1, 2)
    assert done.err.splitlines()[-1].startswith("poissondet: ") and place[:4] in done.err


@pytest.mark.parametrize("line", ["inject out", "status out --verify"])
def test_a_disk_that_has_become_read_only(command, finished, monkeypatch, line):
    def refuse(path, data):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), path)

    monkeypatch.chdir(finished.parent)
    monkeypatch.setattr(files, "write_bytes", refuse)
    done = command(*line.split())
    assert done.status == 2 and "Read-only file system" in done.err


@pytest.mark.parametrize("name", ["run", "scan", "limits", "export", "compare"])
def test_a_bucket_that_does_not_exist(command, finished, client, s3, monkeypatch, name):
    monkeypatch.chdir(finished.parent)
    field = next(finished.glob("fields/stack*")).name
    place, scheduler = "s3://no-bucket/out", client.scheduler.address
    done = command(*COMMANDS[name].format(place=place, field=field, scheduler=scheduler).split())
    assert done.status == 2 and place in done.err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_behind_standard_output():
    with Path("/dev/full").open("w") as full:
        line = [sys.executable, "-m", "poissondet", "--version"]
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("poissondet: Could not") and done.stderr.count("\n") == 1
