"""DS9 region files as masks."""

import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import Cards, Rows
from poissondet.inputs.tables.text import plain, read_text
from poissondet.science.geometry.grid import Grid

_FRAMES = r"image|physical|fk4|fk5|icrs|galactic|ecliptic|j2000|b1950"
_WITHOUT_AREA = r"#|global\b|[+-]?\s*(\w+\s+)?(text|point|line|vector|ruler|compass)\b"


def region_rows(path: str, grid: Grid, cards: Cards) -> Rows:
    """True inside any plain shape (everywhere, if there is none) and outside every `-` shape."""
    shapes = _shapes(path, grid, cards)
    if not shapes:
        raise InputError(f"{path} is neither a FITS image nor a DS9 file with shapes. Check it.")
    shapes.sort(key=lambda shape: not shape[1])
    width = grid.shape[1]

    def rows(start: int, stop: int) -> NDArray[np.bool_]:
        from regions import PixCoord

        usable = np.full((stop - start, width), not shapes[0][1])
        for region, is_included, (scale, zero), box in shapes:
            left, bottom = np.maximum(np.floor(box[0]), [0, start]).astype(int)
            right, top = np.minimum(np.ceil(box[1]) + 1, [width, stop]).astype(int)
            if left < right and bottom < top:
                y, x = np.mgrid[bottom:top, left:right]
                inside = region.contains(PixCoord(x * scale[0] + zero[0], y * scale[1] + zero[1]))
                usable[bottom - start : top - start, left:right][inside] = is_included
        return usable

    return rows


def _shapes(path: str, grid: Grid, cards: Cards) -> list[tuple[Any, bool, Any, Any]]:
    """Each shape, whether it is included, the map from our pixels to its own, and its corners."""
    from regions import SkyRegion

    shapes, frame = [], "physical"
    for number, line in enumerate(read_text(path).split("\n"), 1):
        for statement in line.split("#")[0].lower().split(";"):
            statement = plain(statement.replace("″", '"').replace("′", "'"))
            if re.fullmatch(_FRAMES, statement):
                frame = statement
            elif statement and not re.match(_WITHOUT_AREA, statement):
                where = f"{path}, line {number}"
                scale, zero = (
                    _physical(cards, where) if frame == "physical" else np.array([[1, 1], [0, 0]])
                )
                for region in _parse(frame, statement.lstrip("+-! "), where):
                    if isinstance(region, SkyRegion):
                        if not np.isfinite(grid.to_pixel(*_anchor(region))).all():
                            shapes.append(
                                (None, statement[0] not in "-!", (1, 0), np.full((2, 2), -9))
                            )
                            continue
                        with warnings.catch_warnings(action="ignore"):
                            region = region.to_pixel(grid.wcs())
                    box = region.bounding_box
                    corners = np.array([[box.ixmin, box.iymin], [box.ixmax, box.iymax]])
                    is_included = statement[0] not in "-!"
                    shapes.append((region, is_included, (scale, zero), (corners - zero) / scale))
    return shapes


def _anchor(region: Any) -> tuple[Any, Any]:
    place = (region.center if hasattr(region, "center") else region.vertices).icrs
    return place.ra.deg, place.dec.deg


def _parse(frame: str, shape: str, where: str) -> list[Any]:
    from regions import Regions

    # The library warns of what it cannot read and goes on, which would unmask pixels.
    try:
        with warnings.catch_warnings(action="ignore"):
            text = f"{'image' if frame == 'physical' else frame}\n{shape}"
            found = list(Regions.parse(text, format="ds9"))
    except (ValueError, TypeError, KeyError, IndexError):
        found = []
    if not found or re.search(r"[&*]|\)\s*\S", shape):
        raise InputError(
            f"{where}: {shape[:60]!r} is not a DS9 circle, ellipse, box, annulus or polygon in "
            "image, physical or sky coordinates. Save the regions in DS9 format."
        )
    return found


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
