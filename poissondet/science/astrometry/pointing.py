"""The correction of a field's pointing, as one small rotation of the sky."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from poissondet.common.records import Record
from poissondet.common.typing import Doubles
from poissondet.science.geometry import sphere
from poissondet.science.geometry.grid import Grid


class PointingCorrection(Record):
    """A shift and a roll about the middle of a field, which are added to its positions."""

    tied_to: Literal["reference", "overlaps"]
    ra: float
    dec: float
    """The middle."""
    east_arcsec: float
    north_arcsec: float
    roll_deg: float
    """From north through east."""
    shift_error_arcsec: float
    """1 sigma along each axis. Without a reference, errors are against the overlapping fields."""
    roll_error_deg: float
    n_sources: int

    def apply(self, ra: ArrayLike, dec: ArrayLike) -> tuple[Doubles, Doubles]:
        """From positions by the field's own WCS to true ones."""
        return sphere.angles(sphere.unit_vectors(ra, dec) @ self._matrix().T)

    def undo(self, ra: ArrayLike, dec: ArrayLike) -> tuple[Doubles, Doubles]:
        return sphere.angles(sphere.unit_vectors(ra, dec) @ self._matrix())

    def applied_to(self, grid: Grid) -> Grid:
        """The same pixels with a WCS that gives true positions.

        Over a field the rotation is a linear map of the pixels, in any projection and frame. That
        map is fitted, and folded into the reference pixel and the PC matrix.
        """
        y, x = (np.linspace(0.1, 0.9, 5) * size for size in grid.shape)
        own = np.reshape(np.meshgrid(x, y), (2, -1))
        true = np.array(grid.to_pixel(*self.apply(*grid.to_sky(*own))))
        known, wcs = np.isfinite(true).all(axis=0), grid.wcs()
        design = np.vstack([own + 1, np.ones(known.size)])  # FITS counts pixels from 1.
        fitted = np.linalg.lstsq(design.T[known], true.T[known] + 1)[0].T
        matrix, shift = fitted[:, :2], fitted[:, 2]
        wcs.wcs.crpix = np.linalg.solve(matrix, wcs.wcs.crpix - shift)
        wcs.wcs.pc = wcs.wcs.get_pc() @ matrix
        return Grid.from_wcs(wcs, grid.shape)

    def rotation_vector(self) -> Doubles:
        """Along the axis of the rotation in ICRS, and as long as its angle in radians."""
        parts = np.array([self.east_arcsec, self.north_arcsec, 3600 * self.roll_deg])
        return parts @ rotation_axes(self.ra, self.dec) / sphere.ARCSEC_PER_RADIAN

    def _matrix(self) -> Doubles:
        """By Rodrigues' formula."""
        axis = self.rotation_vector()
        turns, cross = np.linalg.norm(axis) / np.pi, cross_matrix(axis)
        return np.eye(3) + np.sinc(turns) * cross + np.sinc(turns / 2) ** 2 / 2 * cross @ cross


def rotation_axes(ra: float, dec: float) -> Doubles:
    """As rows, the axes of the rotations that move this place east, move it north and roll it."""
    middle, north, east = sphere.unit_vectors([ra, ra, ra + 90], [dec, dec + 90, 0])
    return np.array([north, -east, -middle])


def cross_matrix(vector: Doubles) -> Doubles:
    """The matrix that takes p to vector × p."""
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
