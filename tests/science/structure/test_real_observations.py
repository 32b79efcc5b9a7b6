"""Real fields with stray light, chips of unlike level, and a nebula."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import poissondet
from benchmarks import real_skies

pytestmark = pytest.mark.slow


def test_stray_light_is_troubled_and_the_stars_beside_it_are_trusted(real_data):
    folder = real_data / "xmm-stray-light"
    table, maps = real_skies.detect(folder)
    found = real_skies.compare(folder, table)
    assert found["rows in the polygons"] < 150
    assert found["of those, trusted"] >= 0.75 * found["4XMM's points outside"]
    assert np.isnan(maps.limit_rate[250:330, 350:450]).mean() > 0.9


def test_the_readout_streak_of_a_cluster_holds_no_trusted_row(real_data):
    table = real_skies.detect(real_data / "xmm-mosaic")[0]
    start, stop = 295 + 330j, 248 + 465j
    along = (table["X_IMA"] + 1j * table["Y_IMA"] - start) / (stop - start)
    on_streak = (abs(along.real - 0.5) < 0.5) & (abs(along.imag * (stop - start)) < 10)
    assert not np.any(on_streak & (table["QUALITY"] <= 1) & (table["EXT"] > 0))
    assert table["EXT"][0] > 0 and table["QUALITY"][0] <= 1


def test_a_star_on_a_bright_chip_has_one_rate_at_both_binnings(real_data):
    star = SkyCoord(278.3654, -10.5901, unit="deg")
    for path in (real_data / "chandra-g21").glob("*_img2.fits.gz"):
        table = poissondet.detect(path)
        [row] = table[SkyCoord(table["RA"], table["DEC"], unit="deg").separation(star).arcsec < 4]
        assert row["RATE"] == pytest.approx(160 / 14559, rel=0.1)


def test_a_nebula_that_is_no_beta_model_is_not_paved_with_trusted_points(real_data):
    pulsar = SkyCoord(278.3899, -10.5687, unit="deg")
    for path in (real_data / "chandra-g21").glob("*_img2.fits.gz"):
        table = poissondet.detect(path)
        apart = SkyCoord(table["RA"], table["DEC"], unit="deg").separation(pulsar).arcsec
        assert apart.min() < 4
        assert np.sum((apart < 40) & (table["QUALITY"] <= 1)) <= 2
