"""The report, used in a real browser."""

import base64
import re
import shutil
import tarfile
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from playwright.sync_api import expect
from scipy.ndimage import gaussian_filter

import poissondet
from benchmarks import shared_tiles
from poissondet.api.export import export_field
from poissondet.products import field_sensitivity
from poissondet.products.figures.field_plot import residual_sigma
from poissondet.products.mock_survey import write_mock_survey
from poissondet.products.report import field_view, fields_section, sources_section
from poissondet.products.report.page import write_report
from poissondet.science.geometry.grid import Grid
from poissondet.settings import Settings
from poissondet.stages.field.publish import publish
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.field_store import FieldStore
from tests.products.report.browser import CHROMIUM, chromium, opened
from tests.stages.fabricate import fabricate_field, merge

MARKUP = "</script><img src=x> & <!-- é"
HAS_ORANGE = """() => {
  const canvas = document.querySelector("#panels canvas");
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.some((red, i) => i % 4 == 0 && red > 220 && data[i + 1] < 150 && data[i + 2] < 70);
}"""


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("needs Chromium")
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def made_up(client, tmp_path_factory):
    """A clean field, one with a warning and a troubled region, and many that failed."""
    output, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    outcomes = []
    for name, ra, warnings in (("a +é", 200, ()), ("b", 10, (MARKUP,))):
        grid = Grid.tangent(ra, -30, 4, (100, 100))
        sky = dict(zip(("RA", "DEC"), grid.to_sky(*rng.uniform(0, 99, (2, 30))), strict=True))
        sky["RATE"] = 5e-3 * (1 + rng.pareto(1, 30))
        faults = {"warnings": warnings}
        if warnings:  # Its left quarter is troubled.
            troubled = np.indices(grid.shape, np.float32)[1] < 25
            FieldStore(str(output), name).write("troubled", ("y", "x"), troubled.astype("f4"))
            faults |= {"troubled_share": 0.25, "structure": ("1 streak",)}
        outcomes.append(fabricate_field(output, name, grid, sky, **faults))
    outcomes += [FieldOutcome(name=f"x{n:04}", status="failed", message=MARKUP) for n in range(998)]
    merge(client, output, outcomes)
    return output


@pytest.fixture(scope="module")
def stack(client, tmp_path_factory):
    """Two visits of variable sources, across RA = 0."""
    folder = tmp_path_factory.mktemp("stack")
    sky = {"ra": 0, "dec": 60, "min_flux": 2e-14, "density_per_deg2": 1500, "variable_share": 1}
    mock = write_mock_survey(folder / "mock", fields=2, spacing=0, size_px=96, background=1, **sky)
    poissondet.run(mock.manifest, folder / "out", client=client, stack=True, progress=False)
    return folder / "out"


def column(page, table, number):
    return page.locator(f"#{table}-rows td:nth-child({number})").all_text_contents()


def point_at(page, right=0.5, down=0.5):
    """Move the mouse over the counts, and return the numbers that the page then gives."""
    canvas = page.locator("#panels canvas").first
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    x, y = 52 + right * (box["width"] - 58), 2 + down * (box["height"] - 54)
    page.mouse.move(box["x"] + x, box["y"] + y)
    text = page.inner_text("#readout").replace("−", "-").replace("pixel", "x")
    return {name: float(value) for name, value in re.findall(r"(\w+|,) (-?[\d.]+)", text)}


def test_it_is_rebuilt_from_the_products_alone_and_needs_no_network(made_up, tmp_path):
    ignored = shutil.ignore_patterns("store.zarr", "*.html")
    copy = shutil.copytree(made_up, tmp_path / "copy", ignore=ignored)
    write_report(str(copy))
    page = (copy / "report.html").read_text(encoding="utf-8")
    assert page == (made_up / "report.html").read_text(encoding="utf-8")
    sections = re.findall(r'<section id="(\w+)"', page)
    assert sections == ["fields", "viewer", "sources", "sky", "curves", "provenance"]
    assert '<dd id="n-sources">60</dd>' in page
    assert not re.search("https?:", page)


