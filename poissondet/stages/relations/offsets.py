"""Matching each field's sources to the reference catalogue and to its neighbours' sources."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from poissondet.inputs.tables.position_lists import read_positions
from poissondet.products.field_summary import Published, Relation
from poissondet.science.astrometry.adjustment import Link, Pointing, adjust, offset_links
from poissondet.science.astrometry.pair_match import (
    Positions,
    Tie,
    find_tie,
    reference_margin_deg,
)
from poissondet.science.astrometry.pointing import PointingCorrection
from poissondet.science.geometry import sphere
from poissondet.science.stacking.overlap_groups import Partners
from poissondet.science.survey.matching import default_systematic_arcsec
from poissondet.stages.relations.repeats import overlapping_pairs
from poissondet.store.field_store import FieldStore

_HELD_FIELDS = 512
"""A task keeps the positions of so many fields, since each has several neighbours."""
_ALIGNED_WITH = Partners(on_sky=4, in_date=0, at_random=3)
"""Visits of one place see the same sources, so more ties between them would add little."""


class Comparison(NamedTuple):
    """A field, and what it is to be matched with."""

    name: str
    other: str | Positions
    """Another field's name, or the reference positions around this one."""
    pixel_arcsec: float
    """The coarser, of two fields."""


def plan_comparisons(
    fields: Mapping[str, Published], pairs: Sequence[tuple[str, str]], reference: str | None
) -> Iterator[Comparison]:
    for one, other in pairs:
        yield Comparison(one, other, max(fields[one].pixel_arcsec, fields[other].pixel_arcsec))
    if reference is None:
        return
    listed = read_positions(reference)
    tree = KDTree(sphere.unit_vectors(listed["RA"].value, listed["DEC"].value))
    for name, field in fields.items():
        if outline := field.outline:
            margin = reference_margin_deg(field.pixel_arcsec, outline.radius_deg)
            middle = sphere.unit_vectors(outline.ra, outline.dec)
            rows = tree.query_ball_point(middle, sphere.chord(outline.radius_deg + margin))
            near = tree.data[sorted(rows)]
            yield Comparison(name, Positions(near, np.zeros(len(near))), field.pixel_arcsec)


def find_ties(output: str, comparisons: Sequence[Comparison]) -> list[Tie | None]:
    @lru_cache(_HELD_FIELDS)
    def points(name: str, pixel_arcsec: float) -> Positions:
        return Positions.of_points(FieldStore(output, name).read_table("detections"), pixel_arcsec)

    return [
        find_tie(points(name, size), points(other, size) if isinstance(other, str) else other, size)
        for name, other, size in comparisons
    ]


def solve_offsets(
    fields: Mapping[str, Published], comparisons: Sequence[Comparison], ties: Sequence[Tie | None]
) -> dict[str, Relation]:
    """The astrometry of each field that was compared with anything."""
    links = _links(fields, comparisons, ties)
    corrections = adjust(_pointings(fields), offset_links(len(fields), links))
    compared = {end for one in comparisons for end in one[:2] if isinstance(end, str)}
    tied = {end for link in links for end in (link.field, link.other)}
    return {
        name: Relation(astrometry=made.tied_to, correction=made)
        if (made := corrections.get(number))
        else Relation(astrometry="agrees" if number in tied else "unmatched")
        for number, name in enumerate(fields)
        if name in compared
    }


def align_visits(output: str, visits: Mapping[str, Published]) -> list[PointingCorrection | None]:
    """The corrections of a stack's visits against each other; None where the match is weak."""
    comparisons = list(plan_comparisons(visits, overlapping_pairs(visits, _ALIGNED_WITH), None))
    links = _links(visits, comparisons, find_ties(output, comparisons))
    # A stack is not fitted again for a new `systematic_arcsec`, so that must have no part in it.
    pointings = [
        pointing._replace(systematic_arcsec=default_systematic_arcsec(visit.pixel_arcsec))
        for pointing, visit in zip(_pointings(visits), visits.values(), strict=True)
    ]
    corrections = adjust(pointings, links, mean_zero=True)
    return [corrections.get(number) for number in range(len(visits))]


def _links(
    fields: Mapping[str, Published], comparisons: Sequence[Comparison], ties: Sequence[Tie | None]
) -> list[Link]:
    numbers = {name: number for number, name in enumerate(fields)}
    return [
        Link(numbers[name], numbers[other] if isinstance(other, str) else None, tie)
        for (name, other, _), tie in zip(comparisons, ties, strict=True)
        if tie
    ]


def _pointings(fields: Mapping[str, Published]) -> list[Pointing]:
    return [
        Pointing(
            f.outline.ra if f.outline else 0, f.outline.dec if f.outline else 0, f.systematic_arcsec
        )
        for f in fields.values()
    ]
