"""Real observations, from their files to their detections."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy import ndimage

from poissondet.errors import InputError
from poissondet.inputs.planning.plan import make_plan
from poissondet.settings import Settings
from poissondet.stages.field.ingest import ingest
from poissondet.stages.field.measure import measure
from poissondet.stages.field.search import search
from poissondet.store.field_store import FieldStore
from tests.inputs.files import read


def in_turn(stage, function, items):
    return [function(item) for item in items]


@pytest.fixture
def detect(tmp_path_factory):
    def detect(*inputs, **options):
        settings = Settings(**options)
        (spec,) = make_plan([str(each) for each in inputs], settings).fields
        store = FieldStore(str(tmp_path_factory.mktemp("out")), spec.name)
        store.write_record(ingest(spec, store, settings))
        store.write_record(search(store, settings, in_turn))
        measure(store, settings, in_turn)
        found = SimpleNamespace(**store.read_table("detections"))
        found.sky = SkyCoord(found.RA, found.DEC, unit="deg")
        found.usable = store.read("exposure").any(axis=0)
        return found

    return detect


def crowding_at_edges(found, reach_px):
    """The share of detections near the outline or a gap, over that share of the area."""
    is_near = ndimage.distance_transform_edt(found.usable) <= reach_px
    x, y = (np.rint(axis - 1).astype(int) for axis in (found.X_IMA, found.Y_IMA))
    return is_near[y, x].mean() / is_near[found.usable].mean()


@pytest.mark.parametrize("observation", ["00085374001", "00085374005"])
@pytest.mark.parametrize("ending", ["_sk.img.gz", "w3po_cl.evt.gz"])
def test_swift_rates_agree_with_the_archive(real_data, detect, observation, ending):
    stem = f"{real_data}/swift-xrt/sw{observation}xpc"
    theirs = fits.getdata(f"{stem}_sk.img.gz", "SRCLIST")[0]
    found = detect(f"{stem}{ending}", f"{stem}_ex.img.gz")
    assert found.sky[0].separation(SkyCoord(theirs["RA"], theirs["DEC"], unit="deg")).arcsec < 5
    assert abs(found.RATE[0] - theirs["SRCRATE"]) < 2 * theirs["SRCRATE_ERR"]


def test_mos1_events_give_the_sources_of_the_images(real_data, detect):
    from_images = detect(*real_data.glob("xmm-a907/0201903501_mos1_*"))
    from_events = detect(real_data / "awkward")
    for one, other in ((from_images, from_events), (from_events, from_images)):
        apart = one.sky[one.DET_ML > 15].match_to_catalog_sky(other.sky)[1]
        assert len(apart) >= 5
        assert np.mean(apart.arcsec < 6) >= 0.85
    assert crowding_at_edges(from_events, 5) < 1.5


def test_a_weighted_mosaic_is_refused(real_data):
    with pytest.raises(InputError, match=r"fractional and negative.*not Poisson"):
        read(real_data / "awkward/0201903501-0.50-2.00keVmerged_img.fits", psf=None)


@pytest.mark.slow
def test_a_camera_sum_without_exposure(real_data, detect):
    found = detect(real_data / "xmm-mosaic")
    regions = (real_data / "xmm-mosaic/P0046340101_poly.reg").read_text()
    x, y = np.array(re.findall(r"circle\(([\d.]+),([\d.]+)", regions), float).T
    apart_px = np.hypot(found.X_IMA[:, None] - x, found.Y_IMA[:, None] - y).min(axis=0)
    assert np.mean(apart_px < 3) > 0.6
    assert found.RA.size < 2.5 * x.size
    assert crowding_at_edges(found, 5) < 1.5


def test_a_chandra_chip_without_exposure(real_data, detect):
    found = detect(real_data / "chandra/755_7_evt2_05_8keV.fits")
    assert found.usable.sum() * 4 == pytest.approx(1024**2, rel=0.06)
    assert found.RA.size > 40
    assert crowding_at_edges(found, 16) < 1.5


def test_the_efeds_cluster(real_data, detect):
    found = detect(real_data / "erosita-efeds", psf="erosita")
    is_there = found.sky.separation(SkyCoord(140.3385, 3.2906, unit="deg")).arcsec < 20
    assert found.EXT[is_there].max() > 10
