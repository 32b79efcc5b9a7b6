import json
import subprocess
import sys
import threading
import time

import pytest

from poissondet.common import files
from poissondet.errors import InputError, RunError
from poissondet.settings import Settings
from poissondet.store import lock
from poissondet.store.lock import living_holder, locked
from poissondet.store.output_folder import check_output, open_folder, write_root
from poissondet.store.provenance import FORMAT_VERSION, Provenance


def test_only_a_new_or_empty_folder_or_ours_is_written(tmp_path):
    check_output(str(tmp_path / "new/deeper"))
    check_output(str(tmp_path))
    (tmp_path / "store.zarr").mkdir()
    (tmp_path / "store.zarr/zarr.json").write_text('{"attributes": {"someone": "else"}}')
    with pytest.raises(InputError, match="did not write"):
        check_output(str(tmp_path))
    with pytest.raises(InputError, match="is a file"):
        check_output(str(tmp_path / "store.zarr/zarr.json/below"))
    write_root(str(tmp_path), Provenance.of(Settings()))
    check_output(str(tmp_path))
    with pytest.raises(InputError, match="has not finished"):
        open_folder(tmp_path)


@pytest.mark.parametrize("use", [check_output, open_folder])
def test_a_newer_format_is_refused(tmp_path, use):
    root = {"attributes": {"poissondet_format": FORMAT_VERSION + 1}}
    files.write_bytes(f"{tmp_path}/store.zarr/zarr.json", json.dumps(root).encode())
    with pytest.raises(InputError, match=f"format version {FORMAT_VERSION + 1}"):
        use(str(tmp_path))


def test_a_living_run_holds_its_folder_and_a_killed_one_does_not(tmp_path):
    script = "from poissondet.store.lock import locked\nwith locked(input()): input('held\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as holder:
        print(tmp_path, file=holder.stdin, flush=True)
        assert holder.stdout.readline() == "held\n"
        with pytest.raises(InputError, match=f"process {holder.pid}"), lock.locked(str(tmp_path)):
            pass
        holder.kill()
    with lock.locked(str(tmp_path)) as ours:
        assert lock.living_holder(str(tmp_path)).token == ours.token
    assert lock.living_holder(str(tmp_path)) is None


def beat_elsewhere(output):
    beat = lock.Heartbeat(token="other", host="elsewhere", pid=1, process_start=0, time=time.time())
    files.write_bytes(f"{output}/.poissondet/heartbeat.json", beat.model_dump_json().encode())


def test_a_run_on_another_host_holds_the_folder_only_while_it_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_S", 0.2)
    beat_elsewhere(tmp_path)
    again = threading.Timer(0.3, beat_elsewhere, [tmp_path])
    again.start()
    with pytest.raises(InputError, match="on elsewhere"), lock.locked(str(tmp_path)):
        pass
    again.join()
    with lock.locked(str(tmp_path)) as ours, pytest.raises(RunError, match="taken over"):
        for _ in range(200):
            ours.check()
            beat_elsewhere(tmp_path)
            time.sleep(0.05)
    assert lock.holder_token(str(tmp_path)) == "other"


def test_a_heartbeat_that_this_process_could_not_remove_blocks_nothing(tmp_path):
    with locked(str(tmp_path)) as ended:
        assert living_holder(str(tmp_path)).token == ended.token
    ended.beat()
    with locked(str(tmp_path)) as lock:
        assert living_holder(str(tmp_path)).token == lock.token
