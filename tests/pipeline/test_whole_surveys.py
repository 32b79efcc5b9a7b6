"""The survey's products and `poissondet limits`, from runs on simulated and real images."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from typer.testing import CliRunner

from poissondet.api.run import run
from poissondet.cli.main import app
from poissondet.errors import InputError
from poissondet.pipeline import upper_limits_run as limits_graph
from poissondet.products.mock_survey import write_mock_survey
from poissondet.science.geometry.grid import Grid

CENTRES = {"seam": (0.0, 0.0), "pole": (0.0, -90.0)}


def simulate_and_run(folder, client, centre, flux, spacing_px, **options):
    """Sources on a lattice about a point, and three rolled fields that overlap there."""
    frame = Grid.tangent(*centre, 4.0, (240, 240))
    ra, dec = frame.to_sky(*np.mgrid[3:240:spacing_px, 3:240:spacing_px].reshape(2, -1))
    pointings = list(zip(*frame.to_sky([90, 150, 120], [100, 104, 150]), strict=True))
    mock = write_mock_survey(
        folder / "mock",
        sources={"RA": ra, "DEC": dec, "FLUX": np.resize(flux, ra.size)},
        pointings=pointings,
        size_px=128,
        gaps=False,
        **options,
    )
    run([str(mock.manifest)], str(folder / "out"), client=client, progress=False)
    return mock, folder / "out"


def limits(output, positions, target, *options):
    arguments = ["limits", str(output), str(positions), "-o", str(target), *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def sky(table):
    return SkyCoord(table["RA"], table["DEC"])


@pytest.mark.parametrize("centre", CENTRES)
def test_overlaps_list_each_source_once_and_give_the_union(tmp_path, client, centre):
    mock, output = simulate_and_run(tmp_path, client, CENTRES[centre], 3e-14, 30)
    grids = [WCS(fits.getheader(mock.folder / row["counts"])) for row in Table.read(mock.manifest)]

    def from_middles_px(ra, dec):
        """(field, position): under 64 within a field."""
        pixels = np.array([wcs.world_to_pixel_values(ra, dec) for wcs in grids])
        return np.abs(pixels - 63.5).max(axis=1)

    catalog, truth = Table.read(output / "catalog.fits"), mock.truth
    distances = from_middles_px(truth["RA"].value, truth["DEC"].value)
    # A field may also find a source that lies just beyond its edge.
    fewest, most = np.sum(distances < 62, axis=0), np.sum(distances < 70, axis=0)
    true_rows, rows = sky(catalog).search_around_sky(sky(truth[fewest > 0]), 8 * u.arcsec)[:2]
    assert true_rows.tolist() == list(range(np.count_nonzero(fewest)))
    n_detections = catalog["N_DET"][rows]
    assert np.all((fewest[fewest > 0] <= n_detections) & (n_detections <= most[fewest > 0]))
    assert set(n_detections) == {1, 2, 3}

    samples = Grid.tangent(*CENTRES[centre], 2.0, (600, 600)).to_sky(*np.indices((600, 600)))
    union_deg2 = np.any(from_middles_px(*samples) < 64, axis=0).sum() / 1800**2
    area = Table.read(output / "survey/sky_area.ecsv")["AREA"][-1]
    assert area == pytest.approx(union_deg2, rel=0.01)


@pytest.fixture(scope="module")
def two_bands(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("limits")
    fluxes = [1e-17, 2e-15, 5e-15, 1e-14, 3e-14]
    return simulate_and_run(folder, client, (150, 2), fluxes, 11, bands_kev=((0.5, 2), (2, 10)))


def test_upper_limits_cover_the_truth(two_bands, tmp_path):
    mock, output = two_bands
    shares = {}
    for confidence in (0.5, 0.9):
        target = tmp_path / f"{confidence}.fits"
        limits(output, mock.folder / "truth.fits", target, "--confidence", str(confidence))
        rows = Table.read(target)
        assert rows.meta["CONFLEV"] == confidence
        rows = rows[rows["COVERED"]]
        assert (
            np.bincount(rows["ROW"] - 1, minlength=len(mock.truth)).tolist()
            == mock.truth["N_FIELDS"].tolist()
        )
        shares[confidence] = np.mean(rows["FLUX_UPPER"] >= mock.truth["FLUX"][rows["ROW"] - 1])
    assert shares[0.5] < 0.75 and 0.9 <= shares[0.9] < 0.98


@pytest.mark.parametrize("ending", ["csv", "ecsv", "fits"])
def test_a_row_for_each_position_and_field(two_bands, tmp_path, ending):
    positions, target = tmp_path / "list.csv", tmp_path / f"limits.{ending}"
    positions.write_text("name,ra,dec\nfar,01:00:00,-30:00:00\nmiddle,10:00:00,+02:00:00\n")
    result = limits(two_bands[1], positions, target)
    assert "Positions: 2. Covered by no field: 1. Rows: 4." in result.output
    rows = Table.read(target)
    assert rows["ROW"].tolist() == [1, 2, 2, 2]
    assert rows["FIELD"].tolist()[1:] == list(two_bands[0].fields)
    assert [str(value) for value in rows["COVERED"]] == ["False", "True", "True", "True"]
    assert rows["RATE_UPPER"].mask.tolist() == [True, False, False, False]
    with fits.open(two_bands[1] / f"fields/{rows['FIELD'][1]}/sensitivity.fits") as hdus:
        pixel = WCS(hdus[0].header).world_to_array_index_values(150, 2)
        assert rows["LIMIT_FLUX"][1] == pytest.approx(hdus["FLUX"].data[pixel], abs=0)


def test_a_cluster_gives_the_same_limits(two_bands, tmp_path, client, monkeypatch):
    mock, output = two_bands
    mock.truth[::9].write(tmp_path / "list.ecsv")
    limits(output, tmp_path / "list.ecsv", tmp_path / "here.fits")
    monkeypatch.setattr(limits_graph, "BATCH_COST", 1)
    limits(
        output,
        tmp_path / "list.ecsv",
        tmp_path / "there.fits",
        "--scheduler",
        client.scheduler.address,
    )
    assert (tmp_path / "here.fits").read_bytes() == (tmp_path / "there.fits").read_bytes()


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("a.fits", ["--confidence", "90"], "give 0.9"),
        ("a.txt", [], "End its name"),
        ("mock/truth.fits", [], "is the list of positions"),
        ("out/catalog.fits", [], "survey's own products"),
        ("out/survey/sky_area.ecsv", [], "survey's own products"),
        ("mock/truth.fits/a.csv", [], "Could not write"),
    ],
)
def test_bad_requests_are_refused(two_bands, target, options, message):
    mock, output = two_bands
    with pytest.raises(InputError, match=message):
        limits(output, mock.folder / "truth.fits", output.parent / target, *options)


def test_two_real_observations_give_one_catalogue_and_a_flux_map(real_data, client, tmp_path):
    run([str(real_data / "xmm-a907")], str(tmp_path), client=client, progress=False)
    detections, catalog = (Table.read(tmp_path / f"{n}.fits") for n in ("detections", "catalog"))
    first, second = (
        detections[(detections["DET_ML"] > 10) & (detections["EXT"] == 0)].group_by("FIELD").groups
    )
    nearest, separation, _ = sky(first).match_to_catalog_sky(sky(second))
    twice = separation < 6 * u.arcsec
    assert twice.sum() >= 20
    assert first["SRC_ID"][twice].tolist() == second["SRC_ID"][nearest[twice]].tolist()
    assert set(catalog["N_DET"][first["SRC_ID"][twice] - 1]) == {2}
    assert catalog["N_DET"][catalog["DET_ML"].argmax()] == 2  # the cluster
    depth = Table.read(tmp_path / "survey/sensitivity.fits")["LIMIT"]
    assert 3e-15 < np.median(depth.to("erg / (s cm2)").value) < 3e-14


def test_inputs_that_have_all_gone_leave_the_catalogue_as_it_was(tmp_path, client):
    mock, output = simulate_and_run(tmp_path, client, CENTRES["seam"], 1e-13, 60)
    before = (output / "catalog.fits").read_bytes()
    for path in (tmp_path / "mock").rglob("*.fits*"):
        path.unlink()
    with pytest.raises(InputError, match="left as it was"):
        run([str(mock.manifest)], str(output), client=client, progress=False)
    assert (output / "catalog.fits").read_bytes() == before
