"""Simulated counts.

Sources are drawn photon by photon and share no pixel table with the fitter, so an error in one
shows against the other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.errors import InputError
from poissondet.science.geometry.grid import Grid, Pair
from poissondet.science.psf.psf_models import ZONE_PX, Elliptical, PsfImage, PsfMap, PsfShape

MAX_PHOTONS = 10**9
"""More would take over a quarter of an hour for one image."""
PHOTONS_AT_ONCE = 10**6
"""A batch takes about 150 MB."""


class SimulatedSources(NamedTuple):
    """Numbers, or (source,) arrays."""

    x: ArrayLike
    y: ArrayLike
    """In pixels from 0. A source may lie outside the image; one without a position is skipped."""
    rate: ArrayLike
    """Counts per unit of exposure, in the whole profile."""
    core_arcsec: ArrayLike = 0.0


def source_counts(
    rng: np.random.Generator,
    exposure: NDArray[np.floating],
    psf: PsfMap,
    grid: Grid,
    sources: SimulatedSources,
) -> NDArray[np.int64]:
    """An image of the sources' photons alone, drawn one by one and thinned by the exposure.

    A pixel's mean is rate × exposure × profile. The profile is the PSF of the source's zone,
    convolved with the β model (1 + r²/core²)^−1.5.

    Parameters
    ----------
    exposure : (y, x)
        In the inverse unit of the rates.
    psf, grid
        The image's PSF in each zone, and its pixels on the sky.
    sources
        Their places, rates and core radii.
    """
    table = np.array(np.broadcast_arrays(*sources), dtype=float).reshape(4, -1)
    xs, ys, rates, cores = table[:, np.isfinite(table[:2]).all(axis=0)]
    counts = np.zeros(exposure.shape, np.int64)
    peak = float(exposure.max())
    if xs.size == 0 or peak <= 0:
        return counts
    if rates.sum() * peak > MAX_PHOTONS:
        raise InputError(
            f"The sources would put {rates.sum() * peak:.1e} photons into one image, and the "
            f"limit is {MAX_PHOTONS:.0e}. Use fewer or fainter sources, or a shorter exposure."
        )
    rows, columns = exposure.shape
    inside_x, inside_y = np.clip(xs, 0, columns - 1), np.clip(ys, 0, rows - 1)
    metric = grid.metric(inside_x, inside_y)
    zones = psf.zones[_pixel(inside_y) // ZONE_PX, _pixel(inside_x) // ZONE_PX]

    for zone in np.unique(zones):
        shape = psf.shapes[zone]
        members = np.flatnonzero((zones == zone) & np.isfinite(metric).all(axis=1))
        # Draw for the longest exposure, then thin by the exposure where each photon lands.
        photons = rng.poisson(rates[members] * peak * _fractions(shape).sum())
        for batch in _batches(photons):
            owner = members[batch]
            psf_x, psf_y = _psf_offsets(rng, shape, metric[owner])
            own_x, own_y = _to_pixels(_beta_offsets(rng, cores[owner]), metric[owner])
            column, row = _pixel(xs[owner] + psf_x + own_x), _pixel(ys[owner] + psf_y + own_y)
            landed = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
            column, row = column[landed], row[landed]
            kept = rng.random(row.size) * peak < exposure[row, column]
            np.add.at(counts, (row[kept], column[kept]), 1)
    return counts


def vignetting_map(shape: tuple[int, int], edge_loss: float) -> NDArray[np.float32]:
    """1 at the middle, falling smoothly to 1 - edge_loss at the middle of each edge."""
    y, x = (np.linspace(-1, 1, size, dtype=np.float32) for size in shape)
    return np.reciprocal(1 + edge_loss / (1 - edge_loss) * (x**2 + y[:, None] ** 2), dtype="f4")


def live_pixels(shape: tuple[int, int], camera: int = 0) -> NDArray[np.bool_]:
    """False in the gaps between six chips. They miss the middle, and differ between cameras."""
    live = np.ones(shape, bool)
    width = 2 if min(shape) >= 64 else 1
    shift = 0.03 * (camera // 2)
    chips = live.T if camera % 2 else live
    for view, fraction in ((chips, 0.41 - shift), (chips.T, 0.3 - shift), (chips.T, 0.68 + shift)):
        start = int(fraction * len(view))
        view[start : start + width] = False
    return live


def _pixel(position: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.floor(np.clip(position, -2, 2**31) + 0.5).astype(np.int64)


def _batches(photons: NDArray[np.int64]) -> Iterator[NDArray[np.intp]]:
    """The source of each photon, in pieces of bounded size."""
    ends, total = np.cumsum(photons), int(photons.sum())
    for start in range(0, total, PHOTONS_AT_ONCE):
        yield np.searchsorted(ends, np.arange(start, min(start + PHOTONS_AT_ONCE, total)), "right")


def _fractions(shape: PsfShape) -> NDArray[np.float64]:
    """The flux in each term of a PSF: its pixels, or its Gaussians."""
    if isinstance(shape, PsfImage):
        return np.maximum(shape.values.ravel(), 0)
    return shape.gaussians()[0]


def _psf_offsets(rng: np.random.Generator, shape: PsfShape, metric: NDArray[np.float64]) -> Pair:
    """An offset in pixels for each row of `metric`."""
    fractions, count = _fractions(shape), len(metric)
    term = rng.choice(fractions.size, count, p=fractions / fractions.sum())
    if not isinstance(shape, PsfImage):
        east, north = shape.gaussians()[1][term] * rng.standard_normal((2, count))
        if isinstance(shape, Elliptical):
            long, short = east * shape.axis_ratio**0.5, north / shape.axis_ratio**0.5
            turned = (long + 1j * short) * np.exp(1j * np.radians(shape.angle_deg))
            east, north = turned.real, turned.imag
        return _to_pixels((east, north), metric)
    row, column = np.unravel_index(term, shape.shape)
    x = column - shape.centre_xy[0] + rng.uniform(-0.5, 0.5, count)
    y = row - shape.centre_xy[1] + rng.uniform(-0.5, 0.5, count)
    if shape.pixel_arcsec is None:
        return x, y
    return x * shape.pixel_arcsec / metric[:, 0], y * shape.pixel_arcsec / metric[:, 1]


def _beta_offsets(rng: np.random.Generator, core_arcsec: NDArray[np.float64]) -> Pair:
    """Offsets in arcsec. The fraction of the flux beyond r is (1 + r²/core²)^-0.5."""
    beyond = 1 - rng.random(core_arcsec.size)
    radius = core_arcsec * np.sqrt(beyond**-2 - 1)
    angle = rng.uniform(0, 2 * np.pi, core_arcsec.size)
    return radius * np.cos(angle), radius * np.sin(angle)


def _to_pixels(offsets_arcsec: Pair, metric: NDArray[np.float64]) -> Pair:
    """Offsets along and across the x axis, on pixels that may be oblong or skewed."""
    along, across = offsets_arcsec
    side_x, side_y, cosine = metric.T
    y = across / (side_y * np.sqrt(1 - cosine**2))
    return (along - y * side_y * cosine) / side_x, y
