"""Works candidates into a field's list of sources, strongest first."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from poissondet.common.typing import Doubles, Integers
from poissondet.kernels.fit.groups import link_groups
from poissondet.kernels.fit.prefit import Candidates, prefit_candidates
from poissondet.science.candidates.peaks import candidate_cut
from poissondet.science.fitting.deblend import deblend_groups
from poissondet.science.fitting.group_fit import MAX_FIT_GROUP, FitGroup
from poissondet.science.fitting.wing_fit import fit_piled_up, on_piled_up_core
from poissondet.science.geometry.pairs import pairs_within
from poissondet.science.model.field import Field
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.statistics.det_ml import cash_thresholds

_MAX_WAVES = 10
"""Each wave admits sources about ten times weaker than their neighbours; few fields need five."""
_MERGING_WAVES = 3
"""The last waves hold no candidate back, so that what earlier ones found twice can merge."""
_SHADOW = 0.1
"""A candidate waits if a stronger one's wings could give it this fraction of its U."""
_MAX_SHADOW_PX = 200
"""It bounds the number of pairs around a very bright source."""
_LATER_GAIN = 2.5
"""The U that a point may still gain after its first fit, when its patch moves with it."""
_CORE_APERTURE = 0.55
"""This fraction of an extended source's aperture holds nine tenths of its U."""
_WIDE_EFFICIENCY = 0.85
"""The fraction of its U that an extended candidate has before its size is fitted."""
_UNDERSAMPLED_PX = 0.5
"""A half-light radius. The pixel's own blur gives 0.34, and fits stick up to about 0.42."""
_LINK_HALF_WIDTHS = 1.6
"""Sources this many patch half-widths apart have patches that overlap by a fifth."""
_MOVED_PX, _MOVED_CORE_RADII = 0.5, 0.1
"""A source that changes by less than their sum leaves its neighbours' fits as they are."""


class _Wave(NamedTuple):
    """What the last one did to each of the sources that it left."""

    job: Integers
    """The number of its fit group; -1 if it was not fitted."""
    has_moved: NDArray[np.bool_]


def fit_iteratively(work: Workspace, candidates: Sources, likelihood: float) -> None:
    """Iterative PSF fitting of a whole field, as in crowded-field photometry.

    The work goes in waves. In each, the candidates are screened against the known sources, those
    that are not in the wings of a stronger one are admitted, and neighbours are fitted together.
    Every other source stays as the last wave left it (a block Jacobi iteration), so neither the
    order of the fit groups nor the tiles can matter. A piled-up source is fitted first, to its
    wings, and then held.

    Parameters
    ----------
    work : its `sources` are refitted with the candidates, and replaced, strongest first
    candidates : their positions, first core radii and `excess_cash`
    likelihood : the least DET_ML of a source that is kept

    References
    ----------
    Stetson 1987, PASP 99, 191, for the grouping of neighbours and the search of residuals.
    """
    field = work.field
    fit_piled_up(work)
    pending, last = _in_order(candidates), None
    for wave in range(_MAX_WAVES):
        # With no source known yet, a second look at an extended candidate would add nothing.
        doubtful = ~pending.is_extended | (len(work.sources) > 0)
        if doubtful.any():
            step, chosen = partial(_screen, likelihood=likelihood), pending[doubtful]
            pending.rows[doubtful] = work.each_place("screen", step, chosen.xy, chosen)
            pending = _in_order(pending[np.isfinite(pending.excess_cash)])
        pending = pending[~on_piled_up_core(work.marks, pending)]
        waiting = _overshadowed(field, pending) & (wave < _MAX_WAVES - _MERGING_WAVES)
        known, admitted, pending = work.sources, pending[~waiting], pending[waiting]
        everyone = Sources.concatenate([known, admitted])
        is_new = np.arange(len(everyone)) >= len(known)
        if last and not last.has_moved.any() and not is_new.any():
            return
        pairs = _neighbours(work, everyone)
        stale = is_new | (
            _newly_linked(pairs, last, len(everyone))
            if last
            else ~on_piled_up_core(work.marks, everyone)
        )
        anchor = link_groups(everyone.xy.copy(), pairs, field.sizes.group_span, MAX_FIT_GROUP)
        is_refitted = np.isin(anchor, anchor[stale])
        if not is_refitted.any():
            return
        is_decided = ~is_new & (everyone.not_converged == 0) & (~stale | (wave == 0))
        jobs = _as_jobs(everyone, np.where(is_refitted, anchor, -1), is_new, is_decided)
        anchors = everyone.xy[np.unique(anchor[is_refitted])]
        results = work.each_place(
            "fit", partial(deblend_groups, likelihood=likelihood), anchors, jobs
        )

        untouched = everyone[~is_refitted]
        sources = Sources.concatenate([untouched, *results])
        job = np.repeat(np.arange(-1, len(results)), [len(untouched), *map(len, results)])
        order = _order(sources)
        work.sources = sources[order]
        last = _Wave(job[order], _has_moved(work.sources, job[order] >= 0, everyone[is_refitted]))


