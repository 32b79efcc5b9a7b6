"""A field's counts, model, residual and limit, side by side on sky axes."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from scipy.special import xlogy

from poissondet.common.typing import Doubles, Floats
from poissondet.products.figures import palette
from poissondet.products.figures.style import label_log_axis
from poissondet.products.formats.ds9_regions import quality_of
from poissondet.science.geometry.field_outline import blocks

MAX_SIDE_PX = 1024
"""A larger field is binned, since a panel has no more pixels than this."""
RESIDUAL_RANGE_SIGMA = 5
"""Noise alone stays within this over the 10⁵ independent places of a field."""
WHITE_SIGMA = 40
"""The greys end here, so that a source at the threshold is not lost beside a bright one."""


class FieldPictures(NamedTuple):
    """What is drawn. The maps are (y, x)."""

    counts: Floats
    model: Floats
    limit: Floats
    limit_label: str
    troubled: NDArray[np.bool_]
    smoothing_px: float
    pixel_size: float
    """In the unit of the detections' EXT."""


def residual_sigma(counts: Doubles, model: Doubles, smoothing_px: float) -> Doubles:
    """The signed root of the Poisson deviance between smoothed counts and smoothed model.

    With c and m the counts and the model in the kernel's effective area, 4π σ² pixels, it is
    ±√(2 [c ln(c/m) − c + m]). That is close to a unit normal for noise, down to a few counts.

    Parameters
    ----------
    counts, model
        (y, x) counts per pixel, already smoothed.
    smoothing_px
        σ of the Gaussian that smoothed them.
    """
    area = max(4 * np.pi * smoothing_px**2, 1)
    deviance = 2 * area * (xlogy(counts, counts / model) - counts + model)
    return np.sign(counts - model) * np.sqrt(deviance.clip(0))


def plot_field(title: str, pictures: FieldPictures, detections: Table, wcs: WCS | None) -> Figure:
    side = -(-max(pictures.counts.shape) // MAX_SIDE_PX)
    counts, model = (np.nansum(blocks(plane, side), axis=-1, dtype=float) for plane in pictures[:2])
    used, smoothing = model > 0, max(pictures.smoothing_px / side, 1)
    counts, model, weight = (gaussian_filter(p, smoothing) for p in (counts, model, used * 1.0))
    counts, model, weight = (np.where(used, plane, np.nan) for plane in (counts, model, weight))
    residual = residual_sigma(counts, model, smoothing)
    counts, model = counts / weight / side**2, model / weight / side**2
    limit = pictures.limit[::side, ::side]

    brightness = _brightness_scale(counts, model, 4 * np.pi * (smoothing * side) ** 2)
    depths = limit[np.isfinite(limit)]
    deep, shallow = np.quantile(depths, [0.005, 0.97]) if depths.size else (1, 1)
    panels = [
        ("Counts", counts.clip(brightness.vmin), "counts", brightness, "Smoothed counts per pixel"),
        ("Model", model, "counts", brightness, "Smoothed counts per pixel"),
        (
            "Residual",
            residual,
            "residual",
            _both_ways(RESIDUAL_RANGE_SIGMA),
            "Counts less model (σ)",
        ),
        ("Limit", limit, "limit", LogNorm(deep / 1.1, shallow * 1.1), pictures.limit_label),
    ]

    figure = plt.figure(figsize=(11.5, 9.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    grid = figure.subplots(2, 2, sharex=True, sharey=True, subplot_kw={"projection": wcs})
    extent = (-0.5, side * used.shape[1] - 0.5, -0.5, side * used.shape[0] - 0.5)
    for axes, (name, values, colours, norm, label) in zip(grid.flat, panels, strict=True):
        image = axes.imshow(
            values, palette.COLOUR_MAPS[colours], norm, origin="lower", extent=extent
        )
        bar = figure.colorbar(image, ax=axes, label=label, shrink=0.85)
        if isinstance(norm, LogNorm):
            label_log_axis(bar.ax.yaxis, float(norm.vmin or 1), float(norm.vmax or 1))
        axes.set(title=name, facecolor="#1b2a41" if colours == "counts" else "#e4e8ee")
        _label_axes(axes, wcs)
        if pictures.troubled.any():
            shade = {"levels": [0.5], "colors": palette.TROUBLED, "linewidths": 1}
            axes.contour(pictures.troubled[::side, ::side], extent=extent, origin="lower", **shade)
    _ring_detections(grid[0, 0], detections, pictures)
    rows, columns = (side * np.flatnonzero(used.any(axis=axis))[[0, -1]] for axis in (1, 0))
    margin = np.array([-0.5, side - 0.5])
    grid[0, 0].set(xlim=columns + margin, ylim=rows + margin)
    if "inline" in plt.get_backend():  # A notebook shows what is returned, and would do so twice.
        plt.close(figure)
    return figure


def _brightness_scale(counts: Doubles, model: Doubles, area_px: float) -> LogNorm:
    """For smoothed maps. Where photons are few, a single one is grey and not white."""
    level = np.nanquantile(model, 0.3)
    noise = np.sqrt(max(level * area_px, 1)) / area_px
    crowded, brightest = np.nanquantile(counts, [0.997, 1])
    top = max(min(brightest, level + WHITE_SIGMA * noise), crowded, 2 * level, 2 / area_px)
    return LogNorm(max(level / 2, 0.1 / area_px), top)


def _both_ways(limit: float) -> Normalize:
    return Normalize(-limit, limit)


def _label_axes(axes: Axes, wcs: WCS | None) -> None:
    if wcs is None:
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
        return
    for coordinate, kind in zip(axes.coords, wcs.wcs.ctype, strict=True):  # type: ignore[attr-defined]
        name = kind[:4].rstrip("-")
        coordinate.set_axislabel("Dec" if name == "DEC" else name)
        coordinate.set_ticklabel(exclude_overlapping=True, size="small")


def _ring_detections(axes: Axes, detections: Table, pictures: FieldPictures) -> None:
    x, y, cores = (np.ma.filled(detections[name], 0) for name in ("X_IMA", "Y_IMA", "EXT"))
    smallest = max(3 * pictures.smoothing_px, max(pictures.counts.shape) / 150)
    radii, qualities = np.maximum(cores / pictures.pixel_size, smallest), quality_of(detections)
    rings = [
        Circle((a - 1, b - 1), r, fill=False, color=colour, linestyle="--" if core else "-")
        for a, b, r, core, colour in zip(
            x, y, radii, cores, np.take(palette.QUALITY_COLOURS, qualities), strict=True
        )
    ]
    axes.add_collection(PatchCollection(rings, match_original=True), autolim=False)
    keys: list[Line2D | Patch] = [
        Line2D([], [], color=palette.QUALITY_COLOURS[q], label=palette.QUALITY_WORDS[q])
        for q in np.unique(qualities)
    ]
    if np.any(cores):
        keys.append(Line2D([], [], color="gray", linestyle="--", label="extended"))
    if pictures.troubled.any():
        keys.append(Patch(fill=False, color=palette.TROUBLED, label="troubled region"))
    if keys:
        axes.figure.legend(handles=keys, loc="outside lower center", ncols=6, frameon=False)
