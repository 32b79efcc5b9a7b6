import numpy as np
import pytest

from benchmarks import sky
from poissondet.science.chain.in_memory import array_field, clean_cubes, workspace
from poissondet.science.chain.search_field import search_field
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import King
from poissondet.settings import Settings

SIDE = 400
Y, X = np.mgrid[:SIDE, :SIDE]
OFF_AXIS = np.hypot(X - 200, Y - 200) / 200
LIVE = (OFF_AXIS < 1) * np.where(X % 100 < 3, 0, np.where(X % 100 == 3, 0.5, 1))
VIGNETTING = 1 / (1 + 2 * OFF_AXIS**2)


def estimate(counts, exposure=None):
    cubes, maps = clean_cubes(counts, None, exposure), {}
    grid = Grid.tangent(0, 0, sky.PIXEL_ARCSEC, counts.shape)
    field = array_field(cubes, King(core_arcsec=sky.CORE_ARCSEC, slope=1.5), Settings(), grid)
    search_field(
        workspace(field, cubes, [False]), lambda name, _, values: maps.update({name: values})
    )
    return maps["background"][0]


@pytest.mark.parametrize(
    ("level", "tolerance"), [(0.001, 0.35), (0.03, 0.06), (1, 0.02), (100, 0.01)]
)
def test_it_follows_gaps_and_an_unvignetted_part_under_sources(level, tolerance):
    """At the lowest level the sky has 80 counts, under 10,000 from the sources."""
    random, truth = np.random.default_rng(1), level * LIVE * (0.6 * VIGNETTING + 0.4)
    places = random.uniform(40, 360, (20, 2))
    sources = sky.draw(
        random, truth.shape, 0, places, np.geomspace(20, 3000, 20) * (1 + np.sqrt(level))
    )
    counts = random.poisson(truth) + random.binomial(sources, LIVE * VIGNETTING)
    found = estimate(counts, 1e4 * LIVE * VIGNETTING)
    assert np.all(found[LIVE == 0] == 0)
    assert np.sqrt(np.mean((found[LIVE > 0] / truth[LIVE > 0] - 1) ** 2)) < tolerance


def test_it_follows_diffuse_emission_and_makes_no_sources_of_it():
    truth = (
        1 + X / 200 + 2 * np.exp(-((X - 150) ** 2) / (2 * 120**2) - (Y - 220) ** 2 / (2 * 50**2))
    )
    counts = np.random.default_rng(2).poisson(truth)
    assert np.sqrt(np.mean((estimate(counts) / truth - 1) ** 2)) < 0.04
    assert len(sky.detect(counts, min_likelihood=10)) <= 1


def test_an_empty_image_has_a_small_background_and_no_sources():
    counts = np.zeros((64, 64))
    assert 0 < estimate(counts).sum() < 1
    assert len(sky.detect(counts)) == 0


def test_a_bright_slope_is_followed_to_the_edges():
    truth = 300 * (1 + X[:200, :200] / 100)
    found = estimate(np.random.default_rng(3).poisson(truth))
    assert np.abs(found / truth - 1)[:, [0, -1]].mean() < 0.006
