import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.optimize import brentq

from poissondet.errors import InputError
from poissondet.inputs.psf.psf_choice import NAMES, parse_psf
from poissondet.science.psf.psf_models import ZONE_PX, Gaussian, King
from tests.inputs.files import image, read


def radius(shape, fraction):
    return brentq(lambda r: shape.enclosed(r) - fraction, 1e-3, 1e5)


def blob(shape, centre_xy, sigma=2.0):
    y, x = np.indices(shape)
    values = np.exp(-0.5 * ((x - centre_xy[0]) ** 2 + (y - centre_xy[1]) ** 2) / sigma**2)
    return values / values.sum()


def psf_of(tmp_path, values, **cards):
    field = read(image(tmp_path / "a.fits"), psf=image(tmp_path / "p.fits", values, **cards))
    return field.psfs[0].shapes[0], field.warnings


@pytest.mark.parametrize(
    "text", ["king:5.5,1.5", " King: 5.5, 1.5", "king:5,5;1,5", "KING:5.5 1.5"]
)
def test_king_as_typed(text):
    assert parse_psf(text) == King(core_arcsec=5.5, slope=1.5)


@pytest.mark.parametrize(
    "text", ["king:5", "king:5,1", "king:5,5,1,5", "gauss:-1", "gauss:nan", "gauss:", "moffat:1,2"]
)
def test_a_bad_shape_shows_a_good_one(text):
    with pytest.raises(InputError, match=r"king:5\.5,1\.5"):
        parse_psf(text)


def test_no_psf_and_no_instrument_names_the_cure(tmp_path):
    with pytest.raises(InputError, match=r"a\.fits names no instrument.*--psf"):
        read(image(tmp_path / "a.fits"), psf=None)
    with pytest.raises(InputError, match="Did you mean erosita"):
        read(tmp_path / "a.fits", psf="erosida")


@pytest.mark.parametrize(
    ("name", "radii_arcsec", "published"),
    [
        ("pn", [15, 30, 45, 60], [0.71, 0.88, 0.93, 0.95]),
        ("XMM-MOS1", [15, 30, 45, 60], [0.68, 0.83, 0.89, 0.92]),
        ("EMOS2", [15, 30, 45, 60], [0.69, 0.83, 0.89, 0.93]),
        ("xmm", [15, 30, 60], [0.70, 0.86, 0.94]),
        ("eROSITA", [9.1], [0.5]),
        ("NuSTAR", [29], [0.5]),
        ("rosat", [13.2, 27, 93], [0.5, 0.9, 0.95]),
        ("chandra", [1], [0.9]),
    ],
)
def test_on_axis_shapes_hold_the_published_fractions(name, radii_arcsec, published):
    assert parse_psf(name).psf(1.5, 0).enclosed(radii_arcsec) == pytest.approx(published, abs=0.015)


def test_every_offered_name_is_known():
    assert len({parse_psf(name).name for name in NAMES}) == len(NAMES)


