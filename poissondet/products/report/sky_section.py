"""The section with the sky map of depth."""

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.products import paths
from poissondet.products.figures.depth_map import plot_depth, view_of
from poissondet.products.figures.labels import limit_label
from poissondet.products.figures.style import as_image_source
from poissondet.products.formats.fits_writer import read_table_pieces
from poissondet.products.report.packing import as_json
from poissondet.products.report.section import Results, Section
from poissondet.science.geometry import healpix

DOT_RADIUS_PX = 1.25
"""A field smaller than this could fall between the samples, so it is drawn as a dot."""
COLOURED_AREA = (0.005, 0.97)
"""The colours span the limits between these shares of the area. The shallow tail is the longer,
since it holds the chip edges and the wings of bright sources."""
COLOUR_MARGIN = 1.1
"""Gives the scale some length where the depth is even."""


def sky_section(results: Results) -> Section | None:
    fields = results.fields[results.fields["IN_MAP"]]
    if not len(fields) or not len(results.sky_area):
        return None
    ra, dec, radii = (np.array(fields[name]) for name in ("RA", "DEC", "RADIUS"))
    view = view_of(ra, dec, radii)
    y, x = np.indices(view.shape)
    limits = _look_up(f"{results.output}/{paths.SKY_MAP}", *view.to_sky(x, y))

    small = radii * 3600 / view.pixel_arcsec() < DOT_RADIUS_PX
    medians = np.array(fields[f"LIMIT_{results.sky_area.meta['quantity']}"])[small]
    _add_dots(limits, *view.to_pixel(ra[small], dec[small]), medians)

    levels, area = (np.array(results.sky_area[name]) for name in ("LIMIT", "AREA"))
    deep, shallow = levels[np.searchsorted(area, np.array(COLOURED_AREA) * area[-1])]
    scale = deep / COLOUR_MARGIN, shallow * COLOUR_MARGIN
    plot = plot_depth(view, limits, scale, limit_label(results.sky_area))
    values = {"picture": as_image_source(plot), "has_dots": small.any()}
    on_figure = plot.transData - plot.figure.transFigure
    places = np.nan_to_num(on_figure.transform(np.column_stack(view.to_pixel(ra, dec))))
    values["places"] = as_json(dict(zip("xy", places.T.round(4).tolist(), strict=True)))
    return Section("sky", "Depth", values)


def _look_up(path: str, ra: Doubles, dec: Doubles) -> Doubles:
    """The survey's map at these positions, read piece by piece."""
    limits = np.full(ra.shape, np.nan)
    places = np.flatnonzero(np.isfinite(ra + dec))
    finest = healpix.pixels_at(ra.flat[places], dec.flat[places], healpix.FINEST_ORDER)
    for header, rows in read_table_pieces(path):
        wanted = healpix.coarsen(finest, healpix.FINEST_ORDER, header["ORDER"])
        pixels = rows["PIXEL"].astype(np.int64)
        nearest = np.minimum(np.searchsorted(pixels, wanted), pixels.size - 1)
        found = pixels[nearest] == wanted
        limits.flat[places[found]] = rows["LIMIT"][nearest[found]]
    return limits


def _add_dots(limits: Doubles, x: Doubles, y: Doubles, values: Doubles) -> None:
    """Make each position a square of two samples a side, in which the deepest value shows."""
    corner = np.floor(np.stack([y, x])).astype(int)
    for step in np.ndindex(2, 2):
        row, column = np.clip(corner.T + step, 0, np.array(limits.shape) - 1).T
        np.fmin.at(limits, (row, column), values)
