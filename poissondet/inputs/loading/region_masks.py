"""DS9 region files as masks.

Each shape is laid out in a plane of its own, and our pixels are carried into that plane. For a
shape on the sky, the plane is centred on it with its own frame's north up. So its angle and size
hold whatever the frame and projection of the image are.
"""

import re
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord, angular_separation, offset_by, position_angle
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import Rows
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.tables import ds9
from poissondet.inputs.tables.text import number, read_text
from poissondet.science.geometry.grid import Grid, Pair
from poissondet.science.geometry.sphere import ARCSEC_PER_RADIAN

_ARCSEC_PER_UNIT = {'"': 1.0, "'": 60.0, "d": 3600.0, "": 3600.0, "r": ARCSEC_PER_RADIAN}
_N_PARAMETERS = {"circle": (3, 3), "annulus": (4, None), "ellipse": (4, None), "box": (4, None)}
"""The fewest and the most that each shape with a centre may have."""
_OUTLINE_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_OUTLINE_MARGIN = 1.01
"""A circle this much too wide, sampled at those angles, still surrounds the whole shape."""
_SMALL_RADIANS = np.radians(2)
"""Any projection is nearly linear over this distance. Larger shapes are tried on every pixel."""
_AS_IS = np.array([[1.0, 1.0], [0.0, 0.0]])
"""The scale and zero of a plane that is our pixels."""


class _Area(NamedTuple):
    """A shape, ready to be tested on our pixels."""

    regions: list[Any]
    """Regions of the `regions` package in the shape's plane. Nested annuli make several."""
    to_plane: Callable[[Doubles, Doubles], Pair]
    x: Doubles
    y: Doubles
    """Points in our pixels whose bounding box holds the shape. Empty if it is out of sight."""


def region_rows(path: str, grid: Grid, cards: Cards) -> Rows:
    """True inside any included shape (everywhere, if there is none) and outside all excluded."""
    shapes = [
        shape
        for shape in ds9.read_shapes(read_text(path), path)
        if shape.kind not in (*ds9.ANNOTATIONS, "point")
    ]
    if not shapes:
        raise InputError(f"{path} is neither a FITS image nor a DS9 file with shapes. Check it.")
    shapes.sort(key=lambda shape: not shape.is_included)
    areas = [_area(shape, grid, cards) for shape in shapes]
    width = grid.shape[1]

    def rows(start: int, stop: int) -> NDArray[np.bool_]:
        from regions import PixCoord

        usable = np.full((stop - start, width), not shapes[0].is_included)
        for shape, area in zip(shapes, areas, strict=True):
            (left, right), (bottom, top) = _span(area.x, 0, width), _span(area.y, start, stop)
            if left < right and bottom < top:
                y, x = np.mgrid[bottom:top, left:right].astype(float)
                points = PixCoord(*area.to_plane(x, y))
                inside = np.any([region.contains(points) for region in area.regions], axis=0)
                usable[bottom - start : top - start, left:right][inside] = shape.is_included
        return usable

    return rows


def _span(places: Doubles, start: int, stop: int) -> tuple[int, int]:
    """The pixels from `start` to `stop` that lie between the least and greatest of the places."""
    low, high = np.clip([places.min(initial=stop), places.max(initial=start - 2) + 2], start, stop)
    return int(low), int(high)


def _area(shape: ds9.Shape, grid: Grid, cards: Cards) -> _Area:
    try:
        if shape.frame in ds9.PIXEL_FRAMES:
            scale, zero = _physical(cards, shape.where) if shape.frame == "physical" else _AS_IS
            return _in_pixels(_regions(shape.kind, _completed(shape)), scale, zero)
        return _sky_polygon(shape, grid) if shape.kind == "polygon" else _on_sky(shape, grid)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError):
        raise ds9.unreadable(shape.where, f"{shape.kind}({','.join(shape.parameters)})") from None


def _completed(shape: ds9.Shape) -> tuple[str, ...]:
    """Its parameters, with the angle of 0 that an ellipse or box may leave out."""
    count = len(shape.parameters)
    if shape.kind == "polygon":
        if count < 6 or count % 2:
            raise ValueError("a polygon needs three whole corners")
        return shape.parameters
    fewest, most = _N_PARAMETERS[shape.kind]
    if not fewest <= count <= (most or count):
        raise ValueError("the wrong number of parameters")
    lacks_angle = shape.kind in ("ellipse", "box") and count % 2 == 0
    return (*shape.parameters, "0") if lacks_angle else shape.parameters


@lru_cache(maxsize=4096)  # Each image of a field asks for the same shapes.
def _regions(kind: str, parameters: tuple[str | float, ...]) -> list[Any]:
    """A shape in DS9's image coordinates, which count from 1, as regions that count from 0."""
    from regions import Regions

    text = f"image\n{kind}({','.join(str(value).removesuffix('p') for value in parameters)})"
    with warnings.catch_warnings(action="ignore"):
        if found := list(Regions.parse(text, format="ds9")):
            return found
    raise ValueError("the package skipped it")


