"""The built-in PSFs on real observations."""

import pytest
from astropy.coordinates import SkyCoord

import poissondet
from benchmarks import ermldet

pytestmark = pytest.mark.slow


def test_rates_agree_with_ermldet_across_a_pointed_erosita_field(real_data):
    folder = real_data / "erosita-pointed"
    for name, table in ermldet.runs(folder):
        listed = ermldet.compare(folder, table)
        (inner, n_inner), (outer, n_outer) = ermldet.median_ratios(listed)
        assert inner == pytest.approx(1, abs=0.05), name
        assert outer == pytest.approx(1, abs=0.1), name
        assert (n_inner >= 30, n_outer >= 10) == (True, True)
        assert not listed["HOT_PIXEL"].any()


def test_a_source_far_off_xmms_axis_is_one_point(real_data):
    table = poissondet.detect(sorted((real_data / "xmm-a907").glob("0404910601_*.fits")))
    apart = SkyCoord(table["RA"], table["DEC"], unit="deg").separation(
        SkyCoord(149.803, -11.004, unit="deg")
    )
    [row] = table[apart.arcsec < 40]
    assert (row["EXT"], row["FLAGS"]) == (0, 0)


def test_nustars_agn_is_a_point(real_data):
    row = poissondet.detect(real_data / "nustar")[0]
    assert row["SCTS"] > 5000
    assert (row["EXT"], row["QUALITY"] <= 1) == (0, True)
