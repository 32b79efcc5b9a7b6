import ecfxa
import numpy as np
import pytest

from poissondet.inputs.loading.energy_bands import band_in_name
from tests.inputs.files import exposure, image, read

PN = {"TELESCOP": "XMM", "INSTRUME": "EPN", "FILTER": "Thin1", "E_MIN": 1.0, "E_MAX": 2.0}


def ecf_of(tmp_path, cards, unit="s", **settings):
    given = exposure(tmp_path / "e.fits", BUNIT=unit)
    return read(image(tmp_path / "a.fits", **cards), exposure=given, **settings).infos[0].ecf


@pytest.mark.parametrize(
    ("cards", "theirs"),
    [
        (PN, lambda: ecfxa.XMMEPIC("EPN", "Thin", "3")),
        (
            PN
            | {"SUBMODE": "PrimeLargeWindow", "DATE-OBS": "2022-03-01T10:00:00", "FILTER": "Thick"},
            lambda: ecfxa.XMMEPIC("EPN", "Thick", "3", "lw", "2022-03-01"),
        ),
        (
            PN | {"INSTRUME": "EMOS2", "E_MIN": 0.2, "E_MAX": 0.5, "MJD-OBS": 51723.0},
            lambda: ecfxa.XMMEPIC("EMOS2", "Thin", "1", date="2000-06-28"),
        ),
        (
            {"TELESCOP": "SWIFT", "INSTRUME": "XRT", "DSTYP1": "PI", "DSVAL1": "30:1000"},
            lambda: ecfxa.SwiftXRT("pc", "012", "0"),
        ),
        (
            {"TELESCOP": "eROSITA", "DSTYP1": "PI", "DSVAL1": "200:2300"},
            lambda: ecfxa.eROSITA("1"),
        ),
    ],
)
def test_factors_equal_those_of_ecfxa(tmp_path, cards, theirs):
    ours = ecf_of(tmp_path, cards, photon_index=1.93, nh_cm2=7e20)
    assert ours == pytest.approx(theirs()(7e20, 1.93).value, rel=1e-9)


@pytest.mark.parametrize(
    ("cards", "settings"),
    [
        ({"E_MAX": 15}, {}),
        ({"FILTER": "Closed"}, {}),
        ({"DSTYP1": "PATTERN", "DSVAL1": "0"}, {}),
        ({}, {"photon_index": 3}),
        ({}, {"nh_cm2": 1e23}),
    ],
)
def test_no_factor_is_borrowed_from_another_set_up(tmp_path, cards, settings):
    assert ecf_of(tmp_path, PN | cards, **settings) is None


def test_a_stated_factor_wins(tmp_path):
    assert ecf_of(tmp_path, PN, ecf=5e11) == 5e11


def test_photon_fluxes_convert_by_the_mean_energy(tmp_path):
    mean_kev = np.log(2) / 0.5  # of E⁻² from 1 to 2 keV
    unabsorbed = ecf_of(tmp_path, PN, "cm2 s", photon_index=2, nh_cm2=0)
    assert unabsorbed == pytest.approx(1 / (mean_kev * 1.602177e-9), rel=1e-5)
    assert ecf_of(tmp_path, PN, "cm2 s", photon_index=2, nh_cm2=1e22) < 0.97 * unabsorbed


@pytest.mark.parametrize(
    ("name", "band"),
    [
        ("0201903501_pn_exp1-0.50-2.00keVimg.fits", (0.5, 2)),
        ("img_0300_0600.fits.gz", (0.3, 0.6)),
        ("a_2-10_keV.img", (2, 10)),
        ("755_7_evt2_05_8keV.fits", None),
        ("stack_2011_2019.fits", None),
        ("0201903500_1000.fits", None),
    ],
)
def test_bands_in_names(name, band):
    assert band_in_name(name) == band
