"""`Survey`, `export` and the maps of `detect`, against the input files and the mock's truth."""

import shutil
import tarfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from regions import Regions
from scipy.ndimage import gaussian_filter
from typer.testing import CliRunner

import poissondet
from poissondet import InputError, Survey
from poissondet.api.export import export_field
from poissondet.cli.main import app
from poissondet.products.figures.field_plot import residual_sigma
from poissondet.products.mock_survey import write_mock_survey
from poissondet.science.chain import fitted_maps
from poissondet.science.chain.fitted_maps import MAP_NAMES

NAME, STACK = "é 01", "stack_field001"


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    """One field of two bands, whose true background is in files that the run is not given."""
    folder = tmp_path_factory.mktemp("mock")
    options = {"bands_kev": ((0.5, 2), (2, 8)), "background": 1, "density_per_deg2": 400}
    write_mock_survey(
        folder, fields=1, size_px=150, min_flux=1e-14, background_maps=True, **options
    )
    manifest = Table.read(folder / "manifest.csv")
    del manifest["background"]
    manifest["field"] = [NAME] * 2
    manifest.write(folder / "manifest.csv", overwrite=True, fast_writer=False)
    return folder


@pytest.fixture(scope="module")
def output(mock, client, tmp_path_factory):
    output = tmp_path_factory.mktemp("out")
    poissondet.run(mock / "manifest.csv", output, client=client, progress=False)
    return output


