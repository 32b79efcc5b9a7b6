"""Decides what a few neighbouring sources are: which stay, which are two, which are extended.

Every decision is a likelihood-ratio test between fits on the same pixels. Each allows for an
imperfect PSF: a gain in U counts only beyond what an error of `psf_tolerance` in the PSF's width
could give.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.cutouts import Cutouts
from poissondet.kernels.fit.significance import Significance
from poissondet.science.fitting.group_fit import (
    MAX_FIT_GROUP,
    FirstFits,
    FitGroup,
    GroupContext,
    GroupFit,
    first_fits,
    may_trade_counts,
)
from poissondet.science.model.field import Field
from poissondet.science.model.sky_marks import Mark
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile
from poissondet.science.statistics.det_ml import (
    cash_threshold,
    cash_thresholds,
    map_threshold,
)

_SPLIT_LIKELIHOOD = 6.0
"""A split needs the usual DET_ML even in a deeper catalogue, or noise would split real sources."""
_BROAD_SIGMA = 1.5
"""A point source whose residuals say it is this much too narrow is tried as two, and extended.
An extent needs about twice as much to be accepted, so few are missed and most fits are spared."""
_SAME_PLACE = 0.3
"""A source within this many half-light radii of one that has been tried is that one, refitted."""
_FIRST_CORE = 0.6
"""In half-light radii: an extent starts at about the PSF's own core radius."""
_WIDEST_PAIR = 5.0
"""With a core of more half-light radii than this, two points would have been two candidates."""
_PAIR_HALF_LIGHTS, _PAIR_CORE_RADII = 0.4, 0.8
"""A pair starts this far either side of the middle: as wide as the source that it replaces, and
never so close that the fit cannot tell its members apart."""
SURE_EXTENT_GAIN = 100.0
"""Ten times the usual threshold. Such an extent is not tested again until the last fit."""
_PAIR_QUADRUPOLE, _KEPT_CASH = 0.3, 0.7
"""Fractions of the extent's gain and of a source's U. A pair leaves 1.4 or more of the first.
With less than the second, the background or a neighbour has taken over part of the source."""
_UNMOVED_GAIN, _OF_WEAKEST, _OF_STRONGEST = 1.0, 0.01, 2e-4
"""A refit that gains less than this U, plus these fractions of its sources' own, has changed the
weakest by about its error and the strongest by 1%. It could overturn only a test of chance."""
_FAINTEST_WINGS = 0.005
"""A source is modelled until it falls to this fraction of the background, which is less than the
background's own error."""
_MAX_WING_RADIUS_PX = 400
"""It bounds the cost of a very bright source. Beyond, its wings are as smooth as a background."""


class _Fitted(NamedTuple):
    """What is kept of a fit, of one group or of many, once its pixels are let go."""

    sources: Sources
    significance: Significance
    converged: NDArray[np.bool_] | bool


def deblend_groups(tile: Tile, groups: Sequence[FitGroup], likelihood: float) -> list[Sources]:
    """Model selection for each fit group, by backward elimination and forward splitting.

    1. The sources are fitted together. Most groups then leave nothing to decide.
    2. The weakest is dropped while it is under `likelihood`, or while a close neighbour can take
       over its counts.
    3. Each source that is extended or broader than the PSF becomes the best of one point, two
       points and one beta model, strongest first. Step 2 follows each change.

    Parameters
    ----------
    groups : one that `is_decided` is spared steps 2 and 3, unless the fit now moves it or a member
        falls short
    likelihood : the least DET_ML of a source that is kept

    Returns
    -------
    Each group's fitted sources, with their wing radii and statistics filled in. There may be none.
    """
    first = first_fits(tile, groups)
    is_done, is_lost = _outcomes(first, np.array([each.is_decided for each in groups]), likelihood)
    done = with_statistics(tile.field, first, first.psf_sizes.half_width, likelihood)
    results, decided = [], {}
    for number, (start, stop) in enumerate(pairwise(first.starts.tolist())):
        results.append(done[start : stop if is_done[number] else start])
        if not (is_done[number] or is_lost[number]):
            context = GroupContext(tile, groups[number].sources.xy[0], groups[number].known)
            if fitted := _decide(context, context.resumed(first, slice(start, stop)), likelihood):
                decided[number] = _Fitted(fitted.sources, fitted.significance, fitted.converged)
    if decided:
        half_widths = first.psf_sizes.half_width[first.starts[list(decided)]]
        finished = _each_with_statistics(
            tile.field, list(decided.values()), half_widths, likelihood
        )
        for number, sources in zip(decided, finished, strict=True):
            results[number] = sources
    return results


