import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from poissondet.errors import InputError
from poissondet.inputs.formats.data_subspace import kept_ranges
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.planning.manifest import manifest_text
from poissondet.inputs.planning.plan import make_plan
from poissondet.settings import Settings
from tests.inputs.files import SHAPE, events, exposure, read

RNG = np.random.default_rng(4)
X, Y = (RNG.uniform(0.5, size + 0.5, 5000).astype(np.float32) for size in SHAPE[::-1])
PI = RNG.integers(0, 1024, X.size)
SWIFT = {"TELESCOP": "SWIFT", "INSTRUME": "XRT", "EXPOSURE": 100.0}


def histogram(chosen):
    edges = [np.arange(size + 1) + 0.5 for size in SHAPE]
    return np.histogram2d(Y[chosen], X[chosen], edges)[0]


@pytest.mark.parametrize(
    ("options", "channels", "edges"),
    [
        (SWIFT, PI, (300, 500, 1000)),
        ({"TELESCOP": "NuSTAR", "INSTRUME": "FPMB"}, PI, (35, 85, 210)),
        ({"TELESCOP": "XMM", "INSTRUME": "EMOS1"}, 10 * PI, (3000, 5000, 10000)),
        ({"names": ("x", "y", "energy"), "unit": "eV"}, 10 * PI, (3000, 5000, 10000)),
    ],
)
def test_bands_are_binned_on_the_exposure_map(tmp_path, options, channels, edges):
    path = events(tmp_path / "a.evt", X, Y, channels, **options)
    field = read(path, exposure=exposure(tmp_path / "e.fits"), bands_kev="3-5,5-10")
    for counts, low, high in zip(field.counts, edges[:-1], edges[1:], strict=True):
        assert np.array_equal(counts, histogram((channels >= low) & (channels < high)))


def test_an_exposure_map_with_other_axes_gets_each_event_where_it_is_on_the_sky(tmp_path):
    path = events(tmp_path / "a.evt", X, Y, PI)
    turned = exposure(tmp_path / "e.fits", CDELT1=4 / 3600, CDELT2=-4 / 3600)
    assert np.array_equal(read(path, exposure=turned).counts[0], histogram(PI >= 0)[::-1, ::-1])
    with pytest.raises(InputError, match=r"No event of .*a\.evt falls on"):
        read(path, exposure=exposure(tmp_path / "far.fits", CRVAL1=10.0))


def test_without_a_map_the_grid_holds_every_placed_event(tmp_path):
    x, y = np.append(X, [-1, np.nan]), np.append(Y, [-1, 3])
    path = events(tmp_path / "a.evt", x, y, np.append(PI, [100, 100]), **SWIFT)
    field = read(path, bin_arcsec=8)
    expected = histogram((PI >= 30) & (PI < 1000)).reshape(20, 2, 25, 2).sum(axis=(1, 3))
    assert np.array_equal(field.counts[0], expected)
    assert field.grid.to_sky(12, 9.5) == pytest.approx((150, 2), abs=1e-9)
    assert field.infos[0].band_kev == (0.3, 10)


def test_a_band_is_cut_to_what_the_list_holds(tmp_path):
    path = events(tmp_path / "a.evt", X, Y, PI, **SWIFT, DSTYP1="PI", DSVAL1="50:199")
    assert read(path).infos[0].band_kev == (0.5, 2)
    with pytest.raises(InputError, match=r"holds only 0\.5-2 keV, and nothing of 2-10"):
        read(path, bands_kev=[2, 10])


def test_channels_of_an_unknown_instrument_are_not_taken_for_energies(tmp_path):
    with pytest.raises(InputError, match="gives no energies"):
        read(events(tmp_path / "a.evt", X, Y, PI), bands_kev=[2, 10])


def test_events_in_ra_and_dec_across_the_seam(tmp_path):
    columns = {"RA": (np.rint(X) - 25) / 900 % 360, "DEC": (np.rint(Y) - 20) / 900}
    columns = [fits.Column(name, "D", array=values) for name, values in columns.items()]
    fits.BinTableHDU.from_columns(columns, name="EVENTS").writeto(tmp_path / "a.fits")
    field = read(tmp_path / "a.fits", bin_arcsec=4)
    assert field.counts.sum() == X.size
    assert np.allclose(field.grid.shape, SHAPE, atol=1)


