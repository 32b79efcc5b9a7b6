"""A field as the method sees it: its images' PSFs, places and rates, without their pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import ImageInfo
from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.base.lane_types import WIDTH
from poissondet.kernels.base.stamps import Stamps
from poissondet.kernels.fit.aperture import aperture_radius
from poissondet.kernels.fit.levenberg_marquardt import Bounds
from poissondet.kernels.fit.psf_evaluation import PsfTables
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.sources import Sources
from poissondet.science.model.spectrum import CameraBands, assign_camera_bands
from poissondet.science.model.tiles import TILE_STEP_PX, Box
from poissondet.science.psf.psf_correction import PsfFit, Terms, corrected_map
from poissondet.science.psf.psf_maps import distinct
from poissondet.science.psf.psf_models import ZONE_PX, PsfImage, PsfMap, PsfShape
from poissondet.science.psf.psf_stamps import pack_stamps
from poissondet.science.psf.psf_tables import RADII, Pixel, PsfTable, psf_tables
from poissondet.settings.method_settings import SearchSettings

PsfKey = tuple[PsfShape, Pixel]
IDENTITY_WARP = np.eye(2, 10, 1)

_PIXEL_STEP = 0.04
"""Pixel shapes within this of each other share a PSF table. A width is then off by 2% at most."""
_MAX_PIXEL_SHAPES = 300
"""An all-sky projection gets coarser steps, so that its tables are built in about a second."""
_SETTLED_GAIN = 0.004
"""A fit that stops this far short in U is 0.06 standard deviations from its best values."""


class PsfSizes(NamedTuple):
    """The PSF at some positions, as the mean over the images. Lengths are in the grid's pixels."""

    half_width: Doubles
    """That of the patch."""
    half_light: Doubles
    """The radius that holds half the flux."""
    corner_efficiency: Doubles
    """The fraction of U that the Cash map recovers of a source on a pixel's corner."""


class Sizes(NamedTuple):
    """The lengths, in pixels of the field's grid, that follow from its PSFs."""

    patch: int
    """The typical half-width."""
    background_block: int
    """Side of the blocks that the background is estimated on."""
    max_aperture: float
    group_span: float
    """How far a source of a joint fit may lie from the first."""
    max_shift_px: float
    """How far one fit may move a source."""
    margin: int
    """What a tile must see around itself, for all of the above."""


