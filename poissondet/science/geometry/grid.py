"""A grid of pixels on the sky."""

import threading
from functools import lru_cache
from typing import Self

import numpy as np
from astropy.coordinates import (
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    SkyCoord,
    Supergalactic,
    UnitSphericalRepresentation,
)
from astropy.io.fits import Header
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import ArrayLike, NDArray

from poissondet.common.records import Record
from poissondet.science.geometry.sphere import angles, unit_vectors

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
        projection = _projection(self.header, threading.get_ident())
        lon, lat = projection.to_world(x, y)
        if projection.frame.name == "icrs":
            return lon % 360, lat
        if projection.to_icrs is not None:
            return angles(unit_vectors(lon, lat) @ projection.to_icrs)
        sky = SkyCoord(lon, lat, unit="deg", frame=projection.frame).icrs
        return sky.ra.deg, sky.dec.deg

    def to_pixel(self, ra: ArrayLike, dec: ArrayLike) -> Pair:
        """The x and y of sky positions; NaN where the projection does not reach."""
        projection = _projection(self.header, threading.get_ident())
        lon, lat = np.broadcast_arrays(np.asarray(ra, float), np.asarray(dec, float))
        if projection.to_icrs is None:
            sky = SkyCoord(lon, lat, unit="deg").transform_to(projection.frame)
            spherical = sky.represent_as(UnitSphericalRepresentation)
            lon, lat = spherical.lon.deg, spherical.lat.deg
        elif projection.frame.name != "icrs":
            lon, lat = angles(unit_vectors(lon, lat) @ projection.to_icrs.T)
        wcs = projection.wcs
        x, y = wcs.world_to_pixel_values(*((lon, lat) if wcs.wcs.lng == 0 else (lat, lon)))
        return x, y

    def metric(self, x: ArrayLike, y: ArrayLike) -> NDArray[np.float64]:
        """The local shape of a pixel: its sides along x and y in arcsec, and their cosine."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        projection = _projection(self.header, threading.get_ident())
        world = projection.to_world(np.stack([x, x + 0.1, x]), np.stack([y, y, y + 0.1]))
        here, *beside = unit_vectors(*world)
        along_x, along_y = (np.degrees(step - here) * 36000 for step in beside)
        side_x, side_y = np.linalg.norm(along_x, axis=-1), np.linalg.norm(along_y, axis=-1)
        with np.errstate(invalid="ignore"):
            cosine = np.sum(along_x * along_y, axis=-1) / (side_x * side_y)
        return np.stack([side_x, side_y, cosine], axis=-1)

    def on_sky(self, start: int, stop: int) -> NDArray[np.bool_] | None:
        """Which pixels of some rows are on the sky; None where all of the grid is."""
        if not _leaves_sky(self):
            return None
        y, x = np.mgrid[start:stop, : self.shape[1]]
        return np.isfinite(_projection(self.header, threading.get_ident()).to_world(x, y)[1])

    def pixel_arcsec(self) -> float:
        """The typical side of a pixel."""
        steps = np.linspace(0.1, 0.9, 5)
        sides = self.metric(steps * (self.shape[1] - 1), steps[:, None] * (self.shape[0] - 1))
        return float(np.nanmedian(np.sqrt(sides[..., 0] * sides[..., 1])))


class _Projection:
    """A parsed header, for the use of one thread."""

    def __init__(self, header: str) -> None:
        self.wcs = WCS(Header.fromstring(header), fix=False)
        self.wcs.wcs.set()
        kind, equinox = self.wcs.wcs.lngtyp, self.wcs.wcs.equinox
        # astropy would take ecliptic axes for equatorial ones, and knows no supergalactic ones.
        if kind == "ELON":
            self.frame = BarycentricMeanEcliptic(equinox=f"J{equinox if equinox > 0 else 2000}")
        else:
            self.frame = Supergalactic() if kind == "SLON" else wcs_to_celestial_frame(self.wcs)
        self.to_icrs = _rotation(self.frame)

    def to_world(self, x: ArrayLike, y: ArrayLike) -> Pair:
        world = self.wcs.pixel_to_world_values(np.asarray(x, float), np.asarray(y, float))
        return world[self.wcs.wcs.lng], world[self.wcs.wcs.lat]


@lru_cache(maxsize=256)
def _projection(header: str, thread: int) -> _Projection:
    return _Projection(header)


_ROTATIONS: dict[str, NDArray[np.float64]] = {"icrs": np.eye(3)}


def _rotation(frame: BaseCoordinateFrame) -> NDArray[np.float64] | None:
    """The frame's axes in ICRS, as rows. None for FK4, which is more than a rotation."""
    if frame.name == "fk4":
        return None
    key = f"{frame.name} {frame.equinox.jd}" if hasattr(frame, "equinox") else frame.name
    if key not in _ROTATIONS:
        axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=frame).icrs
        _ROTATIONS[key] = unit_vectors(axes.ra.deg, axes.dec.deg)
    return _ROTATIONS[key]


@lru_cache(maxsize=64)
def _leaves_sky(grid: Grid) -> bool:
    steps = np.linspace(0, 1, 17)
    x, y = np.meshgrid(steps * (grid.shape[1] - 1), steps * (grid.shape[0] - 1))
    return not np.isfinite(grid.to_sky(x, y)[1]).all()