def test_xmm_changes_with_energy_and_in_ellipses_about_the_target(tmp_path):
    cards = {"TELESCOP": "XMM", "INSTRUME": "EPN", "RA_NOM": 150.0, "DEC_NOM": 2.05, "DSTYP1": "PI"}
    empty = np.zeros((512, 512), np.int16)
    soft, hard = (
        read(image(tmp_path / "a.fits", empty, **cards, DSVAL1=band), psf=None, ecf=1).psfs[0]
        for band in ("(500:2000", "4500:12000")
    )
    on_axis, off_axis = (soft.shapes[soft.zones[300 // ZONE_PX, x // ZONE_PX]] for x in (256, 406))
    assert on_axis == parse_psf("pn").psf(1, 0)
    assert (off_axis.axis_ratio, off_axis.angle_deg) == pytest.approx((1.75, 90), rel=0.06)
    assert hard.shapes[hard.zones[300 // ZONE_PX, 256 // ZONE_PX]].core_arcsec < on_axis.core_arcsec
    assert soft.is_built_in


def vignetted(axis_xy, radius_px, side=512):
    y, x = np.indices((side, side))
    square = ((x - axis_xy[0]) ** 2 + (y - axis_xy[1]) ** 2) / radius_px**2
    return (1e4 * (square < 1) / (1 + square)).astype(np.float32)


@pytest.mark.parametrize("mode", ["POINTING", "", "SURVEY"])
def test_pointed_erosita_widens_about_the_axis_of_its_exposure_map(tmp_path, mode):
    cards = {"TELESCOP": "eROSITA", "OBS_MODE": mode, "RA_PNT": 150.0, "DEC_PNT": 2.0}
    counts = image(tmp_path / "a.fits", np.zeros((1024, 1024), np.int16), **cards)
    exposure = image(tmp_path / "e.fits", vignetted((470, 560), 450, 1024), **cards)
    psf = read(counts, exposure=exposure, psf=None, ecf=1).psfs[0]
    middle, edge = (psf.shapes[psf.zones[560 // ZONE_PX, x // ZONE_PX]] for x in (470, 900))
    if mode == "SURVEY":
        assert radius(middle, 0.5) == radius(edge, 0.5) == pytest.approx(15, rel=0.03)
    else:
        assert psf.axis_xy == pytest.approx((470, 560), abs=4)
        assert [radius(middle, 0.5), radius(edge, 0.5)] == pytest.approx([9.2, 27.5], rel=0.05)


def test_a_mosaic_of_pointings_has_one_round_psf(tmp_path):
    cards = {"TELESCOP": "XMM", "INSTRUME": "EPN", "RA_NOM": 150.0, "DEC_NOM": 2.0}
    pointings = sum(vignetted((x, y), 220, 768) for x in (230, 540) for y in (230, 540))
    counts = image(tmp_path / "a.fits", np.zeros((768, 768), np.int16), **cards)
    exposure = image(tmp_path / "e.fits", pointings, **cards)
    [shape] = read(counts, exposure=exposure, psf=None, ecf=1).psfs[0].shapes
    assert isinstance(shape, King)


def test_xmm_follows_the_tabulated_ellipses(real_data):
    for camera in ("EPN", "EMOS1", "EMOS2"):
        table = Table.read(real_data / f"xmm-psf-ellipses/psf_{camera}_1500.fits")
        angle = np.hypot(table["DETX"], table["DETY"]) / 1200
        major, ellipticity, _ = np.array(table["EEF60"]).T
        instrument = parse_psf(camera)
        for ring in (3, 7, 10, 13):
            inside = (np.abs(angle - ring) < 0.7) & (major > 0)
            ratio = np.exp(instrument.psf_stretch(1.5, ring))
            axes = radius(instrument.psf(1.5, ring), 0.6) * ratio ** np.array([0.5, -0.5])
            tabulated = np.median([major[inside], (major * (1 - ellipticity))[inside]], axis=1)
            assert axes == pytest.approx(tabulated, rel=0.15)


def test_chandra_widens_off_axis():
    assert radius(parse_psf("acis").psf(1.5, 10), 0.9) == pytest.approx(11, rel=0.07)


@pytest.mark.parametrize("centre", [(9.5, 9.5), (10, 10), (9, 9), (9.2, 10.1)])
def test_an_even_sized_image_is_centred_on_its_source(tmp_path, centre):
    shape, _ = psf_of(tmp_path, blob((20, 20), centre))
    assert shape.centre_xy == pytest.approx(centre, abs=0.01)
    assert shape.pixel_arcsec is None


def test_an_odd_sized_image_is_centred_on_its_middle_unless_the_header_says(tmp_path):
    values = blob((21, 21), (11, 10))
    assert psf_of(tmp_path, values, CRPIX1=12)[0].centre_xy == (10, 10)
    assert psf_of(tmp_path, values, CRPIX1=12, CRVAL1=0, CRVAL2=0)[0].centre_xy == (11, 10)


def test_a_partial_sum_is_kept_and_photon_counts_are_scaled(tmp_path):
    assert psf_of(tmp_path, 0.8 * blob((9, 9), (4, 4)))[0].values.sum() == pytest.approx(0.8)
    shape, warnings = psf_of(tmp_path, 5e4 * blob((9, 9), (4, 4)))
    assert shape.values.sum() == pytest.approx(1)
    assert "scaled to 1" in warnings


def test_a_fine_image_larger_than_the_field_is_binned_without_moving(tmp_path):
    scale = {"CDELT1": -0.25 / 3600, "CDELT2": 0.25 / 3600}
    shape, _ = psf_of(tmp_path, blob((1025, 1025), (512, 512), sigma=20), **scale)
    y, x = np.indices(shape.shape)
    assert max(shape.shape) <= 512
    assert shape.centre_xy == pytest.approx([np.sum(a * shape.values) for a in (x, y)], abs=1e-3)
    width = np.sqrt(np.sum((x - shape.centre_xy[0]) ** 2 * shape.values)) * shape.pixel_arcsec
    assert width == pytest.approx(5, rel=0.01)


def test_an_image_with_mirrored_axes_is_turned(tmp_path):
    lopsided = 0.8 * blob((21, 21), (10, 10)) + 0.2 * blob((21, 21), (15, 12))
    shape, _ = psf_of(tmp_path, lopsided, CDELT1=4 / 3600)
    assert np.allclose(shape.values, lopsided[:, ::-1], atol=1e-6)


@pytest.mark.parametrize(("unit", "arcsec"), [("arcsec", 1), ("logical", 4), ("physical", 0.5)])
@pytest.mark.parametrize("instrument", ["chandra", None])
def test_a_radius_map_is_followed_in_small_steps(tmp_path, unit, arcsec, instrument):
    radii = np.tile(np.geomspace(2, 20, 400), (16, 1))
    stored = np.where(np.arange(16)[:, None] < 8, np.nan, radii / arcsec)
    path = image(tmp_path / "p.fits", stored, BUNIT=unit, ECF=0.9, CDELT1P=8)
    counts = image(tmp_path / "a.fits", np.zeros(radii.shape))
    psf = read(counts, psf=path, instrument=instrument).psfs[0]
    found = [radius(psf.shapes[index], 0.9) for index in psf.zones[0]]
    assert found == pytest.approx(radii[0, 4::ZONE_PX], rel=0.035)
    assert isinstance(psf.shapes[0], Gaussian) == (instrument is None)


def test_a_radius_map_in_another_unit_is_refused(tmp_path):
    path = image(tmp_path / "psfmap.fits", np.ones((40, 50)), BUNIT="arcmin", ECF=0.9)
    with pytest.raises(InputError, match="has radii in 'arcmin'"):
        read(image(tmp_path / "a.fits"), psf=path)


@pytest.mark.parametrize(
    ("values", "cards", "cause"),
    [
        (np.zeros((9, 9)), {}, "empty"),
        (np.ones((40, 50)), {}, "no image of a PSF"),
        (np.ones((40, 50)), {"BUNIT": "arcsec"}, "ECF = 0.9"),
    ],
)
def test_what_is_no_psf_is_refused(tmp_path, values, cards, cause):
    with pytest.raises(InputError, match=cause):
        psf_of(tmp_path, values, **cards)


def test_the_real_chandra_psf_is_off_its_middle(real_data):
    path = real_data / "chandra/chandra-psf-obs-id-4683.fits.gz"
    field = read(real_data / "chandra/chandra-counts-obs-id-4683.fits.gz", psf=str(path))
    peak_y, peak_x = np.unravel_index(fits.getdata(path).argmax(), (48, 48))
    assert field.psfs[0].shapes[0].centre_xy == pytest.approx((peak_x, peak_y), abs=0.35)


def test_arcsec_that_would_pass_for_degrees_are_refused(tmp_path):
    cards = {"CTYPE1": None, "CTYPE2": None, "CDELT1": 0.5, "CDELT2": 0.5}
    with pytest.raises(InputError, match=r"1800 arcsec.*CUNIT1"):
        psf_of(tmp_path, blob((21, 21), (10, 10)), **cards)


def test_a_cropped_psf_is_warned_of(tmp_path):
    assert "wider" in psf_of(tmp_path, blob((7, 7), (3, 3)))[1]
    assert "wider" not in psf_of(tmp_path, blob((21, 21), (10, 10)))[1]
