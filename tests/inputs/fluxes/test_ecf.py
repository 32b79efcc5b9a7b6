from dataclasses import replace

import ecfxa
import numpy as np
import pytest
from astropy.io import fits
from scipy import stats

from poissondet.errors import InputError
from poissondet.inputs.fluxes.ecf_tables import interpolated_ecf, tabulated_ecf
from poissondet.inputs.fluxes.effective_area import energy_flux, share_passed
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.formats.specs import ImageSpec
from poissondet.inputs.loading.energy_bands import band_in_name
from poissondet.inputs.missions import instrument_named
from poissondet.inputs.planning.manifest import manifest_text
from poissondet.inputs.planning.plan import make_plan
from poissondet.settings import Settings
from poissondet.settings.method_settings import SpectrumSettings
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


@pytest.mark.parametrize(
    ("ecf", "unit", "warning"),
    [
        (6.9e11, "s", ""),
        (6.9, "s", "value from SAS"),
        (1.4e-12, "s", "invert"),
        (4e8, "cm2 s", ""),
        (6.9e11, "cm2 s", "hold it again"),
    ],
)
def test_a_stated_factor_in_another_unit_is_pointed_out(tmp_path, ecf, unit, warning):
    given = exposure(tmp_path / "e.fits", BUNIT=unit)
    field = read(image(tmp_path / "a.fits", **PN), exposure=given, ecf=ecf)
    assert field.infos[0].ecf == ecf
    assert warning in field.warnings and bool(field.warnings) == bool(warning)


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


def test_absorption_agrees_with_ecfxas():
    for key, band in (("P2", (0.5, 1)), ("SOFT", (0.5, 2)), ("HARD", (2, 10))):
        factors = ecfxa.eROSITA(key)
        for column in (1e20, 1e21, 3e21):
            passed = (factors(column, 1.7, abscorr=True) / factors(column, 1.7)).value
            ours = share_passed(band, SpectrumSettings(nh_cm2=column))
            assert ours == pytest.approx(passed, rel=0.02)


def test_a_tabulated_band_is_predicted_from_the_others():
    table = instrument_named("pn").ecf_table(Cards.of(PN), (2, 10))
    rest = replace(table, bands=tuple(each for each in table.bands if each[0] != "HARD"))
    spectrum = SpectrumSettings()
    predicted = interpolated_ecf(rest, [(2, 10)], (2, 10), spectrum)
    assert predicted == pytest.approx(tabulated_ecf(table, (2, 10), spectrum), rel=0.01)


def test_interpolated_factors_add_up_to_the_tabulated_ones(tmp_path):
    def rate(low, high, **cards):
        factor = ecf_of(tmp_path, PN | {"E_MIN": low, "E_MAX": high} | cards)
        return factor * energy_flux((low, high), SpectrumSettings())

    assert rate(0.5, 8) + rate(8, 10) == pytest.approx(rate(0.5, 2) + rate(2, 10), rel=0.003)
    with_gap = rate(1, 2, DSTYP1="PI", DSVAL1="1000:1400,1600:2000")
    assert with_gap == pytest.approx(rate(1, 1.4) + rate(1.6, 2), rel=0.003)


def test_the_pns_soft_band_follows_its_patterns(tmp_path):
    def factor(high, **cards):
        selection = {"DSTYP1": "PATTERN", "DSTYP2": "PI", "DSVAL2": f"200:{high}"} | cards
        return ecf_of(tmp_path, PN | {"E_MIN": None, "E_MAX": None} | selection)

    singles = ecfxa.XMMEPIC("EPN", "Thin", "1")(3e20, 1.7).value
    assert factor(500, DSVAL1="0") == pytest.approx(singles)
    assert 1.05 * singles < factor(500, DSVAL1=":4") < 1.2 * singles
    pipeline = factor(500, DSVAL1="0", **{"2DSVAL1": ":4", "2DSVAL2": "(500:12000"})
    assert 0.95 * factor(12000, DSVAL1=":4") < pipeline < 0.995 * factor(12000, DSVAL1=":4")
    assert factor(12000, DSVAL1="0") is None


EDGES = np.linspace(0.1, 10, 331)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
AREA = 400 * np.exp(-(np.log(MIDDLES / 1.5) ** 2))
CHANNELS = np.linspace(0, 10.24, 129)
MATRIX = np.diff(stats.norm.cdf(CHANNELS, MIDDLES[:, None], 0.1)) * 0.7
MATRIX += np.diff(stats.norm.cdf(CHANNELS, MIDDLES[:, None] / 3, 0.05)) * 0.2
MATRIX[MATRIX < 1e-6] = 0
POWER_LAW = {"photon_index": 2, "nh_cm2": 0}
BAND = {"E_MIN": 0.56, "E_MAX": 2.0}
FLUX = np.log(2 / 0.56) * 1.602177e-9


def energy_columns():
    return [
        fits.Column(name, "E", "keV", array=edges)
        for name, edges in (("ENERG_LO", EDGES[:-1]), ("ENERG_HI", EDGES[1:]))
    ]


