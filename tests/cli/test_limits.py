"""`poissondet limits`, and `status --verify`, on sound and on damaged folders."""

import csv
import io
from pathlib import Path

import pytest
from astropy.table import Table

from poissondet.pipeline import upper_limits_run


@pytest.fixture
def source(finished):
    catalog = Table.read(finished / "catalog.fits")
    return catalog[catalog["DET_ML"].argmax()]


def at(source):
    return ["--at", f"{source['RA']} {source['DEC']}"]


def test_typed_positions_are_printed_and_may_be_written(command, finished, source, tmp_path):
    done = command("limits", finished, *at(source), "--at", "far 01:00:00 -30:00:00")
    near, far = done.out.split("\n\n")
    assert far.startswith("far at RA 15.00000, Dec -30.00000: no limit. It is outside the fields")
    rate = float(near.split("Measured")[1].split()[0])
    assert rate == pytest.approx(source["RATE"], rel=0.03)

    command("limits", finished, *at(source), "--confidence", 0.997, "-o", tmp_path / "a.ecsv")
    [row] = Table.read(tmp_path / "a.ecsv")
    assert row["RATE"] == pytest.approx(rate, rel=0.005)
    assert row["RATE_UPPER"] > float(near.split("90% upper limit")[1].split()[0]) > rate


def test_our_own_regions_on_standard_input(command, finished, tmp_path, monkeypatch):
    regions = io.BytesIO((finished / "catalog.reg").read_bytes())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(regions))
    assert command("limits", finished, "-", "-o", tmp_path / "a.fits").status == 0
    found, catalog = Table.read(tmp_path / "a.fits"), Table.read(finished / "catalog.fits")
    assert found["NAME"].tolist() == [str(number) for number in catalog["SRC_ID"]]
    assert found["RA"].tolist() == pytest.approx(catalog["RA"].tolist(), abs=1e-6)


def test_a_list_that_is_named_with_its_extension_is_not_overwritten(command, finished, tmp_path):
    Table({"RA": [10.0], "DEC": [-2.0]}).write(tmp_path / "a.fits")
    done = command("limits", finished, tmp_path / "a.fits[1]", "-o", tmp_path / "a.fits")
    assert done.status == 2 and "is the list of positions" in done.err


def test_no_name_becomes_a_formula(command, finished, tmp_path):
    names = ["=1+1", "+1+1", "-1+1", "@SUM(1)"]
    (tmp_path / "a.csv").write_text("NAME,RA,DEC\n" + "".join(f"{n},10,-2\n" for n in names))
    command("limits", finished, tmp_path / "a.csv", "-o", tmp_path / "b.csv")
    rows = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))
    assert [(row["NAME"], row["DEC"]) for row in rows] == [(f"'{n}", "-2.0") for n in names]
    command("limits", finished, tmp_path / "b.csv", "-o", tmp_path / "c.ecsv")
    assert Table.read(tmp_path / "c.ecsv")["NAME"].tolist() == names


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ([], "--at"),
        (["--at", "150", "2"], "one pair of quotes"),
        (["--at", "M31"], "not a position"),
    ],
)
def test_wrong_usage_is_told_the_cure(command, finished, arguments, cure):
    done = command("limits", finished, *arguments)
    assert done.status == 2 and cure in done.err


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def cut(path):
    path.write_bytes(path.read_bytes()[:-200])


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        ("store.zarr/fields/stack*/sensitivity/c*", Path.unlink),
        ("store.zarr/fields/stack*/sensitivity/c*", flip),
        ("store.zarr/fields/stack*/sensitivity/zarr.json", flip),
        ("store.zarr/fields/stack*/zarr.json", cut),
        ("store.zarr/fields/field*/counts/c*", Path.unlink),
        ("store.zarr/fields/field*/background/c*", flip),
        ("fields.ecsv", cut),
        ("fields.ecsv", Path.unlink),
    ],
)
def test_damage_is_never_taken_for_an_answer(command, finished, source, pattern, harm):
    harm(min(finished.glob(pattern)))
    done = command("limits", finished, *at(source))
    assert (done.status, done.out) == (2, "")
    assert "is damaged" in done.err and "status --verify" in done.err
    assert command("status", finished, "--verify").status == 1


@pytest.mark.parametrize("harm", [Path.unlink, flip, lambda path: path.write_text("{")])
@pytest.mark.parametrize("name", ["store.zarr/zarr.json", "store.zarr/fields/zarr.json"])
def test_verify_reads_the_metadata_of_the_whole_store(command, finished, name, harm):
    harm(finished / name)
    done = command("status", finished, "--verify")
    assert done.status == 1 and f"Damaged: {name} is missing or changed." in done.out


def test_workers_of_another_release_are_refused(command, finished, source, client, monkeypatch):
    arguments = ["limits", finished, *at(source), "--scheduler", client.scheduler.address]
    assert command(*arguments).out == command(*arguments[:-2]).out
    monkeypatch.setattr(upper_limits_run, "RELEASE", "0.1 (algorithm 0)")
    done = command(*arguments)
    assert done.status != 0 and "0.1 (algorithm 0)" in done.err
