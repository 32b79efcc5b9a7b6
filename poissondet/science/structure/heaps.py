"""Components that the fit has put side by side only to pave something that is no source."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from poissondet.common.typing import Doubles, Integers
from poissondet.science.lines.planes import Mask
from poissondet.science.measurement.merge_components import group_components
from poissondet.science.model.field import Field
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Workspace
from poissondet.science.structure.prominence import are_on_ridges

_FEWEST = 3
"""Two overlapping sources are common on the sky, and three of like brightness are rare."""
_FEWEST_POINTS = 4
"""Points are many, so three of them lie in a row on some ridge by chance."""
_OVERLAP_SIZES = 2.0
"""A beta model has fallen to a tenth of its peak at twice its core radius."""
_OUTSHINES = 0.7
"""A cluster has this fraction of the rate of itself and its subclusters."""
_THIN_PSFS, _BENT = 0.6, 0.15
"""Points on a ridge scatter across it by less than this many half-light radii, or, on an arc, this
fraction of their scatter along it. Those in a star cluster scatter by more."""
CHAIN_PSFS = 3.0
"""Points that pave a ridge lie within twice this many half-light radii of each other."""


def heaps_of_extended(field: Field, sources: Sources) -> list[Integers]:
    """The components of each set of overlapping extended sources in which none stands out."""
    if sources.is_extended.sum() < _FEWEST:
        return []
    is_extended = sources.is_extended
    listed = [each for each in group_components(field, sources) if is_extended[each[0]]]
    primaries = sources[[members[0] for members in listed]]
    rates = np.array([field.rates(sources[members]).sum() for members in listed])
    labels = _linked(primaries, overlap_radii(field, primaries))
    sets = (
        np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) >= _FEWEST)
    )
    return [
        np.concatenate([listed[index] for index in linked])
        for linked in sets
        if rates[linked].max() < _OUTSHINES * rates[linked].sum()
    ]


def as_one_source(field: Field, heap: Sources) -> Sources:
    """A first guess of the one beta model that a heap is, or no source if it is too large."""
    rates = field.rates(heap).clip(1e-30)
    one = heap[np.argmax(heap.excess_cash)]
    one.xy, one.amplitudes = np.average(heap.xy, 0, rates), heap.amplitudes.sum(axis=0)
    reach = heap.distance_to(one.xy[0]) + heap.core_radius
    one.core_radius, one.excess_cash = (
        0.7 * np.average(reach, weights=rates),
        heap.excess_cash.sum(),
    )
    return one if reach.max() < field.max_radius else one[:0]


def chains_of_points(work: Workspace, on_ridges: Mask, near_trouble: Mask) -> Mask:
    """The points that lie several in a row along a ridge.

    Parameters
    ----------
    on_ridges
        (source): on a ridge that is in the background already. Many sources there are its knots.
    near_trouble
        (source): these count if the counts do not dip on either side of them. Real sources line up
        like that in a crowded field, so no others are looked at.
    """
    is_point = ~work.sources.is_extended
    suspected, tested = on_ridges & is_point, near_trouble & is_point & ~on_ridges
    suspected[tested] = are_on_ridges(work, work.sources[tested])
    points = work.sources[suspected]
    half_light = work.field.psf_sizes(points.x, points.y).half_light
    labels, is_chained = _linked(points, CHAIN_PSFS * half_light), np.zeros(len(points), bool)
    for label in np.flatnonzero(np.bincount(labels) >= _FEWEST_POINTS):
        linked = labels == label
        across, along = np.sqrt(np.linalg.eigvalsh(np.cov(points.xy[linked].T)).clip(0))
        is_chained[linked] = across < max(_THIN_PSFS * half_light[linked].mean(), _BENT * along)
    suspected[suspected] = is_chained
    return suspected


def is_resolved(field: Field, sources: Sources) -> Mask:
    """A smaller core may be a close pair of points, as star clusters hold many."""
    return np.asarray(sources.core_radius > field.psf_sizes(sources.x, sources.y).half_light)


def overlap_radii(field: Field, sources: Sources) -> Doubles:
    """Extended sources overlap where circles of these radii do."""
    return _OVERLAP_SIZES * (sources.core_radius + field.psf_sizes(sources.x, sources.y).half_light)


def _linked(sources: Sources, radii: Doubles) -> Integers:
    """A label for each set of sources whose circles overlap: single-linkage clustering."""
    one, other = cKDTree(sources.xy).query_pairs(2 * radii.max(initial=0), output_type="ndarray").T
    overlap = np.hypot(*(sources.xy[one] - sources.xy[other]).T) < radii[one] + radii[other]
    links = coo_array((np.ones(overlap.sum()), (one[overlap], other[overlap])), (len(sources),) * 2)
    return np.asarray(connected_components(links, directed=False)[1], np.int64)
