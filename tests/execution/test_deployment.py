"""Runs on a cluster that someone else started, and on object storage."""

import io
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import yaml
from astropy.table import Table
from typer.testing import CliRunner

import poissondet
from poissondet.cli.main import app
from poissondet.execution import preflight, worker_setup
from poissondet.inputs.planning.recipe import resolve
from poissondet.products.mock_survey import write_mock_survey

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mock")
    write_mock_survey(folder, fields=2, size_px=64, density_per_deg2=3000, min_flux=3e-15)
    return folder


@pytest.fixture(scope="module")
def expected(mock, client, tmp_path_factory):
    output = tmp_path_factory.mktemp("local")
    assert poissondet.run(mock, output, client=client, stack=True, progress=False).n_sources > 5
    return (output / "catalog.fits").read_bytes()


def manifest_of(name):
    return list(yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text()))


@contextmanager
def pod(manifest, certificates, changes):
    """Run a manifest's command on loopback."""
    command = manifest_of(manifest)[0]["spec"]["template"]["spec"]["containers"][0]["command"]
    words = [changes.get(word, word).replace("=/tls/", f"={certificates}/") for word in command]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-m", *words, "--host=127.0.0.1"], **quiet) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.mark.slow
def test_the_kubernetes_commands_make_a_cluster_with_tls(mock, expected, tmp_path):
    keys, found_at = tmp_path / "keys", tmp_path / "scheduler.json"
    for folder in (keys, tmp_path / "strangers"):
        subprocess.run([DEPLOY / "make-certificates", folder], check=True)

    def run(keys, **settings):
        tls = {
            "tls_ca_file": keys / "ca.crt",
            "tls_cert": keys / "tls.crt",
            "tls_key": keys / "tls.key",
        }
        return poissondet.run(
            mock, tmp_path / "out", scheduler=found_at, stack=True, progress=False, **tls | settings
        )

    with ExitStack() as stack:
        changes = {
            "--port=8786": "--port=0",
            "--dashboard-address=127.0.0.1:8787": "--dashboard-address=127.0.0.1:0",
        }
        changes["--protocol=tls"] = f"--scheduler-file={found_at}"
        scheduler = stack.enter_context(pod("scheduler.yaml", keys, changes))
        while not (found_at.exists() and found_at.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        with pytest.raises(poissondet.InputError, match="needs certificates"):
            poissondet.run(mock, tmp_path / "out", scheduler=found_at)
        with (
            pytest.MonkeyPatch.context() as patch,
            pytest.raises(poissondet.InputError, match="Could not reach"),
        ):
            patch.setattr("poissondet.execution.cluster.connect.CONNECT_TIMEOUT_S", 1)
            run(tmp_path / "strangers")
        with pytest.raises(poissondet.RunError, match="worker"):
            run(keys, worker_timeout_s=1)
        stack.enter_context(
            pod("workers.yaml", keys, {"tls://scheduler:8786": f"--scheduler-file={found_at}"})
        )
        run(keys)
    assert (tmp_path / "out/catalog.fits").read_bytes() == expected


def test_the_deployments_recipes_are_valid(tmp_path):
    (tmp_path / "survey.toml").write_text(manifest_of("settings.yaml")[1]["data"]["survey.toml"])
    assert resolve([str(tmp_path / "survey.toml")], None, {})[1].scheduler.startswith("tls://")
    assert resolve(["folder"], str(DEPLOY / "slurm/survey.toml"), {})[1].scheduler == "slurm"
    listed = manifest_of("kustomization.yaml")[0]["resources"]
    assert {*listed, "kustomization.yaml"} == {path.name for path in DEPLOY.glob("kubernetes/*")}


def test_another_version_is_refused_before_anything_is_written(mock, client, tmp_path, monkeypatch):
    monkeypatch.setattr(preflight, "RELEASE", "0.0.1")
    with pytest.raises(poissondet.InputError, match="Install the same") as refusal:
        poissondet.run(mock, tmp_path / "out", client=client, progress=False)
    assert worker_setup.RELEASE in str(refusal.value)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_inputs_and_output_on_s3(s3, mock, expected, client, tmp_path):
    s3.mkdir("survey")
    s3.put(f"{mock}/", "survey/in/", recursive=True)
    stamps = []
    for _ in range(2):
        poissondet.run(
            "s3://survey/in/manifest.csv",
            "s3://survey/out",
            client=client,
            stack=True,
            progress=False,
        )
        s3.invalidate_cache()
        stamps.append(
            [
                s3.info(path)["LastModified"]
                for path in s3.glob("survey/out/store.zarr/fields/*/cash/c*")
            ]
        )
    assert len(stamps[0]) == 3
    assert stamps[0] == stamps[1]
    catalog = Table.read(io.BytesIO(s3.cat("survey/out/catalog.fits")))
    assert catalog.as_array().tobytes() == Table.read(io.BytesIO(expected)).as_array().tobytes()

    assert CliRunner().invoke(app, ["status", "s3://survey/out", "--verify"]).exit_code == 0
    catalog["RA", "DEC"].write(tmp_path / "positions.ecsv")
    arguments = [
        "limits",
        "s3://survey/out",
        str(tmp_path / "positions.ecsv"),
        "-o",
        str(tmp_path / "limits.fits"),
    ]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    assert Table.read(tmp_path / "limits.fits")["COVERED"].mean() > 0.8
