"""Which visits make a stack, and how a large one is cut into pieces of sky."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import cKDTree

from poissondet.common.typing import Doubles, Integers
from poissondet.science.geometry import healpix, sphere
from poissondet.science.geometry.grid import Grid
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.statistics.group_by import Runs

FOOTPRINT_CELL_PX = 4
"""Footprints are compared on HEALPix cells at least this many pixels wide."""
_MARGIN_PX = 64
"""A piece sees this far beyond its cell, so that a source on the border has its neighbours."""
_MAX_WHOLE_RADIUS_PX, _MAX_WHOLE_RADIUS_DEG = 1500, 3.0
"""Beyond these a stack would not fit in memory, or a tangent plane would stretch it by 0.3%."""
_SMALLEST_PIECE_PX, _LARGEST_PIECE_PX, _LARGEST_PIECE_DEG = 256, 512, 3.0
"""A smaller piece would be mostly margin, and a larger one hold too many visits."""
_PAIRS_AT_ONCE = 500_000
"""About 100 MB. A place that is seen 10,000 times has a hundred million."""


class Partners(NamedTuple):
    """The most that a field keeps: the nearest on the sky, the nearest in date, and any others."""

    on_sky: int
    in_date: int
    at_random: int


MOST_PARTNERS = Partners(12, 12, 2)
"""A tile of an all-sky survey has eight or nine neighbours."""


class Footprint(NamedTuple):
    """The sky of one visit, as the HEALPix cells whose centres it covers."""

    order: int
    ranges: healpix.Ranges
    pixel_arcsec: float

    @property
    def cells(self) -> Integers:
        return healpix.pixels_touching(self.ranges, self.order)


class Piece(NamedTuple):
    """One joint fit."""

    members: tuple[int, ...]
    area_fractions: tuple[float, ...]
    """Of each member's area, the part that this piece answers for."""
    grid: Grid
    cell: tuple[int, int] | None
    """The HEALPix order and pixel that it answers for; None for a whole stack."""


def touching_circles(
    directions: NDArray[np.float64], radii_deg: NDArray[np.float64]
) -> NDArray[np.int64]:
    """(pair, 2) of the visits that might overlap."""
    return np.vstack(
        [np.column_stack(pair)[pair[0] < pair[1]] for pair in _partners(directions, radii_deg)]
    )


