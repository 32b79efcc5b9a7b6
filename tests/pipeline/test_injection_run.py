"""`poissondet inject` on small mock surveys."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from typer.testing import CliRunner

from poissondet.api.run import run
from poissondet.cli.main import app
from poissondet.common.records import ImageInfo
from poissondet.errors import InputError
from poissondet.pipeline.injection_run import inject_survey
from poissondet.products.mock_survey import write_mock_survey
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import Gaussian
from poissondet.settings import Settings
from poissondet.stages.field.open_field import CUBE_AXES, visit_field
from poissondet.stages.followup import injection_copy
from poissondet.store.field_store import FieldStore
from poissondet.store.lock import locked
from poissondet.store.stage_records import Ingested
from poissondet.store.verify import find_damage
from tests.store.arrays import write_in_files

QUIET = Settings(progress=False)
SMALL = {"size_px": 160, "psf": "gauss:5", "density_per_deg2": 300}


def stored_bytes(output):
    files = (path for path in output.rglob("*") if path.is_file())
    return {path.relative_to(output).as_posix(): path.read_bytes() for path in files}


def assert_as_predicted(table):
    blank, rows = table[0], table[1:]
    assert rows["RATIO"].tolist() == [0.5, 1, 1.5, 2, 4, 10]
    off = np.abs(rows["COMPLETENESS"] - rows["COMPLETENESS_PREDICTED"])
    assert np.all(off < 0.03 + 3 * rows["COMPLETENESS_ERR"])
    assert rows["COMPLETENESS"][0] < 0.25
    assert rows["COMPLETENESS"][-1] > 0.95
    assert rows["FLUX_BIAS"][1] > 0.1
    assert abs(rows["FLUX_BIAS"][-1]) < 0.06
    assert blank["N_PREDICTED"] > 5
    assert abs(blank["N_FOUND"] - blank["N_PREDICTED"]) < 4 * np.sqrt(blank["N_PREDICTED"])


@pytest.fixture(scope="module")
def tested(tmp_path_factory, client):
    """Two fields of two cameras, of which the second sees only half of each field."""
    folder = tmp_path_factory.mktemp("inject")
    mock = write_mock_survey(folder / "mock", fields=2, cameras=2, spacing=0.3, **SMALL)
    for path in mock.folder.glob("*cam2*.fits"):
        with fits.open(path, mode="update") as file:
            file[0].data[:80] = 0
    run(mock.manifest, folder / "out", client=client, progress=False)
    before = stored_bytes(folder / "out")
    options = ["--sources", "150", "--scheduler", client.scheduler.address]
    result = CliRunner().invoke(
        app, ["inject", str(folder / "out"), *options], catch_exceptions=False
    )
    return mock.manifest, folder / "out", before, result.stdout


@pytest.fixture
def survey(tested, tmp_path):
    return tested[0], shutil.copytree(tested[1], tmp_path / "out")


def test_it_finds_what_the_maps_predict_and_says_so_in_three_places(tested):
    _, output, _, printed = tested
    table = Table.read(output / "injection.ecsv")
    assert_as_predicted(table)
    assert table["N_INJECTED"][1:5].tolist() == pytest.approx([150] * 4, rel=0.15)
    at_the_limit = f"{table['COMPLETENESS'][2]:.3f} ± {table['COMPLETENESS_ERR'][2]:.3f}"
    assert at_the_limit in printed
    assert at_the_limit in (output / "report.html").read_text(encoding="utf-8")


def test_the_survey_is_left_as_it_was(tested):
    _, output, before, _ = tested
    changed = {path for path, _ in stored_bytes(output).items() ^ before.items()}
    public = {"injection.ecsv", "report.html"}
    assert changed == public | {".poissondet/finished.json", ".poissondet/injection.json"}
    assert find_damage(str(output)) == []


def test_the_seed_alone_decides_the_result(survey, client):
    def result(seed, **cluster):
        inject_survey(str(survey[1]), 10, seed, Settings(progress=False, **cluster), client)
        return Table.read(survey[1] / "injection.ecsv").as_array().tolist()

    assert result(1) == result(1, tile_size=96) != result(2)


def test_a_run_keeps_the_result_until_the_survey_changes(survey, client):
    manifest, output = survey
    report = (output / "report.html").read_bytes()
    run(manifest, output, client=client, progress=False)
    assert (output / "report.html").read_bytes() == report
    assert b'id="injection"' in report

    run(manifest, output, client=client, progress=False, min_likelihood=8)
    assert not (output / "injection.ecsv").exists()
    assert b'id="injection"' not in (output / "report.html").read_bytes()
    assert find_damage(str(output)) == []


def test_a_damaged_table_is_reported_and_then_withdrawn(survey, client):
    manifest, output = survey
    (output / "injection.ecsv").write_text("cut short")
    assert find_damage(str(output)) == ["injection.ecsv is missing or changed"]
    run(manifest, output, client=client, progress=False)
    assert not (output / "injection.ecsv").exists()


@pytest.mark.slow
def test_a_stack_is_tested_as_its_joint_fit(survey, client):
    manifest, output = survey
    run(manifest, output, client=client, progress=False, stack=True)
    table = inject_survey(str(output), 100, 0, QUIET, client)
    assert table.meta["fields"] == ["stack_field001"]
    assert_as_predicted(table)


def test_a_lost_file_of_counts_is_not_taken_for_blank_sky(survey, client):
    next(survey[1].glob("store.zarr/fields/*/counts/c*")).unlink()
    with pytest.raises(InputError, match="array counts is missing or changed"):
        inject_survey(str(survey[1]), 100, 0, QUIET, client)


def test_it_refuses_plainly(survey, client, tmp_path):
    manifest, output = survey
    with pytest.raises(InputError, match="not an output folder"):
        inject_survey(str(tmp_path / "nowhere"), 100, 0, QUIET, client)
    with pytest.raises(InputError, match="--sources"):
        inject_survey(str(output), 0, 0, QUIET, client)
    with locked(str(output)), pytest.raises(InputError, match="Another run"):
        inject_survey(str(output), 100, 0, QUIET, client)
    run(manifest, output, client=client, progress=False, keep="results")
    with pytest.raises(InputError, match='keep = "all"'):
        inject_survey(str(output), 100, 0, QUIET, client)


def test_a_source_on_the_corner_of_four_chunks_is_whole(tmp_path):
    real, copy = FieldStore(str(tmp_path), "real"), FieldStore(str(tmp_path), "copy")
    shape = (2, 50, 60)
    for name, value in (("counts", 1), ("exposure", 100)):
        write_in_files(real, name, np.full(shape, value, np.float32), (1, 32, 32))
    real.write("psf_zone", CUBE_AXES, np.zeros((2, 7, 8), np.int16))
    record = Ingested(
        grid=Grid.tangent(10, 20, 4.0, shape[1:]),
        images=[ImageInfo(label="a"), ImageInfo(label="b")],
        psf_shapes=[Gaussian(sigma_arcsec=8)],
        background_given=(False, False),
        peak_exposure=100,
        exposure_unit="s",
    )
    additions = injection_copy._Additions(np.array([[31.2, 32.4]]), np.array([[400.0], [100.0]]))
    field = visit_field(real, record, Settings(), searched=False)
    injection_copy._write_counts(real, copy, field, additions, np.random.default_rng(0))
    added = copy.read("counts") - 1
    assert added.sum(axis=(1, 2)) == pytest.approx([40_000, 10_000], rel=0.03)
    centre = [np.average(axis, weights=added[0]) for axis in np.indices(shape[1:])]
    assert centre == pytest.approx([32.4, 31.2], abs=0.04)
