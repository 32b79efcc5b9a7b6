"""Whether two images of the same sky hold the same photons, on whatever grids."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.tiles import Box

_APERTURE_SIGMA_PX = 1.2
"""In the coarser pixels. Binning then changes a photon's weight by about a sixth."""
_APERTURE_SIGMAS = 3.0
"""The apertures' radius and their spacing, at which their variances correlate by 1%."""
_APERTURES = 300
"""So many apertures that hold photons show a full repeat at 12 sigma."""
_MOST_APERTURES, _MOST_WINDOW_PX, _MOST_PIXEL_RATIO = 40_000, 2048, 16.0
"""These bound the work and the memory."""
_SIGNIFICANCE = 5.0
"""Independent images pass in under one pair in a million."""
_HIGHEST_RATIO = 0.8
"""Of the difference's variance to Poisson's. It is (1 − f)/(1 + f) where one image is a fraction f
of the other, so f must exceed a ninth."""
_RICHER = 1.1
"""An image with this many times the other's counts holds photons that the other lacks."""


class CountsImage(NamedTuple):
    grid: Grid
    pixel_arcsec: float
    read: Callable[[Box], Floats]
    """The counts in a box; NaN outside the footprint."""


class _Sums(NamedTuple):
    """Of the counts in each aperture, times the first, second and fourth power of the weight."""

    counts: Doubles
    variance: Doubles
    fourth: Doubles


def repeated_photons(one: CountsImage, other: CountsImage) -> int | None:
    """A test for under-dispersion of the difference of two images.

    Both are summed in the same Gaussian apertures on the sky, to a and b. If their photons are
    independent, a − k b scatters at least as Poisson's law says, with k = Σa / Σb:

        R = Σ u (a − k b)² / Σ u (Var a + k² Var b)  ≥  1

    Sources, vignetting and chip gaps can only raise R, while common photons cancel and lower it.
    The weight u keeps bright sources from deciding. About 40 common photons are needed.

    Returns
    -------
    None for independent photons, and where the test cannot be made: no overlap, no counts, or
    pixels more than 16 times apart in size. Otherwise 1 if `one` holds more besides, −1 if `other`
    does, or 0.
    """
    if one.pixel_arcsec < other.pixel_arcsec:
        richer = repeated_photons(other, one)
        return richer and -richer
    sums = _common_apertures(one, other)
    if sums is None:
        return None
    a, b = sums
    if not (a.counts.sum() > 0 and b.counts.sum() > 0):
        return None
    k, both = a.counts.sum() / b.counts.sum(), a.counts + b.counts
    weights = (both + 2 * np.maximum(np.median(both), 1)) ** -2
    poisson = weights @ (a.variance + k**2 * b.variance)
    scatter = weights @ (a.counts - k * b.counts) ** 2
    # Given the photons' places, only pairs within an aperture make the two differ.
    pairs = (a.variance + b.variance) ** 2 - a.fourth - b.fourth
    error = k * np.sqrt(2 * max(weights**2 @ pairs, 0))
    if poisson - scatter <= max(_SIGNIFICANCE * error, (1 - _HIGHEST_RATIO) * poisson):
        return None
    # Images without Poisson noise, such as models, agree as well between different places.
    # A true repeat disagrees there by about all of `poisson`, far beyond both margins.
    if weights @ (a.counts - k * np.roll(b.counts, 1)) ** 2 < 1.5 * scatter + 0.1 * poisson:
        return None
    return int(k > _RICHER) - int(k < 1 / _RICHER)


def _common_apertures(coarse: CountsImage, fine: CountsImage) -> tuple[_Sums, _Sums] | None:
    pixel_ratio = coarse.pixel_arcsec / fine.pixel_arcsec
    box = _window(coarse.grid, fine.grid, Box.whole(fine.grid.shape))
    if box is None or pixel_ratio > _MOST_PIXEL_RATIO:
        return None
    fine_box = _window(fine.grid, coarse.grid, box)
    if fine_box is None:
        return None
    counts, fine_counts = coarse.read(box), fine.read(fine_box)
    closest = _APERTURE_SIGMAS * _APERTURE_SIGMA_PX
    per_aperture = closest**2 * float(np.mean(counts > 0)) + 1e-9
    wanted = min(_APERTURES / min(per_aperture, 1), _MOST_APERTURES / pixel_ratio**2)

    def lattice(spacing: float) -> tuple[Doubles, Doubles]:
        """The nodes that both images cover, as (2, n) x and y in each one's window."""
        y, x = (np.arange(spacing / 2, size - 1, spacing) for size in box.shape)
        here = np.reshape(np.meshgrid(x, y), (2, -1))
        here = here[:, _covered(counts, here)]
        if not here.size:
            return here, here
        there = np.array(
            fine.grid.to_pixel(*coarse.grid.to_sky(here[0] + box.left, here[1] + box.top))
        )
        there -= [[fine_box.left], [fine_box.top]]
        return here[:, (kept := _covered(fine_counts, there))], there[:, kept]

    spacing = max(np.sqrt(counts.size / wanted / 2), closest)
    here, there = lattice(spacing)
    if 0 < here.shape[1] < wanted / 1.5 and spacing > closest:
        here, there = lattice(max(spacing * np.sqrt(here.shape[1] / wanted), closest))
    a = _aperture_sums(counts, here, _APERTURE_SIGMA_PX)
    b = _aperture_sums(fine_counts, there, _APERTURE_SIGMA_PX * pixel_ratio)
    whole = np.isfinite(a.counts + b.counts)
    return _Sums(*(v[whole] for v in a)), _Sums(*(v[whole] for v in b))


def _window(grid: Grid, other: Grid, box: Box) -> Box | None:
    """The part of a grid that a box of another may fall on, cut to its middle if it is large."""
    x, y = np.linspace(box.left - 1, box.right, 9), np.linspace(box.top - 1, box.bottom, 9)
    places = np.reshape(grid.to_pixel(*other.to_sky(*np.meshgrid(x, y))), (2, -1))
    ends = []
    for values, size in zip(places[::-1], grid.shape, strict=True):
        is_whole = np.isfinite(values).all()
        low, high = np.clip([values.min(), values.max() + 1] if is_whole else [0, size], 0, size)
        excess = max(high - low - _MOST_WINDOW_PX, 0) / 2
        ends += [int(low + excess), int(high - excess)]
    return Box(*ends) if min(Box(*ends).shape) > 0 else None


def _covered(counts: Floats, places: Doubles) -> np.ndarray:
    x, y = np.rint(places)
    inside = (x >= 0) & (x < counts.shape[1]) & (y >= 0) & (y < counts.shape[0])
    inside[inside] = np.isfinite(counts[y[inside].astype(int), x[inside].astype(int)])
    return inside


def _aperture_sums(counts: Floats, places: Doubles, sigma_px: float) -> _Sums:
    """NaN for an aperture that leaves the footprint."""
    reach = round(_APERTURE_SIGMAS * sigma_px)
    nearest, side = np.rint(places).astype(int), 2 * reach + 1
    padded = np.pad(counts, reach, constant_values=np.nan)
    patches = np.lib.stride_tricks.sliding_window_view(padded, (side, side))[nearest[1], nearest[0]]
    offsets = np.arange(-reach, reach + 1) + (nearest - places)[..., None]
    along_x, along_y = np.exp(-0.5 * (offsets / sigma_px) ** 2)
    return _Sums(
        *(np.einsum("nyx,ny,nx->n", patches, along_y**power, along_x**power) for power in (1, 2, 4))
    )
