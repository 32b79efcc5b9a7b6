"""The merge of made-up fields, whose truth is known, read back with other libraries."""

import json

import astropy.units as u
import numpy as np
import pyarrow.parquet as parquet
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from mocpy import MOC

from poissondet.errors import InputError
from poissondet.science.geometry.grid import Grid
from poissondet.stages.survey import crossmatch, sensitivity_mosaic, tables
from poissondet.store.field_store import FieldStore
from tests.stages.fabricate import CURVE, ECF, fabricate_field, merge, observe, whole_sky_grid

LIMITS = (1e-3, 2e-3, 4e-3)
CENTRES = {"seam": (0.0, 0.0), "pole": (77.0, 90.0)}


class Survey:
    """Three rolled fields of unlike depth that overlap about a point."""

    def __init__(self, output, centre):
        rng = np.random.default_rng(4)
        self.output, self.frame = output, Grid.tangent(*centre, 1.0, (1200, 1200))
        lattice = np.mgrid[20:1200:40, 20:1200:40].reshape(2, -1)
        self.ra, self.dec = self.frame.to_sky(*(lattice + rng.uniform(-8, 8, lattice.shape)))
        middles = zip(*self.frame.to_sky([450, 750, 600], [500, 520, 760]), strict=True)
        self.grids = [Grid.tangent(*m, 4, (110, 130), 25 * n) for n, m in enumerate(middles)]
        self.outcomes = [
            fabricate_field(
                output, f"00{n}", grid, observe(rng, grid, self.ra, self.dec), limit=limit
            )
            for n, (grid, limit) in enumerate(zip(self.grids, LIMITS, strict=True))
        ]

    def covers(self, ra, dec):
        """(field, position)."""
        pixels = [grid.to_pixel(ra, dec) for grid in self.grids]
        return np.array([(abs(x - 64.5) < 65) & (abs(y - 54.5) < 55) for x, y in pixels])

    def read(self, name):
        return Table.read(self.output / name)


@pytest.fixture(scope="module", params=CENTRES)
def survey(request, client, tmp_path_factory):
    survey = Survey(tmp_path_factory.mktemp(request.param), CENTRES[request.param])
    survey.summary = merge(client, survey.output, survey.outcomes)
    return survey


def test_each_source_is_listed_once_with_all_its_detections(survey):
    detections, catalog = survey.read("detections.fits"), survey.read("catalog.fits")
    truth, n_seen = np.unique(detections["NEAREST"].astype(int), return_counts=True)
    assert set(n_seen) == {1, 2, 3}
    assert len(catalog) == truth.size == survey.summary.n_sources
    assert len(set(zip(detections["SRC_ID"], detections["NEAREST"], strict=True))) == truth.size
    assert catalog["SRC_ID"].tolist() == list(range(1, truth.size + 1))
    assert catalog["N_DET"].tolist() == np.bincount(detections["SRC_ID"])[1:].tolist()
    assert detections["DET_ID"].tolist() == list(range(1, len(detections) + 1))

    best = detections[catalog["DET_ID"] - 1]
    assert best["SRC_ID"].tolist() == catalog["SRC_ID"].tolist()
    index = best["NEAREST"].astype(int)
    true = SkyCoord(survey.ra[index], survey.dec[index], unit="deg")
    offsets = true.separation(SkyCoord(catalog["RA"], catalog["DEC"])).arcsec
    for n in (1, 2, 3):
        rows = catalog["N_DET"] == n
        assert np.sqrt(np.mean(offsets[rows] ** 2)) == pytest.approx(n**-0.5, rel=0.25)
        assert catalog["RADEC_ERR"][rows].value == pytest.approx(np.hypot(1, 1.5) / np.sqrt(n))
        assert catalog["FLUX_ERR"][rows].value * ECF == pytest.approx(1e-3 / np.sqrt(n))


