"""Inputs on S3, served from this machine."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from poissondet.errors import InputError
from poissondet.reading import fits_file
from poissondet.reading.recipe import resolve
from tests.reading.files import COUNTS, EXPOSURE, exposure, image, read

s3fs = pytest.importorskip("s3fs")
server = pytest.importorskip("moto.server")


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    folder = tmp_path_factory.mktemp("s3")
    running = server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    running.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "AWS_ENDPOINT_URL", "http://127.0.0.1:{1}".format(*running.get_host_and_port())
        )
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        s3fs.S3FileSystem.clear_instance_cache()
        remote = s3fs.S3FileSystem()
        remote.mkdir("inputs")
        remote.pipe(
            "inputs/data/a_img.fits.gz", gzip.compress(Path(image(folder / "a")).read_bytes())
        )
        remote.put(exposure(folder / "e"), "inputs/data/a_exp.fits")
        remote.pipe(
            "inputs/lists/m.csv",
            b"field,counts,exposure\na,../data/a_img.fits.gz,../data/a_exp.fits[0]",
        )
        remote.pipe("inputs/lists/r.toml", b'inputs = "m.csv"')
        yield "s3://inputs"
        s3fs.S3FileSystem.clear_instance_cache()
    running.stop()


@pytest.mark.parametrize("small_bytes", [0, 10**6])
@pytest.mark.parametrize("name", ["data/", "lists/m.csv", "lists/r.toml"])
def test_a_folder_manifest_or_recipe(bucket, monkeypatch, name, small_bytes):
    monkeypatch.setattr(fits_file, "SMALL_FILE_BYTES", small_bytes)
    field = read(*resolve([f"{bucket}/{name}"], None, {})[0])
    assert np.array_equal(field.counts, [COUNTS])
    assert np.array_equal(field.exposure, [EXPOSURE])


def test_a_missing_object(bucket):
    with pytest.raises(InputError, match=r"s3://inputs/none\.fits does not exist"):
        read(f"{bucket}/none.fits")