def test_an_empty_list_is_refused(tmp_path):
    with pytest.raises(InputError, match="no events"):
        read(events(tmp_path / "a.evt", [], [], [], **SWIFT))


def test_real_events_give_the_images_that_the_mission_software_made(real_data):
    stem = str(real_data / "xmm-a907/0201903501_mos1_exp1-0.50-2.00keV")
    ours = read(real_data / "awkward/mos1_exp1_clean_evts.fits", exposure=f"{stem}expmap.fits")
    theirs = read(f"{stem}img.fits", exposure=f"{stem}expmap.fits")
    # Theirs keeps the band's last channel as well.
    assert (
        0
        <= (theirs.counts[0] - ours.counts[0]).min()
        <= np.sum(theirs.counts - ours.counts[0])
        < 10
    )
    stem = str(real_data / "swift-xrt/sw00085374001xpc")
    ours = read(f"{stem}w3po_cl.evt.gz", exposure=f"{stem}_ex.img.gz", bands_kev=[0, 10.24])
    assert np.array_equal(
        ours.counts, read(f"{stem}_sk.img.gz", exposure=f"{stem}_ex.img.gz").counts
    )


def sky_events(path, unit="deg", scale=1.0, extra=(), **cards):
    places = {"RA": 150 + (X - 25.5) / 900, "DEC": 2 + (Y - 20.5) / 900}
    columns = [fits.Column(name, "D", unit, array=v * scale) for name, v in places.items()]
    table = fits.BinTableHDU.from_columns([*columns, *extra], name="EVENTS")
    table.header.update(cards)
    table.writeto(path)
    return path


def centroid(field):
    y, x = np.indices(field.grid.shape)
    middle = (np.average(axis, weights=field.counts[0]) for axis in (x, y))
    return SkyCoord(*field.grid.to_sky(*middle), unit="deg")


@pytest.mark.parametrize("has_pixels", [True, False])
@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"EPOCH": 1950.0}, {"frame": "fk4"}),
        ({"RADECSYS": "FK4", "EQUINOX": 1950.0}, {"frame": "fk4"}),
        ({"RADE#": "FK4", "EQUI#": 1950.0}, {"frame": "fk4"}),
        ({"RADE#": "FK4", "RADESYS": "FK5", "EQUINOX": 2000.0}, {"frame": "fk4"}),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, {"frame": "fk5", "equinox": "J1975"}),
    ],
)
def test_events_are_placed_in_the_frame_that_they_state(tmp_path, cards, frame, has_pixels):
    cards = {key.replace("#", "3" if has_pixels else "1"): value for key, value in cards.items()}
    path = tmp_path / "a.evt"
    events(path, X, Y, PI, **cards) if has_pixels else sky_events(path, **cards)
    truth = SkyCoord(150, 2, unit="deg", **frame)
    assert centroid(read(path, bin_arcsec=4)).separation(truth.icrs).arcsec < 3


def test_positions_in_radians(tmp_path):
    field = read(sky_events(tmp_path / "a.evt", "rad", np.pi / 180), bin_arcsec=4)
    assert centroid(field).separation(SkyCoord(150, 2, unit="deg")).arcsec < 3
    with pytest.raises(InputError, match="gives angles in 'm'"):
        read(sky_events(tmp_path / "b.evt", "m"), bin_arcsec=4)


def test_a_matrix_in_the_column_wcs_turns_the_events(tmp_path):
    turned = {"TP3_3": -1.0, "TP4_4": -1.0}
    path = events(tmp_path / "a.evt", X, Y, PI, **turned)
    field = read(path, exposure=exposure(tmp_path / "e.fits"))
    assert np.array_equal(field.counts[0], histogram(PI >= 0)[::-1, ::-1])


def test_sixte_keeps_its_energies_in_signal(tmp_path):
    signal = fits.Column("SIGNAL", "E", "keV", array=PI / 100 + 0.005)
    path = sky_events(tmp_path / "a.evt", extra=[signal])
    field = read(path, exposure=exposure(tmp_path / "e.fits"), bands_kev="0.5-2")
    assert field.counts.sum() == np.count_nonzero((PI >= 50) & (PI < 200))


