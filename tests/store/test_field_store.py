import json

import numpy as np
import pytest
import xarray
from astropy.io import fits
from zarr.storage import LocalStore

from poissondet.common import files
from poissondet.common.records import DetectionCurve
from poissondet.settings import Settings
from poissondet.store.field_store import FieldStore
from poissondet.store.output_folder import write_root
from poissondet.store.provenance import FORMAT_VERSION, Provenance
from poissondet.store.zarr_fast_path import decode

CURVE = DetectionCurve(ratios=(0, 1), probabilities=(0, 0.5))


@pytest.fixture
def store(tmp_path):
    return FieldStore(str(tmp_path / "odd:: näme [1]"), "field")


def test_xarray_opens_a_field_and_the_root(store):
    cube = np.random.default_rng(0).poisson(1, (2, 5, 7)).astype("f4")
    write_root(store.output, Provenance.of(Settings()))
    store.write("counts", ("image", "y", "x"), cube)
    store.write("psf_zone", ("y", "x"), np.zeros((5, 7), "i2"))
    store.write_table("peaks", {"X": np.arange(3.0), "Y": np.ones(3)})
    store.write_table("none", {"X": np.empty(0)})
    store.write_record(CURVE)
    with xarray.open_datatree(
        LocalStore(f"{store.output}/store.zarr"), engine="zarr", consolidated=False
    ) as tree:
        assert tree.attrs["poissondet_format"] == FORMAT_VERSION
        field = tree["fields/field"]
        assert field.counts.dims == ("image", "y", "x")
        np.testing.assert_array_equal(field.counts, cube)
        assert (field.psf_zone == 0).all()
    assert store.read_record(DetectionCurve) == CURVE
    assert store.read_table("peaks")["X"].tolist() == [0, 1, 2]
    assert store.read_table("none")["X"].size == 0


def test_no_flipped_bit_reads_back(store):
    rng = np.random.default_rng(1)
    store.write("map", ("y", "x"), rng.random((16, 16)))
    path = f"{store.path}/map/c.0.0"
    whole = files.read_bytes(path)
    for bit in rng.choice(8 * len(whole), 40):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        files.write_bytes(path, damaged)
        with pytest.raises(ValueError, match="checksum"):
            store.read("map")


def test_a_new_array_leaves_nothing_of_the_old(store):
    store.write("map", ("x",), np.ones(4, "f4"), chunks=(2,))
    store.create("map", ("x",), (4,), "f4", chunks=(2,))
    store.write_window("map", slice(2), np.full(2, 2.0))
    np.testing.assert_array_equal(store.read("map"), [2, 2, np.nan, np.nan])


def test_a_failed_replacement_changes_nothing(tmp_path):
    files.write_bytes(f"{tmp_path}/a.fits", b"old")
    with pytest.raises(KeyboardInterrupt), files.replacing(tmp_path / "a.fits") as partial:
        partial.write_bytes(b"new")
        assert (tmp_path / "a.fits").read_bytes() == b"old"
        raise KeyboardInterrupt
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a.fits", b"old")]


def test_provenance_survives_a_fits_header_and_ignores_the_cluster(tmp_path):
    settings = Settings(mask='/dätä/it\'s a "mask"\n.fits', min_likelihood=7)
    provenance = Provenance.of(settings, "abc")
    fits.PrimaryHDU(header=fits.Header(provenance.cards())).writeto(tmp_path / "a.fits")
    assert Settings(**json.loads(fits.getval(tmp_path / "a.fits", "PDSETS"))) == settings
    assert Provenance.of(settings.model_copy(update={"workers": 9}), "abc") == provenance


@pytest.mark.parametrize("kind", ["f4", "f8", "i2"])
def test_zarr_reads_our_chunks_and_we_read_zarrs(store, kind):
    values = np.arange(24).reshape(2, 3, 4).astype(kind)
    store.write("ours", ("image", "y", "x"), values)
    np.testing.assert_array_equal(store.array("ours")[...], values)
    store.array("ours")[...] = 2 * values
    metadata = json.loads(files.read_bytes(f"{store.path}/ours/zarr.json"))
    np.testing.assert_array_equal(
        decode(metadata, files.read_bytes(f"{store.path}/ours/c.0.0.0")), 2 * values
    )


def test_a_lost_chunk_is_not_read_as_blank(store):
    store.write("map", ("x",), np.ones(4))
    files.remove(f"{store.path}/map/c.0")
    with pytest.raises(FileNotFoundError, match="has lost its map"):
        store.read("map")


@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_zarr_agrees_on_a_cube_that_is_written_by_planes(store, depth):
    values = np.random.default_rng(depth).random((4, 5, 6), np.float32)
    store.create("cube", ("image", "y", "x"), values.shape, np.float32, (depth, 5, 6))
    for images in (np.s_[2:], np.s_[:1], np.s_[1:2]):
        store.write_window("cube", np.s_[images, :, :], values[images])
    np.testing.assert_array_equal(store.array("cube")[...], values)
    np.testing.assert_array_equal(store.read("cube", np.s_[1:, 2:4]), values[1:, 2:4])
