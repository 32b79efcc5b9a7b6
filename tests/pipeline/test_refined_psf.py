"""A refined or pooled PSF in whole runs: what is stored, and what later commands make of it."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from typer.testing import CliRunner

import poissondet
from benchmarks import sky, wrong_psf
from benchmarks.wrong_psf import SIDE_PX, TruePsf
from poissondet.cli.main import app
from poissondet.columns.flags import Flag
from poissondet.errors import InputError

pytestmark = pytest.mark.slow

TRUE = TruePsf(1.25, 2)
SHAPE = (SIDE_PX, SIDE_PX)


def run(folder, output, client, **settings):
    poissondet.run(folder, output, client=client, progress=False, **{"psf": sky.PSF} | settings)
    return poissondet.Survey(output)


def rates_at(table, coords):
    return np.array(table["RATE"])[coords.match_to_catalog_sky(on_sky(table))[0]]


def on_sky(table):
    return SkyCoord(table["RA"], table["DEC"], unit="deg")


@pytest.fixture(scope="module")
def two_visits(tmp_path_factory):
    """The second is rolled and offset, so each source has another ellipse in it."""
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("visits") / "in"
    first = sky.tangent_wcs(SHAPE)
    coords = first.pixel_to_world(*wrong_psf.scattered(random, 41).T)
    coords = coords[np.argsort(coords.separation(first.pixel_to_world(220, 220)))]
    for name, wcs in (("a", first), ("b", sky.tangent_wcs(SHAPE, dec=2.01, roll_deg=55))):
        places = np.transpose(wcs.world_to_pixel(coords))
        image = wrong_psf.photons(random, TRUE, places[1:], 1500)[0]
        image += np.minimum(wrong_psf.photons(random, TRUE, places[:1], 60_000)[0], 400)
        wrong_psf.write_field(
            folder, name, (image + random.poisson(0.1, SHAPE)) * wrong_psf.exposure(), wcs
        )
    return folder, coords


def test_every_later_step_uses_the_refined_psf(two_visits, tmp_path, client):
    folder, coords = two_visits
    survey = run(folder, tmp_path / "out", client, refine_psf=True)
    for row in survey.fields:
        assert (row["PSF_FIT"], row["PSF_SOURCES"] >= 37) == ("refined", True)
        assert row["PSF_WIDTH"] == pytest.approx(1.25, abs=3 * row["PSF_WIDTH_ERR"])
        assert row["PSF_STRETCH"] == pytest.approx(2.15, rel=0.1)
        assert row["PSF_TOLERANCE"] < 0.15
        assert "1 piled-up source" in row["STRUCTURE"]
    assert rates_at(survey.detections, coords[1:]).mean() == pytest.approx(1500, rel=0.02)
    name, limits = survey.fields["FIELD"][0], survey.limits(coords)
    forced = np.array(limits["RATE"][limits["FIELD"] == name])
    assert forced[1:].mean() == pytest.approx(1500, rel=0.02)
    assert forced[0] == pytest.approx(60_000, rel=0.08)
    maps = survey.field(name)
    column, row = np.rint(maps.wcs.world_to_pixel(coords[1:])).astype(int)
    assert abs(maps.residual[row, column].sum()) < 0.06 * maps.counts[row, column].sum()

    stacked = run(folder, tmp_path / "out", client, refine_psf=True, stack=True).detections
    rows = stacked[coords.match_to_catalog_sky(on_sky(stacked))[0]]
    assert np.all(rows["EXT"] == 0)
    assert np.sum(stacked["DET_ML"] > 20) == len(coords)
    assert np.mean(rows["RATE"][1:]) == pytest.approx(1500, rel=0.02)
    assert rows["FLAGS"][0] & Flag.PILED_UP
    assert rows["RATE"][0] == pytest.approx(60_000, rel=0.08)


def test_fields_with_few_sources_are_pooled_into_a_model(tmp_path, client):
    random, truths = np.random.default_rng(1), []
    for number in range(6):
        image, places, drawn = wrong_psf.field(random, TRUE, 2500, 4)
        wcs = sky.tangent_wcs(SHAPE, ra=150 + number)
        wrong_psf.write_field(tmp_path / "in", f"f{number}", image, wcs)
        truths.append((wcs.pixel_to_world(*places.T), drawn))

    def bias(survey):
        return np.mean(
            [rates_at(survey.detections, coords) / drawn - 1 for coords, drawn in truths]
        )

    before = run(tmp_path / "in", tmp_path / "out", client, refine_psf=True, extended=False)
    assert set(before.fields["PSF_FIT"]) == {"too few sources"}
    assert bias(before) < -0.1
    model = tmp_path / "psf.fits"
    command = ["psf", str(tmp_path / "out"), "-o"]
    result = CliRunner().invoke(app, [*command, str(model)], catch_exceptions=False)
    assert "24 point sources in 6 fields" in result.output
    assert Table.read(model)["HALF_RADIUS"][0] == pytest.approx(1.25 * 5.5 * 3**0.5, rel=0.08)
    after = run(tmp_path / "in", tmp_path / "better", client, psf=model)
    assert abs(bias(after)) < 0.02
    assert np.all(after.detections["EXT"] == 0)

    with pytest.raises(InputError, match="is no PSF model"):
        CliRunner().invoke(
            app, [*command, str(tmp_path / "in/f0_img.fits")], catch_exceptions=False
        )
    with fits.open(model, "update") as hdus:
        hdus[1].data["SLOPE"][3] = 0.7
    with pytest.raises(InputError, match="Make it again"):
        poissondet.detect(tmp_path / "in/f0_img.fits", psf=model)
