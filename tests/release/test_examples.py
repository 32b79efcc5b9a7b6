"""The manual's examples, run as they are printed."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from docs.make_figures import pictures_of, run_examples

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def follow(name, folder):
    printed = run_examples(page(name), folder)
    assert all((folder / picture).exists() for picture in pictures_of(page(name)))
    return printed


@pytest.mark.slow
def test_the_tutorial_of_one_observation_screens_out_the_blemishes(tmp_path):
    assert "90% upper limit" in follow("tutorial-observation.md", tmp_path)
    assert (tmp_path / "maps/residual.fits").exists()
    secure, truth = (Table.read(tmp_path / n) for n in ("secure.fits", "download/truth.fits"))
    nearest, separation, _ = SkyCoord(secure["RA"], secure["DEC"]).match_to_catalog_sky(
        SkyCoord(truth["RA"], truth["DEC"])
    )
    assert len(secure) > 15 and np.sum(separation.arcsec > 10) <= 1
    assert np.median(secure["FLUX"] / truth["FLUX"][nearest]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_tutorial_of_a_survey_recovers_the_true_counts(tmp_path):
    follow("tutorial-survey.md", tmp_path)
    fields = Table.read(tmp_path / "survey/fields.ecsv")
    assert fields["N_FALSE"].tolist() == pytest.approx([0.3] * 4, rel=0.05)
    counts = Table.read(tmp_path / "survey/survey/number_counts.ecsv")
    counts = counts[(counts["LIMIT"] > 2e-15) & (counts["LIMIT"] < 2e-14)]
    pulls = (counts["N"] - 3000 * (counts["LIMIT"] / 2e-16) ** -0.9) / counts["N_ERR"]
    assert len(pulls) > 5 and np.abs(pulls).max() < 3


@pytest.mark.slow
def test_the_examples_of_the_other_pages(tmp_path):
    of_outputs = re.findall(r"(?ms)^```python.*?^```\n", page("outputs.md"))
    examples = "\n".join([page("python.md"), *of_outputs, page("stacks.md")])
    printed = run_examples(examples.replace("OUT/", "out/"), tmp_path)
    statistic, amplitude = map(float, printed.split()[:2])
    assert statistic > 100
    assert amplitude == pytest.approx(80, abs=30)
    assert len(Table.read(tmp_path / "stacked/visits.ecsv")) == 2


@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{path.name}" for path in sorted(ROOT.glob("docs/*.md")))]
)
def test_every_link_leads_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[#)]", (ROOT / page).read_text()):
        assert (ROOT / page).parent.joinpath(target).exists(), target
    assert page in ("README.md", "docs/index.md") or f"({page})" in (ROOT / "README.md").read_text()
