"""`python -m benchmarks.selection_function` and `benchmarks.crowding` run these at length."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import poissondet
from benchmarks import crowding, selection_function
from poissondet.pipeline.injection_run import inject_survey
from poissondet.products import injection_table
from poissondet.settings import Settings


@pytest.fixture(scope="module")
def blank(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("blank")
    grid = selection_function.blank_survey(client, folder, "king:5.5,1.5", 4, 0.3, 256)
    places = np.random.default_rng(0).uniform(-0.5, 255.5, (2, 3000))
    return folder, poissondet.Survey(folder / "out"), SkyCoord(*grid.to_sky(*places), unit="deg")


def test_its_mean_over_the_sky_is_the_effective_area(blank):
    folder, survey, coords = blank
    area = survey.sky_area[40:90:10]
    chances = survey.completeness(coords[:, None], rate=area["LIMIT"].quantity)
    whole = survey.sky_area["AREA"][-1]
    assert chances.mean(axis=0) == pytest.approx(area["AREA_EFFECTIVE"].value / whole, abs=0.015)

    table = Table.read(folder / "out/survey/extended_area.ecsv")
    rows = table[table["EXT"] == 20]
    assert rows["AREA_EXTENDED"][0] < 0.01 * whole < 0.99 * whole < rows["AREA_EXTENDED"][-1]
    for name, option in (("AREA_DETECTED", False), ("AREA_EXTENDED", True)):
        chances = survey.completeness(
            coords[:500, None], rows["LIMIT"], None, 20, called_extended=option
        )
        assert chances.mean(axis=0) == pytest.approx(rows[name].value / whole, abs=0.04)


def test_shapes_units_and_frames(blank):
    _, survey, coords = blank
    chance = survey.completeness(coords[0], rate=3e-3)
    assert chance.shape == () and 0.1 < chance < 1
    assert survey.completeness(coords[0].galactic, rate=3 / u.ks) == pytest.approx(chance)
    wide = survey.completeness(coords[0], rate=3e-3, ext_arcsec=[0, 0.001, 0.5] * u.arcmin)
    assert wide[0] == chance and wide[1] == pytest.approx(chance, abs=0.05) and wide[2] < chance / 2
    assert survey.completeness(SkyCoord([0, 150], [0, 2], unit="deg"), rate=[1, 0]).tolist() == [
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "either rate or flux"),
        ({"rate": 1, "flux": 1}, "either rate or flux"),
        ({"flux": 1e-14}, "has no fluxes"),
        ({"rate": -1}, "negative"),
        ({"rate": 1, "ext_arcsec": np.nan}, "NaN"),
        ({"rate": 1 * u.m}, "ct / s"),
        ({"rate": "high"}, "must be numbers"),
        ({"rate": [1, 2]}, "one for every position"),
    ],
)
def test_bad_sources_are_refused(blank, arguments, words):
    with pytest.raises(poissondet.InputError, match=words):
        blank[1].completeness(blank[2][:3], **arguments)


@pytest.mark.slow
def test_inject_finds_extended_sources_as_predicted(blank, client):
    table = inject_survey(str(blank[0] / "out"), 80, 0, Settings(progress=False), client, 12.0)
    assert len(injection_table.cells(table)[0]) == len(injection_table.headings(table)) == 7
    rows = table[table["RATIO"] > 0]
    assert rows["N_INJECTED"].sum() > 100
    for found, predicted in (("N_FOUND", "N_PREDICTED"), ("N_EXTENDED", "N_EXTENDED_PREDICTED")):
        assert abs(np.sum(rows[found] - rows[predicted])) < 0.1 * rows["N_INJECTED"].sum()


@pytest.mark.slow
def test_a_crowded_field_has_the_counts_that_were_drawn(client, tmp_path):
    manifest, rates = crowding.write_fields(tmp_path / "in", crowding.CASES["400"], 2600)
    poissondet.run(manifest, tmp_path / "out", client=client, progress=False)
    share, ratio, error, _ = crowding.compare(poissondet.Survey(tmp_path / "out"), rates).T
    assert np.all((np.abs(ratio - 1) < 0.05 + 2 * error)[share > 0.2])
