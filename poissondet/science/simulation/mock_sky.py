"""A mock survey in memory: its pointings, its sources and the images of each field."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from poissondet.common.records import Columns, ImageInfo
from poissondet.errors import InputError
from poissondet.science.geometry.grid import Grid
from poissondet.science.geometry.sphere import angles, unit_vectors
from poissondet.science.model.spectrum import ERG_PER_KEV
from poissondet.science.psf.psf_models import PsfMap, PsfShape
from poissondet.science.psf.psf_tables import Pixel, psf_table
from poissondet.science.simulation.blemishes import draw_blemish
from poissondet.science.simulation.photons import (
    SimulatedSources,
    live_pixels,
    source_counts,
    vignetting_map,
)
from poissondet.settings.mock_settings import MockSettings

MAX_SOURCES = 10**7
"""Their table then takes about a gigabyte."""
FIRST_MJD = 60_000.0
PEAK_AREA_CM2, PEAK_AREA_KEV = 1200.0, 1.4
LATER_CAMERA_AREA_SHARE = 0.4
"""With the last two, about what XMM's pn and MOS cameras have."""
POINTINGS, SOURCES, VARIATIONS, PHOTONS, BLEMISHES = range(5)
"""Separate random streams, so that changing the cameras, say, leaves the sky as it was."""


@dataclass(frozen=True)
class Channel:
    """One band of one camera."""

    camera: int
    band: int
    ecf: float
    rate_per_flux: float
    """A source's rate here, over its flux in all bands."""
    psf: PsfMap | None = None
    """A real camera's own, in place of the mock's."""


@dataclass(frozen=True)
class MockImage:
    info: ImageInfo
    counts: NDArray[np.int64]
    exposure: NDArray[np.floating]
    background: NDArray[np.floating]


def channels(settings: MockSettings) -> list[Channel]:
    """The images of a field, for a power-law spectrum and a log-normal effective area."""
    kev = np.array([np.geomspace(low, high, 200) for low, high in settings.bands_kev])
    photons = kev**-settings.photon_index
    area_cm2 = PEAK_AREA_CM2 * np.exp(-0.5 * np.log(kev / PEAK_AREA_KEV) ** 2)
    rate = np.trapezoid(photons * area_cm2, kev)
    flux = np.trapezoid(photons * kev * ERG_PER_KEV, kev)
    shares = [1.0] + [LATER_CAMERA_AREA_SHARE] * (settings.cameras - 1)
    return [
        Channel(camera, band, share * rate[band] / flux[band], share * rate[band] / flux.sum())
        for camera, share in enumerate(shares)
        for band in range(len(kev))
    ]


