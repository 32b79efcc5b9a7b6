"""Decide which detections are one source.

The most precise detection left becomes a leader, and takes from each other field the likeliest
detection within tolerance, unless that one suits another detection of the leader's field better.
All of this stays within match groups, the sets of detections that reach each other, so any piece of
sky that holds a match group whole gives the same sources.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from poissondet.common.indices import spans
from poissondet.common.typing import Doubles, Integers
from poissondet.science.statistics.group_by import Runs

TOLERANCE_SIGMA = 4.0
"""Gaussian errors put one true pair in 3,000 beyond it."""
CORE_SIGMA = 1 / TOLERANCE_SIGMA
"""The scatter of an extended source's centre in core radii, so that one radius is tolerated."""
UNLIKE_COST = 6.0
"""-2 ln of the odds that a source is a point in one field and extended in another."""
UNKNOWN_ERROR_PX = 2.0
"""Stands in where a fit gave no error: about that of the faintest detections."""
MAX_ERROR_PX = 16.0
"""A larger error is a failed fit's, which would join all its neighbours into one match group."""
NAME_REACH_ARCSEC = 1.0
"""Added to every reach, so that sources of equal name are in one group."""


def default_systematic_arcsec(pixel_arcsec: float) -> float:
    """The 1.5″ of XMM-Newton's uncorrected pointing, within reason for other sizes of pixel."""
    return float(np.clip(1.5, 0.1 * pixel_arcsec, 2 * pixel_arcsec))


def position_error(radec_err: Doubles, pixel_arcsec: float, systematic_arcsec: float) -> Doubles:
    """RADEC_ERR with the systematic term, and with a stand-in where the fit gave none."""
    known = np.where(radec_err > 0, radec_err, UNKNOWN_ERROR_PX * pixel_arcsec)
    return np.hypot(np.minimum(known, MAX_ERROR_PX * pixel_arcsec), systematic_arcsec)


def scatter(error_arcsec: Doubles, core_arcsec: Doubles) -> Doubles:
    """The 1-sigma scatter along one axis of a detection about its source."""
    return np.hypot(error_arcsec / np.sqrt(2), CORE_SIGMA * np.nan_to_num(core_arcsec))


def reach(scatter_arcsec: Doubles) -> Doubles:
    """Detections further apart than the sum of their reaches have no bearing on each other."""
    return np.sqrt(2) * TOLERANCE_SIGMA * scatter_arcsec + NAME_REACH_ARCSEC


@dataclass(frozen=True)
class Points:
    """Detections, in an order that does not depend on the piece of sky, to settle ties."""

    position: Doubles
    """Vectors on a sphere whose radius makes their distances arcsec."""
    scatter: Doubles
    field: Integers
    extended: NDArray[np.bool_]

    def judge(self, rows: Integers, others: Integers, at: Doubles | None = None) -> Doubles:
        """-2 ln of the likelihood of each pair, infinite beyond tolerance. `at` moves `others`."""
        offsets = self.position[rows] - (self.position[others] if at is None else at)
        variance = self.scatter[rows] ** 2 + self.scatter[others] ** 2
        chi_square = np.einsum("ij,ij->i", offsets, offsets) / variance
        unlike = self.extended[rows] != self.extended[others]
        cost = chi_square + 2 * np.log(variance) + UNLIKE_COST * unlike
        return np.where(chi_square <= TOLERANCE_SIGMA**2, cost, np.inf)


