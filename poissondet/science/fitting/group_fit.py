"""The joint fit of a few neighbouring sources, with every other source held as it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.indices import spans
from poissondet.common.typing import Doubles, Integers
from poissondet.kernels.fit.cutouts import Cutouts
from poissondet.kernels.fit.groups import (
    Frame,
    Groups,
    are_close,
    cut_in_frame,
    fit_groups,
    fit_until_stable,
)
from poissondet.kernels.fit.levenberg_marquardt import Bounds, fit
from poissondet.kernels.fit.significance import Significance, source_significance
from poissondet.science.model.field import Field, PsfSizes
from poissondet.science.model.sky_marks import Mark
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile

MAX_FIT_GROUP = 6
"""The most sources in one joint fit, which bounds the cost in crowded fields."""
CLOSE_HALF_LIGHTS = 2.5
"""Points within this many half-light radii overlap enough to trade counts in a fit."""
_CLOSE_CORE_RADII = 1.5
"""A core radius adds about that: a beta model's half-light radius is √3 of it."""


@dataclass(frozen=True)
class GroupFit:
    """Sources fitted to some cut-outs."""

    field: Field
    cuts: Cutouts
    sources: Sources
    deviance: float
    converged: bool
    known_significance: Significance | None = None

    @cached_property
    def significance(self) -> Significance:
        if self.known_significance is not None:
            return self.known_significance
        field, rows = self.field, self.sources.rows.copy()
        return Significance(
            *source_significance(self.cuts, field.psf_tables, rows, field.judged_by).T
        )


class FitGroup(NamedTuple):
    """Up to `MAX_FIT_GROUP` neighbouring sources and candidates. The first is its anchor."""

    sources: Sources
    known: Integers
    """Their places in the field's list; -1 for a candidate."""
    is_decided: bool
    """They were all known, and no neighbour has changed since their shapes were tested."""


class FirstFits(NamedTuple):
    """Of many groups. Each array has a value for every source, group after group."""

    sources: Sources
    starts: Integers
    """Where each group begins, and the last one ends."""
    psf_sizes: PsfSizes
    significance: Significance
    converged: NDArray[np.bool_]
    gain: Doubles
    """The U that its group's fit added to its start; inf if it moved off its first cut-outs."""
    deviance: Doubles
    cut_for: Sources
    """As they were when their last cut-outs were made."""


class GroupContext:
    """The surroundings of one fit group.

    Parameters
    ----------
    anchor_xy : the position that decides the group's tile and PSF sizes
    left_out : the places in the field's list of the sources that are being fitted, not held
    """

    def __init__(self, tile: Tile, anchor_xy: Doubles, left_out: Integers) -> None:
        self.field, self._tile = tile.field, tile.around(anchor_xy)
        self._held = self._tile.sources.rows, self._tile.places_of(left_out)
        self.psf_sizes = self.field.psf_sizes_at(anchor_xy)
        self.half_width, self.half_light, _ = self.psf_sizes
        self.bounds = self.field.bounds(self.half_light)
        self.frame = _frame(self.field, anchor_xy.tolist(), self.half_width)

    def marks_at(self, xy: Doubles) -> Mark:
        marks = self._tile.scene.marks
        return Mark(0 if marks.bits is None else int(marks.at(xy[0], xy[1])))

    def cut(self, sources: Sources) -> Cutouts:
        """The sources' patches and apertures."""
        pixels, psf_tables = self._tile.scene.pixels, self.field.psf_tables
        return cut_in_frame(pixels, psf_tables, sources.rows, self.frame, self._held)

    def held(self, sources: Sources) -> GroupFit:
        """The sources as they are, on their own cut-outs."""
        return GroupFit(self.field, self.cut(sources), sources, np.nan, True)

    def resumed(self, first: FirstFits, members: slice) -> GroupFit:
        """This group's first fit, with its cut-outs made again."""
        cuts, at = self.cut(first.cut_for[members]), members.start
        return GroupFit(
            self.field,
            cuts,
            first.sources[members],
            first.deviance[at],
            first.converged[at],
            Significance(*(column[members] for column in first.significance)),
        )

    def fit(self, sources: Sources, cuts: Cutouts, rival_deviance: float = np.inf) -> GroupFit:
        """A fit that stays far worse than `rival_deviance` is ended early."""
        sources, bounds = sources.copy(), Bounds(*self.bounds[:-1], rival_deviance)
        deviance, converged, _ = fit(cuts, self.field.psf_tables, sources.rows, bounds)
        return GroupFit(self.field, cuts, sources, deviance, converged)

    def fit_until_stable(self, sources: Sources) -> GroupFit:
        """Fit, and cut again until the cut-outs suit the fitted places and sizes."""
        field, sources, limits = self.field, sources.copy(), (self.frame, self.bounds)
        cuts, deviance, converged, *_ = fit_until_stable(
            self._tile.scene.pixels, field.psf_tables, sources.rows, limits, self._held
        )
        return GroupFit(field, cuts, sources, deviance, converged)


def first_fits(tile: Tile, groups: Sequence[FitGroup]) -> FirstFits:
    """`GroupContext.fit_until_stable` of every group, with one call for each cell of the tile."""
    field, sources = tile.field, Sources.concatenate(group.sources for group in groups)
    known = np.concatenate([group.known for group in groups])
    n_members = np.array([len(group.known) for group in groups])
    starts = np.append(0, n_members.cumsum())
    anchors = sources.xy[starts[:-1]]
    sizes = field.psf_sizes(*anchors.T)
    frames, bounds = (
        np.column_stack(np.broadcast_arrays(*values))
        for values in (
            _frame(field, anchors.T, sizes.half_width),
            field.bounds(sizes.half_light),
        )
    )
    table, cut_for = np.empty((len(sources), len(Significance._fields) + 3)), sources.copy()
    for cell, chosen in tile.by_cell(anchors):
        members = spans(starts[chosen], starts[chosen + 1])
        part = Groups(
            sources.rows[members],
            np.append(0, n_members[chosen].cumsum()),
            cell.places_of(known[members]),
            frames[chosen],
            bounds[chosen],
        )
        table[members], cut_for.rows[members] = fit_groups(
            tile.scene.pixels, field.psf_tables, part, cell.sources.rows, field.judged_by
        )
        sources.rows[members] = part.rows
    *significance, converged, gain, deviance = table.T
    own_sizes = PsfSizes(*np.repeat(sizes, n_members, axis=1))
    return FirstFits(
        sources,
        starts,
        own_sizes,
        Significance(*significance),
        converged > 0,
        gain,
        deviance,
        cut_for,
    )


def _frame(field: Field, xy: Any, half_width: Any) -> Frame:
    """Of one group, or with arrays of many."""
    # Further off a cut-out could leave the margin, and the result would depend on the tile.
    room = field.sizes.group_span + field.sizes.max_shift_px
    return Frame(xy[0], xy[1], room, half_width, field.sizes.max_aperture)


def may_trade_counts(sources: Sources, starts: Integers, half_light: Doubles) -> NDArray[np.bool_]:
    """Whether each overlaps another of its group so much that the other could take its counts.

    The groups begin at `starts`, and each has a half-light radius.
    """
    return are_close(sources.rows, starts, CLOSE_HALF_LIGHTS * half_light, _CLOSE_CORE_RADII)
