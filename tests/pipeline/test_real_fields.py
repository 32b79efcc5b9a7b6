"""Real observations against other pipelines' results."""

import re

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import poissondet
from benchmarks import sky
from poissondet.columns.flags import Flag

VISITS = "0201903501", "0404910601"

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def a907(real_data):
    folder = real_data / "xmm-a907"
    return [poissondet.detect(sorted(folder.glob(f"{visit}_*.fits"))) for visit in VISITS]


def on_sky(table):
    return SkyCoord(table["RA"], table["DEC"], unit="deg")


def assert_one_cluster_with_no_ring(table, radius_px):
    cluster = table[0]
    around = table[
        sky.distances(table, (cluster["X_IMA"] - 1, cluster["Y_IMA"] - 1))[0] < radius_px
    ][1:]
    assert cluster["EXT"] > 10
    assert cluster["EXT_ML"] > 100
    assert np.all(around["EXT"] == 0)
    assert np.all(around["FLAGS"] & Flag.ON_EXTENDED)
    assert len(around) <= 5


def test_abell_907_has_the_listed_sources(real_data, a907):
    n_found = 0
    for visit, table in zip(VISITS, a907, strict=True):
        text = (real_data / "xmm-a907" / f"{visit}_sources.reg").read_text()
        listed = np.array(re.findall(r"ellipse\(([\d.]+),([\d.]+)", text), float) - 1
        n_found += len(sky.matches(table, listed, 3)[0])
        assert len(table) <= 80
        assert_one_cluster_with_no_ring(table, 30)
    assert n_found >= 48


def test_the_bright_source_beside_abell_907_is_one_point(a907):
    for table in a907:
        [row] = table[on_sky(table).separation(on_sky(a907[0][1:2])).arcsec < 30]
        assert row["SCTS"] > 1000
        assert row["EXT"] == 0


def test_positions_in_two_visits_agree_within_their_errors(a907):
    one, other = (table[(table["FLAGS"] == 0) & (table["EXT"] == 0)] for table in a907)
    index, apart, _ = on_sky(one).match_to_catalog_sky(on_sky(other))
    one, other = one[apart.arcsec < 12], other[index[apart.arcsec < 12]]
    offsets = np.transpose(
        [angle.arcsec for angle in on_sky(one).spherical_offsets_to(on_sky(other))]
    )
    error = np.hypot(one["RADEC_ERR"], other["RADEC_ERR"]).data
    ratio = np.hypot(*(offsets - np.average(offsets, 0, error**-2)).T) / error
    assert len(ratio) > 15
    assert 0.6 < np.median(ratio) / np.sqrt(np.log(2)) < 1.4


def test_abell_1835(real_data):
    table = poissondet.detect(real_data / "xmm-a1835-pps")
    listed = np.loadtxt(real_data / "xmm-a1835-pps/M2ptsrc.txt")[:, :2] - 1
    assert len(sky.matches(table, listed, 3)[0]) >= 25
    assert_one_cluster_with_no_ring(table, 40)


def test_the_efeds_cluster(real_data):
    table = poissondet.detect(real_data / "erosita-efeds", psf="erosita")
    assert on_sky(table[:1]).separation(SkyCoord(140.3385, 3.2906, unit="deg")).arcsec[0] < 15
    assert_one_cluster_with_no_ring(table, 30)


def test_the_galactic_centre_in_gamma_rays(real_data):
    counts, *maps = (
        real_data / f"fermi-gc/fermi-3fhl-gc-{name}.fits.gz"
        for name in ("counts", "background", "psf", "exposure")
    )
    table = poissondet.detect(counts, *maps)
    listed = Table.read(real_data / "fermi-gc/3fhl_in_field.csv")
    listed = listed[listed["Extended_Source_Name"].mask]
    index, apart, _ = SkyCoord(
        listed["RAJ2000"], listed["DEJ2000"], unit="deg"
    ).match_to_catalog_sky(on_sky(table))
    found = apart.deg < 0.1
    assert found.sum() >= 16
    assert np.median(
        table["RATE"].data[index[found]] / listed["Flux"].data[found]
    ) == pytest.approx(1, abs=0.15)
