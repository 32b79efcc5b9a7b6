"""Decides what a few neighbouring sources are: which stay, which are two, which are extended.

Every decision compares fits on the same pixels. Each allows for an imperfect PSF: a gain in U
counts only beyond what an error of `psf_tolerance` in the PSF's width could give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.kernels.fit import significance
from poissondet.kernels.fit.cutouts import Cutouts, Pixels, cut_out
from poissondet.kernels.fit.levenberg_marquardt import fit
from poissondet.kernels.fit.psf_evaluation import (
    AMPLITUDES,
    EXCESS_CASH,
    EXTENT_GAIN,
    IS_HALO,
    RADIUS,
    UNSETTLED,
    WING_RADIUS,
    X,
    Y,
)
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import Tile
from poissondet.science.statistics.det_ml import (
    cash_threshold,
    cash_thresholds,
    det_ml,
    map_threshold,
)

MAX_GROUP = 6
"""The most sources in one joint fit, which bounds the cost in crowded fields."""
_SPLIT_LIKELIHOOD = 6.0
_BROAD_SIGMA = 1.5
"""A point source whose residuals say it is this much too narrow is tried as two, and extended."""
_FAINTEST_WINGS = 0.005
"""A source's light is followed until it falls to this share of the background."""
_MAX_REACH_PX = 400


@dataclass(frozen=True)
class GroupFit:
    """Sources fitted to some cut-outs."""

    field: Field
    cuts: Cutouts
    sources: Doubles
    deviance: float
    converged: bool

    @cached_property
    def _appraised(self) -> tuple[Doubles, Doubles]:
        return significance.source_significance(
            self.cuts, self.field.psf_tables, self.sources.copy(), self.field.light_error
        )

    @property
    def appraisal(self) -> Doubles:
        return self._appraised[0]

    @cached_property
    def n_parameters(self) -> Doubles:
        return self.appraisal[:, significance.N_AMPLITUDES] + 2 + (self.sources[:, RADIUS] > 0)

    @property
    def allowance(self) -> Doubles:
        """The U that errors in the other sources' light could lend each source."""
        return self.appraisal[:, significance.SYSTEMATIC_CASH]

    @cached_property
    def own_cash(self) -> Doubles:
        """Each source's U beyond its allowance; -inf where its rate is not positive."""
        positive = self._appraised[1] @ self.field.rate_per_amplitude > 0
        own = self.appraisal[:, significance.CASH] - self.allowance
        return np.where(positive & np.isfinite(own), own, -np.inf)


class GroupContext:
    """The surroundings of one group of sources, with every other source held as it is."""

    def __init__(self, tile: Tile, anchor: Doubles, left_out: NDArray[np.int64]) -> None:
        self.field, self._tile, self._left_out = tile.field, tile, tile.local(left_out)
        self.half_width, self.half_light, _ = self.field.psf_sizes(anchor[X], anchor[Y]).tolist()
        self.bounds = self.field.bounds(self.half_light)
        # Beyond these a cut-out could leave the halo, and the result would depend on the tile.
        room = self.field.sizes.group_span + self.field.sizes.max_shift_px
        self._low, self._high = anchor[:2] - room, anchor[:2] + room

    def apertures(self, sources: Doubles) -> Doubles:
        return self.field.apertures(sources, self.half_width)

    def cut(self, sources: Doubles, pixels: Pixels | None = None) -> Cutouts:
        """`pixels` stands in for those of the scene."""
        sources[:, :2] = np.minimum(np.maximum(sources[:, :2], self._low), self._high)
        pixels, others = pixels or self._tile.scene.pixels, self._tile.sources
        return cut_out(
            pixels, self.field.psf_tables, sources, self.apertures(sources), others, self._left_out
        )

    def fit(self, sources: Doubles, cuts: Cutouts) -> GroupFit:
        sources = sources.copy()
        deviance, converged = fit(cuts, self.field.psf_tables, sources, self.bounds)
        return GroupFit(self.field, cuts, sources, deviance, converged)

    def fit_until_stable(self, sources: Doubles) -> GroupFit:
        """Fit, and cut again until the cut-outs suit the fitted places and sizes."""
        sources = sources.copy()
        for _ in range(4):
            fitted = self.fit(sources, self.cut(sources))
            before, after = self.apertures(sources), self.apertures(fitted.sources)
            moved = np.abs(fitted.sources[:, :2] - np.rint(sources[:, :2])).max(axis=1)
            if np.all((moved <= 0.7 + 0.1 * before) & (np.abs(after - before) <= 0.15 * before)):
                break
            sources = fitted.sources.copy()
        return fitted

    def is_close(self, sources: Doubles) -> NDArray[np.bool_]:
        """Whether each overlaps another so much that the other could take over its counts."""
        distance = np.hypot(*(sources[:, None, :2] - sources[:, :2]).T)
        np.fill_diagonal(distance, np.inf)
        radius = sources[:, RADIUS]
        return (distance < 2.5 * self.half_light + 1.5 * (radius + radius[:, None])).any(axis=1)


