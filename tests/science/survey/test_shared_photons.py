import numpy as np
import pytest

from poissondet.science.geometry.grid import Grid
from poissondet.science.survey.shared_photons import CountsImage, repeated_photons

SKY = Grid.tangent(10, 60, 4, (400, 400))
LEFT = Grid.tangent(10.2, 60, 4, (200, 200))
OTHER_GRIDS = {
    "the same": LEFT,
    "a neighbour": Grid.tangent(9.9, 60.01, 4, (200, 200)),
    "turned and finer": Grid.tangent(9.98, 60, 2.5, (300, 300), roll_deg=33),
}


def photons(rng, per_pixel):
    """An even sky and the same 60 sources, which hold a third of the photons."""
    places = rng.uniform(0, 400, (2, rng.poisson(per_pixel * 400**2)))
    sources = np.random.default_rng(0).uniform(0, 400, (2, 60))
    owner = (60 * rng.random(places.shape[1] // 2) ** 3).astype(int)
    return np.array(SKY.to_sky(*np.hstack([places, rng.normal(sources[:, owner], 1.5)])))


def image(sky, grid):
    x, y = grid.to_pixel(*sky)
    counts = np.histogram2d(y, x, [np.arange(size + 1) - 0.5 for size in grid.shape])[0]
    counts[:, 50:52] = np.nan
    return CountsImage(grid, grid.pixel_arcsec(), lambda box: counts[box.slices])


@pytest.mark.parametrize("grid", OTHER_GRIDS)
@pytest.mark.parametrize("per_pixel", [0.015, 2])
def test_repeated_photons_are_told_from_a_second_look_at_the_same_sources(per_pixel, grid):
    rng = np.random.default_rng(1)
    first, second = photons(rng, per_pixel), photons(rng, per_pixel)
    assert repeated_photons(image(first, LEFT), image(first, OTHER_GRIDS[grid])) == 0
    assert repeated_photons(image(first, LEFT), image(second, OTHER_GRIDS[grid])) is None


def test_a_sum_of_observations_is_richer_than_its_part():
    rng = np.random.default_rng(2)
    part = photons(rng, 0.2)
    whole = image(np.hstack([part, photons(rng, 0.2)]), OTHER_GRIDS["turned and finer"])
    assert repeated_photons(whole, image(part, LEFT)) == 1
    assert repeated_photons(image(part, LEFT), whole) == -1


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_images_without_noise_share_no_photons(level):
    flat = CountsImage(LEFT, 4, lambda box: np.full(box.shape, level))
    assert repeated_photons(flat, flat) is None


def test_fields_apart_share_no_photons():
    sky = photons(np.random.default_rng(3), 0.1)
    for ra in (9.4, 190):
        assert (
            repeated_photons(image(sky, LEFT), image(sky, Grid.tangent(ra, 60, 4, (99, 99))))
            is None
        )