def test_a_reader_can_page_and_search_a_survey_too_large_for_one_file(
    browser, made_up, tmp_path, monkeypatch
):
    copy = shutil.copytree(made_up, tmp_path / "a #copy")
    monkeypatch.setattr(
        fields_section, "EMBEDDED_BYTES", (copy / "fields/b/view.js").stat().st_size
    )
    monkeypatch.setattr(sources_section, "PIECE_ROWS", 25)
    write_report(str(copy))
    catalog = Table.read(copy / "catalog.fits")
    with opened(browser, copy) as page:
        # Failed fields are listed first, and the finished one with a warning is shown.
        assert column(page, "field", 2) == [f"x{n:04}" for n in range(8)]
        assert page.inner_text("#field-place") == "1–8 of 1,000"
        assert page.inner_text("#field-name") == "b"
        notes = page.locator("#field-notes p").all_text_contents()
        assert notes == ["The background holds 1 streak.", MARKUP]
        for right, is_troubled in ((0.2, True), (0.6, False)):
            point_at(page, right)
            assert page.inner_text("#readout").endswith("troubled") == is_troubled
        assert page.evaluate(HAS_ORANGE)
        assert page.inner_text("#field-rows .wide") == f"Failed: {MARKUP}"
        assert page.locator("img[src=x]").count() == 0 and page.locator("*").count() < 1000
        page.click("#field-next")
        assert column(page, "field", 2)[0] == "x0008"
        page.click("#field-heads :text('Troubled')")
        assert column(page, "field", 5)[:3] == ["25%", "0%", ""]
        page.select_option("#field-filter", "With warnings")
        assert column(page, "field", 2) == ["b"]

        # East is to the left on the map of the whole sky, so RA = 200° is left of its middle.
        for share, name in ((0.4, "a +é"), (0.75, "b")):
            box = page.locator("#sky-map").bounding_box()
            page.click("#sky-map", position={"x": share * box["width"], "y": 0.6 * box["height"]})
            expect(page.locator("#field-name")).to_have_text(name)

        page.fill("#source-search", "A +")
        assert page.inner_text("#source-place") == "1–15 of 30"
        row = catalog[-1]
        place = SkyCoord(row["RA"], row["DEC"], unit="deg")
        degrees = place.to_string(precision=5)
        for typed in (
            row["NAME"][6:],
            degrees,
            degrees.replace(".", ","),
            place.to_string("hmsdms"),
        ):
            page.fill("#source-search", typed)
            assert column(page, "source", 1)[0] == row["NAME"]
        nearest = np.sort(
            SkyCoord(catalog["RA"], catalog["DEC"], unit="deg").separation(place).arcsec
        )
        assert list(map(float, column(page, "source", 2)[1:])) == pytest.approx(nearest[1:15], 0.01)

        other = catalog[catalog["FIELD"] != "b"][3]
        page.fill("#source-search", other["NAME"])
        page.click("#source-rows tr")
        expect(page.locator("#card-name")).to_have_text(other["NAME"])
        assert page.inner_text("#field-name") == "a +é"
        page.wait_for_function(f"!({HAS_ORANGE})()")
        assert page.url.endswith(f"#detection={other['DET_ID']}")

    for folder in ("fields", "survey"):
        shutil.rmtree(copy / folder)
    with opened(browser, copy, "#field=a+%2B%C3%A9") as page:
        expect(page.locator("#field-notes")).to_contain_text("must lie beside this page")
        assert "Only a part of the catalogue" in page.inner_text("#source-note")


