"""Inputs on S3, served from this machine."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from poissondet.errors import InputError
from poissondet.inputs.formats import fits_reader
from poissondet.inputs.planning.recipe import resolve
from tests.inputs.files import COUNTS, EXPOSURE, exposure, image, read


@pytest.fixture(scope="module")
def bucket(s3, tmp_path_factory):
    folder = tmp_path_factory.mktemp("s3")
    s3.mkdir("inputs")
    s3.pipe("inputs/data/a_img.fits.gz", gzip.compress(Path(image(folder / "a")).read_bytes()))
    s3.put(exposure(folder / "e"), "inputs/data/a_exp.fits")
    s3.pipe(
        "inputs/lists/m.csv",
        b"field,counts,exposure\na,../data/a_img.fits.gz,../data/a_exp.fits[0]",
    )
    s3.pipe("inputs/lists/r.toml", b'inputs = "m.csv"')
    return "s3://inputs"


@pytest.mark.parametrize("small_bytes", [0, 10**6])
@pytest.mark.parametrize("name", ["data/", "lists/m.csv", "lists/r.toml"])
def test_a_folder_manifest_or_recipe(bucket, monkeypatch, name, small_bytes):
    monkeypatch.setattr(fits_reader, "SMALL_FILE_BYTES", small_bytes)
    field = read(*resolve([f"{bucket}/{name}"], None, {})[0])
    assert np.array_equal(field.counts, [COUNTS])
    assert np.array_equal(field.exposure, [EXPOSURE])


def test_a_missing_object(bucket):
    with pytest.raises(InputError, match=r"s3://inputs/none\.fits does not exist"):
        read(f"{bucket}/none.fits")
