"""Works candidates into a field's list of sources, strongest first.

The work goes in waves. In each, groups of neighbours are refined while every other source stays
as the last wave left it, so neither the order of the groups nor the tiles can matter.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.prefit import prefit_candidates
from poissondet.kernels.fit.psf_evaluation import EXCESS_CASH, RADIUS, X, Y
from poissondet.science.candidates.peaks import candidate_cut
from poissondet.science.fitting.deblend import MAX_GROUP, GroupContext, deblend_group
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.statistics.det_ml import cash_thresholds

_MAX_WAVES = 10
_SHADOW = 0.1
"""A candidate waits if a stronger one's wings could give it this share of its U."""
_LATER_GAIN = 2.5
_CORE_APERTURE = 0.55
"""This share of an extended source's aperture holds nine tenths of its U."""


class _Group(NamedTuple):
    sources: Doubles
    known: NDArray[np.int64]
    """The places in the field's list of those that were already in it."""


def fit_iteratively(work: Workspace, candidates: Doubles, likelihood: float) -> None:
    """Refit the known sources with the candidates, and keep what reaches `likelihood`."""
    field = work.field
    stale = np.ones(len(work.sources), bool)
    pending = _in_order(candidates)
    for wave in range(_MAX_WAVES):
        # With no source known yet, a second look at an extended candidate would add nothing.
        doubtful = (pending[:, RADIUS] == 0) | (len(work.sources) > 0)
        if doubtful.any():
            step, chosen = partial(_screen, likelihood=likelihood), pending[doubtful]
            pending[doubtful] = work.each_place("screen", step, chosen, chosen)
            pending = _in_order(pending[np.isfinite(pending[:, EXCESS_CASH])])
        # The last waves are kept for merging what earlier ones found twice.
        waiting = _overshadowed(field, pending) & (wave < _MAX_WAVES - 3)
        known, admitted, pending = work.sources, pending[~waiting], pending[waiting]
        everyone = np.concatenate([known, admitted])
        stale = np.append(stale, np.ones(len(admitted), bool))
        groups = [members for members in _link(field, everyone) if stale[members].any()]
        if not groups:
            return
        jobs = [_Group(everyone[members], members[members < len(known)]) for members in groups]
        anchors = everyone[[members[0] for members in groups]]
        results = work.each_place(
            "fit", partial(_refine_groups, likelihood=likelihood), anchors, jobs
        )

        untouched = np.delete(everyone, np.concatenate(groups), axis=0)
        sources = np.concatenate([untouched, *results])
        job_of = np.repeat(np.arange(-1, len(results)), [len(untouched), *map(len, results)])
        order = _order(sources)
        work.sources = sources[order]
        stale = _newly_linked(field, work.sources, job_of[order], everyone)


def _order(sources: Doubles) -> NDArray[np.int64]:
    return np.lexsort((sources[:, RADIUS], sources[:, X], sources[:, Y], -sources[:, EXCESS_CASH]))


def _in_order(sources: Doubles) -> Doubles:
    return sources[_order(sources)]


def _screen(tile: Tile, candidates: Doubles, likelihood: float) -> Doubles:
    """The candidates after a fit against the known sources; a lost case has no strength."""
    field, candidates = tile.field, candidates.copy()
    half_width, half_light, efficiency = field.psf_sizes(candidates[:, X], candidates[:, Y]).T
    cash, n = prefit_candidates(
        tile.scene.pixels,
        field.psf_tables,
        candidates,
        _CORE_APERTURE * field.apertures(candidates, half_width),
        np.maximum(half_light, 1),
        tile.sources,
        field.light_error,
        candidate_cut(efficiency, likelihood, 1),
    ).T
    # A point's patch may yet move with it, and an extended one has yet to find its size.
    needed = cash_thresholds(likelihood, n + 2) - _LATER_GAIN
    needed = np.where(candidates[:, RADIUS] > 0, candidate_cut(0.85, likelihood, n), needed)
    candidates[:, EXCESS_CASH] = np.where((cash >= needed) & (n > 0), cash - n, np.nan)
    return candidates


def _refine_groups(tile: Tile, groups: list[_Group], likelihood: float) -> list[Doubles]:
    return [
        deblend_group(GroupContext(tile, sources[0], known), sources, likelihood)
        for sources, known in groups
    ]


def _overshadowed(field: Field, candidates: Doubles) -> NDArray[np.bool_]:
    """Which candidates, given strongest first, may be no more than a stronger one's light."""
    waiting = np.zeros(len(candidates), bool)
    if len(candidates) < 2:
        return waiting
    strength = np.maximum(candidates[:, EXCESS_CASH], 1)
    size = (
        np.maximum(field.psf_sizes(candidates[:, X], candidates[:, Y])[:, 1], 1)
        + candidates[:, RADIUS]
    )
    shadows = size * np.sqrt((strength / (_SHADOW * strength.min())) ** (2 / 3) - 1)
    strong, weak = _pairs_within(candidates, np.minimum(shadows, 200))
    square = np.sum((candidates[strong, :2] - candidates[weak, :2]) ** 2, axis=1)
    lent = strength[strong] * (1 + square / size[strong] ** 2) ** -1.5
    waiting[weak[(strong < weak) & (lent > _SHADOW * strength[weak])]] = True
    return waiting


def _pairs_within(sources: Doubles, reach: Doubles) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Every (i, j) where j, which may be i, lies within i's reach."""
    near = cKDTree(sources[:, :2]).query_ball_point(sources[:, :2], reach)
    return np.repeat(np.arange(len(sources)), list(map(len, near))), np.concatenate(near).astype(
        int
    )


def _neighbours(field: Field, sources: Doubles) -> NDArray[np.int64]:
    """(pair, 2): sources near enough to need a joint fit, the closest first."""
    if len(sources) < 2:
        return np.zeros((0, 2), int)
    patch = field.psf_sizes(sources[:, X], sources[:, Y])[:, 0]
    reach = np.minimum(1.6 * patch + sources[:, RADIUS], field.sizes.group_span)
    one, other = _pairs_within(sources, reach)
    one, other = one[one != other], other[one != other]
    closeness = np.hypot(*(sources[one, :2] - sources[other, :2]).T) / reach[one]
    return np.column_stack([one, other])[np.lexsort((other, one, closeness))]


def _link(field: Field, sources: Doubles) -> list[NDArray[np.int64]]:
    """Groups, joined closest first for as long as they stay small and compact."""
    group_of = [[index] for index in range(len(sources))]
    for one, other in _neighbours(field, sources):
        if group_of[one] is group_of[other]:
            continue
        joined = sorted(group_of[one] + group_of[other])
        span = np.abs(sources[joined, :2] - sources[joined[0], :2]).max()
        if len(joined) <= MAX_GROUP and span <= field.sizes.group_span:
            for index in joined:
                group_of[index] = joined
    return [np.array(group) for index, group in enumerate(group_of) if group[0] == index]


def _newly_linked(
    field: Field, sources: Doubles, job_of: NDArray[np.int64], before: Doubles
) -> NDArray[np.bool_]:
    """Sources that have just moved or changed next to one that was fitted apart from them."""
    stale = np.zeros(len(sources), bool)
    pairs = _neighbours(field, sources)
    pairs = pairs[job_of[pairs[:, 0]] != job_of[pairs[:, 1]]].ravel()
    if len(pairs):
        shift = cKDTree(before[:, :3]).query(sources[pairs, :3])[0]
        stale[pairs[shift > 0.5 + 0.1 * sources[pairs, RADIUS]]] = True
    return stale
