import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from typer.testing import CliRunner

from poissondet.cli.main import app
from poissondet.errors import InputError
from poissondet.products.mock_survey import write_mock_survey
from poissondet.science.simulation.mock_sky import MockSky
from poissondet.settings.mock_settings import MockSettings

SMALL = {"size_px": 32, "fields": 2}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_seed_decides_every_byte(tmp_path):
    first, again, other = (
        contents(write_mock_survey(tmp_path / name, seed=seed, **SMALL).folder)
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    assert first == again
    assert all(first[name] != other[name] for name in first if "counts" in name)


@pytest.mark.parametrize(("ra", "dec"), [(0, 0), (33, 90), (200, -90)])
def test_every_image_shows_the_source_where_and_as_bright_as_the_truth_says(tmp_path, ra, dec):
    source = {"RA": [ra - 0.005], "DEC": [dec - np.copysign(0.01, dec)], "RATE": [5.0]}
    survey = write_mock_survey(
        tmp_path,
        sources=source,
        ra=ra,
        dec=dec,
        fields=3,
        spacing=0,
        size_px=64,
        cameras=2,
        bands_kev=[(0.5, 2), (2, 7)],
        psf="gauss:4",
        gaps=False,
        background=0,
    )
    truth = Table.read(tmp_path / "truth.fits")[0]
    assert (truth["RATE"], truth["N_FIELDS"]) == (pytest.approx(5), 3)
    rate = flux = 0
    dates = set()
    for row in Table.read(survey.manifest):
        counts, header = fits.getdata(tmp_path / row["counts"], header=True)
        rates = counts / fits.getdata(tmp_path / row["exposure"])
        centroid = [np.average(axis, weights=rates) for axis in np.indices(rates.shape)[::-1]]
        position = WCS(header).world_to_pixel_values(truth["RA"], truth["DEC"])
        np.testing.assert_allclose(centroid, position, atol=0.06)
        rate += rates.sum() / 3
        flux += rates.sum() / row["ecf"] / 6
        dates.add(header["DATE-OBS"])
    assert rate == pytest.approx(5, rel=0.01)
    assert flux / truth["FLUX"] == pytest.approx(1, rel=0.02)
    assert len(dates) == 3


@pytest.mark.parametrize("layout", [{"spacing": 0.3, "dec": 90}, {"spacing": 0, "ra": 0}])
def test_sources_follow_the_power_law_however_the_fields_overlap(layout):
    settings = MockSettings(fields=9, density_per_deg2=1e5, slope=1.5, max_flux=1e-9, **layout)
    sky = MockSky(settings)
    for field in (0, 4):
        inside = sky.sources_near(field)["INSIDE"].sum()
        assert inside == pytest.approx(1e5 * (256 * 4 / 3600) ** 2, rel=0.04)
    assert np.mean(sky.sources["FLUX"] > 4e-15) == pytest.approx(1 / 8, rel=0.1)


def test_only_variable_sources_vary(tmp_path):
    sources = {"RA": [150, 150], "DEC": [2, 2], "FLUX": [1e-14] * 2, "VARIABILITY": [0, 0.3]}
    visits = write_mock_survey(tmp_path, sources=sources, fields=40, spacing=0, size_px=48)
    steady, variable = (
        np.log10(visits.truth_fields["FLUX"][visits.truth_fields["TRUE_ID"] == n]) for n in (1, 2)
    )
    assert np.ptp(steady) == 0
    assert variable.std() == pytest.approx(0.3, abs=0.1)


def test_blank_fields_hold_their_background_and_nothing_in_gaps(tmp_path):
    survey = write_mock_survey(tmp_path, fields=1, density_per_deg2=0, background_maps=True)
    row = Table.read(survey.manifest)[0]
    counts, exposure, background = (
        fits.getdata(tmp_path / row[role]) for role in ("counts", "exposure", "background")
    )
    assert counts.sum() == pytest.approx(background.sum(), rel=0.04)
    assert (exposure == 0).any() and not counts[exposure == 0].any()
    assert exposure[128, 0] == pytest.approx(10_000, rel=0.01)
    assert background[128, 0] == pytest.approx(0.2 * (0.3 + 0.7 * 0.5), rel=0.01)


def test_a_rewrite_removes_the_old_mock_and_nothing_else(tmp_path):
    write_mock_survey(tmp_path, **SMALL)
    (tmp_path / "notes.txt").write_text("mine")
    write_mock_survey(tmp_path, size_px=32, fields=1)
    assert not list(tmp_path.glob("field002*"))
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["manifest.csv", "mock.json"])
def test_a_folder_that_is_no_mock_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="not a mock survey"):
        write_mock_survey(tmp_path, **SMALL)
    assert contents(tmp_path) == {name: b"{}"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dec": 91}, "dec = 91"),
        ({"bands_kev": [(0.5, 2), (1, 4)]}, "overlap"),
        ({"density_per_deg2": 1e12}, "limit"),
        ({"sources": {"RA": [1], "DEC": [2]}}, "FLUX or RATE"),
        ({"sources": {"RA": [1], "DEC": [2], "RATE": [np.nan]}}, "row 1"),
        ({"psf": "pn"}, "king:"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        write_mock_survey(tmp_path / "mock", **options)
    assert not (tmp_path / "mock").exists()


def test_the_command_passes_its_options_on(tmp_path):
    options = ["--fields", "1", "--size-px", "32", "--band", "0.5-2", "--band", "2-7"]
    result = CliRunner().invoke(app, ["simulate", "-o", str(tmp_path), *options])
    assert result.exit_code == 0, result.output
    assert list(Table.read(tmp_path / "manifest.csv")["e_max_kev"]) == [2, 7]


def test_sources_can_come_from_a_spreadsheet_or_an_earlier_truth(tmp_path):
    listed = tmp_path / "sources.csv"
    listed.write_text(
        "My list\nra;dec;Flux;ext\n10:00:00;2,01;1,5e-14;\n150,02;2;3e-14;12\n", "utf-16"
    )
    first = write_mock_survey(tmp_path / "mock", sources=listed, **SMALL).truth
    again = write_mock_survey(tmp_path / "mock", sources=tmp_path / "mock/truth.fits", **SMALL)
    for truth in (first, again.truth):
        np.testing.assert_allclose(
            list(truth.iterrows("RA", "DEC", "FLUX", "EXT")),
            [(150, 2.01, 1.5e-14, 0), (150.02, 2, 3e-14, 12)],
        )
