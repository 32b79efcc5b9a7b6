"""What `detect` is told of its arrays is used, and a field without photons has no limits."""

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData

import poissondet
from poissondet.errors import InputError
from poissondet.inputs.planning.plan import make_plan
from poissondet.products.field_summary import Published
from poissondet.settings import Settings
from poissondet.stages.field.ingest import ingest
from poissondet.stages.field.measure import measure
from poissondet.stages.field.publish import publish
from poissondet.stages.field.search import search
from poissondet.store.field_store import FieldStore
from tests.inputs.files import COUNTS, exposure, header, image

PSF = np.exp(-0.5 * (np.hypot(*np.mgrid[-6:7, -6:7]) / 1.5) ** 2)
PSF /= PSF.sum()
IMAGE = np.random.default_rng(5).poisson(0.2 + np.pad(500 * PSF, 18))


def brightest(counts=IMAGE, **options):
    table = poissondet.detect(counts, psf=PSF, **options)
    return table[0], table["RATE"].unit


def test_quantities_are_converted():
    plain, _ = brightest(exposure=7200.0, background=0.2)
    row, unit = brightest(IMAGE * u.ct, exposure=2 * u.h, background=0.2 * u.ct / u.pix)
    assert (row["RATE"], unit) == (pytest.approx(plain["RATE"]), u.ct / u.s)
    row, unit = brightest(exposure=0.72 * u.m**2 * u.s, background=0.2, bands_kev=[1e3, 2e3] * u.eV)
    assert (row["RATE"], unit) == (pytest.approx(plain["RATE"]), u.ph / u.s / u.cm**2)
    assert 1 < (row["FLUX"] / row["RATE"] * u.erg).to_value(u.keV) < 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"exposure": 400 * u.cm**2}, "exposure is in cm2"),
        ({"background": 0.2 * u.ct / u.s}, "background is in ct / s"),
        ({"bands_kev": [1, 2] * u.s}, "bands_kev cannot be in s"),
        ({"ecf": [1e11, 2e11]}, "ecf has 2 values for 1 image"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        brightest(**options)


def test_bands_and_factors_give_arrays_their_fluxes_and_hardness():
    counts = np.array([IMAGE, np.random.default_rng(6).binomial(IMAGE, 1 / 3)])
    factors = np.array([4e11, 1e11]) * u.ct * u.cm**2 / u.erg
    row, _ = brightest(counts, exposure=1e4, bands_kev="0.5-2,2-10", ecf=factors)
    assert row["FLUX"] == pytest.approx(0.05 / 4e11 + 0.05 / 3 / 1e11, rel=0.15)
    assert row["HR1"] == pytest.approx(-0.5, abs=0.1)


def test_a_field_without_photons_has_no_limits(tmp_path):
    settings = Settings(exposure=exposure(tmp_path / "e.fits"), psf="gauss:5")
    (spec,) = make_plan([image(tmp_path / "a.fits", 0 * COUNTS)], settings).fields
    store = FieldStore(str(tmp_path / "out"), spec.name)
    store.write_record(ingest(spec, store, settings))
    for stage in (search, measure):
        store.write_record(stage(store, settings, lambda _, work, items: list(map(work, items))))
    publish(store, settings)
    published = store.read_record(Published)
    assert (published.outline, published.depths, published.n_false) == (None, {}, 0)
    assert "holds no photon" in " ".join(published.warnings)


def test_an_instruments_psf_follows_each_arrays_band():
    def counts_in(bands, counts):
        options = {"wcs": header(IMAGE.shape), "bands_kev": bands, "refine_psf": False}
        return poissondet.detect(counts, psf="pn", **options)["SCTS"][0]

    soft, hard = counts_in("0.2-0.5", IMAGE), counts_in("5-10", IMAGE)
    assert abs(soft / hard - 1) > 0.01
    assert counts_in("0.2-0.5,5-10", [IMAGE, IMAGE]) == pytest.approx(soft + hard, rel=0.004)


def test_the_mask_of_ccd_data_is_kept():
    spoiled, mask = IMAGE.copy(), np.zeros(IMAGE.shape, bool)
    spoiled[2:7, 2:7], mask[2:7, 2:7] = 300, True
    row, _ = brightest(CCDData(spoiled, unit="adu", mask=mask), background=0.2)
    assert row["SCTS"] == pytest.approx(brightest(background=0.2)[0]["SCTS"])


def test_what_arrays_cannot_use_is_said():
    with pytest.raises(InputError, match="'pnn' is not known"):
        brightest(instrument="pnn")
    table = poissondet.detect(
        IMAGE, psf=PSF, exposure=1e3, instrument="pn", bands_kev="0.5-2", astrometry="a.csv"
    )
    assert "no fluxes" in table.meta["warnings"][0]
    assert "astrometry applies only to a run." in table.meta["warnings"]
