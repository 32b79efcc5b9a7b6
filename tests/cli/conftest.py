import tarfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from poissondet.cli.main import run_command


@pytest.fixture
def command(capsys):
    """Runs `poissondet` in this process. Any error that it does not catch fails the test."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            run_command([str(each) for each in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run


@pytest.fixture
def finished(tmp_path):
    """A finished run of one stack. Its inputs are in `mock`, beside it."""
    with tarfile.open(Path(__file__).parents[1] / "release/format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "out"