class MockSky:
    """Each field can be made alone, in any order, with the same result.

    `sources` has RA, DEC, FLUX, EXT and VARIABILITY. Without it they are drawn, evenly over the
    fields' union.
    """

    def __init__(self, settings: MockSettings, sources: Columns | None = None) -> None:
        self.settings = settings
        self.ra, self.dec, self.roll_deg = self._pointings()
        half_width = np.radians(settings.size_px * settings.pixel_arcsec / 3600) / 2
        self._radius = float(np.arctan(np.sqrt(2) * half_width))
        self.sources = self._draw_sources() if sources is None else sources
        self._tree = KDTree(unit_vectors(self.sources["RA"], self.sources["DEC"]))

    def __len__(self) -> int:
        return self.ra.size

    def grid(self, field: int) -> Grid:
        shape = (self.settings.size_px, self.settings.size_px)
        centre = self.ra[field], self.dec[field]
        return Grid.tangent(*centre, self.settings.pixel_arcsec, shape, self.roll_deg[field])

    def sources_near(self, field: int) -> Columns:
        """ROW in `sources`, X, Y, INSIDE and this visit's FLUX, of all that can shed light here."""
        rows, x, y, inside = self._locate(self._tree, self.sources, field)
        scatter = np.log(10) * self.sources["VARIABILITY"][rows]
        factor = self._rng(VARIATIONS, field).lognormal(-0.5 * scatter**2, scatter)
        flux = self.sources["FLUX"][rows] * factor
        return {"ROW": rows, "X": x, "Y": y, "INSIDE": inside, "FLUX": flux}

    def images(
        self, field: int, psf: PsfShape, cameras: Sequence[Channel] = ()
    ) -> Iterator[MockImage]:
        """An image for each of `cameras`, or else for each of the settings' `channels`."""
        settings, grid, near = self.settings, self.grid(field), self.sources_near(field)
        depth = settings.depths[field % len(settings.depths)]
        vignetting = vignetting_map(grid.shape, settings.vignetting)
        flat = settings.unvignetted_share
        blemishes = self._blemishes(field, psf, near) * np.sqrt(depth * settings.background)
        for channel in cameras or channels(settings):
            live = live_pixels(grid.shape, channel.camera) if settings.gaps else True
            exposure = depth * settings.exposure_s * vignetting * live
            background = depth * settings.background * (flat + (1 - flat) * vignetting) * live
            rng = self._rng(PHOTONS, field, channel.camera, channel.band)
            counts = rng.poisson(background + blemishes * vignetting * live)
            counts += source_counts(
                rng,
                exposure,
                channel.psf or PsfMap.uniform(psf, grid.shape),
                grid,
                SimulatedSources(
                    near["X"],
                    near["Y"],
                    near["FLUX"] * channel.rate_per_flux,
                    self.sources["EXT"][near["ROW"].astype(int)],
                ),
            )
            info = ImageInfo(
                label=f"cam{channel.camera + 1}_band{channel.band + 1}",
                instrument=f"MOCK{channel.camera + 1}",
                band_kev=settings.bands_kev[channel.band],
                ecf=channel.ecf,
                mjd=FIRST_MJD + field * settings.cadence_days,
            )
            yield MockImage(info, counts, exposure, background)

    def _blemishes(self, field: int, psf: PsfShape, near: Columns) -> NDArray[np.float64] | float:
        """In units of a pixel's noise. The true background that is written leaves them out."""
        settings, side = self.settings, self.settings.size_px
        if not settings.blemishes:
            return 0.0
        flux = np.append(near["FLUX"] * near["INSIDE"], np.finfo(float).tiny)
        x, y = (np.append(near[axis], side / 2)[flux.argmax()] for axis in "XY")
        pixel = Pixel(settings.pixel_arcsec, settings.pixel_arcsec, 0)
        core_px, random = psf_table(psf, pixel, None).half_light_px, self._rng(BLEMISHES, field)
        drawn = [
            draw_blemish(kind, random, (side, side), core_px, (x, y)) for kind in settings.blemishes
        ]
        return settings.blemish_strength * np.sum(drawn, axis=0)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=stream))

    def _pointings(self) -> tuple[NDArray[np.float64], ...]:
        settings, rng = self.settings, self._rng(POINTINGS)
        if settings.pointings:
            ra, dec = np.array(settings.pointings, dtype=float).T
        else:
            steps = np.array(np.divmod(range(settings.fields), np.ceil(np.sqrt(settings.fields))))
            steps -= steps.max(axis=1, keepdims=True) / 2
            offsets = steps * settings.spacing * settings.size_px * settings.pixel_arcsec
            offsets += rng.normal(0, settings.dither_arcsec, offsets.shape)
            north, east = np.radians(offsets / 3600)
            bearing, distance = np.arctan2(east, north), np.hypot(east, north)
            ra, dec = _step(settings.ra, settings.dec, bearing, distance)
        return ra % 360, dec, rng.uniform(0, 360, ra.size) * settings.roll

    def _locate(self, tree: KDTree, sources: Columns, field: int) -> tuple[NDArray, ...]:
        """The rows within two field radii, their x and y, and whether they are on the grid."""
        centre = unit_vectors(self.ra[field], self.dec[field])
        rows = np.array(tree.query_ball_point(centre, 2 * self._radius, return_sorted=True), int)
        if rows.size == 0:
            return rows, np.zeros(0), np.zeros(0), np.zeros(0, bool)
        x, y = self.grid(field).to_pixel(sources["RA"][rows], sources["DEC"][rows])
        half = self.settings.size_px / 2
        return rows, x, y, np.maximum(abs(x + 0.5 - half), abs(y + 0.5 - half)) < half

    def _draw_sources(self) -> Columns:
        settings, rng = self.settings, self._rng(SOURCES)
        sources = self._draw_positions(rng)
        count = sources["RA"].size
        brightest = (settings.max_flux / settings.min_flux) ** -settings.slope
        flux = settings.min_flux * rng.uniform(brightest, 1, count) ** (-1 / settings.slope)
        smallest, largest = np.log(sorted(settings.core_arcsec))
        core = np.exp(rng.uniform(smallest, largest, count))
        return sources | {
            "FLUX": flux,
            "EXT": core * (rng.random(count) < settings.extended_share),
            "VARIABILITY": settings.variability_dex * (rng.random(count) < settings.variable_share),
        }

    def _draw_positions(self, rng: np.random.Generator) -> Columns:
        centres = np.unique(np.stack([self.ra, self.dec], axis=1), axis=0)
        cap_height = 2 * np.sin(self._radius / 2) ** 2
        per_cap = self.settings.density_per_deg2 * 2 * np.pi * cap_height * np.degrees(1) ** 2
        if per_cap * len(centres) > MAX_SOURCES:
            raise InputError(
                f"The survey needs {per_cap * len(centres):.1e} sources, and the limit is "
                f"{MAX_SOURCES:.0e}. Lower the density, or use fewer or smaller fields."
            )
        owner = np.repeat(np.arange(len(centres)), rng.poisson(per_cap, len(centres)))
        distance = 2 * np.arcsin(np.sqrt(rng.uniform(0, cap_height / 2, owner.size)))
        bearing = rng.uniform(0, 2 * np.pi, owner.size)
        ra, dec = _step(centres[owner, 0], centres[owner, 1], bearing, distance)
        # Each pointing fills only the sky nearest to it, so overlaps are no denser than the rest.
        own = KDTree(unit_vectors(*centres.T)).query(unit_vectors(ra, dec))[1] == owner
        drawn = {"RA": ra[own], "DEC": dec[own]}
        tree, seen = KDTree(unit_vectors(ra[own], dec[own])), np.zeros(own.sum(), bool)
        for field in range(len(self)):
            rows, _, _, inside = self._locate(tree, drawn, field)
            seen[rows[inside]] = True
        return {name: values[seen] for name, values in drawn.items()}


def _step(
    ra: NDArray | float, dec: NDArray | float, bearing: NDArray, distance: NDArray
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Where a step of so many radians leads, in degrees. It holds on a pole too."""
    ra, dec, _ = np.broadcast_arrays(ra, dec, bearing)
    north, east = unit_vectors(ra, dec + 90), unit_vectors(ra + 90, 0 * dec)
    heading = np.cos(bearing)[:, None] * north + np.sin(bearing)[:, None] * east
    start, distance = unit_vectors(ra, dec), distance[:, None]
    return angles(np.cos(distance) * start + np.sin(distance) * heading)
