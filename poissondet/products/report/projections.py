"""Two equal-area views of the sky, with north up and east to the left."""

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.science.geometry import sphere
from poissondet.science.geometry.grid import Grid, unit_vectors

WIDTH_PX = 880
MAX_HEIGHT_PX = 560
WIDEST_CLOSE_UP_DEG = 55
MARGIN = 1.06
LABEL_ROOM_PX = 100


def view_of(ra: Doubles, dec: Doubles, radii_deg: Doubles) -> Grid:
    """A close-up that holds these circles, or the whole sky where they spread too far."""
    directions = unit_vectors(ra, dec)
    middle = sphere.middle(directions)
    if np.max(sphere.separation_deg(directions, middle) + radii_deg) > WIDEST_CLOSE_UP_DEG:
        side_deg = np.degrees(4 * np.sqrt(2)) / (WIDTH_PX - 2)
        return _projected("AIT", 180, 0, side_deg, (WIDTH_PX // 2, WIDTH_PX))

    middle_ra, middle_dec = map(float, sphere.angles(middle))
    x, y = _projected("ZEA", middle_ra, middle_dec, 1, (1, 1)).to_pixel(ra, dec)
    half_width, half_height = (MARGIN * np.max(np.abs(along) + radii_deg) for along in (x, y))
    side_deg = max(2 * half_width / WIDTH_PX, 2 * half_height / MAX_HEIGHT_PX)
    height = max(round(2 * half_height / side_deg), MAX_HEIGHT_PX // 2)
    width = max(round(2 * half_width / side_deg), MAX_HEIGHT_PX) + LABEL_ROOM_PX
    return _projected("ZEA", middle_ra, middle_dec, side_deg, (height, width))


def _projected(code: str, ra: float, dec: float, side_deg: float, shape: tuple[int, int]) -> Grid:
    wcs = Grid.tangent(ra, dec, side_deg * 3600, shape).wcs()
    wcs.wcs.ctype = [f"RA---{code}", f"DEC--{code}"]
    return Grid.from_wcs(wcs, shape)
