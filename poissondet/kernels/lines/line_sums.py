"""The counts on a line and beside it, summed for each pixel of its length and over blocks."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import inlined, kernel

RIDGE, GAP, STEP = range(3)
LEAST_SEEN = 0.3
"""A piece with less of the mean expected counts lies mostly in a gap or under a source."""

_REACH_SIGMAS, _STEPS_PER_SIGMA = 8, 64
"""Between such samples a profile is linear to 3 × 10⁻⁵ of its height."""
_OFFSETS = np.arange(2 * _REACH_SIGMAS * _STEPS_PER_SIGMA + 2) / _STEPS_PER_SIGMA - _REACH_SIGMAS
_PROFILES = np.array([np.exp(-0.5 * _OFFSETS**2), np.exp(-0.5 * _OFFSETS**2), ndtr(_OFFSETS)])
"""(kind, offset)."""


class Section(NamedTuple):
    """A cut across a line, in pixels."""

    kind: int
    width: float
    core_px: float
    """The core reaches this far to each side, and bands of `band_px` follow."""
    band_px: float
    near_px: float
    """The pixels within this are listed."""


_NEAR_COLUMNS = range(7)
ALONG, ACROSS, COUNTS, MODEL, WEIGHT, EXPOSURE, PROFILE = _NEAR_COLUMNS
"""Of the list of pixels near a line. The profile is the line's own, from 0 to 1."""
_N_NEAR = len(_NEAR_COLUMNS)


@kernel
def sum_across(
    strip: tuple[Integers, Doubles, Doubles],
    images: tuple[Floats, Floats, Floats, Floats],
    section: Section,
    start: int,
    sums: Doubles,
) -> Doubles:
    """Add up the weighted counts and model across a line, at each place along it.

    Parameters
    ----------
    strip : from `strip_pixels`
    images : flat counts, model, weight and exposure
    start : the distance along the line of the first place
    sums : (row, place), added to. Each band has two rows, counts and model, from right to left and
        with the core in the middle. The last three are of a filter that is matched to the profile:
        counts, model, and what a ridge or gap of unit height changes the counts by

    Returns
    -------
    (pixel, column): those within the section's `near_px`.
    """
    (index, along, across), (counts, model, weight, exposure) = strip, images
    middle, last, n = (len(sums) - 3) // 4, sums.shape[1] - 1, 0
    chosen = empty(len(index) + 1, np.uint64)
    profile, steps_per_px = _PROFILES[section.kind], _STEPS_PER_SIGMA / section.width
    for i in range(len(index)):
        distance, pixel, band = abs(across[i]), np.uint64(index[i]), 0
        for number in range(middle):
            band += distance > section.core_px + number * section.band_px
        row = np.uint64(2 * (middle + band if across[i] > 0 else middle - band))
        place = np.uint64(min(int(along[i] - start), last))
        sums[row, place] += weight[pixel] * counts[pixel]
        sums[row + np.uint64(1), place] += weight[pixel] * model[pixel]
        chosen[np.uint64(n)] = i
        n += distance < section.near_px
    near, total, squares = empty((n, _N_NEAR)), 0.0, 0.0
    for at in range(n):
        i = chosen[at]
        steps = across[i] * steps_per_px + _REACH_SIGMAS * _STEPS_PER_SIGMA
        steps = min(max(steps, 0.0), profile.size - 2.0)
        below, pixel = np.uint64(steps), np.uint64(index[i])
        shape = profile[below] + (steps - below) * (profile[below + np.uint64(1)] - profile[below])
        near[at, ALONG], near[at, ACROSS], near[at, PROFILE] = along[i], across[i], shape
        near[at, COUNTS], near[at, MODEL] = counts[pixel], model[pixel]
        near[at, WEIGHT], near[at, EXPOSURE] = weight[pixel], exposure[pixel]
        total, squares = total + shape, squares + shape * shape
    # Scaled so that the weighted counts have the variance of Poisson counts.
    scale, lit = total / max(squares, 1e-9), EXPOSURE if section.kind == RIDGE else MODEL
    on, expected, per_height = sums[-3], sums[-2], sums[-1]
    for at in range(0 if section.kind == STEP else n):
        place = np.uint64(min(int(near[at, ALONG] - start), last))
        matched = near[at, WEIGHT] * near[at, PROFILE] * scale
        on[place] += matched * near[at, COUNTS]
        expected[place] += matched * near[at, MODEL]
        per_height[place] += matched * near[at, np.uint64(lit)] * near[at, PROFILE]
    return near


def places_of(edges: Any, start: int, n_places: int) -> Any:
    """Those that begin nearest to one or more distances along the line. NumPy runs it too."""
    return np.minimum(np.maximum(np.rint(edges) - start, 0), n_places)


_places_of = inlined(places_of)


@kernel
def sum_between(sums: Doubles, start: int, edges: Doubles) -> Doubles:
    """(row, block): those of (row, place) sums between distances along the line."""
    result = zeros((len(sums), len(edges) - 1))
    for block in range(len(edges) - 1):
        first = int(_places_of(edges[block], start, sums.shape[1]))
        last = int(_places_of(edges[block + 1], start, sums.shape[1]))
        for row in range(len(sums)):
            total = 0.0
            for place in range(first, last):
                total += sums[row, np.uint64(place)]
            result[row, block] = total
    return result


@kernel
def wiggles(pieces: Doubles, least_contrast: float) -> Doubles:
    """The χ² of each second difference of found over expected counts along the line.

        χ² = (r₁ − 2 r₂ + r₃)² / [L (1/m₁ + 4/m₂ + 1/m₃) + 6 (ε L)²]

    r is that ratio and m the expected counts of three pieces that are seen, L their common ratio,
    and ε `least_contrast`. `pieces` is (row, piece), with the two rows of each band.
    """
    result, n = empty(pieces.size), 0
    for row in range(0, len(pieces), 2):
        least, n_seen = 0.0, 0
        for piece in range(pieces.shape[1]):
            least += LEAST_SEEN * pieces[row + 1, piece] / pieces.shape[1]
        found, expected = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        for piece in range(pieces.shape[1]):
            if not pieces[row + 1, piece] > least:
                continue
            found = found[1], found[2], pieces[row, piece]
            expected, n_seen = (expected[1], expected[2], pieces[row + 1, piece]), n_seen + 1
            if n_seen > 2:
                (a, b, c), (u, v, w) = found, expected
                level = (a + b + c) / (u + v + w)
                noise = level * (1 / u + 4 / v + 1 / w) + 6 * (least_contrast * level) ** 2 + 1e-12
                result[n], n = (a / u - 2 * b / v + c / w) ** 2 / noise, n + 1
    return result[:n]
