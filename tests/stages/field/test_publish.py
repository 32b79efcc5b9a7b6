import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from poissondet.products import field_sensitivity
from poissondet.products.figures import palette
from poissondet.products.formats import compressed_fits
from poissondet.science.geometry.grid import Grid
from poissondet.store.field_store import FieldStore
from tests.stages.fabricate import ECF, SOFT, fabricate_field

GRID = Grid.tangent(10, -40, 2, (600, 700), roll_deg=10)
LIMIT = np.linspace(1e-3, 2e-3, 600 * 700, dtype=np.float32).reshape(GRID.shape)
LIMIT[:100] = np.nan


def test_the_file_holds_both_maps_and_the_preview_rings_the_source(tmp_path):
    ra, dec = GRID.to_sky([100.5], [400.5])
    fabricate_field(tmp_path, "a", GRID, {"RA": ra, "DEC": dec}, limit=LIMIT)
    with fits.open(tmp_path / "fields/a/sensitivity.fits") as hdus:
        assert np.array_equal(hdus[0].data, LIMIT, equal_nan=True)
        assert np.allclose(hdus["FLUX"].data * ECF, LIMIT, equal_nan=True)
        assert [hdu.header["BUNIT"] for hdu in hdus] == ["count s-1", "erg s-1 cm-2"]
        for hdu in hdus:
            assert hdu.header["MIN_ML"] == 6
            assert WCS(hdu.header).world_to_pixel_values(ra[0], dec[0]) == pytest.approx(
                (100.5, 400.5)
            )
    with Image.open(tmp_path / "fields/a/preview.png") as image:
        pixels = np.asarray(image)
    assert np.argwhere(pixels == palette.GOOD).mean(axis=0) == pytest.approx((99, 50), abs=0.1)
    assert np.all(pixels[250:] == palette.BLANK) and not np.any(
        pixels[:250, -350:] == palette.BLANK
    )


@pytest.mark.parametrize("quality", range(4))
def test_a_ring_has_the_colour_of_its_quality(tmp_path, quality):
    ra, dec = GRID.to_sky([100.5], [400.5])
    fabricate_field(tmp_path, "a", GRID, {"RA": ra, "DEC": dec, "QUALITY": quality})
    with Image.open(tmp_path / "fields/a/preview.png") as image:
        colours = {"#" + bytes(colour).hex() for _, colour in image.convert("RGB").getcolors()}
    assert colours & set(palette.QUALITY_COLOURS) == {palette.QUALITY_COLOURS[quality]}


def test_strips_change_nothing(tmp_path, monkeypatch):
    images, results = (SOFT.model_copy(update={"ecf": None}),), []
    for folder, strip_pixels in ((tmp_path / "whole", 10**6), (tmp_path / "strips", 10**5)):
        monkeypatch.setattr(field_sensitivity, "STRIP_PIXELS", strip_pixels)
        monkeypatch.setattr(field_sensitivity, "READ_PIXELS", 3 * strip_pixels)
        fabricate_field(folder, "a", GRID, limit=LIMIT, images=images)
        store = FieldStore(str(folder), "a")
        places = np.array([[5, 5, 699, 700], [9, 200, 599, 0]])
        found = field_sensitivity.map_reader(store, "sensitivity", GRID.shape)(places)
        np.testing.assert_array_equal(found, [np.nan, LIMIT[200, 5], LIMIT[599, 699], np.nan])
        products = [path.read_bytes() for path in sorted(folder.glob("fields/a/*"))]
        results.append((products, store.attributes()["published"]))
    assert results[0] == results[1]
    assert len(fits.info(folder / "fields/a/sensitivity.fits", output=False)) == 1


@pytest.mark.parametrize("heap_bytes", [0, 2**30])
def test_a_large_fields_flux_is_compressed_and_loses_nothing(tmp_path, monkeypatch, heap_bytes):
    fabricate_field(tmp_path / "plain", "a", GRID, limit=LIMIT)
    monkeypatch.setattr(field_sensitivity, "_MOST_PLAIN_PIXELS", 1000)
    monkeypatch.setattr(field_sensitivity, "STRIP_PIXELS", 50_000)
    monkeypatch.setattr(compressed_fits, "_MOST_SHORT_HEAP_BYTES", heap_bytes)
    fabricate_field(tmp_path / "tiled", "a", GRID, limit=LIMIT)
    paths = [tmp_path / name / "fields/a/sensitivity.fits" for name in ("plain", "tiled")]
    with fits.open(paths[0]) as plain, fits.open(paths[1]) as tiled:
        tiled.verify("exception")
        assert isinstance(tiled["FLUX"], fits.CompImageHDU)
        for one, other in zip(plain, tiled, strict=True):
            np.testing.assert_array_equal(one.data, other.data)
            assert dict(one.header) == dict(other.header)
    assert paths[1].stat().st_size < 0.9 * paths[0].stat().st_size