@dataclass(frozen=True)
class Field:
    """Small enough to send with every task. The tables are made where they are used."""

    grid: Grid
    settings: SearchSettings
    camera_bands: CameraBands
    psfs: tuple[PsfKey, ...]
    zones: NDArray[np.int32]
    """(image, y, x) index into `psfs`, on each image's own pixels."""
    grid_zones: NDArray[np.int32]
    """The same on the field's grid."""
    warps: Doubles
    exposure_scale: float
    """A power of two near the largest exposure, which keeps amplitudes near counts."""
    is_stack: bool = False
    axis_xy: tuple[float, float] | None = None
    """The optical axis of the given PSF."""
    psf_is_built_in: bool = False
    psf_fit: PsfFit | None = None
    """What its own sources said of the given PSF. `psfs` are already corrected by it."""
    visits_tolerance: float | None = None
    """For a stack: the largest `extent_tolerance` of its visits."""
    exposure_is_mapped: bool = True
    exposed: Box | None = None
    """From `box_around` its exposed pixels, if that is known."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def with_psf_fit(self, fit: PsfFit | None) -> "Field":
        """A single visit, with its given PSFs corrected if the fit has refined them."""
        if fit is None or fit.status != "refined":
            return replace(self, psf_fit=fit)
        given, offsets = self.psf_map.shapes, fit.offsets(self.grid.shape)
        psf = corrected_map(given, self.zones, offsets, Terms(*fit.terms), self.grid.pixel_arcsec())
        psfs, zones = pair_with_pixels(self.grid, psf.shapes, psf.zones)
        return replace(self, psfs=psfs, zones=zones, grid_zones=zones, psf_fit=fit)

    @property
    def psf_map(self) -> PsfMap:
        """The shape in each (image, y, x) zone."""
        return PsfMap(tuple(shape for shape, _ in self.psfs), self.zones.astype(np.int16))

    @property
    def extent_tolerance(self) -> float:
        """`psf_tolerance`, or what the fit of the PSF has left of it."""
        if self.psf_fit:
            return self.psf_fit.tolerance
        return self.visits_tolerance or self.settings.psf_tolerance

    @property
    def window(self) -> Box:
        """The part of the grid that is worked on. An archive's images may be mostly margin."""
        return self.exposed or Box.whole(self.grid.shape)

    @property
    def n_images(self) -> int:
        return len(self.zones)

    @cached_property
    def amplitude_index(self) -> NDArray[np.int64]:
        """Which amplitude each image takes."""
        return self.camera_bands.of_image * (self.settings.spectrum == "free")

    @cached_property
    def n_amplitudes(self) -> int:
        return int(self.amplitude_index.max()) + 1

    @cached_property
    def relative_rates(self) -> Doubles:
        """Each image's rate per unit of amplitude."""
        return self.camera_bands.rate_fractions[self.camera_bands.of_image] / self.exposure_scale

    @cached_property
    def rate_per_amplitude(self) -> Doubles:
        """The summed rate per unit of each amplitude."""
        rates = self.camera_bands.rate_fractions / self.exposure_scale
        return rates if self.settings.spectrum == "free" else rates.sum(keepdims=True)

    def rates(self, sources: Sources) -> Doubles:
        """Each source's rate, summed over the cameras and bands."""
        return sources.amplitudes @ self.rate_per_amplitude

    @cached_property
    def _packed(self) -> "_PackedPsfs":
        return _pack_psfs(self.psfs, self.settings.patch_half_width_px)

    @property
    def tables(self) -> list[PsfTable]:
        return self._packed.tables

    @cached_property
    def stamps(self) -> Stamps:
        """For the whole of the field's grid."""
        return self._packed.stamps._replace(zones=np.ascontiguousarray(self.grid_zones, np.int32))

    @cached_property
    def psf_tables(self) -> PsfTables:
        return PsfTables(
            np.argsort(self.camera_bands.of_image, kind="stable"),
            np.append(0, np.bincount(self.amplitude_index).cumsum()),
            self.amplitude_index,
            self.warps,
            self.zones,
            *self._packed.profile_arrays,
            self.stamps.mirrored,
            self.stamps.half_width,
            self.stamps.total,
        )

    @cached_property
    def _psf_sizes(self) -> Doubles:
        """(psf, size), in the order of `PsfSizes`."""
        # A stack's map loses as much again by moving counts to the nearest grid pixel.
        return self._packed.sizes ** (1, 1, 2 if self.is_stack else 1)

    @property
    def lowest_efficiency(self) -> float:
        return float(PsfSizes(*self._psf_sizes.T).corner_efficiency.min())

    @cached_property
    def _zone_sizes(self) -> Floats:
        total, sizes = (
            np.zeros((*self.grid_zones.shape[1:], 3), np.float32),
            self._psf_sizes.astype(np.float32),
        )
        for zones in self.grid_zones:
            total += sizes.take(zones, axis=0)
        total /= self.n_images
        return total

    @property
    def zone_sizes(self) -> PsfSizes:
        """(zone row, zone column)."""
        return PsfSizes(*np.moveaxis(self._zone_sizes, -1, 0))

    def psf_sizes(self, x: Doubles | Integers, y: Doubles | Integers) -> PsfSizes:
        """At arrays of positions on the field's grid."""
        rows, columns = self.grid_zones.shape[1:]
        row = np.minimum(np.maximum((y + 0.5) // ZONE_PX, 0), rows - 1).astype(int)
        column = np.minimum(np.maximum((x + 0.5) // ZONE_PX, 0), columns - 1).astype(int)
        sizes = self._zone_sizes[row, column].astype(float)
        return PsfSizes(sizes[..., 0], sizes[..., 1], sizes[..., 2])

    def zone_at(self, xy: Doubles) -> tuple[int, int]:
        """The row and column of the PSF zone that holds, or is nearest to, one position."""
        (rows, columns), (x, y) = self.grid_zones.shape[1:], xy.tolist()
        row, column = int((y + 0.5) // ZONE_PX), int((x + 0.5) // ZONE_PX)
        return min(max(row, 0), rows - 1), min(max(column, 0), columns - 1)

    def psf_sizes_at(self, xy: Doubles) -> tuple[float, float, float]:
        """`PsfSizes` at one position, at a tenth of the cost."""
        return tuple(self._zone_sizes[self.zone_at(xy)].tolist())

    def apertures(self, sources: Sources, half_width: Doubles | float) -> Doubles:
        """The radius that an extended source is fitted within; 0 for a point."""
        widest = self.sizes.max_aperture
        return np.asarray(
            aperture_radius(sources.core_radius, sources.wing_radius, half_width, widest)
        )

    @cached_property
    def judged_by(self) -> tuple[float, Doubles]:
        """For `source_significance`. A model may be off locally by twice its width's tolerance."""
        return 2.0 * self.settings.psf_tolerance, self.rate_per_amplitude

    @cached_property
    def cut_off(self) -> float:
        """The most flux that any PSF lacks for being given as a small image."""
        return max(shape.cut_off if isinstance(shape, PsfImage) else 0 for shape, _ in self.psfs)

    @cached_property
    def sizes(self) -> Sizes:
        half_widths = self.stamps.half_width
        typical, widest = (
            int(np.median(half_widths[self.grid_zones[:, ::4, ::4]])),
            half_widths.max(),
        )
        # With a usual PSF the three add up to a margin of 96 pixels. Wider PSFs need more.
        aperture, span, max_shift_px = max(56, 3 * widest), max(24, 2 * widest), max(14, widest)
        block = 8 if typical <= 10 else 16 if typical <= 20 else 32
        return Sizes(
            patch=typical,
            background_block=(self.psf_fit and self.psf_fit.background_block) or block,
            max_aperture=float(aperture),
            group_span=float(span),
            max_shift_px=float(max_shift_px),
            margin=int(-(-(aperture + span + max_shift_px + 2) // TILE_STEP_PX) * TILE_STEP_PX),
        )

    @property
    def max_radius(self) -> float:
        return self.sizes.max_aperture / 2

    def bounds(self, half_light_px: Any, settled_gain: float = _SETTLED_GAIN) -> Bounds:
        """For one half-light radius, or an array of them."""
        # A step stays on the source's peak. A smaller core would widen the PSF by under a tenth.
        step, min_radius = np.maximum(half_light_px, 0.7), np.maximum(0.25 * half_light_px, 0.2)
        return Bounds(step, min_radius, self.max_radius, settled_gain, np.inf)

    @cached_property
    def _wings(self) -> Doubles:
        """The brightest that any of the PSFs is at or beyond each radius."""
        profile = self.psf_tables.profiles[:, :2].max(axis=(0, 1))
        return np.maximum.accumulate(profile[::-1]).astype(float)

    def wing_radius(self, brightness: Doubles) -> Doubles:
        """The radius beyond which a source of unit flux is fainter than this in every pixel."""
        return RADII[-np.searchsorted(self._wings, brightness).clip(1)]

    def no_sources(self) -> Sources:
        return Sources.zeros(0, self.n_amplitudes)


def single_visit(
    grid: Grid,
    images: Sequence[ImageInfo],
    psf: PsfMap,
    peak_exposure: float,
    settings: SearchSettings,
) -> Field:
    """The field of images that share one grid. `psf` has (image, y, x) zones."""
    psfs, zones = pair_with_pixels(grid, psf.shapes, psf.zones)
    warps = np.tile(IDENTITY_WARP, (len(images), 1, 1))
    camera_bands = assign_camera_bands([images], settings)
    return Field(
        grid,
        settings,
        camera_bands,
        psfs,
        zones,
        zones,
        warps,
        power_of_two(peak_exposure),
        axis_xy=psf.axis_xy,
        psf_is_built_in=psf.is_built_in,
        exposure_is_mapped=all(image.exposure_is_mapped for image in images),
    )


def power_of_two(value: float) -> float:
    return float(2.0 ** np.frexp(value)[1])


def pair_with_pixels(
    grid: Grid, shapes: Sequence[PsfShape], shape_zones: NDArray[np.integer]
) -> tuple[tuple[PsfKey, ...], NDArray[np.int32]]:
    """Each pairing of a PSF with a shape of pixel that occurs, and which one each zone has."""
    pixels, pixel_zones = _pixel_shapes(grid, shape_zones.shape[1:])
    pairs, zones = distinct(shape_zones.astype(np.int32) * len(pixels) + pixel_zones)
    keys = tuple(
        (shapes[pair // len(pixels)], pixels[pair % len(pixels)]) for pair in pairs.tolist()
    )
    return keys, zones


def _pixel_shapes(grid: Grid, zones: tuple[int, ...]) -> tuple[list[Pixel], NDArray[np.int32]]:
    """Projections stretch and shear their pixels, which turns a round PSF into an ellipse."""
    stride = -(-max(zones) // 48)
    y, x = (
        np.minimum((np.arange(0, n, stride) + stride / 2) * ZONE_PX, size - 1)
        for n, size in zip(zones, grid.shape, strict=True)
    )
    metric = grid.metric(x, y[:, None])
    on_sky = np.isfinite(metric).all(axis=-1) & (np.abs(metric[..., 2]) < 0.98)
    typical = np.median(metric[on_sky], axis=0)
    metric[~on_sky] = typical
    # Rounding lets fields of one instrument share tables, whatever the last digits of their WCS.
    sides, cosine = np.array([float(f"{side:.3e}") for side in typical[:2]]), round(typical[2], 2)
    offsets = np.dstack([np.log(metric[..., :2] / sides).clip(-2.5, 2.5), metric[..., 2] - cosine])
    step = _PIXEL_STEP
    while True:
        steps = np.rint(offsets / step).reshape(-1, 3)
        _, firsts, which = np.unique(
            steps @ (2**20, 2**10, 1), return_index=True, return_inverse=True
        )
        if len(firsts) <= _MAX_PIXEL_SHAPES:
            break
        step *= 1.3
    kinds = steps[firsts]
    shapes = np.column_stack([sides * np.exp(step * kinds[:, :2]), cosine + step * kinds[:, 2]])
    pixels = [Pixel(x, y, min(max(skew, -0.98), 0.98)) for x, y, skew in shapes.tolist()]
    coarse = which.reshape(on_sky.shape).astype(np.int32)
    return pixels, coarse.repeat(stride, 0).repeat(stride, 1)[: zones[0], : zones[1]]


class _PackedPsfs(NamedTuple):
    tables: list[PsfTable]
    stamps: Stamps
    """With no zones."""
    sizes: Doubles
    """(psf, size), in the order of `PsfSizes`."""
    profile_arrays: tuple[Doubles, NDArray[np.int64], Floats, NDArray[np.int64], Floats]
    """The fields of `PsfTables` from `metric` to `psf_residual`."""


@lru_cache(maxsize=2)
def _pack_psfs(psfs: tuple[PsfKey, ...], half_width: int | None) -> _PackedPsfs:
    tables = psf_tables(psfs, half_width)
    distinct = {id(table.profiles): table for table in tables}
    numbers = {key: number for number, key in enumerate(distinct)}
    starts = np.cumsum([0] + [table.residual.size for table in distinct.values()])
    layout = [
        (start, len(table.residual), table.samples_per_pixel)
        for start, table in zip(starts, distinct.values(), strict=False)
    ]
    residuals = [table.residual.ravel() for table in distinct.values()]
    arrays = (
        np.array([table.metric for table in tables]),
        np.array([numbers[id(table.profiles)] for table in tables]),
        np.array([table.profiles for table in distinct.values()]),
        np.array(layout),
        np.concatenate([*residuals, np.zeros(WIDTH, np.float32)]),
    )
    stamps = pack_stamps([table.stamp for table in tables], np.zeros((0, 0, 0), np.int32))
    sizes = [(len(t.stamp) // 2, t.half_light_px, t.corner_efficiency) for t in tables]
    return _PackedPsfs(tables, stamps, np.array(sizes), arrays)
