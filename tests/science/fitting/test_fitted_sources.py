"""The fit on skies of known truth. `python -m benchmarks.fits` runs the same studies at length."""

import numpy as np
import pytest
from scipy.optimize import minimize

import poissondet
from benchmarks import calibration, fits, sky
from poissondet.columns.flags import Flag
from poissondet.science.candidates import peaks
from poissondet.science.candidates.peaks import residual_candidates
from poissondet.science.chain.in_memory import array_field, clean_cubes, workspace
from poissondet.science.fitting import group_fit, iterative_fit
from poissondet.science.maps import numpy_reference
from poissondet.science.measurement.detection_table import measure_sources
from poissondet.science.model.residuals import Residuals
from poissondet.science.psf.psf_models import Gaussian, King
from poissondet.science.psf.psf_tables import psf_stamp
from poissondet.settings import Settings

KING = King(core_arcsec=sky.CORE_ARCSEC, slope=1.5)


def test_rates_and_positions_are_unbiased_with_honest_errors():
    found = fits.point_sources(150, 24)
    assert found["found"] == 1
    assert abs(found["rate bias"]) < 0.03
    assert 0.9 < found["pull width"] < 1.1
    assert 0.58 < found["inside RADEC_ERR"] < 0.68
    assert found["extended"] < 0.01
    assert found["split"] < 0.01


@pytest.mark.parametrize("sigma_px", [0.08, 0.15])
def test_an_undersampled_point_that_straddles_pixels_stays_one_point(sigma_px):
    found = fits.undersampled(150, sigma_px, 14)
    assert found["found"] == 1
    assert abs(found["rate bias"]) < 0.02
    assert found["extended"] + found["split"] < 0.02


def test_false_detections_under_an_undersampled_psf_are_as_many_as_predicted():
    psf = Gaussian(sigma_arcsec=0.15 * sky.PIXEL_ARCSEC)
    found, expected = calibration.false_detections(0.3, 1, 1, side=700, psf=psf)
    assert found == pytest.approx(expected, rel=0.35)


def test_a_source_whose_extent_fails_its_last_test_is_listed_as_a_point():
    counts = sky.draw(np.random.default_rng(0), (96, 96), 0.3, [(48, 48)], 2000)
    work = calibration.analyse(counts[None], Settings())[0]
    work.sources.core_radius[0], work.sources.extent_gain[0] = 1, 500
    values = measure_sources(work)[0].values
    assert values["EXT"] == 0
    assert values["SCTS"] == pytest.approx(2000, rel=0.07)


def test_close_pairs_are_split_with_honest_errors():
    found = fits.pairs(300, 3, 8)
    assert found["split in two"] >= 0.9
    assert 0.8 < found["pull width"] < 1.2


@pytest.mark.parametrize("core_error", [0, -0.1, 0.1])
def test_a_bright_source_stays_one_point_with_clean_wings(core_error):
    found = fits.bright_source(core_error, 3)
    assert found["one point source"] == 1
    assert found["unflagged"] == 0


@pytest.mark.parametrize(("counts", "radius_px"), [(1000, 3), (1000, 10)])
def test_core_radii_are_unbiased(counts, radius_px):
    found = fits.extended_sources(counts, radius_px, 4)
    assert found["found extended"] == 1
    assert abs(found["radius bias"]) < 0.1
    assert abs(found["rate bias"]) < 0.1


def test_clusters_too_faint_for_the_point_search_are_found():
    assert fits.extended_sources(250, 10, 4)["found extended"] > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_reaches_the_maximum_of_an_independent_likelihood(seed):
    random = np.random.default_rng(seed)
    place = 15 + random.uniform(-0.2, 0.2, 2)
    counts = np.array([sky.draw(random, (31, 31), 0.1, place, n) for n in (80, 30, 0)])
    [row] = sky.detect(
        counts, background=0.1, patch_half_width_px=4, extended=False, min_likelihood=10
    )
    x, y = round(row["X_IMA"]) - 1, round(row["Y_IMA"]) - 1

    def fitted(offset):
        signal, patches = psf_stamp(KING, 4, 4, offset), counts[:, y - 4 : y + 5, x - 4 : x + 5]
        return np.sum(
            [
                numpy_reference.fit_amplitude(patch, np.full((9, 9), 0.1), signal)
                for patch in patches
            ],
            axis=0,
        )

    best = minimize(lambda offset: -fitted(offset)[0], [0.1, 0.1], method="Nelder-Mead")
    assert (row["X_IMA"] - 1 - x, row["Y_IMA"] - 1 - y) == pytest.approx(best.x, abs=0.03)
    assert (row["CASH"], row["RATE"]) == pytest.approx(fitted(best.x), rel=3e-3)
    assert row["NU"] == 5


