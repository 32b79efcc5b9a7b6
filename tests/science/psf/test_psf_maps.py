import numpy as np
import pytest

from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.optical_axis import optical_axis
from poissondet.science.psf.psf_maps import (
    pack_shapes,
    psf_map_of,
    tangential_stretch,
    unpack_shapes,
)
from poissondet.science.psf.psf_models import Elliptical, Gaussian, King, PsfMap, zone_centres
from poissondet.science.simulation.photons import SimulatedSources, source_counts

KING = King(core_arcsec=5.5, slope=1.5)


def test_tangential_ellipses_turn_with_azimuth_and_are_few():
    x, y = zone_centres((512, 512))
    stretch = tangential_stretch(x, y, (260, 260), 0.7 * (np.hypot(x - 260, y - 260) / 240) ** 2)
    psf = psf_map_of([KING], np.zeros(x.shape, int), stretch)
    centre, right, top, corner = (
        psf.shapes[psf.zones[at]] for at in ((32, 32), (32, 62), (62, 32), (53, 53))
    )
    assert centre == KING
    assert [shape.angle_deg % 180 for shape in (right, top, corner)] == [90, 0, 135]
    assert right.axis_ratio == pytest.approx(2, rel=0.11)
    assert len(psf.shapes) < 200

    shapes = (*psf.shapes, Elliptical(round=KING, axis_ratio=1.234, angle_deg=5))
    beneath, ellipses = pack_shapes(shapes)
    assert len(beneath) == 2
    assert unpack_shapes(beneath, ellipses) == shapes


def test_photons_are_drawn_on_the_ellipse():
    shape = Elliptical(round=Gaussian(sigma_arcsec=4), axis_ratio=2, angle_deg=30)
    grid, psf = Grid.tangent(0, 0, 1, (64, 64)), PsfMap.uniform(shape, (64, 64))
    source = SimulatedSources(32, 32, 50_000)
    counts = source_counts(np.random.default_rng(0), np.ones((64, 64)), psf, grid, source)
    y, x = np.indices(counts.shape).reshape(2, -1)
    variances, axes = np.linalg.eigh(np.cov(x, y, fweights=counts.ravel()))
    assert variances == pytest.approx([8, 32], rel=0.04)
    assert np.degrees(np.arctan(axes[1, 1] / axes[0, 1])) == pytest.approx(30, abs=1)


def pointing(x0, y0):
    y, x = np.indices((400, 460))
    square = ((x - x0) ** 2 + (y - y0) ** 2) / 170**2
    return ((square < 1) / (1 + 2 * square)).astype(np.float32)


@pytest.mark.parametrize("seed", range(3))
def test_the_axis_is_found_through_gaps_steps_and_missing_chips(seed):
    x0, y0 = np.random.default_rng(seed).uniform(180, 220, 2)
    exposure = pointing(x0, y0)
    exposure[:, 100::60] = exposure[int(y0) - 2 : int(y0) + 2] = exposure[:130, :180] = 0
    exposure[250:, 230:] *= 1.3
    assert optical_axis(exposure) == pytest.approx((x0, y0), abs=4)


def test_flat_scanned_and_mosaicked_exposures_have_no_axis():
    scanned = np.tile(1 + np.hanning(460), (400, 1)).astype(np.float32)
    mosaic = np.block([[pointing(230, 200)] * 2] * 2)
    for exposure in (np.ones((400, 460), np.float32), scanned, mosaic, np.zeros((9, 9), "f4")):
        assert optical_axis(exposure) is None
