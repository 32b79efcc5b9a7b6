"""The grid that a field's images share, and their maps on it."""

import math
from functools import cache

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Doubles
from poissondet.errors import InputError
from poissondet.inputs.formats import header_wcs
from poissondet.inputs.formats.fits_reader import Hdu, Rows
from poissondet.inputs.loading.band_planes import Layer
from poissondet.inputs.loading.events import grid_round
from poissondet.science.geometry.grid import Grid


def common_grid(layers: list[Layer], warnings: list[str]) -> Grid:
    """The grid of the counts images, or for events that of the smallest map.

    Images must agree. A map may have a margin of whole pixels, which is cropped. An exposure cube
    is smooth, so it may be on any grid.
    """
    images = list(dict.fromkeys(layer.hdu for layer in layers if layer.events is None))
    cubes = [each.exposure for each in layers if each.exposure and each.cube_kev is not None]
    listed = (hdu for each in layers for hdu in (each.exposure, each.background, each.mask))
    maps = [hdu for hdu in dict.fromkeys(listed) if isinstance(hdu, Hdu) and hdu.is_image]
    maps = sorted((hdu for hdu in maps if hdu not in cubes), key=_n_pixels)
    bin_arcsec = layers[0].spec.bin_arcsec
    on_sky = [hdu for hdu in maps if header_wcs.has_sky(hdu.cards)]
    if not (leading := images or on_sky or (cubes if not bin_arcsec else []) or maps):
        lists = dict.fromkeys(layer.events for layer in layers if layer.events is not None)
        return grid_round(list(lists), bin_arcsec)
    grid = header_wcs.grid_of(leading[0])
    for hdu in images[1:] + maps:
        if hdu in images or hdu in on_sky:
            own = header_wcs.grid_of(hdu)
            fault = header_wcs.disagreement(own, grid)
            if fault and hdu not in images and header_wcs.corner_within(grid, own):
                continue
        else:
            rows, columns = hdu.shape[-2:]
            fault = header_wcs.disagreement(Grid(header=grid.header, shape=(rows, columns)), grid)
            warnings.append(f"{hdu.path} has no WCS, and is taken to share that of the counts.")
        if fault:
            raise InputError(
                f"{hdu.path} and {leading[0].path} are on different grids ({fault}). "
                "Make a field's images and maps on one grid, or list them as separate fields."
            )
    return grid


def rows_on(grid: Grid, hdu: Hdu, weights: dict[int, float]) -> Rows:
    """A weighted sum of a map's planes, on a grid that `common_grid` gave."""
    rows = _weighted(hdu, weights)
    if not header_wcs.has_sky(hdu.cards):
        return rows
    own = header_wcs.grid_of(hdu)
    if header_wcs.disagreement(own, grid) is None:
        return rows
    if corner := header_wcs.corner_within(grid, own):
        top, left = corner
        return lambda start, stop: rows(top + start, top + stop)[:, left : left + grid.shape[1]]
    return _interpolated(rows, own, grid)


def _n_pixels(hdu: Hdu) -> int:
    return math.prod(hdu.shape[-2:])


def _weighted(hdu: Hdu, weights: dict[int, float]) -> Rows:
    readers = [(hdu.rows(plane), weight) for plane, weight in weights.items()]
    if len(readers) == 1 and readers[0][1] == 1:
        return readers[0][0]
    return lambda start, stop: np.sum([rows(start, stop) * w for rows, w in readers], axis=0)


def _interpolated(rows: Rows, own: Grid, grid: Grid) -> Rows:
    """Bilinearly, and 0 beyond the map's edges."""
    whole = cache(lambda: np.nan_to_num(rows(0, own.shape[0]).astype(float)))

    def interpolated(start: int, stop: int) -> Doubles:
        y, x = np.mgrid[start:stop, : grid.shape[1]]
        places = np.nan_to_num(own.to_pixel(*grid.to_sky(x, y))[::-1], nan=-1)
        is_inside = np.all((places >= -0.5) & (np.subtract(own.shape, 0.5) >= places.T).T, axis=0)
        return ndimage.map_coordinates(whole(), places, order=1, mode="nearest") * is_inside

    return interpolated