def test_rate_errors_are_where_the_profile_falls_by_one():
    counts = np.zeros((21, 21))
    counts[10, 10], counts[[9, 11, 10, 10], [10, 10, 9, 11]] = 2, 1
    [row] = sky.detect(counts, background=0.01, patch_half_width_px=4)
    patch, signal = counts[6:15, 6:15], psf_stamp(KING, 4, 4)
    for rate in (row["RATE"] - row["RATE_ERR_LO"], row["RATE"] + row["RATE_ERR_HI"]):
        cash = 2 * np.sum(patch * np.log1p(rate * signal / 0.01) - rate * signal)
        assert row["CASH"] - cash == pytest.approx(1, abs=0.06)
    assert row["RATE_ERR_HI"] > 1.2 * row["RATE_ERR_LO"]


def crowded_field(n_images):
    random = np.random.default_rng(5)
    places, shape = random.uniform(0, 200, (70, 2)) * [1.2, 1], (200, 240)
    counts = [
        sky.draw(random, shape, 0.2, places, np.geomspace(8, 3000, 70))
        + sky.draw(random, shape, 0, (128, 96), 1500, extent_px=6)
        for _ in range(n_images)
    ]
    exposure = np.ones(shape)
    exposure[:, 60:62] = 0
    return np.array(counts), exposure


def test_the_tile_size_changes_no_bit():
    counts, exposure = crowded_field(2)
    whole, tiled = (
        sky.detect(counts, exposure=exposure, false_per_field=2, tile_size=size)
        for size in (None, 64)
    )
    assert len(whole) > 50
    assert (whole["EXT"] > 0).any()
    for name in whole.colnames:
        np.testing.assert_array_equal(whole[name], tiled[name], name)


@pytest.mark.parametrize(
    ("level", "n_images", "psf"), [(0.01, 1, sky.PSF), (1, 4, sky.PSF), (0.5, 1, "gauss:1.5")]
)
def test_a_lower_candidate_cut_finds_nothing_more(monkeypatch, level, n_images, psf):
    counts = np.random.default_rng(6).poisson(level, (n_images, 500, 500))
    options = {"background": level, "psf": psf, "min_likelihood": 4, "extended": False}
    usual = sky.detect(counts, **options)
    cut = peaks.candidate_cut
    for module in (peaks, iterative_fit):
        monkeypatch.setattr(module, "candidate_cut", lambda *arguments: 0.7 * cut(*arguments))
    monkeypatch.setattr(iterative_fit, "_LATER_GAIN", 5)
    assert len(usual) > 15
    assert len(sky.detect(counts, **options)) <= len(usual) * 1.02


@pytest.mark.parametrize(
    ("level", "shares"), [(0.1, [1, 0, 0, 0, 0]), (0.002, [0.1, 0.1]), (5, [3])]
)
def test_a_first_search_of_every_zone_finds_nothing_more(monkeypatch, level, shares):
    random = np.random.default_rng(8)
    places = sky.lattice(random, 250, 25)
    brightness = np.geomspace(10, 70, len(places))
    counts = np.array([sky.draw(random, (250, 250), level, places, s * brightness) for s in shares])
    usual = sky.detect(counts)
    monkeypatch.setattr(peaks, "_zones_with_hints", lambda *arguments: None)
    assert 30 < len(sky.detect(counts)) <= len(usual) + 1


def test_sources_on_the_last_column_are_found_whatever_the_width():
    random = np.random.default_rng(9)
    places = np.column_stack([np.full(10, 60.4), np.arange(20, 400, 40)])
    counts = sky.draw(random, (400, 61), 0.1, places, 150, core_arcsec=14)
    table = sky.detect(counts, psf="king:14,1.5", extended=False)
    assert len(sky.matches(table, places, 3)[0]) == len(places)


def test_each_flag_is_raised_where_it_should_be():
    random, shape = np.random.default_rng(7), (200, 400)
    places = {
        Flag(0): (30, 30),
        Flag.BLENDED: (30, 100),
        Flag.LOW_COVERAGE: (0, 170),
        Flag.ON_EXTENDED: (162, 50),
        Flag.IN_WINGS: (320, 115),
    }
    counts = sky.draw(random, shape, 0.3, [*places.values(), (34, 100)], 400)
    counts += sky.draw(random, shape, 0, (150, 50), 5000, extent_px=8) + sky.draw(
        random, shape, 0, (320, 100), 3e4
    )
    counts[170, 100:102] += 25  # Two hot pixels together are too like a source to be masked.
    counts[150, 170:180] += 60
    table = sky.detect(counts, extended=True)
    flags = sky.matches(table, [*places.values(), (100, 170)], 1.5)[0]["FLAGS"]
    assert flags[:5].tolist() == list(places)
    assert flags[5] & Flag.TOO_SHARP
    assert np.any(table["FLAGS"][sky.distances(table, (175, 150))[0] < 8] & Flag.POOR_FIT)
    assert sky.matches(table, places[Flag.BLENDED], 1)[0]["NEAREST"][0] == pytest.approx(16, abs=2)


