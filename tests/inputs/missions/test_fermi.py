"""Fermi's exposure cubes and PSF tables, against closed forms."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import integrate

from poissondet.errors import InputError
from tests.inputs.files import COUNTS, SHAPE, header, image, pairs, read

MEV = np.geomspace(1e3, 1e5, 9)
GRID = {"CDELT1": -0.1, "CDELT2": 0.1}
SPECTRUM = {"photon_index": 2.3, "nh_cm2": 0}


def exposure_at(mev):
    return 1e11 * (1 + np.log(mev / 1e3))


def sigma_deg(mev):
    return 0.5 * (mev / 1e3) ** -0.4


def mean_over(function, low_mev, high_mev, weight=lambda mev: 1):
    def total(of):
        return integrate.quad(lambda mev: of(mev) * weight(mev) * mev**-2.3, low_mev, high_mev)[0]

    return total(function) / total(lambda mev: 1)


def cube(path, plane=None, **cards):
    plane = np.ones(SHAPE) if plane is None else plane
    image(path, np.float32(exposure_at(MEV)[:, None, None] * plane), **GRID | cards)
    table = fits.BinTableHDU.from_columns([fits.Column("Energy", "D", "MeV", array=MEV)])
    fits.append(path, table.data, fits.Header({"EXTNAME": "ENERGIES"}))
    return str(path)


def psf_table(path, mev=None):
    mev = np.geomspace(1e3, 1e5, 41) if mev is None else mev
    theta = np.append(0, np.geomspace(1e-4, 10, 299))
    sigmas = np.radians(sigma_deg(mev))[:, None]
    density = np.exp(-0.5 * (np.radians(theta) / sigmas) ** 2) / (2 * np.pi * sigmas**2)
    columns = {"Energy": mev, "Exposure": exposure_at(mev), "Psf": density}
    psf = fits.BinTableHDU.from_columns(
        [fits.Column(k, f"{v[0].size}D", array=v) for k, v in columns.items()], name="PSF"
    )
    angles = fits.BinTableHDU.from_columns([fits.Column("Theta", "D", array=theta)], name="THETA")
    fits.HDUList([fits.PrimaryHDU(), psf, angles]).writeto(path)
    return str(path)


def photons(path, **cards):
    rng = np.random.default_rng(3)
    columns = {"RA": rng.uniform(148.2, 151.8, 9000), "DEC": rng.uniform(0.2, 3.8, 9000)}
    columns["ENERGY"] = 10 ** rng.uniform(3, 5, 9000)
    units = {"RA": "deg", "DEC": "deg", "ENERGY": "MeV"}
    table = fits.BinTableHDU.from_columns(
        [fits.Column(k, "E", units[k], array=v) for k, v in columns.items()], name="EVENTS"
    )
    table.header.update(TELESCOP="GLAST", INSTRUME="LAT", **cards)
    table.writeto(path)
    return columns


def test_a_folder_of_events_with_a_cube_and_a_psf_table(tmp_path):
    drawn = photons(tmp_path / "gti.fits")
    cube(tmp_path / "lat.fits"), psf_table(tmp_path / "response.fits")
    assert pairs(tmp_path) == {"gti": ["gti.fits lat.fits response.fits"]}
    field = read(tmp_path, psf=None, **SPECTRUM)
    edges = MEV[::2]
    assert np.allclose([info.band_kev for info in field.infos], 1e3 * np.c_[edges[:-1], edges[1:]])
    assert (
        field.counts.sum(axis=(1, 2)).tolist() == np.histogram(drawn["ENERGY"], edges)[0].tolist()
    )
    assert field.unit == "cm2 s"


@pytest.mark.parametrize("band_mev", [(1e3, 1e5), (2e3, 7e3)])
def test_exposure_and_psf_are_averaged_over_the_band(tmp_path, band_mev):
    cards = {"TELESCOP": "GLAST", "DSTYP1": "ENERGY", "DSUNI1": "MeV"}
    image(tmp_path / "cmap.fits", **GRID, **cards, DSVAL1="{:g}:{:g}".format(*band_mev))
    cube(tmp_path / "expcube.fits"), psf_table(tmp_path / "psf.fits")
    field = read(tmp_path, psf=None, **SPECTRUM)
    assert field.exposure.max() == pytest.approx(mean_over(exposure_at, *band_mev), rel=1e-3)
    for radius in (0.1, 0.3, 0.6, 1.2):

        def enclosed(mev, radius=radius):
            return 1 - np.exp(-0.5 * (radius / sigma_deg(mev)) ** 2)

        ours = field.psfs[0].shapes[0].enclosed(3600 * radius)
        assert ours == pytest.approx(mean_over(enclosed, *band_mev, exposure_at), abs=0.003)


def test_an_all_sky_cube_is_interpolated(tmp_path):
    declinations = np.arange(-89.5, 90)[:, None] + np.zeros(360)
    sky = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": 0.0, "CRVAL2": 0.0}
    cube(tmp_path / "bexpmap.fits", 1 + declinations / 100, **sky, CDELT1=-1.0, CDELT2=1.0)
    image(tmp_path / "cmap.fits", **GRID, E_MIN=1e6, E_MAX=1e8)
    field = read(tmp_path, **SPECTRUM)
    dec = field.grid.to_sky(*np.indices(SHAPE)[::-1])[1]
    assert np.allclose(field.exposure[0], mean_over(exposure_at, 1e3, 1e5) * (1 + dec / 100), 1e-3)


def test_sky_outside_the_selected_cone_is_left_out(tmp_path):
    photons(tmp_path / "a.fits", DSTYP1="POS(RA,DEC)", DSVAL1="CIRCLE(150,2,1.5)")
    field = read(tmp_path / "a.fits", exposure=cube(tmp_path / "e.fits"))
    y, x = np.indices(SHAPE)
    assert np.array_equal(field.exposure[0] > 0, np.hypot(x - 24.5, y - 19.5) < 14.5)


def test_a_band_that_the_files_do_not_cover_is_refused(tmp_path):
    counts = image(tmp_path / "a.fits", **GRID, E_MIN=1e3, E_MAX=1e5)
    with pytest.raises(InputError, match=r"e\.fits covers .*stated in keV"):
        read(counts, exposure=cube(tmp_path / "e.fits"))
    with pytest.raises(InputError, match=r"p\.fits covers .*stated in keV"):
        read(counts, psf=psf_table(tmp_path / "p.fits"))


def test_counts_without_a_band_take_the_whole_table_and_say_so(tmp_path):
    fits.writeto(tmp_path / "a.fits", COUNTS, header(**GRID))
    assert "state no band" in read(tmp_path / "a.fits", psf=psf_table(tmp_path / "p.fits")).warnings