@pytest.fixture
def release_1(tmp_path):
    """A stack of two visits from release 1, and the sum of its counts. Its inputs are gone."""
    with tarfile.open(Path(__file__).parents[1] / "release/format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    n_counts = sum(fits.getdata(path).sum() for path in tmp_path.glob("mock/*counts.fits"))
    shutil.rmtree(tmp_path / "mock")
    return tmp_path / "out", n_counts


def given(mock, kind):
    return np.array([fits.getdata(path) for path in sorted(mock.glob(f"*_{kind}.fits"))])


def planes(path):
    with fits.open(path, memmap=False) as hdus:
        hdus.verify("exception")
        return np.array([hdu.data for hdu in hdus])


def test_the_export_holds_the_inputs_and_a_model_that_explains_them(mock, output, tmp_path):
    done = CliRunner().invoke(app, ["export", str(output), NAME, "-o", str(tmp_path / "a b")])
    assert done.exit_code == 0, done.output
    maps = {name: planes(tmp_path / f"a b/{name}.fits") for name in MAP_NAMES}
    used = maps["exposure"][1:] > 0
    assert used.sum() > 0.98 * (given(mock, "exposure") > 0).sum()
    for name in ("counts", "exposure"):
        assert np.allclose(maps[name][1:], given(mock, name) * used)
    for values in maps.values():
        assert np.allclose(np.nan_to_num(values[0]), np.nansum(values[1:], axis=0), 1e-4, 1e-3)
    assert np.allclose(maps["residual"], maps["counts"] - maps["model"], atol=1e-3)
    assert maps["background"][0].sum() == pytest.approx(given(mock, "background")[used].sum(), 0.04)

    # Without the sources in it, the model would leave peaks of many sigma.
    for name, low, high in (("model", 2, 5), ("background", 15, np.inf)):
        counts, model = (gaussian_filter(maps[one][0], 1.5) for one in ("counts", name))
        sigma = residual_sigma(counts, model, 1.5)[used[0]]
        assert low < np.abs(sigma).max() < high
        assert name != "model" or sigma.std() == pytest.approx(1, abs=0.1)

    truth = Table.read(mock / "truth_fields.fits")
    header = fits.getheader(tmp_path / "a b/cash.fits", 2)
    assert (header["E_MIN"], header["E_MAX"]) == pytest.approx((2, 8))
    y, x = np.unravel_index(np.nanargmax(maps["cash"][0]), used[0].shape)
    assert np.hypot(truth["X_IMA"] - 1 - x, truth["Y_IMA"] - 1 - y).min() < 1
    original = WCS(fits.getheader(next(mock.glob("*counts.fits"))), fix=False)
    place = WCS(header, fix=False).pixel_to_world(x, y)
    assert place.separation(original.pixel_to_world(x, y)).arcsec < 1e-3

    catalog = Survey(output).catalog
    for path in (tmp_path / "a b/detections.reg", output / "catalog.reg"):
        circles = {circle.meta["text"]: circle for circle in Regions.read(path, format="ds9")}
        assert set(circles) == set(catalog["NAME"])
        for row in catalog:
            circle = circles[row["NAME"]]
            assert (
                circle.center.separation(SkyCoord(row["RA"], row["DEC"], unit="deg")).arcsec < 0.1
            )
            assert circle.meta["tag"][0].startswith("QUALITY")


def test_tiles_python_and_detect_give_the_same_maps(mock, output, tmp_path, monkeypatch):
    field = Survey(output).field(Survey(output).detections["FIELD"][0])
    table, in_memory = poissondet.detect(mock / "manifest.csv", return_maps=True)
    assert np.allclose(table["RA"], field.detections["RA"], 0, 1e-7)
    assert np.allclose(in_memory.limit_flux, field.limit_flux, 0.01, 0, equal_nan=True)
    expected = {
        name: [getattr(maps, name) for maps in (field, *field.images.values())]
        for name in MAP_NAMES
    }
    for name in MAP_NAMES:
        assert np.allclose(getattr(in_memory, name), expected[name][0], 1e-3, 1e-2, equal_nan=True)

    monkeypatch.setattr(fitted_maps, "TILE_PIXELS", 1000)
    export_field(str(output), NAME, str(tmp_path))
    for name in MAP_NAMES:
        assert np.allclose(planes(tmp_path / f"{name}.fits"), expected[name], 1e-3, 1e-2, True)


def test_a_stack_of_release_1_opens_without_its_inputs_and_is_left_unchanged(release_1, tmp_path):
    output, n_counts = release_1
    before = {path: path.stat().st_mtime_ns for path in output.rglob("*")}
    survey = Survey(output)
    assert (len(survey.catalog), len(survey.detections), len(survey.fields)) == (14, 14, 1)
    assert survey.number_counts["N"].unit == "deg-2" and survey.sky_area["AREA"][-1] > 0
    assert "sources 14" in repr(survey)

    field = survey.field(STACK)
    assert field.counts.sum() == n_counts and len(field.images) == 2
    assert field.model.sum() == pytest.approx(n_counts, rel=0.03)
    best = field.detections[0]
    place = field.wcs.pixel_to_world(best["X_IMA"] - 1, best["Y_IMA"] - 1)
    [row] = survey.limits(place.galactic)
    assert row["RATE"] == pytest.approx(best["RATE"], rel=0.03)
    assert row["LIMIT_RATE"] == field.limit_rate[field.wcs.world_to_array_index(place)]

    export_field(str(output), STACK, str(tmp_path / "maps"))
    assert np.array_equal(planes(tmp_path / "maps/model.fits")[0], field.model)
    assert before == {path: path.stat().st_mtime_ns for path in output.rglob("*")}


@pytest.mark.slow
def test_plots_are_drawn_on_sky_axes_or_in_pixels(output, tmp_path):
    figure = Survey(output).field(NAME).plot()
    figure.savefig(tmp_path / "field.png", dpi=30)
    assert figure.get_suptitle() == NAME
    assert [axes.wcs.has_celestial for axes in figure.axes[:4]] == [True] * 4
    (tmp_path / "<i>").mkdir()
    shown = Survey(shutil.copytree(output, tmp_path / "<i>/out"))._repr_html_()
    assert NAME in shown and "<i>" not in shown

    psf = np.outer(*[[0.25, 0.5, 0.25]] * 2)
    table, maps = poissondet.detect(np.ones((20, 30)), 1.0, psf, return_maps=True)
    assert (len(table), maps.wcs, maps.limit_flux) == (0, None, None)
    assert maps.plot().axes[0].get_xlabel() == "x (pixels)"
    plt.close("all")


def test_mistakes_are_told_with_their_cure(release_1, tmp_path):
    output, _ = release_1
    survey = Survey(output)
    (tmp_path / "counts.fits").write_text("a user's own")
    for action, message in (
        (lambda: Survey(tmp_path), "not an output folder"),
        (lambda: survey.field("stack"), f"no field 'stack'. It has {STACK}"),
        (lambda: survey.field("field002"), f"fitted in a stack. Ask for {STACK}"),
        (lambda: survey.limits((150, 2)), "Give an astropy SkyCoord"),
        (lambda: export_field(str(output), STACK, str(tmp_path)), "no earlier export"),
        (lambda: export_field(str(output), STACK, str(output / "survey")), "own products"),
    ):
        with pytest.raises(InputError, match=message):
            action()
    assert (tmp_path / "counts.fits").read_text() == "a user's own"

    (output / "catalog.parquet").replace(output / "catalog.fits")
    with pytest.raises(InputError, match=r"catalog\.fits cannot be read"):
        survey.catalog  # noqa: B018
    shutil.rmtree(output / "store.zarr/fields/field001/counts")
    with pytest.raises(InputError, match="counts is missing"):
        survey.field(STACK).model  # noqa: B018


@pytest.mark.slow
def test_dropped_arrays_and_a_later_run_are_explained(mock, output, client, tmp_path):
    copy = shutil.copytree(output, tmp_path / "out")
    earlier = Survey(copy)
    options = {"keep": "results", "min_likelihood": 7, "progress": False}
    poissondet.run(mock / "manifest.csv", copy, client=client, **options)
    with pytest.raises(InputError, match="run again since it was opened"):
        earlier.field(NAME)
    assert np.isfinite(Survey(copy).field(NAME).limit_rate).any()
    with pytest.raises(InputError, match='keep = "all"'):
        export_field(str(copy), NAME, str(tmp_path / "maps"))
    assert not list(tmp_path.glob("maps/*"))


@pytest.mark.slow
def test_a_survey_on_s3_is_read_and_exported_there(release_1, s3, tmp_path):
    output, n_counts = release_1
    s3.mkdir("surveys")
    s3.pipe(
        {
            f"surveys/{p.relative_to(tmp_path)}": p.read_bytes()
            for p in output.rglob("*")
            if p.is_file()
        }
    )
    assert len(Survey("s3://surveys/out").catalog) == 14
    for _ in range(2):  # The second replaces the first.
        export_field("s3://surveys/out", STACK, "s3://surveys/maps")
    s3.get("surveys/maps/counts.fits", str(tmp_path / "counts.fits"))
    assert planes(tmp_path / "counts.fits")[0].sum() == n_counts