def deblend_group(context: GroupContext, sources: Doubles, likelihood: float) -> Doubles:
    """The group's sources after a joint fit, without those under `likelihood`."""
    fitted = _prune(context, context.fit_until_stable(sources), likelihood)
    tried: list[Doubles] = []
    while fitted is not None and len(tried) < 2 * MAX_GROUP:
        index = _next_to_reshape(context, fitted, tried)
        if index is None:
            break
        tried.append(fitted.sources[index, :2])
        reshaped = _reshape(context, fitted, index, likelihood)
        if reshaped is not fitted:
            tried += list(reshaped.sources[index : index + 1, :2])
            fitted = _prune(context, reshaped, likelihood)
    return sources[:0] if fitted is None else _finish(context, fitted, likelihood)


def _prune(context: GroupContext, fitted: GroupFit, likelihood: float) -> GroupFit | None:
    """Drop the least needed source and fit again, until every one earns its place."""
    while True:
        margin = fitted.own_cash - cash_thresholds(likelihood, fitted.n_parameters)
        if margin.min() < 0:
            if len(margin) == 1:
                return None
            fitted = context.fit_until_stable(np.delete(fitted.sources, np.argmin(margin), axis=0))
            continue
        if len(margin) == 1:
            return fitted
        close = np.flatnonzero(context.is_close(fitted.sources))
        for weakest in close[np.argsort(fitted.own_cash[close])][: len(close) - 1]:
            without = context.fit(
                _merged(fitted.sources, weakest), _for_fewer(fitted.cuts, weakest)
            )
            if _split_likelihood(without, fitted, weakest) < max(likelihood, _SPLIT_LIKELIHOOD):
                fitted = context.fit_until_stable(without.sources)
                break
        else:
            return fitted


def _merged(sources: Doubles, index: int) -> Doubles:
    """The sources without one, whose nearest neighbour takes over its counts."""
    rest = np.delete(sources, index, axis=0)
    heir = np.argmin(np.hypot(*(rest[:, :2] - sources[index, :2]).T))
    rest[heir, AMPLITUDES:] += sources[index, AMPLITUDES:]
    return rest


def _for_fewer(cuts: Cutouts, index: int) -> Cutouts:
    return cuts._replace(coverage=np.delete(cuts.coverage, index, axis=0))


def _split_likelihood(fewer: GroupFit, more: GroupFit, added: int) -> float:
    gain = fewer.deviance - more.deviance - more.allowance[added]
    return float(det_ml(gain, more.n_parameters[added]))


def _next_to_reshape(context: GroupContext, fitted: GroupFit, tried: list[Doubles]) -> int | None:
    """The strongest source not yet tried that is extended, or broader than the PSF."""
    doubtful = (fitted.sources[:, RADIUS] > 0) | (_breadth(fitted) > _BROAD_SIGMA)
    for place in tried:
        doubtful &= np.hypot(*(fitted.sources[:, :2] - place).T) > 0.3 * context.half_light
    return int(np.argmax(np.where(doubtful, fitted.own_cash, -np.inf))) if doubtful.any() else None


def _breadth(fitted: GroupFit) -> Doubles:
    information = np.maximum(fitted.appraisal[:, significance.WIDTH_INFORMATION], 1e-9)
    return fitted.appraisal[:, significance.WIDTH_PULL] / np.sqrt(information)