def _partners(directions: Doubles, radii_deg: Doubles) -> Iterator[tuple[Integers, Integers]]:
    """All the circles that each one touches, for so many at a time as memory allows."""
    tree, reach = cKDTree(directions), float(sphere.chord(2 * radii_deg.max()))
    part = tree.query_ball_point(directions, reach, return_length=True).cumsum() // _PAIRS_AT_ONCE
    for own in np.split(np.arange(len(part)), np.flatnonzero(np.diff(part)) + 1):
        found = cKDTree(directions[own]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        one, other = own[found["i"]], found["j"]
        apart = sphere.separation_deg(directions[one], directions[other])
        touching = (one != other) & (apart < radii_deg[one] + radii_deg[other])
        yield one[touching], other[touching]


def likeliest_pairs(
    directions: Doubles, radii_deg: Doubles, dates: Doubles, partners: Partners = MOST_PARTNERS
) -> Integers:
    """(pair, 2) of the fields that might overlap, sorted, with a bounded number for each field.

    A field that is seen very often keeps the partners nearest to it on the sky and in date, which
    are the ones that could repeat its photons, and a few at random, which tie the rest together.
    """
    pairs = []
    for one, other in _partners(directions, radii_deg):
        distance = sphere.separation_deg(directions[one], directions[other]).round(6)
        interval = np.nan_to_num(np.abs(dates[one] - dates[other]), nan=np.inf)
        scrambled = (one + other) * (one * other + 1) * 2654435761 % 2**32
        kept, places = np.zeros(one.size, bool), np.arange(one.size)
        for measure, most in zip((distance, interval, scrambled), partners, strict=True):
            order = np.lexsort((other, distance, measure, one))
            kept[order] |= places - Runs(one[order]).first(places) < most
        pairs.append(np.sort(np.column_stack([one, other])[kept], axis=1))
    return np.unique(np.vstack(pairs), axis=0)


def find_stacks(pairs: NDArray[np.int64], footprints: dict[int, Footprint]) -> list[list[int]]:
    """Single-linkage clustering: the sets of two or more visits that real overlaps join."""
    stacks = DisjointSet(footprints)
    for one, other in pairs.tolist():
        if not stacks.connected(one, other) and _overlap(
            footprints[one].ranges, footprints[other].ranges
        ):
            stacks.merge(one, other)
    return sorted(sorted(members) for members in stacks.subsets() if len(members) > 1)


def _overlap(one: healpix.Ranges, other: healpix.Ranges) -> bool:
    next_in_other = np.searchsorted(other[:, 1], one[:, 0], side="right")
    exists = next_in_other < len(other)
    return bool(np.any(other[next_in_other[exists], 0] < one[exists, 1]))


def cut_into_pieces(footprints: dict[int, Footprint]) -> list[Piece]:
    """A stack not much wider than its visits stays whole. A mosaic is cut along fixed cells of the
    sky, so that memory follows its depth and a new visit changes only the cells that it touches."""
    members, own = list(footprints), list(footprints.values())
    pixel_deg = max(footprint.pixel_arcsec for footprint in own) / 3600
    circles = [_circle(_directions(footprint)) for footprint in own]
    middles, radii = (
        np.array([middle for middle, _ in circles]),
        np.array([radius for _, radius in circles]),
    )
    radius = np.max(sphere.separation_deg(middles, sphere.middle(middles)) + radii)
    if radius <= min(2 * radii.max(), _MAX_WHOLE_RADIUS_PX * pixel_deg, _MAX_WHOLE_RADIUS_DEG):
        return [Piece(tuple(members), (1.0,) * len(own), _grid_around(own, None), None)]

    side_deg = np.clip(
        2 * np.median(radii), _SMALLEST_PIECE_PX * pixel_deg, _LARGEST_PIECE_PX * pixel_deg
    )
    order = min(
        healpix.order_of_side(3600 * min(side_deg, _LARGEST_PIECE_DEG)), min(f.order for f in own)
    )
    fractions: dict[int, dict[int, float]] = {}
    for member, footprint in zip(members, own, strict=True):
        cells, sizes = np.unique(
            healpix.coarsen(footprint.cells, footprint.order, order), return_counts=True
        )
        for cell, size in zip(cells.tolist(), sizes / sizes.sum(), strict=True):
            fractions.setdefault(cell, {})[member] = float(size)
    return [
        Piece(
            tuple(within),
            tuple(within.values()),
            _grid_around([footprints[m] for m in within], (order, cell)),
            (order, cell),
        )
        for cell, within in sorted(fractions.items())
    ]


def _directions(footprint: Footprint, cell: tuple[int, int] | None = None) -> NDArray[np.float64]:
    cells = footprint.cells
    if cell is not None:
        cells = cells[healpix.coarsen(cells, footprint.order, cell[0]) == cell[1]]
    return unit_vectors(*healpix.centres(cells, footprint.order))


def _circle(directions: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    middle = sphere.middle(directions)
    return middle, float(sphere.separation_deg(directions, middle).max())


def _grid_around(footprints: Sequence[Footprint], cell: tuple[int, int] | None) -> Grid:
    """A north-up tangent plane with the coarsest of the visits' pixels."""
    pixel_arcsec = float(f"{max(footprint.pixel_arcsec for footprint in footprints):.3e}")
    directions = np.concatenate([_directions(footprint, cell) for footprint in footprints])
    ra, dec = map(float, sphere.angles(sphere.middle(directions)))
    for _ in range(2):  # The second time round, the plane is centred on the box and not the mean.
        plane = Grid.tangent(ra, dec, pixel_arcsec, (1, 1))
        places = np.array(plane.to_pixel(*sphere.angles(directions)))
        low, high = places.min(axis=1), places.max(axis=1)
        ra, dec = map(float, plane.to_sky(*(low + high) / 2))
    margin = 4 * FOOTPRINT_CELL_PX + (_MARGIN_PX if cell else 0)
    columns, rows = np.ceil(high - low + 2 * margin).astype(int).tolist()
    return Grid.tangent(round(ra, 5), round(dec, 5), pixel_arcsec, (rows, columns))
