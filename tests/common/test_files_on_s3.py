"""The file layer against an S3 server on this machine."""

import pytest

from poissondet.common import files
from poissondet.store.output_folder import check_output


@pytest.fixture(scope="module")
def bucket(s3):
    s3.mkdir("layer")
    return "s3://layer"


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?"])
def test_a_name_is_never_a_pattern(bucket, name):
    for folder in (name, "run1"):
        files.write_bytes(f"{bucket}/{folder}/x/deep/a", folder.encode())
        files.write_bytes(f"{bucket}/{folder}/xy", b"beside it")
    assert files.sizes(f"{bucket}/{name}/x") == {"deep/a": len(name)}
    files.remove(f"{bucket}/{name}/x")
    assert files.children(f"{bucket}/{name}") == ["xy"]
    files.remove(f"{bucket}/{name}/xy")
    assert not files.exists(f"{bucket}/{name}")
    assert files.read_bytes(f"{bucket}/run1/x/deep/a") == b"run1"
    assert files.is_file(f"{bucket}/run1/xy")


def test_the_marker_of_a_folder_is_no_file(bucket, s3):
    s3.call_s3("put_object", Bucket="layer", Key="made/")
    check_output(f"{bucket}/made")
    assert files.is_folder(f"{bucket}/made") and files.is_folder(bucket)
    s3.call_s3("put_object", Bucket="layer", Key="made/inner/")
    files.write_bytes(f"{bucket}/made/inner/a.fits", b"1")
    assert files.inputs_under(f"{bucket}/made") == [f"{bucket}/made/inner/a.fits"]
    assert files.sizes(f"{bucket}/made") == {"inner/a.fits": 1}
    files.remove(f"{bucket}/made")
    assert not files.exists(f"{bucket}/made")


def test_what_another_process_writes_is_seen_at_once(bucket, s3):
    folder = f"{bucket}/growing"
    for count, name in enumerate(("a", "b", "c"), 1):
        s3.call_s3("put_object", Bucket="layer", Key=f"growing/{name}", Body=b"1")
        assert len(files.inputs_under(folder)) == len(files.children(folder)) == count
    before = files.stamp(f"{folder}/a")
    s3.call_s3("put_object", Bucket="layer", Key="growing/a", Body=b"2")
    assert files.stamp(f"{folder}/a") != before


def test_storage_that_fails_is_not_taken_for_empty(bucket, monkeypatch):
    def fail(path):
        raise ConnectionError

    monkeypatch.setattr(files.remote_system(bucket), "info", fail)
    for ask in (files.exists, files.is_file, files.is_folder):
        with pytest.raises(ConnectionError):
            ask(f"{bucket}/run1")
