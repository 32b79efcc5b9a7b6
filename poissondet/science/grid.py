"""A grid of pixels on the sky."""

from typing import Self

import numpy as np
from astropy.coordinates import SkyCoord, UnitSphericalRepresentation
from astropy.io.fits import Header
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import ArrayLike, NDArray

from poissondet.science.records import Record

Pair = tuple[NDArray[np.float64], NDArray[np.float64]]


class Grid(Record):
    """Pixels count from 0 and the sky is ICRS degrees, whatever frame the header has."""

    header: str
    """The FITS cards of a two-axis celestial WCS."""
    shape: tuple[int, int]

    @classmethod
    def from_wcs(cls, wcs: WCS, shape: tuple[int, int]) -> Self:
        return cls(header=wcs.to_header(relax=True).tostring(padding=False), shape=shape)

    @classmethod
    def tangent(
        cls, ra: float, dec: float, pixel_arcsec: float, shape: tuple[int, int], roll_deg: float = 0
    ) -> Self:
        """A gnomonic grid centred on a position."""
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
        wcs.wcs.radesys = "ICRS"
        wcs.wcs.crval = [ra, dec]
        wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
        wcs.wcs.cdelt = [-pixel_arcsec / 3600, pixel_arcsec / 3600]
        cos, sin = np.cos(np.radians(roll_deg)), np.sin(np.radians(roll_deg))
        wcs.wcs.pc = [[cos, -sin], [sin, cos]]
        return cls.from_wcs(wcs, shape)

    def wcs(self) -> WCS:
        """A new WCS each time, because one must never be shared between threads."""
        return WCS(Header.fromstring(self.header), fix=False)

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> Pair:
        """RA and Dec of pixel positions; NaN off the sky."""
        wcs = self.wcs()
        world = wcs.pixel_to_world_values(np.asarray(x, float), np.asarray(y, float))
        lon, lat = world[wcs.wcs.lng], world[wcs.wcs.lat]
        frame = wcs_to_celestial_frame(wcs)
        if frame.name == "icrs":
            return lon % 360, lat
        sky = SkyCoord(lon, lat, unit="deg", frame=frame).icrs
        return sky.ra.deg, sky.dec.deg

    def to_pixel(self, ra: ArrayLike, dec: ArrayLike) -> Pair:
        """The x and y of sky positions; NaN where the projection does not reach."""
        wcs = self.wcs()
        lon, lat = np.asarray(ra, float), np.asarray(dec, float)
        frame = wcs_to_celestial_frame(wcs)
        if frame.name != "icrs":
            sky = SkyCoord(lon, lat, unit="deg").transform_to(frame)
            angles = sky.represent_as(UnitSphericalRepresentation)
            lon, lat = angles.lon.deg, angles.lat.deg
        x, y = wcs.world_to_pixel_values(*((lon, lat) if wcs.wcs.lng == 0 else (lat, lon)))
        return x, y

    def metric(self, x: ArrayLike, y: ArrayLike) -> NDArray[np.float64]:
        """The local shape of a pixel: its sides along x and y in arcsec, and their cosine."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        wcs = self.wcs()
        world = wcs.pixel_to_world_values(np.stack([x, x + 0.1, x]), np.stack([y, y, y + 0.1]))
        here, *beside = unit_vectors(world[wcs.wcs.lng], world[wcs.wcs.lat])
        along_x, along_y = (np.degrees(step - here) * 36000 for step in beside)
        side_x, side_y = np.linalg.norm(along_x, axis=-1), np.linalg.norm(along_y, axis=-1)
        with np.errstate(invalid="ignore"):
            cosine = np.sum(along_x * along_y, axis=-1) / (side_x * side_y)
        return np.stack([side_x, side_y, cosine], axis=-1)

    def pixel_arcsec(self) -> float:
        """The typical side of a pixel."""
        steps = np.linspace(0.1, 0.9, 5)
        sides = self.metric(steps * (self.shape[1] - 1), steps[:, None] * (self.shape[0] - 1))
        return float(np.nanmedian(np.sqrt(sides[..., 0] * sides[..., 1])))


def unit_vectors(lon_deg: ArrayLike, lat_deg: ArrayLike) -> NDArray[np.float64]:
    """Directions as Cartesian vectors along a new last axis."""
    lon, lat = np.radians(lon_deg), np.radians(lat_deg)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