@pytest.mark.parametrize(("least", "most"), [(1, 8192), (4000, 8192), (1, 20)])
def test_a_stale_legal_range_discards_only_the_unplaced(tmp_path, least, most):
    x, y = (np.append(np.rint(axis), np.full(6000, -99999999)) for axis in (X, Y))
    limits = {"TLMIN3": least, "TLMAX3": most, "TLMIN4": least, "TLMAX4": most}
    field = read(events(tmp_path / "a.evt", x, y, 0 * x, **limits))
    assert field.counts.sum() == X.size
    assert ("out of date" in field.warnings) == ((least, most) != (1, 8192))


@pytest.mark.parametrize(
    ("name", "energies_kev", "band"),
    [
        ("a.evt", RNG.uniform(3, 8, X.size), (3, 8)),
        ("a.evt", RNG.uniform(8, 30, X.size), (8, 24)),
        ("a_3-8keV.evt", np.linspace(3.3, 7.2, 20), (3, 8)),
        ("a_3-8keV.evt", RNG.uniform(2, 30, X.size), (3, 24)),
        ("a.evt", 2 + RNG.exponential(1.5, X.size), (3, 24)),
        ("a.evt", np.full(X.size, 6.4), (3, 24)),
    ],
)
def test_a_list_that_was_cut_without_a_record_is_labelled_by_its_energies(
    tmp_path, name, energies_kev, band
):
    channels, n = (energies_kev - 1.6) // 0.04, energies_kev.size
    path = events(tmp_path / name, X[:n], Y[:n], channels, TELESCOP="NuSTAR", INSTRUME="FPMA")
    assert read(path).infos[0].band_kev == band


@pytest.mark.parametrize("has_map", [True, False])
def test_physical_regions_follow_the_lists_own_pixels(tmp_path, has_map):
    x, y = 25.5 + 8 * (X - 25.5), 20.5 + 8 * (Y - 20.5)
    path = events(tmp_path / "a.evt", x, y, PI, pixel_arcsec=0.5)
    (tmp_path / "m.reg").write_text("physical\n-circle(65.5,-3.5,42)")
    given = exposure(tmp_path / "e.fits") if has_map else None
    field = read(path, exposure=given, mask=str(tmp_path / "m.reg"), bin_arcsec=4)
    middle_x, middle_y = field.grid.to_pixel(150, 2)
    rows, columns = np.indices(field.grid.shape)
    distance = np.hypot(columns - middle_x - 5, rows - middle_y + 3)
    near = distance < 10
    assert np.array_equal(field.exposure[0][near] > 0, distance[near] > 5.25)


def test_an_ecf_for_each_band_is_not_dealt_out_to_the_files(tmp_path):
    lists = [
        events(
            tmp_path / f"{name}_evt.fits",
            [5, 6],
            [5, 6],
            [600, 3000],
            TELESCOP="XMM",
            INSTRUME=name,
            OBS_ID="1",
        )
        for name in ("EPN", "EMOS1")
    ]
    [field] = make_plan(lists, Settings(ecf=(6.9e11, 1.3e11))).fields
    assert [image.ecfs for image in field.images] == [(6.9e11, 1.3e11)] * 2
    with pytest.raises(InputError, match="needs the band of each ECF"):
        manifest_text([field], str(tmp_path))


def test_ecfs_go_by_band_whatever_the_order_of_a_manifests_rows(tmp_path):
    events(tmp_path / "e.fits", [5, 6], [5, 6], [600, 3000])
    rows = "field,counts,e_min_kev,e_max_kev\na,e.fits,2,10\na,e.fits,0.5,2\n"
    (tmp_path / "m.csv").write_text(rows)
    settings = Settings(bands_kev="0.5-2,2-10", ecf=(6.9e11, 1.3e11))
    [field] = make_plan([str(tmp_path / "m.csv")], settings).fields
    assert field.images[0].ecfs == (1.3e11, 6.9e11)


def test_a_cut_of_under_one_kev_is_kept():
    cards = Cards({"DSTYP1": "'ENERGY'", "DSVAL1": "'0.5:1.3,1.9:7'"})
    assert kept_ranges(cards, "ENERGY") == ((0.5, 1.3), (1.9, 7))
