import subprocess
import sys

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.image import imread
from typer.testing import CliRunner

from poissondet.cli.main import app
from poissondet.errors import InputError
from poissondet.products.comparison_tables import STUDIES
from poissondet.stages.comparison.study_jobs import all_jobs

DRAWS, SEED = 500, 4


def compare(*arguments):
    return CliRunner().invoke(app, ["compare", *map(str, arguments)], catch_exceptions=False)


def rows(table, **values):
    return table[np.all([table[name] == value for name, value in values.items()], axis=0)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    options = [f"--output={folder}", f"--draws={DRAWS}", f"--seed={SEED}", "--workers=2"]
    command = [sys.executable, "-m", "poissondet", "compare", *options]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, "")
    return folder


@pytest.mark.slow
def test_every_study_has_a_described_table_and_a_figure(folder):
    assert len(list(folder.iterdir())) == 2 * len(STUDIES)
    for name in STUDIES:
        table = Table.read(folder / f"{name}.ecsv")
        assert table.meta["seed"] == SEED
        assert all(column.description for column in table.itercols())
        assert imread(folder / f"{name}.png").std() > 0.05


@pytest.mark.slow
def test_a_job_run_alone_gives_what_the_cluster_gave(folder):
    job = all_jobs()[-1]
    stored = Table.read(folder / f"{job.study}.ecsv")[-1]["LIMIT"]
    assert job.run(SEED, DRAWS)[0]["LIMIT"] == pytest.approx(stored, rel=1e-5)
    assert job.run(SEED + 1, DRAWS)[0]["LIMIT"] != pytest.approx(stored, rel=1e-5)


@pytest.mark.slow
def test_cash_beats_the_box_and_matches_the_linear_filter(folder):
    table = Table.read(folder / "one_band.ecsv")
    box, linear, cash = (rows(table, METHOD=name) for name in ("box", "linear", "cash_fixed"))
    assert np.all(cash["LIMIT"] < 0.8 * box["LIMIT"])
    assert np.all(cash["LIMIT"] < linear["LIMIT"] + 3 * cash["LIMIT_ERR"])
    assert np.mean(cash["HALF_LIMIT"] / linear["HALF_LIMIT"]) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_template_wins_only_if_it_is_right(folder):
    def free_over_fixed(study):
        table = Table.read(folder / f"{study}.ecsv")
        return rows(table, METHOD="cash_free")["LIMIT"] / rows(table, METHOD="cash_fixed")["LIMIT"]

    assert free_over_fixed("five_bands").mean() > 1.1
    assert free_over_fixed("hard_spectrum").mean() < 0.9


@pytest.mark.slow
def test_fitted_amplitudes_average_to_the_truth(folder):
    table = Table.read(folder / "amplitudes.ecsv")
    assert np.dot(table["SHARE"], table["FITTED_MEAN"]) == pytest.approx(3, abs=0.4)


@pytest.mark.slow
def test_false_peaks_at_many_counts_are_those_of_a_gaussian_field(folder):
    row = rows(Table.read(folder / "f_peaks.ecsv"), BACKGROUND=10, DET_ML=4)[0]
    assert row["F_PEAKS"] == pytest.approx(row["F_PEAKS_GAUSSIAN"], rel=0.45)


@pytest.mark.parametrize(("option", "value"), [("--draws", 3), ("--seed", -1), ("--workers", 0)])
def test_bad_options_are_refused(tmp_path, option, value):
    with pytest.raises(InputError, match=option[2:]):
        compare("-o", tmp_path, option, value)


def test_a_file_in_place_of_the_folder_is_refused_at_once(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(InputError, match="cannot be used as a folder"):
        compare("-o", tmp_path / "taken")
