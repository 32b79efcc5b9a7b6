"""Sky area against depth, from the limits of fields at a set of equal-area samples."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from poissondet.common.records import DetectionCurve
from poissondet.common.typing import Doubles, Integers

BINS_PER_DEX = 50
"""A bin is 4.7% wide, so a detection curve rises over about 30 of them."""
FINE_STEPS = 10
"""For the chance of detection, a limit is rounded to this fraction of a bin: 0.5%."""
BLOCK_SAMPLES = 8192
"""Overlaps are multiplied out in blocks of this many samples, about 10 MB each."""


class FluxGrid(NamedTuple):
    """Rising fluxes or rates, in bins that all surveys share."""

    first: int
    size: int

    @classmethod
    def spanning(cls, lowest: float, highest: float) -> Self:
        first, last = np.log10([lowest, highest]) * BINS_PER_DEX
        return cls(int(np.floor(first)), int(np.ceil(last) - np.floor(first)) + 1)

    @property
    def bins(self) -> NDArray[np.int64]:
        return self.first + np.arange(self.size)

    @property
    def values(self) -> Doubles:
        return 10.0 ** (self.bins / BINS_PER_DEX)


class Cover(NamedTuple):
    """One field's limits at the samples that it covers."""

    samples: Integers
    """Rising."""
    limits: NDArray[np.float32]
    curve: DetectionCurve


def deepest(covers: Sequence[Cover], size: int) -> tuple[NDArray[np.float32], NDArray[np.int32]]:
    """At each sample, the least limit and the number of fields."""
    least, n_fields = np.full(size, np.inf, np.float32), np.zeros(size, np.int32)
    for samples, limits, _ in covers:
        least[samples] = np.minimum(least[samples], limits)
        n_fields[samples] += 1
    return least, n_fields


def samples_reaching(limits: NDArray[np.float32], flux_grid: FluxGrid) -> Doubles:
    """How many limits are at least as deep as each bin."""
    bins = np.searchsorted(flux_grid.values, limits)
    return np.cumsum(np.bincount(bins, minlength=flux_grid.size), dtype=float)[: flux_grid.size]


def samples_detecting(
    covers: Sequence[Cover], n_fields: NDArray[np.int32], flux_grid: FluxGrid
) -> Doubles:
    """The effective area, in samples, of each bin of true flux S.

    Fields hold independent photons, so a source is lost only if every one of them misses it:

        A(S) = Σ_samples [1 − Π_fields (1 − P(S / limit))]

    This is the area curve of Georgakakis et al. (2008, MNRAS 388, 1205), with a measured
    detection curve P in place of their Poisson sum in an aperture.

    Parameters
    ----------
    covers
        Each field's limits, in the unit of the flux grid, and its detection curve.
    n_fields : (sample,)
        The number of covers that hold each sample.
    flux_grid
        The true fluxes or rates S.
    """
    total = np.zeros(flux_grid.size)
    shared = n_fields > 1
    place = np.cumsum(shared) - 1
    overlaps = []
    for samples, limits, curve in covers:
        if not samples.size:
            continue
        rows, missed = _chances_of_missing(limits, curve, flux_grid)
        alone = np.bincount(rows[~shared[samples]], minlength=len(missed))
        used = np.flatnonzero(alone)
        total += alone[used] @ (1.0 - missed[used])
        if shared[samples].any():
            overlaps.append((place[samples[shared[samples]]], rows[shared[samples]], missed))

    n_shared = int(shared.sum())
    for start in range(0, n_shared, BLOCK_SAMPLES):
        by_all = np.ones((min(BLOCK_SAMPLES, n_shared - start), flux_grid.size), np.float32)
        for places, rows, missed in overlaps:
            first, last = np.searchsorted(places, [start, start + BLOCK_SAMPLES])
            if last > first:
                by_all[places[first:last] - start] *= missed[rows[first:last]]
        total += len(by_all) - by_all.sum(axis=0, dtype=float)
    return total


def _chances_of_missing(
    limits: NDArray[np.float32], curve: DetectionCurve, flux_grid: FluxGrid
) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """A table with a column for each bin, and each limit's row in it."""
    fine_per_dex = BINS_PER_DEX * FINE_STEPS
    levels = np.rint(np.log10(limits, dtype=float) * fine_per_dex).astype(np.int32)
    first, last = flux_grid.bins[[0, -1]] * FINE_STEPS
    # The chance depends on bin over limit alone, so the rows are windows on one list.
    log_ratios = np.arange(first - levels.max(), last - levels.min() + 1) / fine_per_dex
    missed = (1 - curve(10**log_ratios)).astype(np.float32)
    return levels.max() - levels, sliding_window_view(missed, last - first + 1)[:, ::FINE_STEPS]