def find_match_groups(points: Points) -> Integers:
    """Friends-of-friends (single-linkage) clustering of the detections.

    Two are linked where their distance is under the sum of their `reach`, or a little beyond it.

    Parameters
    ----------
    points
        The n detections of a piece of sky.

    Returns
    -------
    (n,) labels, equal for all detections that could bear on each other.
    """
    if np.unique(points.field).size < 2:
        return np.arange(points.field.size)
    # Imported here because they take 0.4 s, which a survey of one field need not spend.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    # The detections in a small cube count as one, or a source seen N times would make N² pairs.
    reaches = reach(points.scatter)
    scale = np.floor(np.log2(reaches))
    side = 2**scale / 4
    cube = np.floor(points.position / side[:, None])
    order = np.lexsort((*cube.T, scale))
    cubes = Runs(*cube[order].T, scale[order])
    first = order[cubes.starts]
    centres = (cube[first] + 0.5) * side[first, None]
    radii = cubes.reduce(np.maximum, reaches[order]) + side[first] * np.sqrt(3) / 2

    classes = np.split(np.arange(first.size), Runs(scale[first]).starts[1:])
    trees = [KDTree(centres[rows], balanced_tree=False) for rows in classes]
    links = []
    for number, (wide, wide_tree) in enumerate(zip(classes, trees, strict=True)):
        for narrow, tree in zip(classes[: number + 1], trees, strict=False):
            furthest = radii[wide].max() + radii[narrow].max()
            pairs = wide_tree.sparse_distance_matrix(tree, furthest, output_type="ndarray")
            a, b = wide[pairs["i"]], narrow[pairs["j"]]
            links.append(np.stack([a, b])[:, (a > b) & (pairs["v"] <= radii[a] + radii[b])])
    a, b = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(a.size, bool), (a, b)), shape=(first.size, first.size))
    match_groups = np.empty_like(order)
    match_groups[order] = connected_components(graph, directed=False)[1][cubes.of_row]
    return match_groups


def find_leaders(points: Points, match_groups: Integers) -> Integers:
    """Greedy likelihood-ratio matching, with at most one detection of each field in a source.

    A pair at distance d, whose scatters add up to the variance σ², costs

        −2 ln L = d² / σ² + 2 ln σ²

    and more if one is a point and the other extended. In each round the most precise detection
    left in each match group takes the cheapest partner from every other field.

    Parameters
    ----------
    points
        The n detections, with positions and scatters in arcsec.
    match_groups : (n,)
        From `find_match_groups`.

    Returns
    -------
    (n,) the row of each detection's leader, which stands for its source.
    """
    leaders = np.arange(match_groups.size)
    left = np.lexsort((points.scatter, match_groups))
    while left.size:
        runs = Runs(match_groups[left])
        left = left[runs.sum(points.field[left] != runs.first(points.field[left]))[runs.of_row] > 0]
        runs = Runs(match_groups[left])
        leader = runs.first(left)
        taken = _followers(points, left, leader, runs)
        leaders[left[taken]] = leader[taken]
        left = np.delete(left, np.concatenate([taken, runs.starts]))
    return leaders


def _followers(points: Points, rows: Integers, leader: Integers, runs: Runs) -> Integers:
    """The places in `rows` of the detections that their group's leader takes."""
    distance = np.linalg.norm(points.position[rows] - points.position[leader], axis=1)
    allowance = TOLERANCE_SIGMA * points.scatter[rows]
    same_field = points.field[rows] == points.field[leader]
    near = ~same_field & (distance <= allowance + runs.first(allowance))
    contested = runs.reduce(np.maximum, np.where(near, distance + allowance, 0))[runs.of_row]
    rivals = np.flatnonzero(same_field & (rows != leader) & (distance <= contested + allowance))
    places = np.flatnonzero(near)

    # Try each candidate against each rival in its group.
    first, last = (
        np.searchsorted(runs.of_row[rivals], runs.of_row[places], side)
        for side in ("left", "right")
    )
    tried, rival = np.repeat(places, last - first), rivals[spans(first, last)]
    lost = points.judge(rows[tried], rows[rival]) < points.judge(rows[tried], leader[tried])
    places = np.setdiff1d(places, tried[lost])

    def likeliest(centres: Doubles) -> Integers:
        group, field = runs.of_row[places], points.field[rows[places]]
        cost = points.judge(rows[places], leader[places], centres[group])
        order = np.lexsort((cost, field, group))
        best = order[Runs(group[order], field[order]).starts]
        return places[best[np.isfinite(cost[best])]]

    # Choose again about the first choice's mean, or a leader that is off would split its source.
    centres = points.position[rows[runs.starts]]
    members = np.sort(np.concatenate([runs.starts, likeliest(centres)]))
    sources, weights = Runs(runs.of_row[members]), points.scatter[rows[members], None] ** -2
    return likeliest(sources.sum(points.position[rows[members]] * weights) / sources.sum(weights))