def _outcomes(
    first: FirstFits, is_decided: NDArray[np.bool_], likelihood: float
) -> tuple[list[bool], list[bool]]:
    """For each group: whether its first fit stands, and whether that leaves no source."""
    starts, sizes = first.starts[:-1], np.diff(first.starts)
    surplus = _surplus(first.significance, likelihood)
    least, most = (each.reduceat(surplus, starts) for each in (np.minimum, np.maximum))
    slack = _UNMOVED_GAIN + _OF_WEAKEST * least.clip(0) + _OF_STRONGEST * most.clip(0)
    is_unmoved = is_decided & (first.gain[starts] < slack)
    is_doubtful = may_trade_counts(first.sources, first.starts, first.psf_sizes.half_light[starts])
    is_doubtful |= _may_change_shape(first)
    is_plain = ~np.logical_or.reduceat(is_doubtful, starts)
    return ((least >= 0) & (is_unmoved | is_plain)).tolist(), ((least < 0) & (sizes == 1)).tolist()


def _decide(context: GroupContext, first: GroupFit, likelihood: float) -> GroupFit | None:
    fitted = _prune(context, first, likelihood)
    tried: list[Doubles] = []
    while fitted is not None and len(tried) < 2 * MAX_FIT_GROUP:
        index = _next_to_reshape(context, fitted, tried)
        if index is None:
            break
        tried.append(fitted.sources.xy[index])
        reshaped = _reshape(context, fitted, index, likelihood)
        if reshaped is not fitted:
            tried += list(reshaped.sources.xy[index : index + 1])
            fitted = _prune(context, reshaped, likelihood)
    return fitted


def _surplus(significance: Significance, likelihood: float) -> Doubles:
    return significance.own_cash - cash_thresholds(likelihood, significance.n_parameters)


def _may_change_shape(fitted: GroupFit | FirstFits | _Fitted) -> NDArray[np.bool_]:
    return fitted.sources.is_extended | (fitted.significance.breadth_sigma > _BROAD_SIGMA)


def _prune(context: GroupContext, fitted: GroupFit, likelihood: float) -> GroupFit | None:
    """Drop the least needed source and fit again, until every one earns its place."""
    while True:
        surplus = _surplus(fitted.significance, likelihood)
        if surplus.min() < 0:
            if len(surplus) == 1:
                return None
            fitted = context.fit_until_stable(fitted.sources.without(np.argmin(surplus)))
            continue
        if len(surplus) == 1:
            return fitted
        one_group = np.array([0, len(surplus)]), np.array([context.half_light])
        [close] = may_trade_counts(fitted.sources, *one_group).nonzero()
        for weakest in close[fitted.significance.own_cash[close].argsort()].tolist()[:-1]:
            without = context.fit(
                _merged(fitted.sources, weakest), _for_fewer(fitted.cuts, weakest), fitted.deviance
            )
            if not _is_split(without, fitted, weakest, likelihood):
                fitted = context.fit_until_stable(without.sources)
                break
        else:
            return fitted


def _merged(sources: Sources, index: int) -> Sources:
    """The sources without one, whose nearest neighbour takes over its counts."""
    others = sources.without(index)
    heir = np.argmin(others.distance_to(sources.xy[index]))
    others.amplitudes[heir] += sources.amplitudes[index]
    return others


def _for_fewer(cuts: Cutouts, index: int) -> Cutouts:
    return cuts._replace(coverage=cuts.coverage[np.arange(len(cuts.coverage)) != index])


