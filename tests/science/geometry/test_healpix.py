import numpy as np
import pytest
from mocpy import MOC

from poissondet.science.geometry import healpix, sphere
from poissondet.science.geometry.field_outline import OutlineTracer
from poissondet.science.geometry.grid import Grid
from poissondet.science.geometry.sphere import unit_vectors
from tests.stages.fabricate import whole_sky_grid


@pytest.mark.parametrize("seed", range(5))
def test_ranges_agree_with_sets_and_with_mocpy(seed):
    rng = np.random.default_rng(seed)
    order = int(rng.integers(0, 5))
    a, b = (np.flatnonzero(rng.random(12 * 4**order) < rng.random()) for _ in range(2))
    ranges = healpix.union(np.vstack([healpix.ranges_of(a, order), healpix.ranges_of(b, order)]))
    both = np.union1d(a, b)
    assert healpix.pixels_touching(ranges, order).tolist() == both.tolist()
    assert healpix.pixels_touching(ranges, 0).tolist() == np.unique(both >> 2 * order).tolist()
    moc = MOC.from_healpix_cells(both, order, order)
    assert healpix.unique_indices(ranges).tolist() == sorted(moc.uniq_hpx)


@pytest.mark.parametrize(
    "grid",
    [
        Grid.tangent(0, 0, 0.25, (300, 17)),
        Grid.tangent(45, 41.81, 4, (130, 257), roll_deg=33),
        Grid.tangent(10, -90, 180, (400, 400)),
        whole_sky_grid("AIT"),
        whole_sky_grid("CAR"),
    ],
)
def test_an_outline_holds_every_pixel_of_a_ragged_footprint(grid):
    y, x = np.indices(grid.shape)
    ra, dec = grid.to_sky(x, y)
    covered = np.isfinite(ra) & ((x < y) | (np.random.default_rng(0).random(grid.shape) < 0.002))
    tracer = OutlineTracer(grid)
    for strip in np.split(covered, [2 * tracer.block_px]):
        tracer.add(strip)
    outline = tracer.outline()

    pixels = healpix.pixels_at(ra[covered], dec[covered], healpix.FINEST_ORDER)
    assert np.all(np.searchsorted(outline.ranges.ravel(), pixels, "right") % 2 == 1)
    middle = unit_vectors(outline.ra, outline.dec)
    assert sphere.separation_deg(unit_vectors(ra, dec)[covered], middle).max() <= outline.radius_deg
