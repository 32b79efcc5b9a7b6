"""The section with the sky map of depth."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.products import paths
from poissondet.products.figures import palette
from poissondet.products.formats.fits_writer import read_table_pieces
from poissondet.products.report.formatting import limit_label, png_address
from poissondet.products.report.projections import view_of
from poissondet.products.report.section import Results, Section
from poissondet.products.report.svg_plot import Axis, svg_path
from poissondet.science.geometry import healpix
from poissondet.science.geometry.grid import Grid

PIXELS_PER_SAMPLE = 2
"""The picture has half the resolution of its frame, which is four times as quick to make."""
DOT_RADIUS_PX = 2.5
"""A field that would look smaller than this is drawn as a dot of its median limit."""
STEPS_DEG = [*np.outer(10.0 ** np.arange(-4, 1), [1, 2, 5]).flat, 10, 15, 30, 60]


class Line(NamedTuple):
    """A meridian or parallel, and where its label goes."""

    path: str
    label: str
    x: float
    y: float


def sky_section(results: Results) -> Section | None:
    fields = results.fields[results.fields["IN_MAP"]]
    if not len(fields) or not len(results.sky_area):
        return None
    ra, dec, radii = (np.array(fields[name]) for name in ("RA", "DEC", "RADIUS"))
    view = view_of(ra, dec, radii)
    rows, columns = (np.arange(0, size, PIXELS_PER_SAMPLE) + 0.5 for size in view.shape)
    sky_ra, sky_dec = view.to_sky(*np.meshgrid(columns, rows))
    limits = _look_up(f"{results.output}/{paths.SKY_MAP}", sky_ra, sky_dec)

    small = radii * 3600 / view.pixel_arcsec() < DOT_RADIUS_PX
    medians = np.array(fields[f"LIMIT_{results.sky_area.meta['quantity']}"])[small]
    _add_dots(limits, *view.to_pixel(ra[small], dec[small]), medians)

    levels, area = (np.array(results.sky_area[name]) for name in ("LIMIT", "AREA"))
    deep, shallow = levels[np.searchsorted(area, np.array([0.005, 0.97]) * area[-1])]
    scale = Axis(f"Limit in {limit_label(results.sky_area)}", deep / 1.1, shallow * 1.1, log=True)
    picture = palette.picture(palette.depths(limits, scale.low, scale.high)[::-1])
    picture.info["transparency"] = palette.BLANK
    values = {
        "picture": png_address(palette.png(picture)),
        "shape": view.shape,
        "scale": scale,
        "lines": list(_graticule(view, sky_ra, sky_dec)),
        "has_dots": small.any(),
    }
    return Section("sky", "Depth on the sky", values)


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
    """Make each position a square of two samples, in which the deepest value shows."""
    corner = np.floor(np.stack([y, x]) / PIXELS_PER_SAMPLE - 0.25).astype(int)
    for step in np.ndindex(2, 2):
        row, column = np.clip(corner.T + step, 0, np.array(limits.shape) - 1).T
        np.fmin.at(limits, (row, column), values)


def _graticule(view: Grid, ra: Doubles, dec: Doubles) -> Iterator[Line]:
    """Lines over the sky that the picture's samples span."""
    middle_ra = float(view.wcs().wcs.crval[0])
    east = (ra - middle_ra + 180) % 360 - 180
    ra_range = middle_ra + float(np.nanmin(east)), middle_ra + float(np.nanmax(east))
    dec_range = float(np.nanmin(dec)), float(np.nanmax(dec))
    whole_sky = bool(np.isnan(ra).any())
    if whole_sky:
        ra_range, dec_range = (0, 360), (-90, 90)
    for value in _round_angles(*ra_range):
        meridian = np.full(91, np.clip(value, 1e-6, 360 - 1e-6) if whole_sky else value)
        yield _line(view, meridian, np.linspace(*dec_range, 91), value % 360, True, whole_sky)
    along = np.linspace(ra_range[0] + 1e-6, ra_range[1] - 1e-6, 91)
    for value in _round_angles(*dec_range):
        if abs(value) < 90:
            yield _line(view, along, np.full(91, value), value, False, whole_sky)


def _round_angles(low: float, high: float) -> NDArray[np.float64]:
    step = next(step for step in STEPS_DEG if (high - low) / step <= 7)
    return np.round(np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step, 6) + 0.0


def _line(
    view: Grid, ra: Doubles, dec: Doubles, value: float, is_meridian: bool, whole_sky: bool
) -> Line:
    height, width = view.shape
    x, y = view.to_pixel(ra, dec)
    x, y = x + 0.5, height - 0.5 - y
    inside = np.flatnonzero((x >= 0) & (x < width) & (y > 14) & (y <= height))
    label, spot = "", 0
    if inside.size:
        label, spot = f"{value:.10g}°".replace("-", "−"), inside[x[inside].argmin()]
        if is_meridian:
            spot = ra.size // 2 if whole_sky else inside[y[inside].argmax()]
            label = "" if (whole_sky and value == 0) or x[spot] > width - 55 else label
    return Line(svg_path(x, y), label, round(x[spot], 1), round(y[spot], 1))
