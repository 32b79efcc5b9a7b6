"""Pixels that cannot be trusted are left out, and images that cannot be used are refused."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from poissondet.errors import InputError
from tests.inputs.files import COUNTS, EXPOSURE, SHAPE, events, exposure, header, image, read


def changed(array, where, value):
    copy = array.astype(float)
    copy[where] = value
    return copy


def manifest(folder, *rows):
    (folder / "manifest.csv").write_text("\n".join(rows))
    return folder / "manifest.csv"


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (changed(COUNTS, (4, 7), 0.5), r"fractional values \(0.5 at pixel 8, 5\)"),
        (changed(COUNTS, (30, 7), -1).astype(np.int16), r"negative values \(-1 at pixel 8, 31\)"),
        (COUNTS * 1e-9, "fractional"),
    ],
)
def test_what_is_not_counts_is_refused(tmp_path, values, cause):
    with pytest.raises(InputError, match=f"a.fits holds {cause}.*not Poisson counts"):
        read(image(tmp_path / "a.fits", values))


def test_an_exposure_map_is_not_taken_for_counts(tmp_path):
    with pytest.raises(InputError, match="is an exposure map"):
        read(exposure(tmp_path / "a.fits", CONTENT="EPIC EXPOSURE MAP"))


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"CTYPE1": None, "CTYPE2": None}, "no celestial WCS"),
        ({"CTYPE1": "DETX", "CTYPE2": "DETY"}, "no celestial WCS"),
        ({"CDELT2": None}, "Add CDELT2"),
        ({"CDELT1": 0.0}, "cannot be used"),
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "cannot be used"),
    ],
)
def test_a_missing_or_broken_wcs_is_refused(tmp_path, cards, cause):
    with pytest.raises(InputError, match=f"a.fits .*{cause}"):
        read(image(tmp_path / "a.fits", **cards))


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"RADECSYS": "FK4"}, {"frame": "fk4"}),
        ({"EQUINOX": 1950.0}, {"frame": "fk4"}),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, {"frame": "fk5", "equinox": "J1975"}),
        ({"RADECSYS": "FK5", "EQUINOX": "2.00000000000000E+03"}, {"frame": "fk5"}),
        ({"EQUINOX": "J2000", "CUNIT1": "Degrees", "CUNIT2": "degree"}, {"frame": "fk5"}),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, {"frame": "galactic"}),
        ({"CTYPE1": "ELON-SIN", "CTYPE2": "ELAT-SIN"}, {"frame": "barycentricmeanecliptic"}),
        ({"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 2.0, "CRVAL2": 150.0}, {}),
        ({"CDELT1": None, "CDELT2": None, "CD1_2": 1e-3, "CD2_1": 1e-3}, {}),
    ],
)
def test_positions_are_icrs_in_any_frame(tmp_path, cards, frame):
    grid = read(image(tmp_path / "a.fits", **cards)).grid
    middle = SkyCoord(*grid.to_sky(24.5, 19.5), unit="deg")
    assert middle.separation(SkyCoord(150, 2, unit="deg", **frame).icrs).arcsec < 1e-3
    assert np.allclose(grid.to_pixel(*grid.to_sky([0, 49], [3, 39])), [[0, 49], [3, 39]], atol=1e-4)


@pytest.mark.parametrize("centre", [(0.0, 0.0), (359.999, -30.0), (10.0, 90.0), (0.0, -89.999)])
def test_the_seam_and_the_poles(tmp_path, centre):
    cards = dict(zip(("CRVAL1", "CRVAL2"), centre, strict=True))
    other = exposure(tmp_path / "e.fits", **cards, RADESYS="FK5")
    field = read(image(tmp_path / "a.fits", **cards), exposure=other)
    y, x = np.indices(SHAPE)
    ra, dec = field.grid.to_sky(x, y)
    assert ((ra >= 0) & (ra < 360)).all()
    assert np.allclose(field.grid.to_pixel(ra, dec), [x, y], atol=1e-4)
    assert field.exposure.all()


def test_pixels_off_the_sky_have_no_exposure(tmp_path):
    cards = {"CTYPE1": "GLON-AIT", "CTYPE2": "GLAT-AIT", "CRVAL1": 0, "CRVAL2": 0}
    cards |= {"CDELT1": -6.6, "CDELT2": 4.2}
    field = read(image(tmp_path / "a.fits", **cards), exposure=exposure(tmp_path / "e", **cards))
    y, x = np.indices(SHAPE)
    semi_minor_deg = np.degrees(np.sqrt(2))
    on_sky = np.hypot((x - 24.5) * 6.6 / 2, (y - 19.5) * 4.2) < semi_minor_deg
    assert np.array_equal(field.exposure[0] > 0, on_sky)


@pytest.mark.parametrize(
    ("data", "cards", "cause"),
    [
        (COUNTS, {"CRPIX1": 26.0}, "shifted by up to 0.5 pixels"),
        (COUNTS, {"CROTA2": 2.0}, "shifted"),
        (COUNTS, {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, "shifted|other skies"),
        (COUNTS[:, 1:], {}, "49 x 40 pixels against 50 x 40"),
    ],
)
def test_grids_that_disagree_are_refused(tmp_path, data, cards, cause):
    first, other = image(tmp_path / "a.fits"), image(tmp_path / "b.fits", data, **cards)
    with pytest.raises(
        InputError, match=rf"b.fits and .*a.fits are on different grids \(({cause})"
    ):
        read(manifest(tmp_path, "field,counts", "f,a.fits", "f,b.fits"))
    with pytest.raises(InputError, match="different grids"):
        read(first, exposure=other)


def test_counts_without_exposure_are_dropped_also_at_the_centre(tmp_path):
    holed = changed(changed(EXPOSURE, np.s_[8:32, 10:40], 0), (0, 0), np.nan)
    field = read(image(tmp_path / "a.fits"), exposure=exposure(tmp_path / "e.fits", holed))
    assert np.array_equal(field.counts[0], COUNTS * (holed > 0))
    assert np.array_equal(field.exposure[0], np.nan_to_num(holed))
    assert "of the counts lie where exposure is 0" in field.warnings


def test_tiny_exposure_at_a_chip_edge_is_masked_but_a_shallow_chip_is_kept(tmp_path):
    chips = EXPOSURE.copy()
    chips[:, 10], chips[:, 11:13], chips[:, 13], chips[:, 30:] = 1e-3, 0, 400, 100
    field = read(image(tmp_path / "a.fits"), exposure=exposure(tmp_path / "e.fits", chips))
    assert np.flatnonzero(field.exposure[0, 20] == 0).tolist() == [10, 11, 12, 30]


def test_pixels_without_a_positive_background_are_left_out(tmp_path):
    background = changed(np.full(SHAPE, 2.0), np.s_[5, :3], [0, -1e-7, np.nan])
    field = read(image(tmp_path / "a.fits"), background=image(tmp_path / "b.fits", background))
    assert np.argwhere(field.exposure[0] == 0).tolist() == [[5, 0], [5, 1], [5, 2]]
    assert np.array_equal(field.background[0], 2 * (background > 0))
    assert "3 exposed pixels have no positive background" in field.warnings


def test_a_background_in_another_unit_is_pointed_out(tmp_path):
    rate = image(tmp_path / "b.fits", np.full(SHAPE, 2e-3))
    assert "counts per pixel" in read(image(tmp_path / "a.fits"), background=rate).warnings


@pytest.mark.parametrize("has_map", [True, False])
def test_zero_padded_borders_are_left_out(tmp_path, has_map):
    padded = np.pad(COUNTS, ((3, 0), (5, 8)))
    given = exposure(tmp_path / "e.fits", np.ones(padded.shape)) if has_map else None
    field = read(image(tmp_path / "a.fits", padded), exposure=given)
    assert np.array_equal(field.exposure[0] > 0, np.pad(np.ones(SHAPE), ((3, 0), (5, 8))))


def test_exposure_where_events_were_withheld_is_left_out(tmp_path):
    y, x = np.indices((400, 400))
    counts = np.random.default_rng(3).poisson(0.03 * (x + y < 450))
    given = exposure(tmp_path / "e.fits", np.ones(x.shape))
    field = read(image(tmp_path / "a.fits", counts), exposure=given)
    assert field.exposure[0][x + y < 420].mean() > 0.995
    assert field.exposure[0][x + y > 465].max() == 0
    assert "has exposure but no counts" in field.warnings


def test_one_empty_band_is_a_warning_and_all_an_error(tmp_path):
    image(tmp_path / "a.fits"), image(tmp_path / "b.fits")
    exposure(tmp_path / "e.fits"), exposure(tmp_path / "none.fits", 0 * EXPOSURE)
    field = read(
        manifest(tmp_path, "field,counts,exposure", "f,a.fits,e.fits", "f,b.fits,none.fits")
    )
    assert [info.label for info in field.infos] == ["a.fits"]
    assert "b.fits has no usable pixel" in field.warnings
    with pytest.raises(InputError, match="no usable pixel"):
        read(tmp_path / "b.fits", exposure=str(tmp_path / "none.fits"))


@pytest.mark.parametrize(
    ("unit", "stored", "expected_unit", "expected"),
    [
        ("Primary Array", 900, "s", 900),
        ("SECONDS", 900, "s", 900),
        ("ks", 2, "s", 2000),
        ("h", 0.25, "s", 900),
        ("Minutes", 15, "s", 900),
        ("Ms", 1e-3, "s", 1000),
        ("ms", 9e5, "s", 900),
        ("cm2 ks", 400, "cm2 s", 4e5),
        ("cm**2 s", 4e5, "cm2 s", 4e5),
        ("cm^2 s count/photon", 4e5, "cm2 s", 4e5),
        ("m2 s", 4, "cm2 s", 4e4),
        ("cm**2", 400, "cm2 s", 4e5),
        (None, 3e11, "cm2 s", 3e11),
        (None, 0.5, "s", 500),
    ],
)
def test_units_of_exposure(tmp_path, unit, stored, expected_unit, expected):
    given = exposure(tmp_path / "e.fits", np.full(SHAPE, float(stored)), BUNIT=unit)
    field = read(image(tmp_path / "a.fits", EXPOSURE=1000, BUNIT="odd/unit"), exposure=given)
    assert (field.unit, field.exposure.max()) == (expected_unit, pytest.approx(expected))


def test_an_area_without_a_unit_is_recognised_or_pointed_out(tmp_path):
    counts, area = image(tmp_path / "a.fits"), np.full(SHAPE, 400.0)
    fits.ImageHDU(area, header(EXPOSURE=1e4), "EXPMAP").writeto(tmp_path / "soxs.fits")
    field = read(counts, exposure=str(tmp_path / "soxs.fits"))
    assert (field.unit, field.exposure.max()) == ("cm2 s", 4e6)
    other = read(counts, exposure=image(tmp_path / "e.fits", area, EXPOSURE=1e4))
    assert "contradicts the header's exposure time of 10000 s" in other.warnings
    with pytest.raises(InputError, match="no header gives the exposure time"):
        read(counts, exposure=exposure(tmp_path / "e.fits", area, BUNIT="cm2"))


def test_without_a_map_the_header_gives_the_time(tmp_path):
    field = read(image(tmp_path / "a.fits", EXPOSURE=500.0))
    assert (field.unit, np.unique(field.exposure).tolist()) == ("s", [500])
    assert "has no exposure map" in field.warnings
    assert read(image(tmp_path / "b.fits")).unit == ""
    with pytest.raises(InputError, match="in the same unit"):
        read(manifest(tmp_path, "field,counts", "f,a.fits", "f,b.fits"))


def test_a_masked_bright_pixel_leaves_no_counts(tmp_path):
    hot = image(tmp_path / "a.fits", changed(COUNTS, (9, 9), 1e6))
    mask = changed(changed(np.ones(SHAPE), (9, 9), 0), (2, 2), np.nan)
    field = read(hot, mask=image(tmp_path / "m.fits", mask, CTYPE1=None, CTYPE2=None))
    assert np.argwhere(field.exposure[0] == 0).tolist() == [[2, 2], [9, 9]]
    assert field.counts.max() == COUNTS.max()


@pytest.mark.parametrize(
    "regions",
    [
        "image\n-circle(25.5,20.5,5)",
        "# Region file format: DS9\nglobal color=green\nIMAGE; -Circle(25.5, 20.5, 5) # text={a;b}",
        'fk5\n-circle(150,2,20")\n-circle(330,-2,20")',
        "icrs\n-ellipse(10:00:00,+02:00:00,0.333333',20\",30)",
        "physical\n-circle(201,161,40)",
        "image\n-circle(25.5,20.5,5)\nbox(25,20,200,200,0)\npoint(1,1)",
    ],
)
def test_regions_mask_the_same_circle_in_any_coordinates(tmp_path, regions):
    (tmp_path / "m.reg").write_text(regions, encoding="utf-16")
    counts = image(tmp_path / "a.fits", LTM1_1=0.125, LTM2_2=0.125, LTV1=0.375, LTV2=0.375)
    y, x = np.indices(SHAPE)
    field = read(counts, mask=str(tmp_path / "m.reg"), height=7)
    assert np.array_equal(field.exposure[0] > 0, np.hypot(x - 24.5, y - 19.5) > 5)


def test_plain_regions_are_what_is_kept(tmp_path):
    (tmp_path / "m.reg").write_text("image\npolygon(0.5,0.5,10.5,0.5,10.5,4.5,0.5,4.5)")
    field = read(image(tmp_path / "a.fits"), mask=str(tmp_path / "m.reg"))
    assert field.exposure[0, :4, :10].sum() == field.exposure.sum() == 40


@pytest.mark.parametrize("line", ["-panda(1,2,0,90,1,3,4,1)", "-circle(1,2)", "detector", "hello"])
def test_a_region_that_cannot_be_read_is_never_skipped(tmp_path, line):
    (tmp_path / "m.reg").write_text(f"image\n-circle(5,5,2)\n{line}")
    with pytest.raises(InputError, match=r"m\.reg, line 3"):
        read(image(tmp_path / "a.fits"), mask=str(tmp_path / "m.reg"))


def test_photons_listed_twice_are_refused(tmp_path):
    cards = {"OBS_ID": "1", "EXP_ID": "1", "TELESCOP": "XMM", "INSTRUME": "EPN", "E_MIN": 0.2}
    image(tmp_path / "a.fits", **cards, E_MAX=2), image(tmp_path / "b.fits", **cards, E_MAX=12)
    image(tmp_path / "sum.fits", **cards | {"INSTRUME": "EPIC"}, E_MAX=2)
    events(tmp_path / "e.fits", [1, 9], [1, 9], [1, 1])
    for one, other in ("aa", "ab", ("a", "sum"), "ee"):
        with pytest.raises(InputError, match="count twice"):
            read(manifest(tmp_path, "field,counts", f"f,{one}.fits", f"f,{other}.fits"))