def _is_split(fewer: GroupFit, more: GroupFit, added: int, likelihood: float) -> bool:
    """Whether one more source earns its place, though the others could move to stand in for it."""
    gain = fewer.deviance - more.deviance - more.significance.systematic_cash[added]
    nu = int(more.significance.n_parameters[added])
    return bool(gain >= cash_threshold(max(likelihood, _SPLIT_LIKELIHOOD), nu))


def _next_to_reshape(context: GroupContext, fitted: GroupFit, tried: list[Doubles]) -> int | None:
    """The strongest source not yet tried that is extended, or broader than the PSF."""
    doubtful = _may_change_shape(fitted)
    for place in tried:
        doubtful &= fitted.sources.distance_to(place) > _SAME_PLACE * context.half_light
    return (
        int(np.argmax(np.where(doubtful, fitted.significance.own_cash, -np.inf)))
        if doubtful.any()
        else None
    )


def _reshape(context: GroupContext, fitted: GroupFit, index: int, likelihood: float) -> GroupFit:
    """The best of one point, two points and one extended source in a source's place."""
    settings, was_extended = context.field.settings, fitted.sources.is_extended[index]
    # On diffuse emission any change of shape would only fit the error of that.
    on_plain_sky = Mark.DIFFUSE not in context.marks_at(fitted.sources.xy[index])
    if not on_plain_sky and not was_extended:
        return fitted
    if was_extended and _is_surely_extended(fitted, index):
        return fitted
    wide = fitted
    if not was_extended and settings.extended:
        widened = fitted.sources.copy()
        widened.core_radius[index] = _FIRST_CORE * context.half_light
        wide = context.fit_until_stable(widened)
    point, gain = extent_test(context, wide, index, (wide if was_extended else fitted).sources)
    extended = gain >= map_threshold(settings.min_extent_likelihood, 1)
    extended &= wide.significance.own_cash[index] >= cash_threshold(
        likelihood, wide.significance.n_parameters[index]
    )

    is_compact = wide.sources.core_radius[index] < _WIDEST_PAIR * context.half_light
    could_be_pair = is_compact and on_plain_sky and not _is_too_round(wide, index, gain)
    # One of a cluster's several components would be no other row as two points.
    could_be_pair &= not (extended and _is_within_another(wide.sources, index))
    if len(fitted.sources) < MAX_FIT_GROUP and could_be_pair:
        pair = _fit_pair(context, wide, index, wide.deviance if extended else point.deviance)
        fainter = min(
            (index, len(fitted.sources)), key=lambda member: pair.significance.own_cash[member]
        )
        # Two points have more freedom than one extended source, so they must fit clearly better.
        freedom = pair.significance.n_parameters[fainter] + 2
        if _is_split(point, pair, fainter, likelihood) and (
            not extended or pair.deviance < wide.deviance - freedom
        ):
            pair.sources.extent_gain[[index, -1]] = 0
            return context.fit_until_stable(pair.sources)
    if extended == was_extended:
        fitted.sources.extent_gain[index] = gain
        return fitted
    result = wide if extended else context.fit_until_stable(point.sources)
    result.sources.extent_gain[index] = gain
    return result


def _is_too_round(wide: GroupFit, index: int, extent_gain: float) -> bool:
    """A pair leaves about as much U in the quadrupole of its residuals as its extent gains."""
    found = wide.significance
    quadrupole = found.stretch_x[index] ** 2 + found.stretch_diagonal[index] ** 2
    least = _PAIR_QUADRUPOLE * extent_gain * found.width_information[index]
    return bool(extent_gain > SURE_EXTENT_GAIN and quadrupole < least)


def _is_within_another(sources: Sources, index: int) -> bool:
    others = sources.without(index)
    return bool(np.any(others.distance_to(sources.xy[index]) < others.core_radius))


def _is_surely_extended(fitted: GroupFit, index: int) -> bool:
    """By its earlier test, if it is still about the source that was tested."""
    source = fitted.sources[index]
    has_kept = fitted.significance.own_cash[index] > _KEPT_CASH * source.excess_cash[0]
    return bool(has_kept and _is_too_round(fitted, index, source.extent_gain[0]))