def _in_pixels(regions: list[Any], scale: Doubles, zero: Doubles) -> _Area:
    """For a plane whose coordinates are our pixels times `scale`, plus `zero`."""
    boxes = [region.bounding_box for region in regions]
    x = np.array([(box.ixmin, box.ixmax) for box in boxes]).ravel()
    y = np.array([(box.iymin, box.iymax) for box in boxes]).ravel()
    return _Area(
        regions,
        lambda x, y: (x * scale[0] + zero[0], y * scale[1] + zero[1]),
        (x - zero[0]) / scale[0],
        (y - zero[1]) / scale[1],
    )


def _sky_polygon(shape: ds9.Shape, grid: Grid) -> _Area:
    """As in DS9, its sides are straight in the image."""
    corners = [shape.sky_degrees(index) for index in range(0, len(_completed(shape)), 2)]
    x, y = grid.to_pixel(*_icrs(shape.frame, *np.transpose(corners)))
    if not np.isfinite(x + y).all():
        return _Area([], lambda x, y: (x, y), np.empty(0), np.empty(0))
    return _in_pixels(_regions("polygon", tuple(np.transpose([x, y]).ravel() + 1)), *_AS_IS)


def _on_sky(shape: ds9.Shape, grid: Grid) -> _Area:
    """In an azimuthal equidistant plane, in arcsec, with east to the left."""
    has_angle = shape.kind in ("ellipse", "box")
    parameters = _completed(shape)
    sizes = [_arcsec(size) for size in parameters[2 : len(parameters) - has_angle]]
    regions = _regions(shape.kind, (1, 1, *sizes, *parameters[len(sizes) + 2 :]))
    lon, lat = shape.sky_degrees()
    step_deg = 1e-4 if lat < 0 else -1e-4  # toward the equator, so that it passes no pole
    ra, dec = np.radians(_icrs(shape.frame, np.full(2, lon), np.array([lat, lat + step_deg])))
    north = position_angle(ra[0], dec[0], ra[1], dec[1]).rad + np.pi * (step_deg < 0)

    def to_plane(x: Doubles, y: Doubles) -> Pair:
        there = np.radians(grid.to_sky(x, y))
        distance = angular_separation(ra[0], dec[0], *there) * ARCSEC_PER_RADIAN
        bearing = position_angle(ra[0], dec[0], *there).rad - north
        return -distance * np.sin(bearing), distance * np.cos(bearing)

    reach = min(_OUTLINE_MARGIN * max(sizes) / ARCSEC_PER_RADIAN, np.pi)
    outline = offset_by(ra[0], dec[0], _OUTLINE_ANGLES, reach)
    x, y = grid.to_pixel(outline[0].deg, outline[1].deg)
    seen = np.isfinite(x + y)
    # An outline that spans half the image may hold a pole, and so reach beyond its own pixels.
    if reach > _SMALL_RADIANS or seen.any() != seen.all() or np.ptp(x) > grid.shape[1] / 2:
        return _Area(regions, to_plane, np.array([0, grid.shape[1]]), np.array([0, grid.shape[0]]))
    return _Area(regions, to_plane, x[seen], y[seen])


def _arcsec(size: str) -> float:
    unit = "" if re.search(r"[\d.]$", size) else size[-1]
    return number(size.removesuffix(unit)) * _ARCSEC_PER_UNIT[unit]


def _icrs(frame: str, lon: Doubles, lat: Doubles) -> Pair:
    if not (np.isfinite(lon) & (np.abs(lat) <= 90)).all():
        raise ValueError("no position on the sky")
    sky = SkyCoord(lon, lat, unit="deg", frame=ds9.SKY_FRAMES[frame]).icrs
    return sky.ra.deg, sky.dec.deg


def _physical(cards: Cards, where: str) -> NDArray[np.float64]:
    """Scale and zero that turn our pixels into physical ones, both counted from 0."""
    axes = []
    for n in (1, 2):
        if matrix := cards.number(f"LTM{n}_{n}"):
            step, at_zero = 1 / matrix, -(cards.number(f"LTV{n}") or 0) / matrix
        elif step := cards.number(f"CDELT{n}P") or 0:
            at_zero = (cards.number(f"CRVAL{n}P") or 0) - step * (cards.number(f"CRPIX{n}P") or 0)
        elif "TFIELDS" in cards.raw and "ZIMAGE" not in cards.raw:
            raise InputError(
                f"{where} is in physical coordinates. For events, use sky coordinates."
            )
        else:
            step, at_zero = 1, 0
        axes.append((step, at_zero + step - 1))
    return np.array(axes, dtype=float).T