def _reshape(context: GroupContext, fitted: GroupFit, index: int, likelihood: float) -> GroupFit:
    """The best of one point, two points and one extended source in a source's place."""
    settings, was_extended = context.field.settings, fitted.sources[index, RADIUS] > 0
    wide = fitted
    if not was_extended and settings.extended:
        widened = fitted.sources.copy()
        widened[index, RADIUS] = 0.6 * context.half_light
        wide = context.fit_until_stable(widened)
    point, gain = weigh_extent(context, wide, index, (wide if was_extended else fitted).sources)
    extended = gain >= map_threshold(settings.min_extent_likelihood, 1)
    extended &= wide.own_cash[index] >= cash_threshold(likelihood, wide.n_parameters[index])

    if len(fitted.sources) < MAX_GROUP and wide.sources[index, RADIUS] < 5 * context.half_light:
        pair = _fit_pair(context, wide, index)
        fainter = min((index, len(fitted.sources)), key=lambda member: pair.own_cash[member])
        split = _split_likelihood(point, pair, fainter)
        # Two points have more freedom than one extended source, so they must fit clearly better.
        freedom = pair.n_parameters[fainter] + 2
        if split >= max(likelihood, _SPLIT_LIKELIHOOD) and (
            not extended or pair.deviance < wide.deviance - freedom
        ):
            pair.sources[[index, -1], EXTENT_GAIN] = 0
            return context.fit_until_stable(pair.sources)
    if extended == was_extended:
        fitted.sources[index, EXTENT_GAIN] = gain
        return fitted
    result = wide if extended else context.fit_until_stable(point.sources)
    result.sources[index, EXTENT_GAIN] = gain
    return result


def weigh_extent(
    context: GroupContext, wide: GroupFit, index: int, start: Doubles
) -> tuple[GroupFit, float]:
    """The fit with one source as a point, and the U that its extent gains beyond PSF error."""
    narrowed = start.copy()
    narrowed[index, RADIUS] = 0
    point = context.fit(narrowed, wide.cuts)
    information = point.appraisal[index, significance.WIDTH_INFORMATION]
    allowance = context.field.settings.psf_tolerance**2 * information
    allowance += max(wide.allowance[index] - point.allowance[index], 0)
    return point, max(point.deviance - wide.deviance - allowance, 0)


def _fit_pair(context: GroupContext, wide: GroupFit, index: int) -> GroupFit:
    """Two points in place of one source, started along the direction that it is stretched in."""
    angle = (
        np.arctan2(*wide.appraisal[index, [significance.STRETCH_DIAGONAL, significance.STRETCH_X]])
        / 2
    )
    reach = max(0.4 * context.half_light, 0.8 * wide.sources[index, RADIUS])
    step = reach * np.array([np.cos(angle), np.sin(angle)])
    order = [*range(len(wide.sources)), index]
    sources = wide.sources[order]
    for member, sign in ((index, 1), (-1, -1)):
        sources[member, :2] += sign * step
        sources[member, RADIUS] = 0
        sources[member, AMPLITUDES:] /= 2
    return context.fit(sources, wide.cuts._replace(coverage=wide.cuts.coverage[order]))


def _finish(context: GroupContext, fitted: GroupFit, likelihood: float) -> Doubles:
    sources, radius = fitted.sources.copy(), fitted.sources[:, RADIUS]
    sources[:, EXCESS_CASH] = fitted.appraisal[:, significance.CASH] - fitted.n_parameters
    sources[:, UNSETTLED] = not fitted.converged
    apart = fitted.own_cash - fitted.appraisal[:, significance.SYSTEMATIC_CASH_EXTENDED]
    sources[:, IS_HALO] = (radius > 0) & (apart < cash_thresholds(likelihood, fitted.n_parameters))
    sources[(radius == 0) & (_breadth(fitted) <= _BROAD_SIGMA), EXTENT_GAIN] = 0
    faintest = _FAINTEST_WINGS / np.maximum(fitted.appraisal[:, significance.BRIGHTNESS], 1e-9)
    beta_wings = np.cbrt(radius / (2 * np.pi * faintest))
    reach = np.maximum.reduce([context.field.wing_radius(faintest), beta_wings, 3 * radius])
    sources[:, WING_RADIUS] = np.clip(reach, context.half_width + 1, _MAX_REACH_PX)
    return sources
