"""Skies with blemishes, from counts to rows. `python -m benchmarks.blemishes` draws many more."""

from collections import Counter

import numpy as np
import pytest
from astropy.wcs import WCS

import poissondet
from benchmarks import blemishes, sky
from poissondet.columns.flags import Flag

Y, X = np.indices((192, 192))
STREAK = 5 * np.exp(-0.5 * ((0.8 * (X - 96) - 0.6 * (Y - 96)) / 1.5) ** 2)
PLACES = np.array([(40.0, 40.0), (96, 96), (150, 60)])


def rows_near(table, place, radius_px):
    return table[sky.distances(table, place)[0] < radius_px]


@pytest.mark.slow
@pytest.mark.parametrize("kind", blemishes.KINDS)
def test_the_trusted_rows_are_as_the_maps_and_n_false_describe(kind):
    found = Counter()
    for seed, background in enumerate(blemishes.BACKGROUNDS):
        found.update(blemishes.score(*blemishes.draw(kind, background, seed))[0])
    assert found["false_trusted"] < 1.3 * found["n_false"] + 2 * np.sqrt(found["n_false"])
    assert found["false"] < 3 * found["n_false"]
    assert found["strong_found"] >= (0.8 if kind == "remnant" else 0.92) * found["strong"]
    assert found["faint_found"] == pytest.approx(found["faint_predicted"], abs=0.1 * found["faint"])
    assert found["troubled"] / found["fields"] <= (0.2 if kind == "remnant" else 0.01)


@pytest.mark.parametrize(("level", "limit"), [(0.03, 6.8), (3, 45)])
def test_a_crowded_sky_holds_no_structure(level, limit):
    random = np.random.default_rng(1)
    places, counts = random.uniform(0, 192, (460, 2)), limit / 5 / random.uniform(1e-3, 1, 460)
    table = sky.detect(sky.draw(random, X.shape, level, places, counts))
    assert len(table) > 50
    assert not np.any(table["FLAGS"] & (Flag.ON_STRUCTURE | Flag.TROUBLED))


def test_a_streak_raises_the_limit_and_keeps_the_source_on_it():
    counts = sky.draw(np.random.default_rng(1), X.shape, 1 + STREAK, PLACES, 200)
    table, maps = sky.detect(counts, return_maps=True, min_likelihood=10)
    assert len(table) == 3
    [row] = rows_near(table, PLACES[1], 2)
    assert (row["FLAGS"], row["QUALITY"]) == (Flag.ON_STRUCTURE, 1)
    assert row["RATE"] == pytest.approx(200, abs=3 * row["RATE_ERR"])
    assert maps.limit_rate[56, 66] > 1.6 * maps.limit_rate[130, 40]


def test_a_streak_of_one_camera_stays_out_of_the_others_background():
    random = np.random.default_rng(2)
    counts = np.array([sky.draw(random, X.shape, 1 + part * STREAK) for part in (0, 1, 0)])
    images = sky.detect(counts, return_maps=True)[1].images.values()
    peaks = [image.background[STREAK > 4.5].mean() for image in images]
    assert peaks == pytest.approx([1, 5.8, 1], rel=0.12)


def test_the_tile_size_changes_no_bit_of_a_blemished_field():
    level = 1 + STREAK + (X + 0.2 * Y > 160) + 8 * (abs(np.hypot(X - 60, Y - 140) - 25) < 4)
    counts = sky.draw(np.random.default_rng(3), X.shape, level, PLACES, 200)
    counts[20, 150] += 60
    (whole, maps), (tiled, tiled_maps) = (
        sky.detect(counts, return_maps=True, tile_size=size) for size in (None, 96)
    )
    assert np.isnan(maps.limit_rate).any(), "the ring is meant to be troubled"
    assert whole.as_array().tobytes() == tiled.as_array().tobytes()
    assert np.array_equal(maps.background, tiled_maps.background)


@pytest.mark.parametrize(("level", "hot"), [(0.01, 8), (1, 30), (20, 150)])
def test_hot_pixels_make_no_row_and_sources_keep_their_counts(level, hot):
    counts = sky.draw(np.random.default_rng(4), X.shape, level, PLACES, 40 * hot)
    counts[[20, 120, 170], [150, 30, 160]] += hot
    table = sky.detect(counts, min_likelihood=10)
    assert np.sort(table["SCTS"]) == pytest.approx([40 * hot] * 3, rel=0.15)


def test_the_wings_of_a_masked_source_make_no_ring():
    random, exposure = np.random.default_rng(5), np.hypot(X - 90, Y - 100) > 14
    counts = sky.draw(random, X.shape, 0.3, [(90, 100), (120, 100)], np.array([2e5, 300]))
    [row] = sky.detect(counts, exposure=exposure, min_likelihood=10)
    assert (row["X_IMA"], row["RATE"]) == (pytest.approx(121, abs=1), pytest.approx(300, rel=0.25))


