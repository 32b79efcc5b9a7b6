"""A mock survey as a download of XMM-Newton's pipeline products, for the manual's tutorials."""

import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.time import Time

from poissondet.common.typing import Band
from poissondet.inputs import missions
from poissondet.inputs.fluxes.ecf_tables import tabulated_ecf
from poissondet.inputs.fluxes.effective_area import energy_flux
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.psf.psf_choice import instrument_psf
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.science.geometry.grid import Grid
from poissondet.science.simulation.mock_sky import FIRST_MJD, Channel, MockImage, channels
from poissondet.settings.method_settings import SpectrumSettings
from poissondet.settings.mock_settings import XMM_BANDS_KEV, MockSettings

OWN_FILES = "*/pps/P*000.FTZ"
_ORIGIN = "Simulated by poissondet"
_CAMERAS = (("PN", "EPN"), ("M1", "EMOS1"), ("M2", "EMOS2"))
"""As the names of files and as the headers have them."""


def observation_id(field: int) -> str:
    return f"{field + 1:08d}01"


def is_simulated(path: Path) -> bool:
    """False for a real product that the user has put beside ours."""
    try:
        return bool(fits.getheader(path).get("ORIGIN") == _ORIGIN)
    except OSError:
        return False


def epic_channels(settings: MockSettings, grid: Grid) -> list[Channel]:
    """The mock's images, with the PSFs and ECFs of the EPIC cameras behind their thin filters."""
    spectrum = SpectrumSettings(photon_index=settings.photon_index)
    fluxes = np.array([energy_flux(band, spectrum) for band in settings.bands_kev])
    found = []
    for channel in channels(settings):
        band = settings.bands_kev[channel.band]
        cards = Cards.of(_header(grid, channel.camera, band, FIRST_MJD))
        instrument = missions.instrument_of(cards)
        assert instrument and instrument.ecf_table
        table = instrument.ecf_table(cards, band)
        ecf = table and tabulated_ecf(table, band, spectrum)
        assert ecf, "the settings allow only what is tabulated"
        request = PsfRequest(grid, cards, band, instrument, spectrum, lambda hdu: 0, [])
        rate_per_flux = ecf * fluxes[channel.band] / fluxes.sum()
        psf = instrument_psf(instrument, request)
        found.append(replace(channel, ecf=ecf, rate_per_flux=rate_per_flux, psf=psf))
    return found


def write_pipeline_products(
    folder: Path, grid: Grid, channel: Channel, image: MockImage, *, with_background: bool
) -> None:
    """Write one image, its exposure map and its mask into an observation's folder."""
    assert image.info.band_kev and image.info.mjd
    header = _header(grid, channel.camera, image.info.band_kev, image.info.mjd)
    header["OBS_ID"] = folder.name
    header["EXPOSURE"] = float(image.exposure.max())
    products = {
        "S001IMAGE_": image.counts.astype(np.int32),
        "S001EXPMAP": image.exposure.astype(np.float32),
        "X000DETMSK": (image.exposure > 0).astype(np.uint8),
    }
    if with_background:
        products["X000BKGMAP"] = image.background.astype(np.float32)
    (folder / "pps").mkdir(parents=True, exist_ok=True)
    start, band = f"P{folder.name}{_CAMERAS[channel.camera][0]}", image.info.band_kev
    for kind, values in products.items():
        path = folder / "pps" / f"{start}{kind}{XMM_BANDS_KEV.index(band) + 1}000.FTZ"
        with gzip.GzipFile(path, "wb", compresslevel=1, mtime=0) as file:
            fits.PrimaryHDU(values, header).writeto(file)


def _header(grid: Grid, camera: int, band: Band, mjd: float) -> fits.Header:
    header = fits.Header.fromstring(grid.header)
    header["ORIGIN"] = _ORIGIN
    header["TELESCOP"], header["INSTRUME"] = "XMM", _CAMERAS[camera][1]
    header["FILTER"], header["SUBMODE"] = "Thin1", "PrimeFullWindow"
    header["DATE-OBS"] = Time(mjd, format="mjd", scale="tai").isot
    header["RA_NOM"], header["DEC_NOM"] = header["CRVAL1"], header["CRVAL2"]
    header["DSTYP1"], header["DSVAL1"] = "PI", f"{1000 * band[0]:.0f}:{1000 * band[1]:.0f}"
    return header
