import numpy as np
import pytest
from astropy.io import fits

from poissondet.errors import InputError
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
    columns = {"RA": (X - 25.5) / 900 % 360, "DEC": (Y - 20.5) / 900}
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
