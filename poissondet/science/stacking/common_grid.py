"""How the visits of a stack lie on its common grid, and the `Field` that they make."""

from collections.abc import Sequence

import numpy as np

from poissondet.common.records import ImageInfo, Placement
from poissondet.errors import InputError
from poissondet.science.astrometry.pointing import PointingCorrection
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.field import Field, pair_with_pixels
from poissondet.science.model.sky_marks import MARK_PX, NO_MARKS, SkyMarks, mark_blocks
from poissondet.science.model.spectrum import assign_camera_bands
from poissondet.science.psf.psf_maps import psf_map_of, stretch_of
from poissondet.science.psf.psf_models import ZONE_PX, PsfImage, PsfShape, zone_centres
from poissondet.science.stacking.warp import apply_warp, fit_warp

_WARP_TOLERANCE_PX = 0.1
"""About the position error of a bright source."""


def place(name: str, grid: Grid, common: Grid, correction: PointingCorrection | None) -> Placement:
    y, x = (np.linspace(-1, size, 13) for size in common.shape)
    here = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    sky = common.to_sky(*here.T)
    there = np.column_stack(grid.to_pixel(*(correction.undo(*sky) if correction else sky)))
    if np.isfinite(there).all():
        forward = fit_warp(here, there)
        if np.abs(apply_warp(forward, here) - there).max() < _WARP_TOLERANCE_PX:
            return Placement(
                forward=forward.tolist(),
                backward=fit_warp(there, here).tolist(),
                pixels_per_cell=(common.pixel_arcsec() / grid.pixel_arcsec()) ** 2,
            )
    raise InputError(
        f"The projection of {name} is cut or too curved on this part of the sky to be stacked. "
        "Give it on a tangent plane, or run without stack."
    )


def stack_field(
    common: Grid,
    visits: Sequence[Field],
    images: Sequence[Sequence[ImageInfo]],
    placements: Sequence[Placement],
) -> Field:
    """Each image keeps its own PSFs for the fit, and has them on the common grid for the maps."""
    numbers = {
        key: n for n, key in enumerate(dict.fromkeys(key for visit in visits for key in visit.psfs))
    }
    largest = np.max([visit.zones.shape[1:] for visit in visits], axis=0)
    centres = np.stack(zone_centres(common.shape), axis=-1)

    shapes: dict[PsfShape, int] = {}
    zones, shape_zones = [], []
    for visit, placement in zip(visits, placements, strict=True):
        own = np.array([numbers[key] for key in visit.psfs], np.int32)[visit.zones]
        zones.append(
            np.pad(own, [(0, 0), *((0, extra) for extra in largest - own.shape[1:])], mode="edge")
        )
        at = (apply_warp(np.array(placement.forward), centres.reshape(-1, 2)) + 0.5) // ZONE_PX
        column, row = at.clip(0, np.array(own.shape[:0:-1]) - 1).astype(int).T
        seen = _on_common_axes(visit, placement, common)
        shape_of = np.array([shapes.setdefault(shape, len(shapes)) for shape in seen])
        shape_zones.append(shape_of[visit.zones[:, row, column]].reshape(-1, *centres.shape[:2]))
    grid_psfs, grid_zones = pair_with_pixels(common, list(shapes), np.concatenate(shape_zones))
    grid_numbers = np.array([numbers.setdefault(key, len(numbers)) for key in grid_psfs], np.int32)

    settings, counts = visits[0].settings, [visit.n_images for visit in visits]
    return Field(
        grid=common,
        settings=settings,
        camera_bands=assign_camera_bands(images, settings),
        psfs=tuple(numbers),
        zones=np.concatenate(zones),
        grid_zones=grid_numbers[grid_zones],
        warps=np.repeat([placement.forward for placement in placements], counts, axis=0),
        exposure_scale=max(visit.exposure_scale for visit in visits),
        is_stack=True,
        visits_tolerance=max(visit.extent_tolerance for visit in visits),
        exposure_is_mapped=all(visit.exposure_is_mapped for visit in visits),
    )


def _on_common_axes(visit: Field, placement: Placement, common: Grid) -> list[PsfShape]:
    """The shape of each of a visit's PSFs, on a grid whose axes may be turned or mirrored."""
    shapes = [_anywhere(shape, pixel.arcsec) for shape, pixel in visit.psfs]
    steps = np.array(common.shape[::-1]) / 2 + np.array([[0, 0], [1, 0], [0, 1]])
    origin, along_x, along_y = apply_warp(np.array(placement.forward), steps) @ np.array([1, 1j])
    own = np.array([stretch_of(shape) for shape in shapes])
    turned = own * np.exp(-2j * np.angle(along_x - origin))
    if ((along_y - origin) / (along_x - origin)).imag < 0:
        turned = turned.conj()
    seen = psf_map_of(shapes, np.arange(len(shapes)), turned - own)
    return [seen.shapes[index] for index in seen.zones]


def _anywhere(shape: PsfShape, pixel_arcsec: float) -> PsfShape:
    """The shape, with a scale of its own if it had that of its image."""
    if isinstance(shape, PsfImage) and shape.pixel_arcsec is None:
        return shape.model_copy(update={"pixel_arcsec": pixel_arcsec})
    return shape


def stack_marks(
    grid: Grid, visits: Sequence[SkyMarks], placements: Sequence[Placement]
) -> SkyMarks:
    """A place has every mark that any visit gave it."""
    marked = [pair for pair in zip(visits, placements, strict=True) if pair[0].bits is not None]
    if not marked:
        return NO_MARKS
    x, y = mark_blocks(grid.shape)
    bits = np.zeros(x.size, np.uint8)
    for marks, placement in marked:
        assert marks.bits is not None
        places = apply_warp(np.array(placement.forward), np.column_stack([x.ravel(), y.ravel()]))
        inside = np.all(
            (places > -0.5) & (places < np.multiply(marks.bits.shape[::-1], MARK_PX)), 1
        )
        bits[inside] |= marks.at(*places[inside].T)
    return SkyMarks(bits.reshape(x.shape))