def _as_jobs(
    everyone: Sources, anchor: Integers, is_new: NDArray[np.bool_], is_decided: NDArray[np.bool_]
) -> list[FitGroup]:
    """A group for each anchor but -1."""
    members = np.argsort(anchor, kind="stable")[np.count_nonzero(anchor < 0) :]
    starts = np.flatnonzero(np.diff(anchor[members], prepend=-1)).tolist()
    sources, known = everyone[members], np.where(is_new[members], -1, members)
    all_decided = np.logical_and.reduceat(is_decided[members], starts).tolist()
    return [
        FitGroup(sources[start:stop], known[start:stop], decided)
        for (start, stop), decided in zip(
            pairwise([*starts, len(members)]), all_decided, strict=True
        )
    ]


def _order(sources: Sources) -> Integers:
    return np.lexsort((sources.core_radius, sources.x, sources.y, -sources.excess_cash))


def _in_order(sources: Sources) -> Sources:
    return sources[_order(sources)]


def _screen(tile: Tile, candidates: Sources, likelihood: float) -> Doubles:
    """The candidates' rows after a fit against the known sources. A lost case has a U of NaN."""
    field, candidates = tile.field, candidates.copy()
    sizes = field.psf_sizes(candidates.x, candidates.y)
    pending = Candidates(
        candidates.rows,
        apertures=_CORE_APERTURE * field.apertures(candidates, sizes.half_width),
        steps=np.maximum(sizes.half_light, 1),
        worth_fitting=candidate_cut(sizes.corner_efficiency, likelihood, 1),
        is_undersampled=sizes.half_light < _UNDERSAMPLED_PX,
    )
    cash, n = np.empty((2, len(candidates)))
    for cell, chosen in tile.by_cell(candidates.xy):
        part = Candidates._make(values[chosen] for values in pending)
        cash[chosen], n[chosen] = prefit_candidates(
            tile.scene.pixels, field.psf_tables, part, cell.sources.rows, field.judged_by
        ).T
        candidates.rows[chosen] = part.rows
    needed = np.where(
        candidates.is_extended,
        candidate_cut(_WIDE_EFFICIENCY, likelihood, n),
        cash_thresholds(likelihood, n + 2) - _LATER_GAIN,
    )
    candidates.excess_cash = np.where((cash >= needed) & (n > 0), cash - n, np.nan)
    return candidates.rows


def _overshadowed(field: Field, candidates: Sources) -> NDArray[np.bool_]:
    """Which candidates, given strongest first, may be no more than a stronger one's wings."""
    waiting = np.zeros(len(candidates), bool)
    if len(candidates) < 2:
        return waiting
    cash = np.maximum(candidates.excess_cash, 1)
    half_light = field.psf_sizes(candidates.x, candidates.y).half_light
    size = np.maximum(half_light, 1) + candidates.core_radius
    # Every source is taken to have the wings of a beta model, which fall as r⁻³.
    shadows = size * np.sqrt((cash / (_SHADOW * cash.min())) ** (2 / 3) - 1)
    strong, weak = pairs_within(candidates.xy, np.minimum(shadows, _MAX_SHADOW_PX), candidates.xy)
    square = np.sum((candidates.xy[strong] - candidates.xy[weak]) ** 2, axis=1)
    lent = cash[strong] * (1 + square / size[strong] ** 2) ** -1.5
    waiting[weak[(strong < weak) & (lent > _SHADOW * cash[weak])]] = True
    return waiting


def _neighbours(work: Workspace, sources: Sources) -> Integers:
    """(pair, 2): sources near enough to need a joint fit, the closest first."""
    if len(sources) < 2:
        return np.zeros((0, 2), int)
    field, is_held = work.field, on_piled_up_core(work.marks, sources)
    half_width = field.psf_sizes(sources.x, sources.y).half_width
    radii = np.minimum(_LINK_HALF_WIDTHS * half_width + sources.core_radius, field.sizes.group_span)
    one, other = pairs_within(sources.xy, radii, sources.xy)
    is_pair = (one != other) & ~is_held[one] & ~is_held[other]
    one, other = one[is_pair], other[is_pair]
    closeness = np.hypot(*(sources.xy[one] - sources.xy[other]).T) / radii[one]
    # A pair that lies within both radii is listed once, by the wider.
    once = (radii[one] > radii[other]) | ((radii[one] == radii[other]) & (one < other))
    one, other, closeness = one[once], other[once], closeness[once]
    return np.column_stack([one, other])[np.lexsort((other, one, closeness))]


def _has_moved(
    sources: Sources, was_fitted: NDArray[np.bool_], before: Sources
) -> NDArray[np.bool_]:
    """Whether each differs in place or size from all that its wave began with."""
    fitted, moved = sources[was_fitted], np.zeros(len(sources), bool)
    old, new = (np.column_stack([each.xy, each.core_radius]) for each in (before, fitted))
    moved[was_fitted] = (
        cKDTree(old).query(new)[0] > _MOVED_PX + _MOVED_CORE_RADII * fitted.core_radius
    )
    return moved


def _newly_linked(pairs: Integers, last: _Wave, n_sources: int) -> NDArray[np.bool_]:
    """Sources that have just moved or changed next to one that was fitted apart from them."""
    pairs = pairs[pairs.max(axis=1) < len(last.job)]
    apart = pairs[last.job[pairs[:, 0]] != last.job[pairs[:, 1]]].ravel()
    stale = np.zeros(n_sources, bool)
    stale[apart] = last.has_moved[apart]
    return stale
