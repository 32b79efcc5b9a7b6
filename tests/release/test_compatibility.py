"""What users have written or stored must keep working."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.table import Table
from typer.testing import CliRunner

import poissondet
from poissondet.cli.main import app
from poissondet.store.provenance import FORMAT_VERSION
from tests.release import surface

HERE = Path(__file__).parent


def test_the_public_surface_is_the_pinned_one():
    pinned, found = set((HERE / "surface.txt").read_text().splitlines()), set(surface.lines())
    assert not pinned - found, "released names and defaults may never go"
    assert not found - pinned, "what is added is supported for good: if it must be, pin it"


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format {}".format)
def released(request, tmp_path):
    """`mock`, a simulated survey, and `out`, its stacked run by the release of each format.

    From format 2 on the images have a wide empty margin, so that the store holds shards.
    """
    with tarfile.open(HERE / f"format-{request.param}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    store = json.loads((tmp_path / "out/store.zarr/zarr.json").read_text())
    assert store["attributes"]["poissondet_format"] == request.param
    return tmp_path


def test_a_released_folder_opens_whole(released):
    output = released / "out"
    assert CliRunner().invoke(app, ["status", str(output), "--verify"]).exit_code == 0
    detections = Table.read(output / "detections.fits")
    field = xr.open_zarr(output / "store.zarr/fields" / detections["FIELD"][0], consolidated=False)
    assert np.isfinite(field["sensitivity"]).any()

    brightest = detections[detections["EXT"] == 0][:1]
    brightest["RA", "DEC"].write(released / "positions.ecsv")
    arguments = [
        "limits",
        str(output),
        str(released / "positions.ecsv"),
        "-o",
        str(released / "limits.fits"),
    ]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    assert Table.read(released / "limits.fits")["RATE"][0] == pytest.approx(
        brightest["RATE"][0], rel=0.02
    )


def test_a_released_folder_resumes(released, client):
    before = Table.read(released / "out/catalog.fits")
    result = poissondet.run(
        released / "mock/manifest.csv", released / "out", client=client, stack=True, progress=False
    )
    assert not result.failed
    after = Table.read(released / "out/catalog.fits")
    assert after["DET_ML"].max() == pytest.approx(before["DET_ML"].max(), rel=0.05)


def test_a_released_folder_gives_its_completeness(released):
    survey = poissondet.Survey(released / "out")
    field = survey.fields[survey.fields["IN_MAP"]][0]
    middle = SkyCoord(field["RA"], field["DEC"], unit="deg")
    rates = survey.limits(middle)["LIMIT_RATE"].min() * np.array([[0.2], [1], [900]])
    faint, at_limit, bright = survey.completeness(middle, rate=rates, ext_arcsec=[0, 20])
    assert faint.max() < 0.1 and at_limit[1] < 0.3 < at_limit[0] < 0.9 and bright.min() > 0.99