def test_a_fit_that_fails_flags_its_row(monkeypatch):
    fit = group_fit.fit_until_stable
    monkeypatch.setattr(group_fit, "fit_until_stable", lambda *given: (*fit(*given)[:2], False, 0))
    table = sky.detect(sky.draw(np.random.default_rng(8), (40, 40), 0.1, (20, 20), 100))
    assert table["FLAGS"][0] == Flag.NOT_CONVERGED


def test_a_fixed_spectrum_has_one_amplitude_and_finds_more():
    random = np.random.default_rng(9)
    places = sky.lattice(random, 400, 40)
    counts = np.array([sky.draw(random, (400, 400), 0.3, places, n) for n in (4, 4, 4, 4, 16)])
    fixed = sky.detect(counts, spectrum="fixed", relative_rates=[1, 1, 1, 1, 4])
    assert set(fixed["NU"][fixed["EXT"] == 0]) == {3}
    assert len(sky.matches(fixed, places, 3)[0]) > len(
        sky.matches(sky.detect(counts), places, 3)[0]
    )


@pytest.mark.parametrize("method", ["box", "eboxdetect", "linear", "boxcash"])
def test_any_method_can_be_the_map_stage(method):
    random = np.random.default_rng(10)
    places = sky.lattice(random, 200, 40)
    counts = np.array([sky.draw(random, (200, 200), 0.3, places, 30) for _ in range(2)])
    by_cash, by_method = (
        sky.matches(sky.detect(counts, method=name), places, 3)[0] for name in ("cash", method)
    )
    assert len(by_cash) == len(places)
    np.testing.assert_allclose(by_method["DET_ML"], by_cash["DET_ML"], rtol=0.1)


def test_arrays_without_a_wcs_give_pixel_positions_only():
    counts = sky.draw(np.random.default_rng(11), (40, 60), 0.1, (41.3, 12.8), 900)
    table = poissondet.detect(counts, psf=psf_stamp(KING, 4, 15))
    assert (table["X_IMA"][0], table["Y_IMA"][0]) == pytest.approx((42.3, 13.8), abs=0.2)
    assert "RA" not in table.colnames
    with pytest.raises(poissondet.InputError, match="fractional"):
        poissondet.detect(counts / 2, psf=psf_stamp(KING, 4, 4))
    with pytest.raises(poissondet.InputError, match="with wcs"):
        poissondet.detect(counts, psf=sky.PSF)
    with pytest.raises(poissondet.InputError, match="min_likelihood"):
        sky.detect(counts, min_likelyhood=3)


@pytest.mark.parametrize(("half_width", "n_counts"), [(2, 1000), (4, 1000), (10, 5000)])
def test_a_cropped_psf_neither_splits_a_source_nor_makes_it_extended(half_width, n_counts):
    counts = sky.draw(np.random.default_rng(half_width), (100, 100), 0.3, (50.3, 49.8), n_counts)
    psf = psf_stamp(KING, sky.PIXEL_ARCSEC, half_width)
    [source] = poissondet.detect(counts, psf=psf, min_likelihood=15)
    assert source["EXT"] == 0
    assert source["SCTS"] == pytest.approx(n_counts, abs=3 * float(source["SCTS_ERR"]))


def test_a_cluster_stays_extended_with_a_cropped_psf():
    counts = sky.draw(np.random.default_rng(0), (120, 120), 0.3, (60, 60), 1000, extent_px=4)
    psf = psf_stamp(KING, sky.PIXEL_ARCSEC, 4)
    [source] = poissondet.detect(counts, psf=psf, min_likelihood=15)
    assert source["EXT"] > 3


@pytest.mark.parametrize(("apart_px", "n_listed"), [(16, 1), (60, 2)])
def test_a_lobe_is_part_of_its_cluster_and_a_second_peak_is_not(apart_px, n_listed):
    random, shape = np.random.default_rng(1), (160, 200)
    counts = sky.draw(random, shape, 0.3, (70, 80), 40_000, extent_px=6)
    counts += sky.draw(random, shape, 0, (70 + apart_px, 80), 4000, extent_px=9)
    assert np.count_nonzero(sky.detect(counts, background=0.3)["EXT"] > 0) == n_listed


def test_a_second_search_near_the_first_candidates_finds_what_a_whole_one_does():
    random = np.random.default_rng(9)
    places = random.uniform(0, 300, (40, 2))
    cubes = clean_cubes(sky.draw(random, (300, 300), 0.1, places, 60), 0.1, None)
    work = workspace(
        array_field(cubes, King(core_arcsec=1.4, slope=1.5), Settings(extended=False)),
        cubes,
        [True],
    )

    def search(earlier):
        [found] = work.each_tile(
            "cash", lambda tile: residual_candidates(tile, Residuals.of_sources(tile), 6, earlier)
        )
        return found

    whole = search(None)
    assert len(whole) >= 35
    assert np.array_equal(search(whole).rows, whole.rows)
    assert 10 <= len(search(whole[:10])) < 16