@pytest.mark.slow
def test_the_pictures_hold_the_fields_own_pixels_and_sources(browser, stack):
    field = poissondet.Survey(stack).field("stack_field001")
    rows = field.detections
    row = rows[np.hypot(*(rows[f"{a}_IMA"] - field.counts.shape[0] / 2 for a in "XY")).argmin()]
    with opened(browser, stack) as page:
        sigma_px = page.evaluate(
            "JSON.parse(document.getElementById('embedded-0').text).smoothingPx"
        )
        counts, model = (
            gaussian_filter(p, sigma_px, mode="constant") for p in (field.counts, field.model)
        )
        for place in ((0.5, 0.5), (0.35, 0.6), (0.62, 0.4)):
            seen = point_at(page, *place)
            x, y = int(seen["x"]) - 1, int(seen[","]) - 1
            there = SkyCoord(seen["RA"], seen["Dec"], unit="deg")
            assert np.allclose(field.wcs.world_to_pixel(there), (x, y), atol=0.56)
            assert seen["residual"] == pytest.approx(
                residual_sigma(counts[y, x], model[y, x], sigma_px), abs=0.1
            )

        page.evaluate(f"location.hash = 'detection={row['DET_ID']}'")
        expect(page.locator("#card-name")).to_have_text(row["NAME"])
        page.select_option("#view-smoothing", "none")
        seen = point_at(page)
        x, y = int(seen["x"]) - 1, int(seen[","]) - 1
        assert np.allclose((x + 1, y + 1), (row["X_IMA"], row["Y_IMA"]), atol=1)
        assert (seen["counts"], seen["model"]) == pytest.approx(
            (field.counts[y, x], field.model[y, x]), 0.01
        )
        assert page.locator("#card canvas").count() == 5  # Four cut-outs, and the light curve.

        page.click("#view-layout [value=counts]")
        page.click("#zoom-fit")
        low, high = point_at(page, 0.2, 0.8), point_at(page, 0.8, 0.2)
        other = rows[1 if row["DET_ID"] == 1 else 0]
        right = 0.2 + 0.6 * (other["X_IMA"] - low["x"]) / (high["x"] - low["x"])
        down = 0.8 - 0.6 * (other["Y_IMA"] - low[","]) / (high[","] - low[","])
        # Pointing shows a source for the moment, and a click keeps it.
        for clicks, kept in ((False, row), (True, other)):
            point_at(page, right, down)
            assert page.inner_text("#card-name") == other["NAME"]
            if clicks:
                page.mouse.down()
                page.mouse.up()
            page.mouse.move(0, 0)
            assert page.inner_text("#card-name") == kept["NAME"]
        page.keyboard.press("ArrowRight")
        assert page.inner_text("#card-name") == rows["NAME"][other["DET_ID"]]

        page.click("#zoom-in")
        shown = point_at(page, 0.8)["x"] - point_at(page, 0.2)["x"]
        assert shown == pytest.approx((high["x"] - low["x"]) / 2, abs=1.5)

        page.click("#stacks a")
        expect(page.locator("#card-name")).to_have_text(rows["NAME"][rows["VAR_PROB"].argmin()])


@pytest.mark.slow
def test_a_binned_field_has_sharp_cutouts_and_fits_a_phone(browser, stack, tmp_path, monkeypatch):
    copy = shutil.copytree(stack, tmp_path / "copy")
    monkeypatch.setattr(field_view, "MAX_SIDE_PX", 40)
    monkeypatch.setattr(field_sensitivity, "STRIP_PIXELS", 2000)
    publish(FieldStore(str(copy), "stack_field001"), Settings())
    write_report(str(copy))
    field = poissondet.Survey(copy).field("stack_field001")
    x, y = (round(field.detections[name][0] - 1) for name in ("X_IMA", "Y_IMA"))
    with opened(browser, copy, width=380) as page:
        assert "binned by" in page.inner_text("#legend")
        brightest = field.counts[y - 3 : y + 4, x - 3 : x + 4].max()
        assert page.inner_text(".cutouts figcaption") == f"Counts, 0 to {brightest:,.0f}"
        assert page.evaluate("document.documentElement.scrollWidth") == 380


