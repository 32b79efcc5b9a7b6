"""A remnant and a streak in whole runs: what the survey leaves out, and what it keeps."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import poissondet
from benchmarks import blemishes, bright_sources, sky
from poissondet.cli.run import conclude
from poissondet.columns.flags import Flag

pytestmark = pytest.mark.slow
SIDE_PX = 400


def run(client, folder, images, **settings):
    (folder / "in").mkdir()
    header = sky.tangent_wcs((SIDE_PX, SIDE_PX)).to_header()
    for number, image in enumerate(images):
        fits.writeto(folder / f"in/f{number}.fits", image.astype(np.int32), header)
    fits.writeto(folder / "in/exposure.fits", np.full((SIDE_PX, SIDE_PX), 1e4, np.float32), header)
    rows = [(f"f{n}", f"f{n}.fits", "exposure.fits") for n in range(len(images))]
    Table(rows=rows, names=["field", "counts", "exposure"]).write(folder / "in/manifest.csv")
    return poissondet.run(
        folder / "in/manifest.csv",
        folder / "out",
        client=client,
        progress=False,
        psf=sky.PSF,
        **settings,
    )


def test_a_troubled_region_leaves_the_map_the_area_and_the_counts(client, tmp_path, capsys):
    image = blemishes.draw("remnant", 1.0, seed=0, strength=3)[0]
    random = np.random.default_rng(0)
    image += sky.draw(random, image.shape, 0, sky.lattice(random, SIDE_PX, 50), 3000)
    result = run(client, tmp_path, [image])
    survey = poissondet.Survey(result.output)
    [field], catalog = survey.fields, survey.catalog
    assert 0.02 < field["TROUBLED_SHARE"] < 0.5
    whole_deg2 = (SIDE_PX * sky.PIXEL_ARCSEC / 3600) ** 2
    assert survey.sky_area["AREA"][-1] / whole_deg2 == pytest.approx(
        1 - field["TROUBLED_SHARE"], abs=0.01
    )
    limits = survey.field("f0").limit_rate
    assert np.isnan(limits).mean() == pytest.approx(field["TROUBLED_SHARE"], abs=0.005)

    rows = survey.detections
    has_limit = np.isfinite(limits[tuple(np.rint([rows["Y_IMA"], rows["X_IMA"]]).astype(int) - 1)])
    assert not has_limit.all()
    assert np.array_equal(has_limit, rows["QUALITY"] < 3)
    trusted = catalog[catalog["QUALITY"] <= 1]
    assert survey.number_counts["N_SOURCES"].max() <= len(trusted) == field["N_TRUSTED"]

    conclude(result)
    doubt = np.sum(1 - trusted["P_REAL"])
    said = f"{len(trusted)} trusted sources (QUALITY 0 or 1), of which about {doubt:.1f} are"
    assert said in capsys.readouterr().out


def test_a_band_sample_adds_no_knots_of_a_troubled_region(client, tmp_path):
    image = blemishes.draw("remnant", 1.0, seed=0, strength=3)[0]
    settings = {"bands_kev": "0.5-2", "ecf": 1e11, "sample_bands": {"all": (0.5, 2)}}
    rows = poissondet.Survey(run(client, tmp_path, [image], **settings).output).detections
    assert rows["IN_ALL"].sum() > 20 and np.any(rows["QUALITY"] == 3)
    assert not np.any((rows["DET_ML"] < 6) & (rows["QUALITY"] == 3))


def test_a_position_in_a_piled_up_core_gets_the_rate_of_the_wings(client, tmp_path):
    mean = np.full((SIDE_PX, SIDE_PX), 0.2)
    source = bright_sources.point_source(1e6, "hole", 30)
    mean[: len(source), : len(source)] += source
    survey = poissondet.Survey(
        run(client, tmp_path, [np.random.default_rng(0).poisson(mean)]).output
    )
    places = np.add(bright_sources.PLACE, [(0, 0), (3, 0), (0, -4)])
    limits = survey.limits(sky.tangent_wcs(mean.shape).pixel_to_world(*places.T))
    assert limits["RATE"].value == pytest.approx([100] * 3, rel=0.07)


def test_a_stack_keeps_the_structure_that_its_visits_found(client, tmp_path):
    random = np.random.default_rng(1)
    x = np.arange(SIDE_PX)
    streak = 0.3 + 0.9 * np.exp(-0.5 * ((x - 200.3) / 1.5) ** 2) * np.ones((SIDE_PX, 1))
    star = [(200.3, 120.0)]
    images = [sky.draw(random, streak.shape, level, star, 150) for level in (streak, 0.3)]
    survey = poissondet.Survey(run(client, tmp_path, images, stack=True).output)
    [stack] = survey.fields
    assert "1 streak" in stack["STRUCTURE"]
    ridge = sky.tangent_wcs(streak.shape).pixel_to_world(200.3, 120)
    on_streak = survey.catalog[abs(survey.catalog["RA"] - ridge.ra.deg) * 3600 < 16]
    assert len(on_streak) <= 3
    best = on_streak[on_streak["DET_ML"].argmax()]
    assert best["RATE"] == pytest.approx(150 / 1e4, rel=0.25)
    assert best["FLAGS"] & Flag.ON_STRUCTURE and best["QUALITY"] == 1