def arf(path, area=AREA, unit="cm**2"):
    columns = [*energy_columns(), fits.Column("SPECRESP", "E", unit, array=area)]
    fits.BinTableHDU.from_columns(columns, name="SPECRESP").writeto(path, overwrite=True)
    return str(path)


def rmf(path, matrix=MATRIX, first=1):
    steps = [np.diff(row > 0, prepend=0, append=0) for row in matrix]
    starts, ends = ([np.flatnonzero(row == sign) for row in steps] for sign in (1, -1))
    columns = [
        fits.Column("N_GRP", "I", array=[len(each) for each in starts]),
        fits.Column("F_CHAN", "PJ()", array=[each + first for each in starts]),
        fits.Column("N_CHAN", "PJ()", array=[b - a for a, b in zip(starts, ends, strict=True)]),
        fits.Column("MATRIX", "PE()", array=[row[row > 0] for row in matrix]),
    ]
    table = fits.BinTableHDU.from_columns(energy_columns() + columns, name="MATRIX")
    bounds = {"CHANNEL": np.arange(128) + first, "E_MIN": CHANNELS[:-1], "E_MAX": CHANNELS[1:]}
    channels = fits.BinTableHDU(np.rec.fromarrays(bounds.values(), names=list(bounds)))
    fits.HDUList([fits.PrimaryHDU(), channels, table]).writeto(path, overwrite=True)
    return str(path)


def folded():
    """E⁻² through the dense matrix, into the channels of 0.56 to 2 keV."""
    return (-np.diff(1 / EDGES) * AREA) @ MATRIX[:, 7:25].sum(axis=1) / FLUX


@pytest.mark.parametrize("first", [0, 1])
def test_a_factor_from_response_files(tmp_path, first):
    files = {"arf": arf(tmp_path / "a.arf"), "rmf": rmf(tmp_path / "a.rmf", first=first)}
    assert ecf_of(tmp_path, BAND, **files, **POWER_LAW) == pytest.approx(folded(), rel=1e-3)
    whole = rmf(tmp_path / "a.rsp", MATRIX * AREA[:, None], first)
    assert ecf_of(tmp_path, BAND, rmf=whole, **POWER_LAW) == pytest.approx(folded(), rel=1e-3)


def test_an_area_alone_outranks_the_missions_table(tmp_path):
    flat = arf(tmp_path / "a.arf", np.full(AREA.size, 0.04), "m2")
    expected = 400 * (1 / 0.56 - 1 / 2) / FLUX
    assert ecf_of(tmp_path, PN | BAND, arf=flat, **POWER_LAW) == pytest.approx(expected, rel=1e-3)


def test_responses_in_a_manifest_survive_a_scan(tmp_path):
    image(tmp_path / "a.fits", **BAND), exposure(tmp_path / "e.fits")
    arf(tmp_path / "a.arf"), rmf(tmp_path / "a.rmf")
    (tmp_path / "m.csv").write_text("field,counts,exposure,ARF,RMF\nf,a.fits,e.fits,a.arf,a.rmf")
    fields = make_plan([str(tmp_path / "m.csv")], Settings()).fields
    (tmp_path / "again.csv").write_text(manifest_text(fields, str(tmp_path)))
    factor = read(tmp_path / "again.csv", **POWER_LAW).infos[0].ecf
    assert factor == pytest.approx(folded(), rel=1e-3)
    assert "arf" not in ImageSpec(counts="a").model_dump()


def test_chandras_maps_of_one_energy_are_corrected_or_pointed_out(tmp_path):
    def field(map_cards, **settings):
        counts = image(tmp_path / "a.fits", TELESCOP="CHANDRA", INSTRUME="ACIS", **BAND)
        given = exposure(tmp_path / "e.fits", BUNIT="cm**2 s", **map_cards)
        return read(counts, exposure=given, **POWER_LAW, **settings)

    assert "off by up to 40%" in field({}).warnings
    assert "40%" not in field({"WGTFILE": "weights.txt"}).warnings
    files = {"arf": arf(tmp_path / "a.arf"), "rmf": rmf(tmp_path / "a.rmf")}
    corrected = field({"ENERG_LO": 1.5, "ENERG_HI": 1.5}, **files)
    assert corrected.infos[0].ecf == pytest.approx(folded() / 400, rel=1e-3)
    assert "40%" not in corrected.warnings


@pytest.mark.parametrize(
    ("cards", "files", "cause"),
    [
        (BAND, {"arf": "a.rmf"}, r"a\.rmf is no ARF"),
        (BAND, {"rmf": "a.rmf"}, "holds no effective area"),
        (BAND, {"arf": "a.arf", "rmf": "a.rsp"}, "holds the effective area already"),
        ({"E_MIN": 3, "E_MAX": 24}, {"arf": "a.arf"}, "not all of 3-24 keV"),
        ({}, {"arf": "a.arf"}, "has no band"),
    ],
)
def test_a_response_that_cannot_serve_is_refused(tmp_path, cards, files, cause):
    arf(tmp_path / "a.arf"), rmf(tmp_path / "a.rmf"), rmf(tmp_path / "a.rsp", 100 * MATRIX)
    with pytest.raises(InputError, match=cause):
        ecf_of(tmp_path, cards, **{key: str(tmp_path / name) for key, name in files.items()})