def test_areas_count_overlaps_once(survey):
    y, x = np.mgrid[0.5:1200:2, 0.5:1200:2].reshape(2, -1)
    covers, sample_deg2 = survey.covers(*survey.frame.to_sky(x, y)), (2 / 3600) ** 2
    union_deg2 = covers.any(axis=0).sum() * sample_deg2
    curve = survey.read("survey/sky_area.ecsv")
    assert survey.summary.area_deg2 == curve["AREA"][-1] == pytest.approx(union_deg2, rel=0.003)
    assert np.all(np.diff(curve["LIMIT"]) > 0)
    for flux, area, effective in curve[1::8]:
        deep = np.array(LIMITS) <= flux * ECF
        assert area == pytest.approx(covers[deep].any(axis=0).sum() * sample_deg2, rel=0.005)
        missed = np.prod(1 - covers * CURVE(flux * ECF / np.array(LIMITS))[:, None], axis=0)
        assert effective == pytest.approx((1 - missed).sum() * sample_deg2, rel=0.02)
    moc = MOC.from_fits(survey.output / "survey/coverage.fits")
    assert moc.sky_fraction * 41252.96 == pytest.approx(curve["AREA"][-1], rel=1e-6)
    assert survey.read("fields.ecsv")["AREA"].value == pytest.approx(110 * 130 / 900**2, rel=1e-3)


def test_the_map_holds_the_deepest_limit(survey):
    table = survey.read("survey/sensitivity.fits")
    sky = HEALPix(table.meta["NSIDE"], table.meta["ORDERING"].lower())
    covers = survey.covers(*(angle.deg for angle in sky.healpix_to_lonlat(table["PIXEL"])))
    deepest = np.where(covers, np.array(LIMITS)[:, None], np.inf).min(axis=0)
    assert np.allclose(table["LIMIT"].value * ECF, deepest)
    assert np.array_equal(table["N_FIELDS"], covers.sum(axis=0))
    assert table["LIMIT"].unit == u.erg / u.s / u.cm**2
    assert np.all(np.diff(table["PIXEL"]) > 0)


def test_every_format_holds_the_same_catalogue_and_its_provenance(survey):
    catalog, other = survey.read("catalog.fits"), survey.read("catalog.parquet")
    assert other.colnames == catalog.colnames
    for name in ("SRC_ID", "NAME", "RA", "FLUX", "VARIABLE", "FIELD"):
        assert other[name].tolist() == catalog[name].tolist()
        assert other[name].unit == catalog[name].unit
        assert other[name].description == catalog[name].description != ""
    arrow = parquet.read_table(survey.output / "catalog.parquet")
    assert arrow["VAR_PROB"].null_count == np.sum(catalog["N_DET"] == 1)
    assert json.loads(arrow.schema.metadata[b"provenance"])["inputs_hash"] == "abc123"

    lines = (survey.output / "catalog.reg").read_text().splitlines()
    circles = [line[7:].split(",")[:2] for line in lines if line.startswith("circle(")]
    assert np.allclose(np.array(circles, float).T, [catalog["RA"], catalog["DEC"]], 0, 1e-7)
    assert "abc123" in lines[1]
    for path in survey.output.glob("**/*.fits"):
        with fits.open(path) as hdus:
            hdus.verify("exception")
            assert all(json.loads(hdu.header["PDSETS"])["acronym"] == "PDET" for hdu in hdus)
    for path in survey.output.glob("**/*.ecsv"):
        assert Table.read(path).meta["provenance"]["inputs_hash"] == "abc123"
    assert not list(survey.output.glob("**/*.npz"))


def test_pieces_and_order_change_nothing(survey, client, monkeypatch):
    exact = ["catalog.fits", "catalog.reg", "detections.fits", "photometry.fits", "fields.ecsv"]
    exact += ["survey/sensitivity.fits", "survey/coverage.fits"]
    before = [(survey.output / name).read_bytes() for name in exact]
    curves = {name: survey.read(f"survey/{name}.ecsv") for name in ("sky_area", "number_counts")}
    monkeypatch.setattr(crossmatch, "BATCH_DETECTIONS", 1)
    monkeypatch.setattr(sensitivity_mosaic, "BATCH_SAMPLES", 1)
    monkeypatch.setattr(tables, "BATCH_ROWS", 1)
    merge(client, survey.output, survey.outcomes[::-1])
    assert [(survey.output / name).read_bytes() for name in exact] == before
    for name, table in curves.items():
        for column in survey.read(f"survey/{name}.ecsv").itercols():
            assert np.allclose(column, table[column.name], rtol=1e-6, atol=0)


