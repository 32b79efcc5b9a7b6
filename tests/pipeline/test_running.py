"""The batch job on the real pipeline: resume, kills, failures and exit statuses."""

import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from astropy.io import fits
from astropy.table import Table
from typer.testing import CliRunner

import poissondet
from poissondet.cli.main import app
from poissondet.products.mock_survey import write_mock_survey
from poissondet.store.checkpoints import Checkpoints

STAGES = ("ingest", "search", "measure", "publish")
PRODUCTS = (
    "detections.fits",
    "photometry.fits",
    "catalog.fits",
    "survey/sensitivity.fits",
    "survey/sky_area.ecsv",
)


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mock")
    write_mock_survey(folder, fields=6, size_px=72, density_per_deg2=3000, min_flux=3e-15)
    return folder


@pytest.fixture(scope="module")
def clean(mock, client, tmp_path_factory):
    output = tmp_path_factory.mktemp("clean")
    assert (
        poissondet.run(mock / "manifest.csv", output, client=client, progress=False).n_sources > 20
    )
    return output


def assert_same_products(output, clean):
    for name in PRODUCTS:
        assert (output / name).read_bytes() == (clean / name).read_bytes(), name


def tasks_of(client, *arguments, **settings):
    """Run on workers in this process, and return the (stage, field) of each stage that was done."""
    done, enter = set(), Checkpoints.enter

    def noting(checkpoints, stage, *rest):
        done.add((stage, checkpoints.store.name))
        enter(checkpoints, stage, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoints, "enter", noting)
        poissondet.run(*arguments, client=client, progress=False, **settings)
    return done


def finished_fields(output):
    documents = {
        path.parent.name: json.loads(path.read_text())
        for path in output.glob("store.zarr/fields/*/zarr.json")
    }
    return {name for name, group in documents.items() if group["attributes"]["ledger"]["summary"]}


def start(*arguments):
    command = [sys.executable, "-m", "poissondet", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def wait_for(process, condition):
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.005)


def test_only_what_changed_is_redone(mock, clean, client, tmp_path):
    inputs, output = (
        shutil.copytree(mock, tmp_path / "in"),
        shutil.copytree(clean, tmp_path / "out"),
    )
    manifest, rows = inputs / "manifest.csv", Table.read(mock / "manifest.csv")
    names = list(rows["field"])
    assert tasks_of(client, manifest, output, tile_size=32) == set()

    lines = manifest.read_text().splitlines(keepends=True)
    manifest.write_text("".join(lines[:-1]))
    assert tasks_of(client, manifest, output) == set()
    assert names[-1] not in Table.read(output / "detections.fits")["FIELD"]
    assert not (output / "fields" / names[-1]).exists()
    manifest.write_text("".join(lines))
    assert tasks_of(client, manifest, output) == {("publish", names[-1])}
    assert_same_products(output, clean)

    with fits.open(inputs / rows["counts"][0], mode="update") as hdus:
        hdus[0].data[36, 36] += 1
    assert tasks_of(client, manifest, output) == {(stage, names[0]) for stage in STAGES}
    redone = tasks_of(client, manifest, output, min_likelihood=20)
    assert redone == {(stage, name) for stage in ("measure", "publish") for name in names}
    assert Table.read(output / "detections.fits")["DET_ML"].min() >= 20
    assert fits.getval(output / "fields" / names[0] / "sensitivity.fits", "DET_ML") == 20


@pytest.mark.slow
def test_kills_at_any_moment_leave_the_products_of_a_clean_run(mock, clean, client, tmp_path):
    """One folder suffers a killed run, then Ctrl-C, then two killed workers and a last kill."""
    output = tmp_path / "out"
    command = "run", mock / "manifest.csv", "-o", output, "--workers", "1"
    run = start(*command)
    wait_for(run, lambda: any(output.glob("store.zarr/fields/*/cash")))
    with pytest.raises(poissondet.InputError, match=str(run.pid)):
        poissondet.run(mock / "manifest.csv", output, client=client, progress=False)
    run.kill()
    run.communicate()

    run = start(*command)
    wait_for(run, lambda: finished_fields(output))
    # A shell makes its background jobs, and so their children, deaf to Ctrl-C.
    is_deaf = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    run.send_signal(signal.SIGTERM if is_deaf else signal.SIGINT)
    assert "the same command resumes" in run.communicate()[0]
    assert run.returncode == 130

    run = start(*command)
    for array in ("detections", "cash"):
        known = len(list(output.glob(f"store.zarr/fields/*/{array}")))
        if known < 6:
            wait_for(run, lambda: len(list(output.glob(f"store.zarr/fields/*/{array}"))) > known)  # noqa: B023
            for worker in psutil.Process(run.pid).children():
                worker.kill()
    wait_for(run, lambda: len(finished_fields(output)) >= 4)
    run.kill()
    run.communicate()

    finished = finished_fields(output)
    assert not {name for _, name in tasks_of(client, mock / "manifest.csv", output)} & finished
    assert_same_products(output, clean)


