"""Stacks whose visits differ in camera or band, and mosaics where their pieces meet."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import poissondet
from benchmarks import visits
from poissondet.execution.jobs import JobResult
from poissondet.pipeline.stack_job import StackPlan
from poissondet.products.mock_survey import write_mock_survey
from poissondet.science.geometry import healpix
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Aligned
from tests.pipeline.test_stacks import stack, stamps

MOSAIC = {"fields": 6, "size_px": 128, "spacing": 0.7, "gaps": False}
SOURCE = SkyCoord([150], [2], unit="deg")


def two_visits(folder, counts, **columns):
    """One source, and a manifest with further columns."""
    random = np.random.default_rng(0)
    manifest = visits.write_visits(folder, random, 64, SOURCE, np.reshape(counts, (2, 1)))
    table = Table.read(manifest)
    table.update(columns)
    table.write(manifest, overwrite=True)
    return manifest


def test_a_stack_does_not_take_the_name_of_a_field_that_is_left_out(client, tmp_path):
    manifest = visits.write_visits(tmp_path, np.random.default_rng(0), 64, SOURCE, [[500]] * 3)
    table = Table.read(manifest)
    table.add_row(table[2])
    table["field"] = ["a", "b", "stack_a", "twin"]
    table.write(manifest, overwrite=True)
    stack(client, manifest, tmp_path / "out")
    assert set(Table.read(tmp_path / "out/fields.ecsv")["FIELD"]) >= {"stack_a", "stack_a_"}


def test_an_empty_image_comes_back_when_relative_rates_are_given(client, tmp_path):
    manifest = two_visits(tmp_path, [500, 500], field=["a", "a"], instrument=["x", "y"])
    counts, header = fits.getdata(tmp_path / "v000.fits", header=True)
    fits.writeto(tmp_path / "v001.fits", 0 * counts, header, overwrite=True)
    fits.writeto(tmp_path / "none.fits", np.zeros(counts.shape, "f4"))
    table = Table.read(manifest)
    table["exposure"][1] = "none.fits"
    table.write(manifest, overwrite=True)
    for settings in ({}, {"relative_rates": (1, 2)}):
        run = poissondet.run(manifest, tmp_path / "out", client=client, progress=False, **settings)
        assert not run.failed


def test_bands_that_differ_by_a_channel_are_one(client, tmp_path):
    bands = {"e_min_kev": [0.5, 0.501], "e_max_kev": [2, 1.998], "ecf": [1e11] * 2}
    manifest = two_visits(tmp_path, [2000, 2000], **bands)
    source = stack(client, manifest, tmp_path / "out")[0]
    assert source["N_VISITS"] == 2 and source["NU"] == 3
    assert source["FLUX"] * 1e11 * visits.EXPOSURE_S == pytest.approx(2000, rel=0.06)

    before = stamps(tmp_path / "out")
    stack(client, manifest, tmp_path / "out", acronym="ABC")
    assert stamps(tmp_path / "out") == before


def test_visits_whose_bands_are_split_differently_stay_apart(client, tmp_path):
    manifest = two_visits(tmp_path, [500, 500], e_min_kev=[0.5, 0.5], e_max_kev=[2, 7])
    table = Table.read(manifest)
    table.add_row(table[0])
    table[2]["counts", "e_min_kev", "e_max_kev"] = "hard.fits", 2, 7
    (tmp_path / "hard.fits").write_bytes((tmp_path / "v000.fits").read_bytes())
    table.write(manifest, overwrite=True)
    assert set(stack(client, manifest, tmp_path / "out")["FIELD"]) == {"v000", "v001"}


@pytest.mark.parametrize(
    ("ecf", "variable"), [([2e11, 1e11], False), ([1e11, 1e11], True), (["", ""], None)]
)
def test_visits_without_a_common_camera_are_compared_by_flux(client, tmp_path, ecf, variable):
    manifest = two_visits(tmp_path, [1000, 500], instrument=["a", "b"], ecf=ecf)
    chance = stack(client, manifest, tmp_path / "out")["VAR_PROB"][0]
    assert (None if chance is np.ma.masked else chance < 0.01) == variable


def test_a_failed_stack_leaves_its_visits_as_single_fields(client, tmp_path):
    manifest = two_visits(tmp_path, [100, 100], instrument=["a", "b"])
    options = {"client": client, "stack": True, "progress": False, "relative_rates": [1]}
    result = poissondet.run(manifest, tmp_path / "out", **options)
    assert result.done == ("v000", "v001")
    assert "holds fields v000, v001 unstacked" in result.failed["stack_v000"]
    assert set(Table.read(tmp_path / "out/detections.fits")["FIELD"]) == {"v000", "v001"}


def test_the_other_pieces_of_a_failed_stacks_group_give_way_too():
    def results(status, *names):
        return [JobResult(FieldOutcome(name=name, status=status)) for name in names]

    plan = StackPlan([], {"west": [*"abc"], "east": [*"abc"], "far": [*"de"]}, 1)
    stacks = results("done", "west", "far") + results("failed", "east")
    fields = plan.replace_visits(results("done", *"abcdef"), stacks)
    assert [one.outcome.name for one in fields] == ["far", "east", *"abcf"]


@pytest.fixture(scope="module")
def blank_mosaic(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mosaic")
    mock = write_mock_survey(folder / "mock", **MOSAIC | {"spacing": 0.9}, density_per_deg2=0)
    return folder / "out", stack(client, mock.manifest, folder / "out", false_per_field=0.1)


def test_no_piece_of_a_mosaic_has_false_detections_that_it_does_not_count(blank_mosaic):
    output, table = blank_mosaic
    fields = Table.read(output / "fields.ecsv")
    assert len(fields) > 2 and fields["N_FALSE"].max() < 0.11
    assert fields["MIN_LIKELIHOOD"].min() > 6 and len(table) <= 2


def test_sources_on_the_borders_of_pieces_are_listed_once(client, blank_mosaic, tmp_path):
    name = Table.read(blank_mosaic[0] / "fields.ecsv")["FIELD"][0]
    order = FieldStore(str(blank_mosaic[0]), name).read_record(Aligned).cell[0]
    north, places = 2 + np.arange(-80, 80, 0.02) / 900, []
    for east in 150 + np.arange(-130, 131, 10) / 900:
        cells = healpix.pixels_at(np.full(north.size, east), north, order)
        places += [(east, dec) for dec in north[np.flatnonzero(np.diff(cells))]]
    border = SkyCoord(places, unit="deg")
    border = border[border.match_to_catalog_sky(border, 2)[1].arcsec > 30]
    others = visits.sky_lattice(np.random.default_rng(0), 400, 20)
    others = others[others.match_to_catalog_sky(border)[1].arcsec > 50]
    sources = {
        axis: np.append(getattr(border, axis).deg, getattr(others, axis).deg)
        for axis in ("ra", "dec")
    }
    flux = np.full(len(sources["ra"]), 3e-14)
    mock = write_mock_survey(tmp_path / "mock", **MOSAIC, sources=sources | {"flux": flux})
    # Each piece averages the pointing errors of its own visits, so their frames differ.
    for path in mock.folder.glob("field003*.fits"):
        fits.setval(path, "CRVAL2", value=fits.getval(path, "CRVAL2") + 5 / 3600)

    table = stack(client, mock.manifest, tmp_path / "out", min_likelihood=30)
    assert len(border) >= 15 and len(set(table["FIELD"])) > 2
    apart = border[:, None].separation(SkyCoord(table["RA"], table["DEC"], unit="deg"))
    assert np.sum(apart.arcsec < 10, axis=1).tolist() == [1] * len(border)
