"""A grid of PSF images over the field. Each zone takes the nearest."""

import math
import re
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from poissondet.errors import InputError
from poissondet.inputs.formats import header_wcs
from poissondet.inputs.formats.fits_reader import FitsFile, Hdu
from poissondet.inputs.formats.fits_tables import read_columns, table_with, unit_of_column
from poissondet.inputs.formats.size_limits import MAX_PSF_GRID_PIXELS, MAX_PSF_IMAGES
from poissondet.inputs.psf.psf_images import psf_image
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_maps import psf_map_of
from poissondet.science.psf.psf_models import PsfMap, zone_centres

_IN_PIXELS = (("X_IMA", "Y_IMA"), ("X", "Y"))


class PlacedImage(NamedTuple):
    hdu: Hdu
    plane: int
    x: float
    """Where on the counts image this PSF holds, in pixels from 0."""
    y: float


def placed_images(file: FitsFile, named: Hdu | None, grid: Grid) -> list[PlacedImage]:
    """The images of a grid of PSFs, in any of its three forms; none for any other file."""
    images = [named] if named else [hdu for hdu in file.hdus() if hdu.is_image]
    if len(images) == 1 and images[0].is_image and images[0].n_planes > 1:
        _check_size(file, images)
        return _by_table(images[0], grid) or _by_tiling(images[0], grid)
    if len(images) < 2 or any(hdu.n_planes > 1 for hdu in images):
        return []
    places = [place for hdu in images if (place := _place_in_header(hdu, grid))]
    # Images at one place are for bands, or are a PSF and its errors.
    if len(places) < len(images) or len({(round(x), round(y)) for x, y in places}) < len(places):
        return []
    _check_size(file, images)
    return [PlacedImage(hdu, 0, *place) for hdu, place in zip(images, places, strict=True)]


def psf_grid(placed: list[PlacedImage], request: PsfRequest) -> PsfMap:
    grid, path = request.grid, placed[0].hdu.file.path
    places = np.array([(each.x, each.y) for each in placed])
    size = np.array(grid.shape[::-1])
    if not np.isfinite(places).all() or np.any(
        (places.max(0) < -size) | (places.min(0) > 2 * size)
    ):
        raise InputError(f"The PSFs of {path} lie far off the image. Give this observation's.")
    nearest = KDTree(places).query(np.dstack(zone_centres(grid.shape)))[1]
    used, choice = np.unique(nearest, return_inverse=True)
    warnings: list[str] = []
    shapes = [psf_image(placed[n].hdu, placed[n].plane, grid, warnings) for n in used]
    # The images are made alike, so one warning of each kind stands for all.
    kinds = {re.sub(r"\[.*?\]|[-+.\de]", "", each): each for each in reversed(warnings)}
    for warning in reversed(kinds.values()):
        request.warnings.append(warning)
    return psf_map_of(shapes, choice.reshape(nearest.shape))


def _by_table(cube: Hdu, grid: Grid) -> list[PlacedImage]:
    """A cube, and a table with the position of each plane."""
    for names in (("RA", "DEC"), *_IN_PIXELS):
        if table := table_with(cube.file, *names):
            if table.shape[0] != cube.n_planes:
                raise InputError(
                    f"{table.path} has {table.shape[0]} positions for the {cube.n_planes} planes "
                    "of its PSF cube. Give one for each."
                )
            x, y = (read_columns(table)[name].astype(float) for name in names)
            if names in _IN_PIXELS:
                x, y = x - 1, y - 1
            else:
                scales = (
                    header_wcs.degrees_per(unit_of_column(table, n), table.path) for n in names
                )
                x, y = grid.to_pixel(x * next(scales), y * next(scales))
            return [PlacedImage(cube, plane, x[plane], y[plane]) for plane in range(cube.n_planes)]
    return []


def _by_tiling(cube: Hdu, grid: Grid) -> list[PlacedImage]:
    """A (row, column, y, x) array, whose rows and columns divide the counts image evenly."""
    if len(cube.shape) != 4 or min(cube.shape[:2]) < 2:
        return []
    if header_wcs.has_sky(cube.cards) and cube.cards.text("CTYPE3", "CTYPE4"):
        return []  # Its further axes are something else, as in gammapy's maps.
    steps = np.divide(grid.shape, cube.shape[:2])
    middles = ((np.array(tile) + 0.5) * steps - 0.5 for tile in np.ndindex(cube.shape[:2]))
    return [PlacedImage(cube, plane, x, y) for plane, (y, x) in enumerate(middles)]


def _place_in_header(hdu: Hdu, grid: Grid) -> tuple[float, float] | None:
    cards = hdu.own_cards
    x, y = (cards.number(key) for key in _IN_PIXELS[0])
    if x is not None and y is not None:
        return x - 1, y - 1
    ra, dec = cards.number("RA"), cards.number("DEC")
    if ra is None or dec is None:
        if not header_wcs.has_sky(cards):
            return None
        middle = (np.array(hdu.shape[:-3:-1]) - 1) / 2
        ra, dec = map(float, header_wcs.grid_of(hdu).to_sky(*middle))
    x, y = map(float, grid.to_pixel(ra, dec))
    return (x, y) if math.isfinite(x + y) else None


def _check_size(file: FitsFile, images: list[Hdu]) -> None:
    n_pixels = sum(math.prod(hdu.shape) for hdu in images)
    if sum(hdu.n_planes for hdu in images) > MAX_PSF_IMAGES or n_pixels > MAX_PSF_GRID_PIXELS:
        raise InputError(
            f"{file.path} is past the limit of {MAX_PSF_IMAGES} PSF images and "
            f"{MAX_PSF_GRID_PIXELS:,} pixels in all. Give fewer or smaller ones."
        )
