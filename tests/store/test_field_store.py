import json
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from astropy.io import fits
from zarr.storage import LocalStore

from poissondet.common import files
from poissondet.common.records import DetectionCurve
from poissondet.settings import Settings
from poissondet.store.field_store import FieldStore
from poissondet.store.output_folder import write_root
from poissondet.store.provenance import FORMAT_VERSION, Provenance
from tests.store.arrays import write_in_files

CURVE = DetectionCurve(ratios=(0, 1), probabilities=(0, 0.5))


@pytest.fixture
def store(tmp_path):
    return FieldStore(str(tmp_path / "odd:: näme [1]"), "field")


def through_zarr(store, name):
    return zarr.open_array(LocalStore(Path(store.path, name)), mode="r+")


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


@pytest.mark.parametrize("side", [16, 400])
def test_no_flipped_bit_or_cut_file_reads_back(store, side):
    rng = np.random.default_rng(1)
    store.write("map", ("y", "x"), rng.random((side, side)))
    path = f"{store.path}/map/c.0.0"
    whole = files.read_bytes(path)
    damaged = [whole[:size] for size in (0, 3, len(whole) // 2, len(whole) - 1)]
    for bit in [*rng.choice(8 * len(whole), 20), *range(8 * len(whole) - 500, 8 * len(whole), 25)]:
        damaged.append(bytearray(whole))
        damaged[-1][bit // 8] ^= 1 << bit % 8
    for content in damaged:
        files.write_bytes(path, content)
        with pytest.raises(ValueError, match="checksum"):
            store.read("map")


def test_a_new_array_leaves_nothing_of_the_old(store):
    write_in_files(store, "map", np.ones(4, "f4"), (2,))
    store.create("map", ("x",), (4,), "f4", (2,))
    store.write_window("map", slice(1), np.full(1, 2.0))
    np.testing.assert_array_equal(store.read("map", slice(2)), [2, np.nan])
    with pytest.raises(FileNotFoundError, match="has lost its map"):
        store.read("map")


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


@pytest.mark.parametrize(
    ("kind", "fill", "shape", "file_shape"),
    [
        ("f8", None, (2, 3, 4), None),
        ("i2", None, (4, 5, 6), (3, 5, 6)),
        ("f4", 0, (3, 301, 517), None),
        ("f4", None, (5, 500, 420), (2, 352, 352)),
        ("f4", None, (2900, 2900), None),
    ],
)
def test_zarr_reads_our_files_and_we_read_zarrs(store, kind, fill, shape, file_shape):
    rng = np.random.default_rng(len(shape))
    values = rng.integers(1, 9, shape, np.int8).astype(kind)
    values[..., : shape[-2] * 2 // 3, :] = np.nan if fill is None and kind[0] == "f" else 0
    write_in_files(store, "ours", values, file_shape, fill)
    np.testing.assert_array_equal(through_zarr(store, "ours")[...], values)

    values = values[..., ::-1, :]
    theirs = through_zarr(store, "ours")
    theirs.with_config({"write_empty_chunks": True})[...] = values
    np.testing.assert_array_equal(store.read("ours"), values)
    for _ in range(10):
        window = tuple(slice(*sorted(rng.integers(size + 2, size=2))) for size in shape)
        np.testing.assert_array_equal(store.read("ours", window), values[window])


def test_a_window_takes_room_for_itself_alone(store):
    values = np.random.default_rng(2).random((2, 100, 90), np.float32)
    store.create("cube", ("image", "y", "x"), (2, 3000, 3000), np.float32, fill=0)
    store.write_window("cube", np.s_[:, 1000:1100, 40:130], values)
    whole = through_zarr(store, "cube")[:, 900:1200, :200]
    np.testing.assert_array_equal(whole, np.pad(values, [(0, 0), (100, 100), (40, 70)]))
    assert sum(files.sizes(f"{store.path}/cube").values()) < 1.3 * values.nbytes


def test_a_lost_chunk_is_not_read_as_blank(store):
    store.write("map", ("x",), np.ones(4))
    files.remove(f"{store.path}/map/c.0")
    with pytest.raises(FileNotFoundError, match="has lost its map"):
        store.read("map")


def test_scattered_pixels_come_from_their_own_files(store):
    rng = np.random.default_rng(3)
    values = rng.random((70, 90), np.float32)
    write_in_files(store, "map", values, (32, 64))
    y, x = rng.integers(values.shape, size=(200, 2)).T
    np.testing.assert_array_equal(store.read_pixels("map", y, x), values[y, x])
