"""Stacks from files to products. `python -m benchmarks.stacks` runs larger studies."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import poissondet
from benchmarks import sky, visits
from poissondet.stages.followup.position_limits import measure_positions
from poissondet.store.field_store import FieldStore

ERRORS_ARCSEC = [(3, 0), (-3, 0), (0, 4), (0, -4), (0, 0), (1, 1), (-1, -1), (0, 0)]


def stack(client, inputs, output, **settings):
    result = poissondet.run(inputs, output, client=client, stack=True, progress=False, **settings)
    assert not result.failed
    return Table.read(output / "detections.fits")


def stamps(output):
    return {
        path: path.stat().st_mtime_ns for path in output.glob("store.zarr/fields/*/cash/zarr.json")
    }


def limits_at(path, positions):
    with fits.open(path) as hdus:
        x, y = np.rint(WCS(hdus["FLUX"].header).world_to_pixel(positions)).astype(int)
        limits = hdus["FLUX"].data
        inside = (x >= 0) & (y >= 0) & (x < limits.shape[1]) & (y < limits.shape[0])
        return np.where(inside, limits[y * inside, x * inside], np.nan)


@pytest.fixture(scope="module")
def eight(client, tmp_path_factory):
    """Sources of 8 counts a visit, some of 150, and some that flare in the fourth visit."""
    folder, random = tmp_path_factory.mktemp("eight"), np.random.default_rng(1)
    sources = visits.sky_lattice(random, 400, 28)
    kind = np.resize(["faint"] * 6 + ["bright", "flare"], len(sources))
    counts = np.tile(np.select([kind == "faint", kind == "bright"], [8.0, 150.0]), (8, 1))
    counts[3, kind == "flare"] = 70
    manifest = visits.write_visits(
        folder, random, 400, sources, counts, errors_arcsec=ERRORS_ARCSEC
    )
    table = stack(client, manifest, folder / "out")
    index, apart = visits.nearest(table, sources)
    return folder / "out", sources, kind, table[index], apart < 3


def test_the_stack_finds_what_single_visits_cannot(eight):
    _, _, kind, rows, found = eight
    faint = kind == "faint"
    assert found[faint].mean() >= 0.85
    assert np.mean(rows["VISIT_ML"][faint & found] >= 6) < 0.75
    assert set(rows["NU"][found & (rows["EXT"] == 0)]) == {3}
    assert np.mean(rows["RATE"][kind == "bright"]) * visits.EXPOSURE_S == pytest.approx(
        150, rel=0.03
    )


def test_flares_are_kept_and_marked_and_constant_sources_are_not(eight):
    _, _, kind, rows, found = eight
    assert found[kind == "flare"].all()
    assert rows["VARIABLE"][kind == "flare"].mean() > 0.9
    assert rows["VARIABLE"][found & (kind != "flare")].sum() <= 3
    assert np.all(rows["DET_ML"][found] >= 6)


def test_light_curves_have_dates_rates_and_limits(eight):
    output, _, kind, rows, _ = eight
    curves = Table.read(output / "light_curves.fits")
    flares = curves[np.isin(curves["DET_ID"], rows["DET_ID"][kind == "flare"])]
    assert np.array_equal(flares["MJD"][:8], visits.FIRST_MJD + 10 * np.arange(8))
    counts = flares["RATE"].data.reshape(-1, 8).mean(axis=0) * visits.EXPOSURE_S
    np.testing.assert_allclose(counts, [0, 0, 0, 70, 0, 0, 0, 0], atol=5)
    assert np.all(flares["RATE_UPPER"] > np.maximum(flares["RATE"], 0))


def test_each_visits_offset_is_measured_and_removed(eight):
    output, sources, kind, rows, _ = eight
    table = Table.read(output / "visits.ecsv")
    east, north = (name for name in table.colnames if table[name].unit == "arcsec")
    np.testing.assert_allclose(
        np.transpose([table[east], table[north]]), -np.array(ERRORS_ARCSEC), atol=0.6
    )
    apart = visits.nearest(rows, sources[kind == "bright"])[1] * sky.PIXEL_ARCSEC
    assert np.median(apart / rows["RADEC_ERR"][kind == "bright"]) < 1.4


def test_forced_photometry_is_of_the_joint_fit(eight):
    output, sources, kind, _, _ = eight
    [name] = Table.read(output / "fields.ecsv")["FIELD"]
    places = sources[kind == "faint"]
    joint, single = (
        measure_positions(FieldStore(str(output), n), places.ra.deg, places.dec.deg, 0.9)
        for n in (name, "v000")
    )
    assert np.mean(joint["RATE"]) * visits.EXPOSURE_S == pytest.approx(8, abs=0.7)
    assert np.median(single["RATE_ERR"] / joint["RATE_ERR"]) == pytest.approx(np.sqrt(8), rel=0.15)
    assert np.all(joint["LIMIT_RATE"] < 0.5 * single["LIMIT_RATE"])


def test_a_blank_stack_holds_n_false_detections_from_both_routes(client, tmp_path):
    random = np.random.default_rng(2)
    manifest = visits.write_visits(
        tmp_path, random, 450, visits.sky_lattice(random, 450, 200), np.zeros((3, 1))
    )
    table = stack(client, manifest, tmp_path / "out", min_likelihood=4.5)
    assert 0.5 < np.mean(table["STACK_ML"] < 4.5) < 0.9
    assert len(table) == pytest.approx(
        Table.read(tmp_path / "out/fields.ecsv")["N_FALSE"][0], rel=0.3
    )


@pytest.mark.slow
def test_a_mosaic_is_cut_by_sky_and_a_new_visit_redoes_only_its_part(client, tmp_path):
    random, side = np.random.default_rng(3), 128
    y = np.arange(-30, 830, 20.0)
    sources = SkyCoord(150 + random.uniform(-30, 30, len(y)) / 900, 2 + y / 900, unit="deg")
    manifest = visits.write_visits(
        tmp_path, random, side, sources, np.full((12, len(y)), 120.0), steps_px=80
    )
    rows = manifest.read_text().splitlines(keepends=True)
    manifest.write_text("".join(rows[:-1]))
    table = stack(client, manifest, tmp_path / "out", min_likelihood=12)
    assert len(set(table["FIELD"])) > 2
    assert len(table) == len(sources)
    assert visits.nearest(table, sources)[1].max() < 1.5

    before = stamps(tmp_path / "out")
    manifest.write_text("".join(rows))
    stack(client, manifest, tmp_path / "out", min_likelihood=12)
    changed = {
        path.parts[-3]
        for path, stamp in stamps(tmp_path / "out").items()
        if before.get(path) != stamp
    }
    assert "v011" in changed
    assert 1 <= len(changed - {"v011"}) < len(set(table["FIELD"]))
    assert all(name.startswith("stack") for name in changed - {"v011"})


@pytest.mark.slow
def test_only_real_overlaps_stack_and_tiles_change_nothing(client, tmp_path):
    random = np.random.default_rng(4)
    sources = visits.sky_lattice(random, 140, 35)
    manifest = visits.write_visits(tmp_path, random, 140, sources, np.full((4, len(sources)), 60.0))
    # The last visit points at the same sky, but sees only a corner that the others never reach.
    y, x = np.mgrid[:140, :140]
    radius = np.hypot(x - 69.5, y - 69.5)
    fits.writeto(tmp_path / "exposure.fits", np.float32(radius < 50), overwrite=True)
    fits.writeto(tmp_path / "corners.fits", np.float32(radius > 85))
    manifest.write_text(manifest.read_text().replace("v003.fits,exposure", "v003.fits,corners"))
    whole, tiled = (
        stack(client, manifest, tmp_path / str(size), tile_size=size) for size in (None, 64)
    )
    assert list(Table.read(tmp_path / "64/fields.ecsv")["FIELD"]) == ["stack_v000", "v003"]
    assert whole.as_array().tobytes() == tiled.as_array().tobytes()
    maps = (
        fits.getdata(tmp_path / size / "fields/stack_v000/sensitivity.fits")
        for size in ("None", "64")
    )
    np.testing.assert_array_equal(*maps)


@pytest.mark.slow
def test_abell_907_is_deeper_stacked_and_keeps_each_visits_sources(client, real_data, tmp_path):
    table = stack(client, real_data / "xmm-a907", tmp_path)
    random = np.random.default_rng(6)
    places = SkyCoord(
        149.593 + random.uniform(-0.25, 0.25, 3000),
        -11.088 + random.uniform(-0.25, 0.25, 3000),
        unit="deg",
    )
    names = "0201903501", "0404910601"
    joint, *singles = (
        limits_at(tmp_path / f"fields/{name}/sensitivity.fits", places)
        for name in (table["FIELD"][0], *names)
    )
    both = np.isfinite(singles).all(axis=0) & np.isfinite(joint)
    assert both.sum() > 1500
    assert np.mean(joint[both] < np.minimum(*singles)[both]) > 0.98
    for name in names:
        own = FieldStore(str(tmp_path), name).read_table("detections")
        strong = own["DET_ML"] > 10
        apart = visits.nearest(table, SkyCoord(own["RA"], own["DEC"], unit="deg"))[1]
        assert np.all((apart < 3 + own["EXT"] / sky.PIXEL_ARCSEC)[strong])