def test_tiles_on_two_workers_change_nothing_and_print_no_noise(mock, client, tmp_path):
    manifest = tmp_path / "one.csv"
    [row] = Table.read(mock / "manifest.csv")[:1]
    files = f"{mock / row['counts']},{mock / row['exposure']}"
    manifest.write_text(f'field,counts,exposure,psf\na,{files},"{row["psf"]}"\n')
    poissondet.run(manifest, tmp_path / "whole", client=client, progress=False)
    run = start("run", manifest, "-o", tmp_path / "tiled", "--workers", "2", "--tile-size", "64")
    said = run.communicate()[0]
    assert run.returncode == 0
    assert "Dashboard: http://127.0.0.1:" in said
    assert "distributed" not in said
    assert "\x1b" not in said
    assert_same_products(tmp_path / "tiled", tmp_path / "whole")
    for array in ("background", "cash", "peaks", "sensitivity"):
        assert (tmp_path / "tiled/store.zarr/fields/a" / array / "zarr.json").exists()


def test_a_bad_field_is_recorded_while_the_rest_finish(mock, clean, tmp_path):
    inputs, output = (
        shutil.copytree(mock, tmp_path / "in"),
        shutil.copytree(clean, tmp_path / "out"),
    )
    bad = inputs / Table.read(mock / "manifest.csv")["counts"][2]
    fits.writeto(bad, fits.getdata(bad) * 0.37, fits.getheader(bad), overwrite=True)
    run = start("run", inputs / "manifest.csv", "-o", output, "--workers", "1")
    assert "Traceback" not in run.communicate()[0]
    assert run.returncode == 3
    fields = Table.read(output / "fields.ecsv")
    assert list(fields["STATUS"]) == ["done"] * 2 + ["failed"] + ["done"] * 3
    assert bad.name in fields["MESSAGE"][2]
    assert bad.name in CliRunner().invoke(app, ["status", str(output)]).output

    run = start("run", bad, "--psf", "gauss:5", "-o", tmp_path / "alone", "--workers", "1")
    assert bad.name in run.communicate()[0].splitlines()[-1]
    assert run.returncode == 2


def test_damage_is_found_and_repaired(mock, clean, client, tmp_path):
    output = shutil.copytree(clean, tmp_path / "out")
    assert CliRunner().invoke(app, ["status", str(output), "--verify"]).exit_code == 0
    chunk = sorted(output.glob("store.zarr/fields/*/background/c*"))[0]
    data = np.frombuffer(chunk.read_bytes(), np.uint8).copy()
    data[len(data) // 2] ^= 4
    chunk.write_bytes(data.tobytes())
    (output / "catalog.fits").unlink()
    verdict = CliRunner().invoke(app, ["status", str(output), "--verify"])
    assert verdict.exit_code == 1
    assert "background" in verdict.output
    assert "catalog.fits" in verdict.output
    assert {name for _, name in tasks_of(client, mock / "manifest.csv", output)} == {
        chunk.parts[-3]
    }
    assert_same_products(output, clean)
    assert CliRunner().invoke(app, ["status", str(output), "--verify"]).exit_code == 0


def test_intermediates_can_be_dropped(mock, clean, client, tmp_path):
    output = shutil.copytree(clean, tmp_path / "out")
    assert tasks_of(client, mock / "manifest.csv", output, keep="results") == set()
    assert not list(output.glob("store.zarr/fields/*/counts"))
    assert_same_products(output, clean)
