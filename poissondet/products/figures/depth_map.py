"""The map of a survey's depth on the sky, in an equal-area projection with east to the left."""

import astropy.units as u
import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from astropy.visualization.wcsaxes.frame import EllipticalFrame, RectangularFrame
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from poissondet.common.typing import Doubles
from poissondet.products.figures.style import GREY, label_log_axis
from poissondet.science.geometry import sphere
from poissondet.science.geometry.grid import Grid
from poissondet.science.geometry.sphere import unit_vectors

WIDTH_PX, HEIGHT_PX = 480, 300
"""The most samples of the map. Each costs a look-up, and more would not show on the page."""
WIDEST_CLOSE_UP_DEG = 55
"""Fields farther than this from their middle are drawn on the whole sky, which distorts less."""
MARGIN = 1.06
"""Keeps the outermost fields off the frame."""


def view_of(ra: Doubles, dec: Doubles, radii_deg: Doubles) -> Grid:
    """A close-up that holds these circles, or the whole sky where they spread too far."""
    directions = unit_vectors(ra, dec)
    middle = sphere.middle(directions)
    if np.max(sphere.separation_deg(directions, middle) + radii_deg) > WIDEST_CLOSE_UP_DEG:
        aitoff_width_deg = np.degrees(4 * np.sqrt(2))
        return _grid("AIT", (180, 0), aitoff_width_deg / WIDTH_PX, (WIDTH_PX // 2, WIDTH_PX))

    middle_ra, middle_dec = map(float, sphere.angles(middle))
    x, y = _grid("ZEA", (middle_ra, middle_dec), 1, (1, 1)).to_pixel(ra, dec)
    width, height = (2 * MARGIN * np.max(np.abs(along) + radii_deg) for along in (x, y))
    side_deg = max(width / WIDTH_PX, height / HEIGHT_PX)
    shape = max(round(height / side_deg), HEIGHT_PX // 2), max(round(width / side_deg), HEIGHT_PX)
    return _grid("ZEA", (middle_ra, middle_dec), side_deg, shape)


def plot_depth(view: Grid, limits: Doubles, scale: tuple[float, float], label: str) -> WCSAxes:
    """Draw the (y, x) limits on `view`, in colours from the first of `scale` to the second."""
    wcs = view.wcs()
    whole_sky = wcs.wcs.ctype[0].endswith("AIT")
    rows, columns = view.shape
    # In inches: the map, and the room for labels to its left, to its right, below and above.
    width, height = np.array([columns, rows]) * min(7.2 / columns, 4.8 / rows)
    left, right, below, above = 0.95, 1.55, 0.55, 0.1
    size = np.array([left + width + right, below + height + above])
    figure = Figure(tuple(size))
    frame = EllipticalFrame if whole_sky else RectangularFrame
    place = np.array([left, below, width, height]) / np.tile(size, 2)
    axes = WCSAxes(figure, place, wcs=wcs, frame_class=frame)
    figure.add_axes(axes)
    norm = LogNorm(*scale)
    image = axes.imshow(limits, origin="lower", cmap="viridis_r", norm=norm, interpolation="none")
    for coordinate, name, side in zip(axes.coords, ("RA", "Dec"), "bl", strict=True):
        coordinate.set_format_unit("deg", decimal=True)
        coordinate.set_axislabel("" if whole_sky else f"{name} (ICRS)")
        if whole_sky:
            ticks = np.arange(60, 360, 60) if name == "RA" else np.arange(-60, 90, 30)
            coordinate.set_ticks(ticks * u.deg)
            coordinate.set_ticklabel(path_effects=[withStroke(linewidth=2.5, foreground="white")])
        else:  # Left to choose the sides, astropy tries every one.
            coordinate.set_ticks_position(side)
            coordinate.set_ticklabel_position(side)
            coordinate.set_axislabel_position(side)
    axes.coords.grid(color=GREY, alpha=0.3, linewidth=0.6)

    place = np.array([left + width + 0.35, below, 0.15, height]) / np.tile(size, 2)
    bar = figure.colorbar(image, figure.add_axes(tuple(place)), label=label)
    label_log_axis(bar.ax.yaxis, *scale)
    return axes


def _grid(code: str, middle: tuple[float, float], side_deg: float, shape: tuple[int, int]) -> Grid:
    wcs = Grid.tangent(*middle, side_deg * 3600, shape).wcs()
    wcs.wcs.ctype = [f"RA---{code}", f"DEC--{code}"]
    return Grid.from_wcs(wcs, shape)
