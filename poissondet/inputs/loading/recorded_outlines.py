"""Outlines of the observed sky that mission software records: chips, and cones of selection."""

import re

import numpy as np
from numpy.typing import NDArray

from poissondet.errors import InputError
from poissondet.inputs.formats import header_wcs
from poissondet.inputs.formats.data_subspace import EVERYTHING, filter_text, kept_ranges
from poissondet.inputs.formats.fits_reader import Hdu, Rows
from poissondet.inputs.formats.fits_tables import read_columns
from poissondet.inputs.formats.header_cards import Cards
from poissondet.science.geometry.grid import Grid
from poissondet.science.geometry.sphere import unit_vectors

_CONE = re.compile(r"circle\(([-+.\de]+),([-+.\de]+),([-+.\de]+)\)")


def chip_rows(table: Hdu, grid: Grid, counts: Cards) -> Rows:
    """True inside the polygons of a FITS region table, such as Chandra's fov1 file.

    Chips that the recorded filter of the counts left out are left out here too.
    """
    columns = read_columns(table)
    shapes = {str(shape).strip().lower() for shape in columns["SHAPE"].astype(str)}
    if shapes != {"polygon"}:
        raise InputError(
            f"{table.path} holds other shapes than polygons. Save the regions in DS9 format."
        )
    own = header_wcs.grid_from_cards(header_wcs.column_cards(table), (1, 1), table.path)
    kept = kept_ranges(counts, "CCD_ID") if "CCD_ID" in columns else EVERYTHING
    chips = columns.get("CCD_ID", np.zeros(table.shape[0]))
    polygons = []
    for x, y, chip in zip(columns["X"], columns["Y"], chips, strict=True):
        if any(low <= chip <= high for low, high in kept):
            is_corner = np.isfinite(x + y)
            corners = grid.to_pixel(*own.to_sky(x[is_corner] - 1, y[is_corner] - 1))
            polygons.append(np.column_stack(corners))

    def rows(start: int, stop: int) -> NDArray[np.bool_]:
        inside = np.zeros((stop - start, grid.shape[1]), bool)
        for corners in polygons:
            inside |= _inside(corners, np.arange(start, stop), grid.shape[1])
        return inside

    return rows


def cone_rows(grid: Grid, counts: Cards) -> Rows | None:
    """True inside the cone that Fermi's gtselect cut the events to, where one is recorded."""
    match = _CONE.fullmatch(filter_text(counts, "POS(RA,DEC)").lower().replace(" ", ""))
    if not match or float(match[3]) >= 180:
        return None
    ra, dec, radius = map(float, match.groups())
    # A pixel that the rim crosses has lost some of its photons.
    least_cosine = np.cos(np.radians(radius - grid.pixel_arcsec() / 3600 / 2))

    def rows(start: int, stop: int) -> NDArray[np.bool_]:
        y, x = np.mgrid[start:stop, : grid.shape[1]]
        return unit_vectors(*grid.to_sky(x, y)) @ unit_vectors(ra, dec) > least_cosine

    return rows


def _inside(corners: NDArray[np.float64], y: NDArray[np.int64], width: int) -> NDArray[np.bool_]:
    """The even-odd rule, for the middle of each pixel in some rows."""
    inside = np.zeros((y.size, width), bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        if (crosses := (y0 > y) != (y1 > y)).any():
            at = x0 + (y[crosses] - y0) * (x1 - x0) / (y1 - y0)
            inside[crosses] ^= np.arange(width) < at[:, None]
    return inside