def test_a_source_at_the_edge_is_not_taken_for_one_outside():
    counts = sky.draw(np.random.default_rng(6), X.shape, 0.3, (1, 80), 3000)
    [row] = sky.detect(counts, min_likelihood=10)
    assert row["RATE"] == pytest.approx(3000, rel=0.1)


@pytest.mark.parametrize(("radius_px", "level"), [(12, 100), (20, 5)])
def test_a_flat_nebula_is_one_extended_source(radius_px, level):
    mean = 1 + level * (np.hypot(X - 96, Y - 96) < radius_px)
    table = sky.detect(np.random.default_rng(7).poisson(mean), psf="gauss:4")
    rows = rows_near(table, (96, 96), 2 * radius_px)
    assert list(rows["EXT"][rows["QUALITY"] <= 1] > 0) == [True]
    assert len(rows) <= 3


def test_a_remnant_is_no_heap_and_the_points_on_it_survive():
    radius = np.hypot(X - 96, Y - 96)
    shell = 10 * np.exp(-0.5 * ((radius - 50) / 4) ** 2) * (1.5 + np.sin(X / 9) * np.cos(Y / 7))
    counts = sky.draw(np.random.default_rng(8), X.shape, 1 + shell, [(96, 96), (146, 96)], 1000)
    table, maps = sky.detect(counts, return_maps=True, min_likelihood=10)
    [inside], [on_shell] = (rows_near(table, place, 2) for place in [(96, 96), (146, 96)])
    assert len(table) <= 4
    assert inside["QUALITY"] <= 1 and on_shell["QUALITY"] == 3
    assert np.isnan(maps.limit_rate[96, 146]) and np.isfinite(maps.limit_rate[96, 96])


def test_a_source_wider_than_the_fit_allows_is_flagged():
    counts = sky.draw(np.random.default_rng(9), (256, 256), 0.1, (128, 128), 2e5, extent_px=32)
    assert sky.detect(counts)["FLAGS"][0] & Flag.CORE_AT_LIMIT


def test_cameras_that_contradict_each_other_make_a_row_untrusted():
    random = np.random.default_rng(10)
    rates = [np.array([3000, 3000]), np.array([0, 1500])]
    table = sky.detect(np.array([sky.draw(random, X.shape, 0.3, PLACES[:2], r) for r in rates]))
    rows = sky.matches(table, PLACES[:2], 1)[0]
    assert list(rows["FLAGS"]) == [Flag.INCONSISTENT, 0]
    assert list(rows["QUALITY"]) == [2, 0]


@pytest.mark.parametrize("given", [0.3 / 1.2, 0.3 * 1.4])
def test_a_given_background_that_is_off_is_corrected_with_a_warning(given):
    counts = np.random.default_rng(11).poisson(0.3, X.shape)
    table, maps = sky.detect(counts, background=given, return_maps=True)
    assert np.median(maps.background) == pytest.approx(counts.mean(), rel=0.01)
    assert f"multiplied by {counts.mean() / given:.2f}" in table.meta["warnings"][0]

    table, maps = sky.detect(counts, background=given, return_maps=True, correct_background=False)
    assert np.all(maps.background == np.float32(given)) and "warnings" not in table.meta


def test_a_given_background_that_is_right_is_left_as_it_is():
    counts = sky.draw(np.random.default_rng(12), X.shape, 0.3, PLACES, 500)
    table, maps = sky.detect(counts, background=0.3, return_maps=True)
    assert np.all(maps.background == np.float32(0.3)) and "warnings" not in table.meta


def test_the_background_of_an_all_sky_map_follows_the_pixel_area():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crpix = (
        ["GLON-CAR", "GLAT-CAR"],
        [-1.5, 1.5],
        [120.5, 60.5],
    )
    mean = 0.4 * np.cos(np.radians(1.5 * (np.arange(120) - 59.5)))[:, None] * np.ones(240)
    counts = np.random.default_rng(13).poisson(mean)
    table, maps = poissondet.detect(counts, psf="gauss:7200", wcs=wcs, return_maps=True)
    assert not np.any(table["EXT"] > 0)
    assert maps.background[10:110] == pytest.approx(mean[10:110], rel=0.08)


def test_a_cluster_on_a_plain_edge_is_trusted():
    counts = sky.draw(np.random.default_rng(5), (128, 128), 0.3, (64, 2), 1500, extent_px=12)
    cluster = sky.detect(counts)[0]
    assert cluster["EXT"] > 0
    assert cluster["FLAGS"] == Flag.LOW_COVERAGE


def test_rows_of_faint_sources_are_no_streaks():
    random = np.random.default_rng(3)
    places = sky.lattice(random, 960, 32)
    counts = sky.draw(random, (960, 960), 0.003, places, np.resize([1.7, 3.3, 5, 6.6], len(places)))
    table, maps = sky.detect(counts, return_maps=True)
    assert not np.any(table["FLAGS"] & Flag.ON_STRUCTURE)
    assert np.mean(maps.background > 0.02) < 1e-4
