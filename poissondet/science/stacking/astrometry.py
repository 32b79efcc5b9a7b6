"""The shift of each visit, from the sources that it shares with the others."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from poissondet.common.typing import Doubles

MIN_SOURCES = 3
_OUTLIER_SIGMA = 3.5
_ERROR_FLOOR_PX = 0.08
"""Keeps one bright source, whose centre the PSF model limits, from deciding alone."""


def measure_shifts(
    places: Doubles, errors: Doubles, visit: NDArray[np.int64], n_visits: int, reach_px: float
) -> tuple[Doubles, NDArray[np.int64]]:
    """What to add to each visit's (x, y) so that they agree, and the number of sources behind it.

    The shifts average to zero. A visit with under MIN_SOURCES gets none.
    """
    shifts, weight = np.zeros((n_visits, 2)), 1 / (errors**2 + _ERROR_FLOOR_PX**2)
    if not len(places):
        return shifts, np.zeros(n_visits, int)
    pairs = cKDTree(places).query_pairs(reach_px, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places),) * 2)
    source = connected_components(links, directed=False)[1]
    # Where one visit has two detections close together, which is which cannot be told.
    slot = source * n_visits + visit
    used = np.bincount(source, np.bincount(slot)[slot] > 1)[source] == 0

    while True:
        used = _well_tied(used, source, visit, n_visits)
        if not used.any():
            return np.zeros((n_visits, 2)), np.zeros(n_visits, int)
        shifts, residuals = _solve(places, weight * used, source, visit, n_visits)
        miss = np.hypot(*residuals.T) * np.sqrt(weight) * used
        # An outlier drags its fellows off too, so only the worst go each time.
        outliers = miss > max(_OUTLIER_SIGMA, 0.7 * miss.max())
        if not outliers.any():
            return shifts, np.bincount(visit, used, n_visits).astype(int)
        used &= ~outliers


def _well_tied(
    used: NDArray[np.bool_], source: NDArray[np.int64], visit: NDArray[np.int64], n_visits: int
) -> NDArray[np.bool_]:
    while True:
        shared = np.bincount(source, used)[source] >= 2
        kept = used & shared & (np.bincount(visit, used & shared, n_visits)[visit] >= MIN_SOURCES)
        if np.array_equal(kept, used):
            return used
        used = kept


def _solve(
    places: Doubles,
    weight: Doubles,
    source: NDArray[np.int64],
    visit: NDArray[np.int64],
    n_visits: int,
) -> tuple[Doubles, Doubles]:
    """Least squares for the shifts, with each source's true place eliminated."""
    totals = np.bincount(source, weight).clip(1e-30)

    def from_mean(values: Doubles) -> Doubles:
        means = [np.bincount(source, weight * axis) / totals for axis in values.T]
        return values - np.transpose(means)[source]

    ties = coo_array((weight / np.sqrt(totals[source]), (visit, source)), (n_visits, len(totals)))
    normal = np.diag(np.bincount(visit, weight, n_visits)) - (ties @ ties.T).toarray()
    pull = np.transpose(
        [np.bincount(visit, weight * axis, n_visits) for axis in from_mean(places).T]
    )
    shifts = np.linalg.lstsq(normal, -pull, rcond=1e-9)[0]
    return shifts, from_mean(places + shifts[visit])
