"""Where a field lies on the sky, summarised from its map strip by strip."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import Record
from poissondet.science.geometry import healpix, sphere
from poissondet.science.geometry.grid import Grid
from poissondet.science.geometry.sphere import unit_vectors

BLOCKS_ACROSS, MAX_BLOCK_PX = 64, 64
"""The footprint is sampled once a block: finely enough that little bare sky is searched later."""
BLOCKS_PER_CELL = 4
"""With HEALPix cells this wide, all of a block lies in one cell and its neighbours."""


class Outline(Record):
    """A circle and a set of HEALPix cells that each hold the whole footprint."""

    ra: float
    dec: float
    radius_deg: float
    area_deg2: float
    """Of the footprint itself."""
    range_bytes: bytes

    @property
    def ranges(self) -> healpix.Ranges:
        return np.frombuffer(self.range_bytes, "<i8").reshape(-1, 2)


def blocks(strip: NDArray[Any], side: int) -> NDArray[Any]:
    """A strip as (row, column, pixel) of square blocks, filled out with zeros."""
    padded = np.pad(strip, [(0, -size % side) for size in strip.shape])
    rows, columns = (size // side for size in padded.shape)
    return padded.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(rows, columns, -1)


def outline_block_px(shape: tuple[int, int]) -> int:
    return min(-(-max(shape) // BLOCKS_ACROSS), MAX_BLOCK_PX)


class OutlineTracer:
    """Takes the footprint in strips from a corner on, each but the last whole blocks high."""

    def __init__(self, grid: Grid, corner_xy: tuple[int, int] = (0, 0)) -> None:
        self.grid, self.block_px = grid, outline_block_px(grid.shape)
        self._samples: list[NDArray[np.int64]] = [np.zeros((3, 0), int)]
        self._left, self._top = corner_xy

    def add(self, covered: NDArray[np.bool_]) -> None:
        side = self.block_px
        if not covered.any():
            self._top += len(covered)
            return
        pieces = blocks(covered, side)
        sizes = np.count_nonzero(pieces, axis=-1)
        row, column = np.nonzero(sizes)
        middle = side // 2 * (side + 1)
        chosen = np.where(pieces[..., middle], middle, pieces.argmax(axis=-1))[row, column]
        x, y = self._left + column * side + chosen % side, self._top + row * side + chosen // side
        self._samples.append(np.stack([x, y, sizes[row, column]]))
        self._top += len(covered)

    def outline(self) -> Outline | None:
        """None where nothing is covered."""
        x, y, sizes = np.concatenate(self._samples, axis=1)
        if not x.size:
            return None
        ra, dec = self.grid.to_sky(x, y)
        side_x, side_y, cosine = self.grid.metric(x, y).T
        areas = sizes * side_x * side_y * np.sqrt(np.maximum(1 - cosine**2, 0)) / 3600**2
        on_sky = np.isfinite(ra) & np.isfinite(areas)
        if not on_sky.any():
            return None
        ra, dec, longest = ra[on_sky], dec[on_sky], np.maximum(side_x, side_y)[on_sky]
        # Not the maximum, which has no bound at the rim of some projections.
        block_arcsec = self.block_px * float(np.percentile(longest, 99))
        order = healpix.order_of_side(BLOCKS_PER_CELL * block_arcsec)
        cells = healpix.with_neighbours(np.unique(healpix.pixels_at(ra, dec, order)), order)
        directions = unit_vectors(ra, dec)
        middle = sphere.middle(directions)
        middle_ra, middle_dec = sphere.angles(middle)
        diagonal_deg = block_arcsec / 2400  # 1.5 sides, which covers a block's diagonal
        return Outline(
            ra=float(middle_ra),
            dec=float(middle_dec),
            radius_deg=min(sphere.separation_deg(directions, middle).max() + diagonal_deg, 180),
            area_deg2=areas[on_sky].sum(),
            range_bytes=healpix.ranges_of(cells, order).astype("<i8").tobytes(),
        )