def extent_test(
    context: GroupContext, wide: GroupFit, index: int, start: Sources
) -> tuple[GroupFit, float]:
    """The likelihood-ratio test of one source's extent, less the allowance for PSF error.

        gain = D(point) - D(beta model) - extent_tolerance² × I - max(ΔS, 0)

    D is the deviance, and I the Fisher information on the logarithm of the point's width. That
    term is the mean gain from a PSF that is too narrow by the field's `extent_tolerance`. ΔS is the
    further systematic U that the beta model borrows from its neighbours (docs/derivations.md).

    Parameters
    ----------
    wide : the group's fit with the source extended
    index : the source's place in the group
    start : where the fit with that source as a point starts

    Returns
    -------
    That fit, and the gain in U, which is at least 0.
    """
    narrowed = start.copy()
    narrowed.core_radius[index] = 0
    point = context.fit(narrowed, wide.cuts, wide.deviance)
    allowance = context.field.extent_tolerance**2 * point.significance.width_information[index]
    borrowed = wide.significance.systematic_cash[index] - point.significance.systematic_cash[index]
    allowance += max(borrowed, 0)
    return point, max(point.deviance - wide.deviance - allowance, 0)


def _fit_pair(context: GroupContext, wide: GroupFit, index: int, rival_deviance: float) -> GroupFit:
    """Two points in place of one source, started along the direction that it is stretched in."""
    stretch = wide.significance.stretch_diagonal[index], wide.significance.stretch_x[index]
    angle = np.arctan2(*stretch) / 2
    offset = max(
        _PAIR_HALF_LIGHTS * context.half_light, _PAIR_CORE_RADII * wide.sources.core_radius[index]
    )
    step = offset * np.array([np.cos(angle), np.sin(angle)])
    order = [*range(len(wide.sources)), index]
    sources = wide.sources[order]
    for member, sign in ((index, 1), (-1, -1)):
        sources.xy[member] += sign * step
        sources.core_radius[member] = 0
        sources.amplitudes[member] /= 2
    cuts = wide.cuts._replace(coverage=wide.cuts.coverage[order])
    return context.fit(sources, cuts, rival_deviance)


def _each_with_statistics(
    field: Field, fits: Sequence[_Fitted], half_widths: Doubles, likelihood: float
) -> list[Sources]:
    """All at once, since NumPy takes as long for one group as for hundreds."""
    sources, significances, converged = zip(*fits, strict=True)
    sizes = list(map(len, sources))
    joined = _Fitted(
        Sources.concatenate(sources),
        Significance(*map(np.concatenate, zip(*significances, strict=True))),
        np.repeat(converged, sizes),
    )
    done = with_statistics(field, joined, np.repeat(half_widths, sizes), likelihood)
    return [done[start:stop] for start, stop in pairwise([0, *accumulate(sizes)])]


def with_statistics(
    field: Field,
    fitted: GroupFit | FirstFits | _Fitted,
    half_width: Doubles | float,
    likelihood: float,
) -> Sources:
    """The fitted sources, with the fields that follow from the fit filled in."""
    sources, significance = fitted.sources.copy(), fitted.significance
    sources.excess_cash = significance.cash - significance.n_parameters
    sources.not_converged = np.logical_not(fitted.converged)
    apart = significance.own_cash - significance.systematic_cash_extended
    too_weak_apart = apart < cash_thresholds(likelihood, significance.n_parameters)
    sources.is_outer_component = sources.is_extended & too_weak_apart
    sources.extent_gain[~_may_change_shape(fitted)] = 0

    faintest = _FAINTEST_WINGS / np.maximum(significance.brightness, 1e-9)
    # Far out, a beta model of unit flux has the brightness core / (2π r³).
    beta_wings = np.cbrt(sources.core_radius / (2 * np.pi * faintest))
    widest = np.maximum(
        np.maximum(field.wing_radius(faintest), beta_wings), 3 * sources.core_radius
    )
    widest = np.maximum(widest, half_width + 1)
    sources.wing_radius = np.minimum(widest, _MAX_WING_RADIUS_PX)
    return sources
