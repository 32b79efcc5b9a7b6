"""Self-calibration on photons that were drawn without the product's PSF code."""

import numpy as np
import pytest

from benchmarks import sky, wrong_psf
from benchmarks.wrong_psf import RINGS, TruePsf

BRIGHT = np.geomspace(300, 3000, 50)


@pytest.mark.parametrize(
    "psf", [TruePsf(0.75, 2), pytest.param(TruePsf(1.25, 2, power=1), marks=pytest.mark.slow)]
)
def test_a_wrong_psf_leaves_no_bias_and_breaks_no_source(psf):
    found = wrong_psf.study(psf, 1)
    assert max(abs(found[False][ring]) for ring in RINGS) > 0.06
    assert max(abs(found[True][ring]) for ring in RINGS) < 0.03
    # About 0.3% are, so one of these 50 may be.
    assert found[True]["split or extended"] <= 1 / 50 < found[False]["split or extended"] / 5


def test_the_right_psf_is_left_as_it_is():
    image, places, drawn = wrong_psf.field(np.random.default_rng(1), TruePsf(), BRIGHT)
    given, refined = (wrong_psf.recovered(image, places, drawn, refine_psf=r) for r in (None, True))
    np.testing.assert_allclose(refined[0], given[0], rtol=0.01)
    assert "warnings" not in given[2].meta


def test_a_psf_that_was_spelled_out_is_only_checked():
    image, places, drawn = wrong_psf.field(np.random.default_rng(2), TruePsf(1.25), BRIGHT)
    ratio, _, table = wrong_psf.recovered(image, places, drawn)
    assert np.median(ratio) < 0.95
    [warning] = table.meta["warnings"]
    assert "disagrees with 25 bright sources, which are 1.2" in warning
    assert "--refine-psf" in warning


def test_clusters_blends_and_pile_up_do_not_pull_it():
    random = np.random.default_rng(3)
    places, right = wrong_psf.scattered(random, 42), TruePsf()
    image, drawn = wrong_psf.photons(random, right, places[:24], 400)
    image += wrong_psf.photons(random, right, places[24:32], 5000, extent_px=1.4)[0]
    for side in (-1.2, 1.2):
        image += wrong_psf.photons(random, right, places[32:38] + side, 1500)[0]
    image += np.minimum(wrong_psf.photons(random, right, places[38:], 20_000)[0], 400)
    image = (image + random.poisson(0.1, image.shape)) * wrong_psf.exposure()
    ratio, _, table = wrong_psf.recovered(image, places[:24], drawn, refine_psf=True)
    assert ratio.mean() == pytest.approx(1, abs=0.02)
    clusters = sky.matches(table, places[24:32], 2)[0]
    assert np.median(clusters["EXT"]) == pytest.approx(1.4 * sky.PIXEL_ARCSEC, rel=0.1)


@pytest.mark.parametrize(
    ("n_points", "cores_px"), [(0, (1.5, 1.5)), (6, (1.2, 1.2)), (12, (0.6, 1.5))]
)
def test_clusters_keep_their_extent_where_they_outnumber_the_points(n_points, cores_px):
    random = np.random.default_rng(6)
    places = wrong_psf.scattered(random, n_points + 14)
    image = wrong_psf.photons(random, TruePsf(), places[:n_points], 300)[0]
    for place, core in zip(places[n_points:], np.linspace(*cores_px, 14), strict=True):
        image += wrong_psf.photons(random, TruePsf(), place[None], 2000, core)[0]
    counts = (image + random.poisson(0.1, image.shape)) * wrong_psf.exposure()
    table = sky.detect(counts, exposure=wrong_psf.exposure(), refine_psf=True)
    found = sky.matches(table, places[n_points:], 2)[0]["EXT"] / sky.PIXEL_ARCSEC
    assert np.mean(found) == pytest.approx(np.mean(cores_px), rel=0.1)


@pytest.mark.parametrize(("n_sources", "n_counts"), [(3, 5000), (50, 12)])
def test_with_few_sources_or_counts_it_stays_put(n_sources, n_counts):
    field = wrong_psf.field(np.random.default_rng(4), TruePsf(1.25), n_counts, n_sources)
    given, refined = (wrong_psf.recovered(*field, refine_psf=r)[2] for r in (False, True))
    np.testing.assert_array_equal(refined["RATE"], given["RATE"])


@pytest.mark.slow
def test_the_tile_size_changes_no_bit():
    field = wrong_psf.field(np.random.default_rng(5), TruePsf(1.25, 2), 500, 20)
    whole, tiled = (
        wrong_psf.recovered(*field, refine_psf=True, tile_size=size)[2] for size in (None, 224)
    )
    np.testing.assert_array_equal(whole["RATE"], tiled["RATE"])
