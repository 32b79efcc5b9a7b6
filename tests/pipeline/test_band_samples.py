import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import poissondet
from benchmarks.band_samples import SAMPLES, compare, write_fields
from poissondet.inputs.planning.recipe import resolve
from poissondet.products.limits_table import limits_text, write_limits_table
from poissondet.settings import Settings
from poissondet.stages.followup.injection_sites import find_injection_area
from poissondet.store.field_store import FieldStore
from poissondet.store.output_folder import open_folder


def run(client, manifest, output, **settings):
    result = poissondet.run(manifest, output, client=client, progress=False, **settings)
    assert not result.failed
    return poissondet.Survey(output)


@pytest.fixture(scope="module")
def banded(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bands")
    manifest, truth = write_fields(folder / "in", 1, side=400)
    bands = SAMPLES | {"odd": (1.5, 10)}
    return folder, truth, run(client, manifest, folder / "out", sample_bands=bands)


def test_a_sample_is_what_a_run_on_its_images_alone_finds(client, banded):
    folder, _, survey = banded
    lines = (folder / "in/manifest.csv").read_text().split("\n")
    (folder / "in/hard.csv").write_text(f"{lines[0]}\n{lines[3]}\n")
    alone = run(client, folder / "in/hard.csv", folder / "alone")
    sample = survey.catalog[survey.catalog["IN_HARD"]]
    assert sample["DET_ML_HARD"].min() >= 6
    assert len(sample) == pytest.approx(len(alone.catalog), rel=0.1)
    strong = alone.catalog[alone.catalog["DET_ML"] > 8]
    index, apart, _ = SkyCoord(strong["RA"], strong["DEC"]).match_to_catalog_sky(
        SkyCoord(sample["RA"], sample["DEC"])
    )
    assert apart.arcsec.max() < 12
    assert np.median(sample["FLUX_HARD"][index] / strong["FLUX"]) == pytest.approx(1, abs=0.02)

    own, theirs = (
        fits.getdata(folder / path, "FLUX")
        for path in ("out/fields/f0/sensitivity_hard.fits", "alone/fields/f0/sensitivity.fits")
    )
    assert np.median(own / theirs) == pytest.approx(1, abs=0.03)
    places = SkyCoord([0, 0.1], [0, -0.1], unit="deg")
    chances = survey.completeness(places, flux=own[200, 200], band="Hard")
    assert chances == pytest.approx(alone.completeness(places, flux=own[200, 200]), abs=0.05)


def test_the_bands_add_up_and_their_counts_are_those_drawn(banded):
    folder, truth, survey = banded
    bright = survey.catalog[survey.catalog["DET_ML"] > 15]
    assert np.all(
        abs(bright["FLUX_SOFT"] + bright["FLUX_HARD"] - bright["FLUX"]) < bright["FLUX_ERR"]
    )
    for band, fluxes in truth.items():
        _, ratio, error = compare(folder / "out", band, fluxes)
        assert np.all(np.abs(ratio - 1) < 2 * error)


def test_a_band_that_the_images_do_not_make_up_is_empty_and_says_so(banded):
    folder, _, survey = banded
    assert not survey.catalog["IN_ODD"].any() and survey.catalog["FLUX_ODD"].mask.all()
    assert "do not make up 1.5-10 keV" in survey.fields["WARNINGS"][0]
    assert sorted(path.name for path in (folder / "out/survey/bands").iterdir()) == ["hard", "soft"]
    with pytest.raises(poissondet.InputError, match="It has soft, hard, odd"):
        survey.completeness(SkyCoord(0, 0, unit="deg"), flux=1e-14, band="medium")


def test_limits_are_given_in_each_band(banded):
    folder, _, survey = banded
    bright = survey.catalog[survey.catalog["DET_ML_HARD"] > 30]
    limits = survey.limits(SkyCoord(bright["RA"], bright["DEC"]))
    assert np.all(abs(limits["FLUX_HARD"] - bright["FLUX_HARD"]) < bright["FLUX_HARD_ERR"])
    assert np.all(limits["FLUX_SOFT_UPPER"] > limits["FLUX_SOFT"])
    assert np.all(limits["LIMIT_FLUX_HARD"] > 3 * limits["LIMIT_FLUX_SOFT"])
    assert "Flux, hard" in limits_text(limits)
    write_limits_table(str(folder / "l.fits"), limits, open_folder(folder / "out").provenance)
    assert Table.read(folder / "l.fits").colnames == limits.colnames


def test_injection_expects_the_false_detections_of_all_images_alone(client, banded):
    folder = banded[0]
    run(client, folder / "in/manifest.csv", folder / "plain")
    with_bands, plain = (
        find_injection_area(FieldStore(str(folder / name), "f0"), Settings(), 0.0).n_false
        for name in ("out", "plain")
    )
    assert with_bands == pytest.approx(plain, rel=0.01)
    assert banded[2].fields["N_FALSE"][0] > 1.1 * plain


@pytest.mark.slow
def test_stacks_have_samples_and_a_run_without_the_key_removes_them(client, tmp_path):
    manifest, _ = write_fields(tmp_path / "in", 2, side=300, step_deg=0, seed=1)
    stacked = run(client, manifest, tmp_path / "out", stack=True, sample_bands=SAMPLES)
    rows = stacked.detections
    added = rows[rows["DET_ML"] < 6]
    assert len(added) and np.all(added["IN_SOFT"] | added["IN_HARD"])
    assert set(Table.read(tmp_path / "out/light_curves.fits")["DET_ID"]) == set(rows["DET_ID"])
    counts = stacked.number_counts["N"].value

    plain = run(client, manifest, tmp_path / "out", stack=True)
    assert len(plain.detections) == len(rows) - len(added)
    # The added rows help to align the visits, which draws the calibration anew.
    assert plain.number_counts["N"].value == pytest.approx(counts, rel=0.04)
    assert not list((tmp_path / "out").rglob("*soft*"))


@pytest.mark.parametrize(
    "text",
    [
        "sample_bands = {Soft = [0.5, 2]}",
        '[sample_bands]\nsoft = "0.5-2 keV"',
        "sample_bands.soft = [0.5, 2.0]",
    ],
)
def test_the_ways_to_name_a_band(tmp_path, text):
    (tmp_path / "r.toml").write_text(text)
    assert resolve(["x"], str(tmp_path / "r.toml"), {})[1].sample_bands == {"soft": (0.5, 2)}


@pytest.mark.parametrize(
    "bands",
    [
        [[0.5, 2]],
        {"../up": [1, 2]},
        {"err": [1, 2]},
        {"a": [1, 2], "A": [2, 3]},
        {"a": [2, 1]},
        {"a": "1-2,2-3"},
        {"a": None},
    ],
)
def test_bad_bands_are_refused(bands):
    with pytest.raises(poissondet.InputError, match="sample_bands cannot be"):
        resolve(["x"], None, {"sample_bands": bands})
