"""Each recipe in pipelines/ runs on a folder laid out as its mission's are."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from distributed import Client

import poissondet
from tests.inputs.files import events, exposure, image

PIPELINES = Path(__file__).parents[2] / "pipelines"
SIDE_PX, N_PHOTONS, TIME_S = 64, 300, 1000.0
MIDDLE = {"CRPIX1": 25.5, "CRPIX2": 20.5}


def photons(sigma_px):
    """A source on the reference point, and a flat background."""
    rng = np.random.default_rng(0)
    source = rng.normal(list(MIDDLE.values()), sigma_px, (N_PHOTONS, 2))
    return np.vstack([source, rng.uniform(0.5, SIDE_PX + 0.5, (1000, 2))]).T


def pair(counts, exposed, sigma_px, unit="s", **cards):
    x, y = photons(sigma_px)
    binned = np.histogram2d(y, x, np.arange(SIDE_PX + 1) + 0.5)[0]
    image(counts, binned, **MIDDLE, **cards)
    exposure(exposed, np.full(binned.shape, TIME_S), BUNIT=unit, **MIDDLE, **cards)


def listed(path, sigma_px, channel, **cards):
    x, y = photons(sigma_px)
    events(path, x, y, np.full(x.size, channel), EXPOSURE=TIME_S, **cards)


def xmm(folder):
    pair(
        *(folder / f"P0123456789PNS003{kind}3000.FTZ" for kind in ("IMAGE_", "EXPMAP")),
        1.6,
        FILTER="Medium",
    )


def chandra(folder):
    cards = {"TELESCOP": "CHANDRA", "INSTRUME": "ACIS", "OBS_ID": "755"}
    pair(folder / "a_broad_thresh.img", folder / "a_broad_thresh.expmap", 1, "cm**2 s", **cards)
    image(
        folder / "a_broad_thresh.psfmap",
        np.full((SIDE_PX,) * 2, 9.0),
        BUNIT="arcsec",
        ECF=0.9,
        **MIDDLE,
        **cards,
    )


def erosita(folder):
    pair(
        *(folder / f"em01_120147_024_{kind}_c010.fits.gz" for kind in ("Image", "ExposureMap")), 2.8
    )


def swift(folder):
    listed(folder / "sw00012345001xpcw3po_cl.evt", 1.5, 150)


def nustar(folder):
    listed(folder / "nu60001002003A01_cl.evt", 3, 100)


def rosat(folder):
    listed(
        folder / "rp900001n00_bas.fits",
        0.75,
        100,
        TELESCOP="ROSAT",
        INSTRUME="PSPCB",
        pixel_arcsec=15,
    )


def fermi(folder):
    pair(folder / "gc_counts.fits", folder / "gc_exposure.fits", 1.5, "cm2 s")
    image(folder / "gc_background.fits", np.full((SIDE_PX,) * 2, 1000 / SIDE_PX**2), **MIDDLE)
    profile = np.exp(-0.5 * (np.arange(-7, 8) / 1.5) ** 2)
    image(folder / "gc_psf.fits", np.outer(profile, profile) / profile.sum() ** 2)


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, set_as_default=False, **local
    ) as ours:
        yield ours


@pytest.mark.parametrize("write", [xmm, chandra, erosita, swift, nustar, rosat, fermi])
def test_a_missions_recipe_finds_the_source(tmp_path, client, write):
    write(tmp_path / "in")
    recipe = PIPELINES / f"{write.__name__}.toml"
    poissondet.run(tmp_path / "in", tmp_path / "out", config=recipe, client=client, progress=False)
    found = Table.read(tmp_path / "out/detections.fits")
    best = found[np.argmax(found["DET_ML"])]
    assert (
        SkyCoord(best["RA"], best["DEC"], unit="deg")
        .separation(SkyCoord(150, 2, unit="deg"))
        .arcsec
        < 4
    )
    # A Gaussian stands in for the PSF, whose wings are then counted in vain.
    assert 0.8 < best["RATE"] * TIME_S / N_PHOTONS < 2
    assert np.ma.is_masked(best["FLUX"]) == (write in (nustar, rosat, fermi))


def test_the_python_example(tmp_path, client, capsys):
    xmm(tmp_path / "in")
    runpy.run_path(str(PIPELINES / "from_python.py"))["main"](
        tmp_path / "in", tmp_path / "out", client
    )
    assert Table.read(tmp_path / "out/catalog.fits")["NAME"][0] in capsys.readouterr().out
