"""The manual's examples, run as they are printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.table import Table

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_console(page, folder):
    lines = [
        line[2:]
        for block in blocks(page, "console")
        for line in block.splitlines()
        if line.startswith("$ ")
    ]
    run(["bash", "-ec", "\n".join(lines)], folder)


def test_the_manuals_examples_run_in_its_order(tmp_path):
    run_console("docs/first-run.md", tmp_path)
    assert Table.read(tmp_path / "out/fields.ecsv")["N_FALSE"].tolist() == pytest.approx(
        [0.1] * 2, rel=0.05
    )
    assert Table.read(tmp_path / "limits.fits")["COVERED"].all()
    assert (tmp_path / "out/injection.ecsv").exists()

    code = "\n".join(blocks("docs/python.md", "python") + blocks("docs/outputs.md", "python"))
    (tmp_path / "examples.py").write_text(code.replace("OUT/", "out/"))
    statistic, amplitude = map(float, run([sys.executable, "examples.py"], tmp_path).split()[:2])
    assert statistic > 100
    assert amplitude == pytest.approx(80, abs=30)

    run_console("docs/stacks.md", tmp_path)
    assert len(Table.read(tmp_path / "stacked/visits.ecsv")) == 2


@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{path.name}" for path in sorted(ROOT.glob("docs/*.md")))]
)
def test_every_link_leads_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[#)]", (ROOT / page).read_text()):
        assert (ROOT / page).parent.joinpath(target).exists(), target
    assert page in ("README.md", "docs/index.md") or f"({page})" in (ROOT / "README.md").read_text()
