"""A field is worked on only where it has exposure, which must show in none of its results."""

import numpy as np
import pytest
from astropy.io import fits

import poissondet
from benchmarks import sky

PADDING = (160, 96), (224, 70)
"""Rows and columns. The near edges are whole tile steps, so the blocks fall alike."""


@pytest.fixture(scope="module")
def field():
    """With a streak, a hot pixel and a source just outside, inside a margin of one step."""
    random = np.random.default_rng(0)
    y, x = np.indices((256, 256))
    exposure = 1e4 * ((np.minimum(x, y) >= 32) & (np.maximum(x, y) < 224))
    background = 0.5 + 1.5 * np.exp(-0.5 * (y - 0.3 * x - 60) ** 2 / 1.5**2)
    counts = sky.draw(random, x.shape, background, sky.lattice(random, 256, 50), 150)
    counts += sky.draw(random, x.shape, 0, (232, 100), 20_000)
    counts[190, 60] += 80
    return counts * (exposure > 0), exposure


def test_a_wider_margin_only_moves_the_sources(field):
    counts, exposure = field
    tight, wide = (
        sky.detect(np.pad(counts, widths), exposure=np.pad(exposure, widths))
        for widths in (0, PADDING)
    )
    assert len(tight) == len(wide) > 10
    np.testing.assert_allclose(wide["X_IMA"] - PADDING[1][0], tight["X_IMA"], atol=0.02)
    np.testing.assert_allclose(wide["Y_IMA"] - PADDING[0][0], tight["Y_IMA"], atol=0.02)
    np.testing.assert_allclose(wide["SCTS"], tight["SCTS"], rtol=0.005)
    np.testing.assert_array_equal(wide["FLAGS"], tight["FLAGS"])


def test_the_stored_maps_are_those_of_tiles_that_cover_it_all(field, client, tmp_path):
    header = sky.tangent_wcs(np.pad(field[0], PADDING).shape).to_header()
    for name, values in zip(("counts", "exposure"), field, strict=True):
        fits.writeto(tmp_path / f"{name}.fits", np.pad(values, PADDING).astype("f4"), header)
    options = {"exposure": tmp_path / "exposure.fits", "psf": sky.PSF, "progress": False}
    maps = []
    for size in (None, 256):
        output = tmp_path / str(size)
        poissondet.run(tmp_path / "counts.fits", output, client=client, tile_size=size, **options)
        survey = poissondet.Survey(output)
        assert "1 streak" in survey.fields["STRUCTURE"][0]
        maps.append(survey.field(survey.fields["FIELD"][0]))
    for name in ("background", "model", "limit_rate"):
        np.testing.assert_array_equal(*(getattr(each, name) for each in maps), name)
