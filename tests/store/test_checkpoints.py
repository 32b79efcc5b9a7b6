import shutil
from pathlib import Path

import numpy as np
import pytest

from poissondet.common import files
from poissondet.common.records import DetectionCurve
from poissondet.store.checkpoints import Checkpoints
from poissondet.store.field_store import FieldStore
from tests.store.arrays import write_in_files

KEYS = ["one", "two", "three"]


def fill(store):
    """Run whichever of three stages do not hold. Returns how many did."""
    stages = [
        lambda: write_in_files(store, "a", np.ones(4, "f4"), (2,)),
        lambda: (
            store.write("b", ("x",), np.arange(4.0)),
            store.write_record(DetectionCurve(ratios=(0, 1), probabilities=(0, 0.5))),
        ),
        lambda: files.write_bytes(f"{store.products}/map", b"product"),
    ]
    ledger = Checkpoints(store)
    n_kept = ledger.rewind(KEYS)
    for key, stage in list(zip(KEYS, stages, strict=True))[n_kept:]:
        ledger.begin()
        stage()
        ledger.enter(key, key, 1.0)
    ledger.seal({})
    return n_kept


@pytest.fixture
def store(tmp_path):
    store = FieldStore(str(tmp_path), "f")
    fill(store)
    return store


def replace(old, new):
    def edit(path):
        assert old in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(old, new, 1))

    return edit


def reverse(path):
    path.write_bytes(path.read_bytes()[::-1])


@pytest.mark.parametrize(
    ("path", "harm", "part", "n_kept"),
    [
        ("store.zarr/fields/f/a/c.1", Path.unlink, "array/a", 0),
        ("store.zarr/fields/f/a/c.1", reverse, "array/a", 0),
        ("store.zarr/fields/f/a/c.1", lambda path: path.write_bytes(b""), "array/a", 0),
        ("store.zarr/fields/f/b", shutil.rmtree, "array/b", 1),
        ("store.zarr/fields/f/b/zarr.json", Path.unlink, "array/b", 1),
        ("store.zarr/fields/f/b/zarr.json", replace(b"4", b"3"), "array/b", 1),
        ("store.zarr/fields/f/zarr.json", replace(b"0.5", b"0.6"), "record/detectioncurve", 1),
        ("fields/f/map", Path.unlink, "product/map", 2),
        ("fields/f/map", reverse, "product/map", 2),
    ],
)
def test_damage_is_found_and_only_its_stages_are_redone(store, path, harm, part, n_kept):
    assert Checkpoints(store).find_damage() == []
    harm(Path(store.output, path))
    ledger = Checkpoints(store)
    assert ledger.find_damage() == [part]
    ledger.save()
    assert fill(store) == n_kept
    assert Checkpoints(store).find_damage() == []


def test_withdrawal_takes_records_arrays_and_products_but_not_the_users_files(store):
    Path(store.products, "notes.txt").write_text("mine")
    Path(store.products, "map").unlink()
    fill(store)
    assert Checkpoints(store).rewind(["one", "changed", "changed too"]) == 1
    assert files.children(store.path) == ["a", "zarr.json"]
    assert set(store.attributes()) == {"ledger"}
    assert files.children(store.products) == ["notes.txt"]


def test_inputs_are_known_by_name_and_contents_and_read_only_when_stamped_anew(
    store, tmp_path, monkeypatch
):
    def identify(folder, text=None):
        path = f"{tmp_path}/{folder}/cöunts.fits"
        if text:
            files.write_bytes(path, text)
        ledger = Checkpoints(store)
        found = ledger.identify_inputs({"counts": f"{path}[SCI]"}, [path])
        ledger.save()
        return found

    first = identify("here", b"1")
    assert identify("here", b"2") != first
    assert identify("moved", b"1") == first
    monkeypatch.setattr(files, "content_hash", lambda path: pytest.fail(f"read {path} again"))
    assert identify("moved") == first
