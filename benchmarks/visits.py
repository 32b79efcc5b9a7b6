"""Rolled and shifted visits of one patch of sky, as FITS files with a manifest."""

from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from benchmarks import sky

EXPOSURE_S = 1000.0
FIRST_MJD = 55000.0


def sky_lattice(random, side, spacing):
    """Positions that every visit of this side covers, whatever its roll and shift."""
    places = sky.lattice(random, side, spacing)
    places = places[np.hypot(*(places - side / 2).T) < side / 2 - 20]
    return SkyCoord(*sky.tangent_wcs((side, side)).pixel_to_world_values(*places.T), unit="deg")


def write_visits(
    folder, random, side, sources, counts, *, background=0.3, errors_arcsec=None, steps_px=0
):
    """`counts` is (visit, source). `errors_arcsec` are added to each header's east and north, and
    each visit lies `steps_px` north of the last. Returns the manifest's path."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    rows = ["field,counts,exposure,psf"]
    fits.writeto(folder / "exposure.fits", np.full((side, side), EXPOSURE_S, "f4"), overwrite=True)
    for visit, expected in enumerate(counts):
        east, north = random.uniform(-10, 10, 2) + np.array([0, visit * steps_px])
        ra, dec = 150 + east * sky.PIXEL_ARCSEC / 3600, 2 + north * sky.PIXEL_ARCSEC / 3600
        wcs = sky.tangent_wcs((side, side), ra, dec, random.uniform(0, 360))
        places = np.column_stack(wcs.world_to_pixel_values(sources.ra.deg, sources.dec.deg))
        image = sky.draw(random, (side, side), background, places, expected)
        if errors_arcsec is not None:
            wcs.wcs.crval += np.array(errors_arcsec[visit]) / 3600 / [np.cos(np.radians(dec)), 1]
        header = wcs.to_header()
        header["MJD-OBS"] = FIRST_MJD + 10 * visit
        fits.writeto(folder / f"v{visit:03}.fits", image.astype("i2"), header, overwrite=True)
        rows.append(f'v{visit:03},v{visit:03}.fits,exposure.fits,"{sky.PSF}"')
    (folder / "manifest.csv").write_text("\n".join(rows) + "\n")
    return folder / "manifest.csv"


def nearest(table, sources):
    """For each source, the index of the nearest row and its distance in pixels."""
    index, apart, _ = sources.match_to_catalog_sky(SkyCoord(table["RA"], table["DEC"], unit="deg"))
    return index, apart.arcsec / sky.PIXEL_ARCSEC