@pytest.mark.slow
def test_fields_that_the_merge_moved_or_cut_still_show_the_catalogues_sources(
    browser, client, tmp_path
):
    whole = Grid.tangent(0.02, 70, 4, (160, 160))
    photons = shared_tiles.photons(np.random.default_rng(0), 160, 150)
    tiles = {n: grid for n, grid in shared_tiles.tiles(whole, 2, 80, False).items() if n < "tile1"}
    found = shared_tiles.survey_of(client, tmp_path, whole, photons, tiles).catalog
    true = SkyCoord(found["RA"], found["DEC"]).directional_offset_by(30 * u.deg, 6 * u.arcsec)
    Table({"RA": true.ra.deg, "DEC": true.dec.deg}).write(tmp_path / "reference.csv")
    options = {"client": client, "astrometry": tmp_path / "reference.csv", "progress": False}
    poissondet.run(tmp_path / "in/manifest.csv", tmp_path / "out", **options)

    survey = poissondet.Survey(tmp_path / "out")
    assert survey.fields["OFFSET_NORTH"].min() > 4 and survey.fields["SAME_PHOTONS"][0] == "tile01"
    export_field(str(tmp_path / "out"), "tile01", str(tmp_path))
    field = survey.field("tile01")
    rows = field.detections
    for wcs in (field.wcs, WCS(fits.getheader(tmp_path / "counts.fits"), fix=False)):
        places = wcs.pixel_to_world(rows["X_IMA"] - 1, rows["Y_IMA"] - 1)
        assert places.separation(SkyCoord(rows["RA"], rows["DEC"])).arcsec.max() < 0.02

    row = rows[-1]
    with opened(browser, tmp_path / "out", f"#detection={row['DET_ID']}") as page:
        assert page.inner_text("#card-name") == row["NAME"]
        assert "listed by another field" in page.inner_text("#legend")
        shown = SkyCoord(page.inner_text("#card-body .aside").split("·")[1], unit="hourangle,deg")
        assert shown.separation(SkyCoord(row["RA"], row["DEC"], unit="deg")).arcsec < 0.1


@pytest.mark.slow
def test_band_samples_are_listed_and_plotted(browser, client, tmp_path):
    options = {"bands_kev": ((0.5, 2), (2, 8)), "size_px": 128, "density_per_deg2": 2000}
    mock = write_mock_survey(tmp_path / "mock", fields=1, **options)
    bands = {"soft": (0.5, 2), "hard": (2, 8), "unfilled": (1, 3)}
    output = tmp_path / "out"
    poissondet.run(mock.manifest, output, client=client, sample_bands=bands, progress=False)
    catalog = poissondet.Survey(output).catalog
    row = catalog[catalog["IN_SOFT"] & ~catalog["IN_HARD"]][0]
    with opened(browser, output, f"#detection={row['DET_ID']}") as page:
        assert "\nin soft" in (card := page.inner_text("#card-body")) and "not in hard" in card
        page.select_option("#source-filter", "In the hard sample")
        assert page.inner_text("#source-place").endswith(f" of {catalog['IN_HARD'].sum()}")
        for plot in page.locator("#curves img").all():
            drawn = base64.b64decode(plot.get_attribute("src").partition(",")[2]).decode()
            assert re.findall(r">(\w+), [\d.–]+ keV<", drawn) == ["all", "soft", "hard"]
        assert page.locator("#curves img").count() == 2


@pytest.mark.slow
def test_a_field_of_release_1_is_shown_by_its_preview(browser, tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "release/format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    write_report(str(tmp_path / "out"))
    with opened(browser, tmp_path / "out") as page:
        expect(page.locator("#field-preview")).to_be_visible()
        assert page.inner_text("#source-place") == "1–14 of 14"
