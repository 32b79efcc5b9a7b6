"""The PSF files that the missions' tools write, against the profiles that they were made from."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import FitsFiles
from poissondet.inputs.formats.hdu_roles import find_hdu
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.formats.header_wcs import grid_of
from poissondet.inputs.psf.psf_files import psf_from_file
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.science.psf.psf_models import ZONE_PX, Elliptical, King
from poissondet.settings import Settings
from tests.inputs.files import exposure, header, image, pairs, read

SHAPE = (320, 400)
COUNTS = np.ones(SHAPE, np.int16)
POINTED = {"RA_PNT": 150.0, "DEC_PNT": 2.0, "E_MIN": 1.0, "E_MAX": 4.0}


def field_with(tmp_path, psf, **cards):
    counts = image(tmp_path / "in/a_img.fits", COUNTS, **cards)
    return read(counts, psf=str(psf), exposure=exposure(tmp_path / "in/a_exp.fits", 1e3 * COUNTS))


def psf_at(field, x, y):
    (psf,) = field.psfs
    return psf.shapes[psf.zones[y // ZONE_PX, x // ZONE_PX]]


def zone_middle(pixel):
    return pixel // ZONE_PX * ZONE_PX + (ZONE_PX - 1) / 2


def test_esass_map(tmp_path):
    def true_psf(x, y):
        return King(core_arcsec=8 + 20 * (np.hypot(x - 180, y - 150) / 200) ** 2, slope=1.9)

    fractions = np.arange(0.4, 0.96, 0.05)
    radii = np.zeros((fractions.size, 9, 11), np.float32)
    for row, column in np.ndindex(9, 11):
        if np.hypot(40 * column - 180, 40 * row - 150) < 200:
            core_px = true_psf(40 * column - 1, 40 * row - 1).core_arcsec / 4
            radii[:, row, column] = core_px * np.sqrt((1 - fractions) ** (-1 / 0.9) - 1)
    cube = fits.PrimaryHDU(radii, header(SHAPE, APEDX=40.0, APEDY=40.0))
    table = fits.BinTableHDU.from_columns([fits.Column("EEF", "E", array=fractions)], name="EEF")
    (tmp_path / "in").mkdir()
    fits.HDUList([cube, table]).writeto(tmp_path / "in/apetool.fits")
    field = field_with(tmp_path, tmp_path / "in/apetool.fits")
    assert pairs(tmp_path / "in") == {"a_img": ["a_img.fits a_exp.fits apetool.fits"]}
    for x, y in ((180, 150), (300, 150), (130, 250), (100, 90)):
        truth = true_psf(zone_middle(x), zone_middle(y))
        at = truth.core_arcsec * np.array([0.5, 1, 2, 4])
        assert psf_at(field, x, y).enclosed(at) == pytest.approx(truth.enclosed(at), abs=0.02)


def test_the_real_esass_map_is_followed(real_data):
    path = real_data / "erosita-pointed/PSFMap_021.fits.gz"
    files = FitsFiles()
    grid = grid_of(find_hdu(files, str(real_data / "erosita-pointed/Image_021.fits.gz"), "counts"))
    request = PsfRequest(grid, Cards({}), None, None, Settings(), lambda hdu: 0, [])
    with files:
        psf = psf_from_file(files, str(path), request)
    radii_px, fractions = fits.getdata(path), fits.getdata(path, "EEF")["EEF"]
    for row, column in np.argwhere(radii_px[0] > 0):
        shape = psf.shapes[psf.zones[(162 * row - 1) // ZONE_PX, (162 * column - 1) // ZONE_PX]]
        assert shape.enclosed(4 * radii_px[:, row, column]) == pytest.approx(fractions, abs=0.05)


def swift_file(path, peak=0.0):
    rows = [("P0", peak, 0, 0, 0), ("P1", 1, 0, 0, 0), ("P2", 2, 0.01, -0.005, 0)]
    rows += [("P3", 1.5, 0.001, 0, 1e-5)]
    names = ["PAR", "COEF0", "COEF1", "COEF2", "COEF3"]
    table = fits.BinTableHDU(np.rec.fromrecords(rows, names=names), name="PSF_COEF")
    table.header.update(TELESCOP="SWIFT", INSTRUME="XRT")
    table.writeto(path)
    return path


def enclosed_by(profile, radii):
    """Of a surface brightness, by brute force."""
    edges = np.geomspace(1e-3, 1e8, 20_000)
    rings = np.cumsum(profile(np.sqrt(edges[1:] * edges[:-1])) * np.diff(edges**2))
    return np.interp(radii, edges[1:], rings / rings[-1])


@pytest.mark.parametrize("peak", [0, 0.4])
def test_swifts_calibration_file(tmp_path, peak):
    field = field_with(tmp_path, swift_file(tmp_path / "swxpsf.fits", peak), **POINTED)
    for x, arcmin in ((200, 0.3), (320, 8.3)):
        core, slope = 2.357 * (1.9 + 0.1 * arcmin), 1.5 + 0.012 * arcmin

        def profile(r, core=core, slope=slope):
            gaussian = np.exp(-0.5 * (r / 2.357) ** 2)
            return peak * gaussian + (1 - peak) * (1 + (r / core) ** 2) ** -slope

        expected = enclosed_by(profile, [3, 10, 40])
        assert psf_at(field, x, 160).enclosed([3, 10, 40]) == pytest.approx(expected, abs=0.005)


def test_a_calibration_file_serves_every_observation_of_its_instrument(tmp_path):
    swift_file(tmp_path / "swxpsf20010101v004.fits")
    for name in ("sw00012345001xpc_sk.img", "sw00012345002xpc_sk.img", "nu60001002003A01_sk.img"):
        image(tmp_path / name)
    assert ["swxpsf" in images[0] for images in pairs(tmp_path).values()] == [True, True, False]


def test_xmms_ellbeta_table(tmp_path):
    def row(energy_ev, arcmin):
        core = 7 - energy_ev / 2000 + arcmin / 4
        return energy_ev, np.radians(arcmin / 60), 0.0, (core, 1.6, arcmin / 25, 4.0, 0.7)

    rows = [row(energy, arcmin) for arcmin in range(0, 16, 3) for energy in (100, 1500, 2750)]
    kinds = [("ENERGY", "f4"), ("THETA", "f4"), ("PHI", "f4"), ("PARAMS", "f4", 5)]
    tables = [fits.BinTableHDU(np.array(rows, kinds), name=n) for n in ("KING", "ELLBETA_PARAMS")]
    tables[0].data["PARAMS"] *= 2
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "XMM", "INSTRUME": "XRT1"}))
    fits.HDUList([primary, fits.ImageHDU(COUNTS), *tables]).writeto(tmp_path / "XRT1_XPSF_0016.CCF")
    field = field_with(
        tmp_path, tmp_path / "XRT1_XPSF_0016.CCF", **POINTED, TELESCOP="XMM", INSTRUME="EPN"
    )
    assert "is the PSF of EMOS1, and not of EPN" in field.warnings
    east, north = psf_at(field, 48, 160), psf_at(field, 200, 304)
    assert isinstance(east, Elliptical)
    assert (east.angle_deg % 180, north.angle_deg) == pytest.approx((90, 0), abs=6)
    assert east.axis_ratio == pytest.approx(1 / (1 - 10 / 25), rel=0.11)  # half a step

    def along_long_axis(r):
        return (1 + (r / 8.5) ** 2) ** -1.6 + 0.7 * np.exp(-4 * np.log(2) * (r / 4) ** 2)

    radii = np.array([2, 8, 30])
    expected = enclosed_by(along_long_axis, radii)
    assert east.enclosed(radii * np.sqrt(1 - 10 / 25)) == pytest.approx(expected, abs=0.005)


PLACES = [(100, 80), (300, 80), (100, 240), (300, 240)]
STAMPS = np.array([np.exp(-(np.hypot(*np.mgrid[-15:16, -15:16]) ** 2) / n) for n in (2, 4, 6, 8)])
STAMPS /= STAMPS.sum(axis=(1, 2), keepdims=True)


def sky(x, y):
    return [float(angle) for angle in WCS(header(SHAPE)).pixel_to_world_values(x - 1, y - 1)]


def extensions(cards_at):
    pairs = zip(STAMPS, PLACES, strict=True)
    return [fits.PrimaryHDU(), *(fits.ImageHDU(s, fits.Header(cards_at(*at))) for s, at in pairs)]


def with_table(names, rows):
    return [fits.PrimaryHDU(STAMPS), fits.BinTableHDU(np.rec.fromrecords(rows, names=names))]


@pytest.mark.parametrize(
    "hdus",
    [
        lambda: extensions(lambda x, y: {"X_IMA": x, "Y_IMA": y}),
        lambda: extensions(lambda x, y: dict(zip(("RA", "DEC"), sky(x, y), strict=True))),
        lambda: extensions(lambda x, y: header((31, 31), CRVAL1=sky(x, y)[0], CRVAL2=sky(x, y)[1])),
        lambda: with_table(["x", "y"], PLACES),
        lambda: with_table(["RA", "DEC"], [tuple(sky(*at)) for at in PLACES]),
        lambda: [fits.PrimaryHDU(STAMPS.reshape(2, 2, 31, 31))],
    ],
)
def test_a_grid_of_images(tmp_path, hdus):
    fits.HDUList(hdus()).writeto(tmp_path / "psf.fits")
    field = field_with(tmp_path, tmp_path / "psf.fits")
    for stamp, (x, y) in zip(STAMPS, ((0, 0), (399, 150), (190, 170), (210, 319)), strict=True):
        assert np.allclose(psf_at(field, x, y).values, stamp, atol=1e-6)
    assert field.warnings.count("states no pixel size") <= 1


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (PLACES[:3], "3 positions for the 4 planes"),
        ([(4000 + n, 4000) for n in range(4)], "far off"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(tmp_path, rows, cause):
    fits.HDUList(with_table(["X", "Y"], rows)).writeto(tmp_path / "psf.fits")
    with pytest.raises(InputError, match=cause):
        field_with(tmp_path, tmp_path / "psf.fits")


@pytest.mark.parametrize(("unit", "size"), [("degrees", 1 / 3600), ("arcseconds", 1), ("mas", 1e3)])
def test_a_psf_images_pixel_size_in_any_unit(tmp_path, unit, size):
    values = np.exp(-0.5 * (np.hypot(*np.mgrid[-20:21, -20:21]) / 5) ** 2)
    cards = fits.Header({"CDELT1": size, "CDELT2": size, "CUNIT1": unit, "CUNIT2": unit})
    fits.writeto(tmp_path / "psf.fits", values / values.sum(), cards)
    assert psf_at(field_with(tmp_path, tmp_path / "psf.fits"), 9, 9).pixel_arcsec == pytest.approx(
        1
    )