def test_a_chain_of_detections_across_many_cells_is_matched_as_if_whole(
    client, tmp_path, monkeypatch
):
    # Each link's choice hangs on that of the one before, from one end of a 4 degree line.
    grid = Grid.tangent(200, 10, 20, (9, 720))
    x = np.cumsum(np.linspace(2.2, 2.3, 300))
    ra, dec = grid.to_sky(x, 4 + 0 * x)
    errors = np.linspace(13, 14, x.size)
    # They are not trusted, or their even spacing would be taken for offsets between the fields.
    outcomes = [
        fabricate_field(
            tmp_path,
            f"f{n}",
            grid,
            {"RA": ra[n::3], "DEC": dec[n::3], "RADEC_ERR": errors[n::3], "QUALITY": 2},
        )
        for n in range(3)
    ]
    assert merge(client, tmp_path, outcomes).n_sources == 150
    whole = (tmp_path / "catalog.fits").read_bytes()
    monkeypatch.setattr(crossmatch, "BATCH_DETECTIONS", 1)
    merge(client, tmp_path, outcomes)
    assert (tmp_path / "catalog.fits").read_bytes() == whole


def test_the_order_can_be_set_and_the_area_does_not_follow_it(client, tmp_path, monkeypatch):
    monkeypatch.setattr(sensitivity_mosaic, "BATCH_SAMPLES", 1)
    outcomes = [fabricate_field(tmp_path, "a", Grid.tangent(33, 20, 4, (200, 200)))]
    for order in (2, 11):
        area_deg2 = merge(client, tmp_path, outcomes, healpix_order=order).area_deg2
        assert area_deg2 == pytest.approx((800 / 3600) ** 2, rel=0.005)
        table = Table.read(tmp_path / "survey/sensitivity.fits")
        assert table.meta["NSIDE"] == 2**order
        assert np.all(np.diff(table["PIXEL"]) > 0)
        assert table["COVERED_SHARE"].sum() * 41252.96 / 12 / 4**order == pytest.approx(area_deg2)
        assert np.allclose(table["LIMIT"].value * ECF, 1e-3)
    with pytest.raises(InputError, match="healpix_order 24"):
        merge(client, tmp_path, outcomes, healpix_order=24)


@pytest.mark.parametrize(
    ("grid", "area_deg2"),
    [(Grid.tangent(5, 5, 0.25, (40, 40)), 100 / 3600**2), (whole_sky_grid("CAR"), 41253)],
)
def test_the_default_order_suits_the_smallest_and_the_largest_maps(
    client, tmp_path, grid, area_deg2
):
    summary = merge(client, tmp_path, [fabricate_field(tmp_path, "a", grid)])
    assert summary.area_deg2 == pytest.approx(area_deg2, rel=0.01)


def test_a_lost_row_stops_the_merge_and_leaves_the_old_tables(client, tmp_path):
    grid = Grid.tangent(5, 5, 4, (40, 40))
    outcomes = [fabricate_field(tmp_path, "a", grid, {"RA": [5, 5.01], "DEC": [5, 5]})]
    merge(client, tmp_path, outcomes)
    store = FieldStore(str(tmp_path), "a")
    store.write_table("detections", {k: v[:1] for k, v in store.read_table("detections").items()})
    with pytest.raises(RuntimeError, match="1 detections of field a where it expects 2"):
        merge(client, tmp_path, outcomes)
    assert len(Table.read(tmp_path / "catalog.fits")) == 2


def test_the_coarse_map_is_small_on_the_whole_sky_and_keeps_the_area(client, tmp_path):
    grid = Grid.tangent(30, -40, 4, (300, 300))
    summary = merge(client, tmp_path, [fabricate_field(tmp_path, "a", grid, limit=2e-3)])
    coarse = Table.read(tmp_path / "survey/sensitivity_coarse.fits")
    assert coarse.meta["NSIDE"] == 1024
    assert coarse["LIMIT"].value == pytest.approx(2e-3 / ECF, rel=1e-5, abs=0)
    pixel_deg2 = 129600 / np.pi / (12 * 1024**2)
    assert coarse["COVERED_SHARE"].sum() * pixel_deg2 == pytest.approx(summary.area_deg2, rel=1e-5)
