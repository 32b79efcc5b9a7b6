"""Repeated photons, pointing errors and absent sources, through whole runs."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import poissondet
from benchmarks import shared_tiles
from benchmarks.shared_tiles import survey_of, totals, write_fields
from poissondet.science.geometry.grid import Grid

WHOLE = Grid.tangent(0.02, 70, 4, (200, 200))
PHOTONS = shared_tiles.photons(np.random.default_rng(0), 200, 50)
LATTICE = np.reshape(np.meshgrid(*[np.arange(20, 200, 40.0)] * 2), (2, -1))


@pytest.fixture(scope="module")
def uncut(client, tmp_path_factory):
    return survey_of(client, tmp_path_factory.mktemp("whole"), WHOLE, PHOTONS, {"whole": WHOLE})


@pytest.mark.parametrize(
    ("own_planes", "stack"), [pytest.param(False, False, marks=pytest.mark.slow), (True, True)]
)
def test_tiles_that_repeat_their_borders_give_the_uncut_sky(
    client, tmp_path, uncut, own_planes, stack
):
    grids = shared_tiles.tiles(WHOLE, 2, 70, own_planes)
    tiled = survey_of(client, tmp_path, WHOLE, PHOTONS, grids, stack=stack)
    assert tiled.fields["FIELD"].tolist() == list(grids)
    assert set(tiled.catalog["N_DET"]) == {1}
    assert shared_tiles.unmatched(uncut, tiled, 8)[0] == 0
    misses = np.abs(totals(tiled) / totals(uncut) - 1)
    assert np.all(misses < [0.1, 0.03, 0.25, 0.015, 0.06])
    assert tiled.fields["AREA"].sum() == pytest.approx(uncut.fields["AREA"][0], rel=0.015)
    places = SkyCoord(*WHOLE.to_sky(*LATTICE), unit="deg")
    assert tiled.limits(places)["ROW"].tolist() == list(range(1, 26))
    area = tiled.sky_area[60]
    chances = tiled.completeness(places, rate=area["LIMIT"])
    assert chances.mean() == pytest.approx(
        uncut.completeness(places, area["LIMIT"]).mean(), abs=0.04
    )
    (tmp_path / "out/survey/field_relations.json").unlink()
    with pytest.raises(poissondet.InputError, match="is missing"):
        tiled.limits(places)
    photometry = Table.read(tmp_path / "out/photometry.fits")
    assert photometry["SCTS"].value == pytest.approx(tiled.detections["SCTS"].value, rel=1e-3)


@pytest.mark.slow
def test_a_file_given_twice_counts_once_until_its_twin_is_taken_away(client, tmp_path, uncut):
    twice = survey_of(client, tmp_path, WHOLE, PHOTONS, {"a": WHOLE, "b": WHOLE})
    assert totals(twice) == pytest.approx(totals(uncut), rel=0.002)
    assert twice.fields["SAME_PHOTONS"].tolist() == ["b", "a"]
    assert twice.fields["N_DET"].tolist() == [len(uncut.catalog), 0]

    manifest = tmp_path / "in/manifest.csv"
    manifest.write_text("\n".join(manifest.read_text().split("\n")[::2]))
    result = poissondet.run(manifest, tmp_path / "out", client=client, progress=False)
    assert (result.done, result.n_sources) == (("b",), len(uncut.catalog))


def observe(folder, name, seed, counts, shift_arcsec=(0, 0), roll_deg=0):
    """A look at the lattice, whose header is off by a shift east and north and by a roll."""
    rng = np.random.default_rng(seed)
    sources = np.repeat(LATTICE, rng.poisson(np.broadcast_to(counts, 25)), axis=1)
    places = np.hstack([shared_tiles.photons(rng, 200, 0), rng.normal(sources, 2)])
    write_fields(folder / name, WHOLE, places, {name: WHOLE})
    east, north = np.divide(shift_arcsec, 3600)
    wrong = Grid.tangent(0.02 + east / np.cos(np.radians(70)), 70 + north, 4, (200, 200), roll_deg)
    for path in (folder / name).glob("*.fits"):
        fits.writeto(path, fits.getdata(path), wrong.wcs().to_header(), overwrite=True)
    return folder / name / "manifest.csv"


def run(client, inputs, output, **settings):
    poissondet.run(inputs, output, client=client, progress=False, **settings)
    return poissondet.Survey(output)


def rms_miss_arcsec(table):
    true = SkyCoord(*WHOLE.to_sky(*LATTICE), unit="deg")
    return np.sqrt(
        np.mean(true.match_to_catalog_sky(SkyCoord(table["RA"], table["DEC"]))[1].arcsec ** 2)
    )


def test_a_reference_corrects_the_pointing_and_strangers_do_not(client, tmp_path):
    manifest = observe(tmp_path, "a", 1, 300, (3.2, -2.4), 0.2)
    strangers = np.random.default_rng(2).uniform(-100, 300, (2, 600))
    for name, places in (("true", np.hstack([LATTICE[:, :15], strangers])), ("none", strangers)):
        Table(WHOLE.to_sky(*places), names=("RA", "DEC")).write(tmp_path / f"{name}.fits")

    tied = run(client, manifest, tmp_path / "out", astrometry=tmp_path / "true.fits[1]")
    [field] = tied.fields
    assert (field["OFFSET_EAST"], field["OFFSET_NORTH"]) == pytest.approx((-3.2, 2.4), abs=0.5)
    assert abs(field["ROLL"]) == pytest.approx(0.2, abs=3 * field["ROLL_ERR"])
    assert (field["ASTROMETRY"], field["N_OFFSET_SOURCES"]) == ("reference", 15)
    assert field["SYSTEMATIC"] < 0.5
    assert rms_miss_arcsec(tied.catalog) < 0.9
    forced = tied.limits(SkyCoord(*WHOLE.to_sky(*LATTICE), unit="deg"))
    assert np.mean(forced["RATE"]) == pytest.approx(0.3, rel=0.04)

    alone = run(client, manifest, tmp_path / "out", astrometry=tmp_path / "none.fits")
    assert alone.fields["ASTROMETRY"][0] == "unmatched"
    assert "Too few of its sources match" in alone.fields["WARNINGS"][0]
    assert rms_miss_arcsec(alone.catalog) > 3.8
    with pytest.raises(poissondet.InputError, match="absent"):
        run(client, manifest, tmp_path / "out", astrometry=tmp_path / "absent.csv")
    with pytest.raises(poissondet.InputError, match="from a pipe"):
        run(client, manifest, tmp_path / "out", astrometry="-")


@pytest.mark.slow
def test_offsets_between_fields_are_removed_in_the_merge_and_in_stacks(client, tmp_path):
    inputs = [
        observe(tmp_path, "a", 3, 300, (0, 6), 0.2),
        observe(tmp_path, "b", 4, 300, (0, -6), -0.2),
    ]
    merged = run(client, inputs, tmp_path / "out")
    assert np.sum(merged.catalog["N_DET"] == 2) == 25
    assert rms_miss_arcsec(merged.detections[merged.detections["FIELD"] == "a"]) < 1
    assert merged.fields["ASTROMETRY"].tolist() == ["overlaps"] * 2

    stacked = run(client, inputs, tmp_path / "out", stack=True)
    visits = Table.read(tmp_path / "out/visits.ecsv")
    assert visits["OFFSET_NORTH"].value == pytest.approx([-6, 6], abs=0.3)
    assert np.abs(visits["ROLL"].value) == pytest.approx([0.2, 0.2], abs=0.06)
    assert rms_miss_arcsec(stacked.catalog) < 0.7


def test_a_source_that_another_field_should_have_seen_is_variable(client, tmp_path):
    counts = np.resize([80, 9, 9], 25)
    later = np.where(np.arange(25) % 6 == 0, 0, counts)
    inputs = [observe(tmp_path, "a", 5, counts), observe(tmp_path, "b", 6, later)]
    catalog = run(client, inputs, tmp_path / "out").catalog
    once = catalog[catalog["N_DET"] == 1]
    gone = once["SCTS"] > 40
    assert once["VARIABLE"].tolist() == gone.tolist()
    assert (gone.sum(), (~gone).sum() > 3) == (5, True)
