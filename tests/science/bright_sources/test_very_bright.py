"""Piled-up and spoked sources. `python -m benchmarks.bright_sources` has many more cases."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from benchmarks import bright_sources, sky
from benchmarks.bright_sources import PLACE, point_source, profile, rows_around
from poissondet.columns.flags import Flag


@pytest.mark.parametrize(
    ("n_counts", "loss", "overload", "spokes"),
    [(1e4, "dead time", 10, 0), (1e5, "flat top", 3, 0.3), (1e6, "hole", 30, 0.4)],
)
def test_a_piled_up_source_is_one_point_with_the_rate_of_its_wings(
    n_counts, loss, overload, spokes
):
    mean = point_source(n_counts, loss, overload, spokes)
    assert mean.sum() < 0.7 * n_counts
    row, others = rows_around(np.random.default_rng(0), mean)
    assert (row["EXT"], row["QUALITY"]) == (0, 1)
    assert row["FLAGS"] & Flag.PILED_UP
    assert row["RATE"] == pytest.approx(n_counts, rel=0.07)
    assert (row["X_IMA"] - 1, row["Y_IMA"] - 1) == pytest.approx(PLACE, abs=0.2)
    assert len(others) == 0


def test_spokes_are_flagged_and_their_area_has_no_limit():
    mean = point_source(3e5, spokes=0.8) + 300 * profile(place=(40, 200))
    counts = np.random.default_rng(1).poisson(mean + bright_sources.BACKGROUND)
    table, maps = sky.detect(counts, return_maps=True)
    trusted = table[table["QUALITY"] <= 1]
    bright, other = sky.matches(trusted, [PLACE, (40, 200)], 1)[0]
    assert bright["FLAGS"] & Flag.SPOKES
    assert bright["RATE"] == pytest.approx(3e5, rel=0.02)
    assert other["FLAGS"] == 0
    assert np.sum(sky.distances(trusted, PLACE) < 35) == 1
    assert np.isnan(maps.limit_rate[129, 150])
    assert np.isfinite(maps.limit_rate[[129, 200], [130, 40]]).all()


@pytest.mark.parametrize(("core_px", "slope"), [(1.375, 1.5), (2.5, 1.5), (6, 1.5), (2.5, 1.8)])
def test_clean_points_and_compact_clusters_are_not_piled_up(core_px, slope):
    row, _ = rows_around(np.random.default_rng(2), 5e4 * profile(core_px, slope))
    assert not row["FLAGS"] & (Flag.PILED_UP | Flag.SPOKES)
    assert (row["EXT"] > 0) == (core_px > 2)


def test_wings_that_the_psf_lacks_give_no_trusted_rows():
    mean = 3e5 * profile() + 2e4 * profile(core_px=20)
    table = sky.detect(np.random.default_rng(3).poisson(mean + 0.2), background=0.2)
    [row] = table[(sky.distances(table, PLACE)[0] < 40) & (table["QUALITY"] <= 1)]
    assert row["EXT"] == 0


def test_the_tile_size_changes_nothing_about_a_piled_up_source():
    counts = np.random.default_rng(4).poisson(point_source(3e5, "hole", 5) + 0.2)
    whole, tiled = (sky.detect(counts, tile_size=size) for size in (None, 128))
    assert whole["FLAGS"][0] & Flag.PILED_UP
    for name in ("RATE", "X_IMA", "FLAGS"):
        np.testing.assert_array_equal(whole[name], tiled[name])


@pytest.mark.parametrize("n_counts", [5000, 100_000])
def test_a_point_on_a_cluster_does_not_make_it_look_piled_up(n_counts):
    beside = (PLACE[0] + 12, PLACE[1])
    mean = n_counts * (profile(core_px=9.4) + 0.08 * profile(place=beside))
    row, [other] = rows_around(np.random.default_rng(5), mean, min_likelihood=12)
    assert row["EXT"] == pytest.approx(8 * sky.PIXEL_ARCSEC, rel=0.15)
    assert other["RATE"] == pytest.approx(0.08 * n_counts, rel=0.25)


def test_two_piled_up_sources_and_a_chip_gap():
    arriving = 3e5 * (profile() + profile(place=(190, 100)))
    exposure = np.ones(arriving.shape)
    exposure[:, 133:136] = 0
    mean = (arriving * np.exp(-8 * arriving / arriving.max()) + 0.2) * exposure
    table = sky.detect(np.random.default_rng(6).poisson(mean), exposure=exposure)
    rows = sky.matches(table, [PLACE, (190, 100)], 0.5)[0]
    assert list(rows["FLAGS"] & Flag.PILED_UP) == [Flag.PILED_UP] * 2
    assert list(rows["RATE"]) == pytest.approx([3e5, 3e5], rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(("inner_px", "outer_px"), [(0, 4), (3, 5)])
def test_a_small_disc_or_shell_is_not_piled_up(inner_px, outer_px):
    radius = np.hypot(*np.indices((21, 21)) - 10)
    shape = (inner_px <= radius) & (radius < outer_px)
    mean = 3e4 * fftconvolve(profile(), shape / shape.sum(), "same")
    table = sky.detect(np.random.default_rng(7).poisson(mean + 0.2))
    assert not np.any(table["FLAGS"] & Flag.PILED_UP)
