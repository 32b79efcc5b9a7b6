"""Decides what a few neighbouring sources are: which stay, which are two, which are extended.

Every decision compares fits on the same pixels. Each allows for an imperfect PSF: a gain in U
counts only beyond what an error of `psf_tolerance` in the PSF's width could give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from poissondet.kernels.base.jit import Doubles
from poissondet.kernels.fit import significance as worth
from poissondet.kernels.fit.cutouts import Cutouts, Pixels, cut_out
from poissondet.kernels.fit.levenberg_marquardt import fit
from poissondet.kernels.fit.psf_evaluation import (
    AMPLITUDES,
    EXTENT_GAIN,
    IS_HALO,
    RADIUS,
    REACH,
    STRENGTH,
    UNSETTLED,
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
class Trial:
    """Sources fitted to some cut-outs."""

    field: Field
    cuts: Cutouts
    sources: Doubles
    deviance: float
    converged: bool

    @cached_property
    def _appraised(self) -> tuple[Doubles, Doubles]:
        return worth.appraise(
            self.cuts, self.field.optics, self.sources.copy(), self.field.light_error
        )

    @property
    def appraisal(self) -> Doubles:
        return self._appraised[0]

    @cached_property
    def n_parameters(self) -> Doubles:
        return self.appraisal[:, worth.N_AMPLITUDES] + 2 + (self.sources[:, RADIUS] > 0)

    @property
    def allowance(self) -> Doubles:
        """The U that errors in the other sources' light could lend each source."""
        return self.appraisal[:, worth.ALLOWANCE]

    @cached_property
    def own_cash(self) -> Doubles:
        """Each source's U beyond its allowance; -inf where its rate is not positive."""
        positive = self._appraised[1] @ self.field.group_shares > 0
        own = self.appraisal[:, worth.CASH] - self.allowance
        return np.where(positive & np.isfinite(own), own, -np.inf)


class Site:
    """The surroundings of one group of sources, with every other source held as it is."""

    def __init__(self, tile: Tile, anchor: Doubles, left_out: NDArray[np.int64]) -> None:
        self.field, self._tile, self._left_out = tile.field, tile, tile.local(left_out)
        self.half_width, self.half_light, _ = self.field.psf_sizes(anchor[X], anchor[Y]).tolist()
        self.bounds = self.field.bounds(self.half_light)
        # Beyond these a cut-out could leave the halo, and the result would depend on the tile.
        room = self.field.sizes.group_span + self.field.sizes.leash
        self._low, self._high = anchor[:2] - room, anchor[:2] + room

    def apertures(self, sources: Doubles) -> Doubles:
        return self.field.apertures(sources, self.half_width)

    def cut(self, sources: Doubles, pixels: Pixels | None = None) -> Cutouts:
        """`pixels` stands in for those of the scene."""
        sources[:, :2] = np.minimum(np.maximum(sources[:, :2], self._low), self._high)
        pixels, others = pixels or self._tile.scene.pixels, self._tile.sources
        return cut_out(
            pixels, self.field.optics, sources, self.apertures(sources), others, self._left_out
        )

    def fit(self, sources: Doubles, cuts: Cutouts) -> Trial:
        sources = sources.copy()
        deviance, converged = fit(cuts, self.field.optics, sources, self.bounds)
        return Trial(self.field, cuts, sources, deviance, converged)

    def settle(self, sources: Doubles) -> Trial:
        """Fit, and cut again until the cut-outs suit the fitted places and sizes."""
        sources = sources.copy()
        for _ in range(4):
            trial = self.fit(sources, self.cut(sources))
            before, after = self.apertures(sources), self.apertures(trial.sources)
            moved = np.abs(trial.sources[:, :2] - np.rint(sources[:, :2])).max(axis=1)
            if np.all((moved <= 0.7 + 0.1 * before) & (np.abs(after - before) <= 0.15 * before)):
                break
            sources = trial.sources.copy()
        return trial

    def is_close(self, sources: Doubles) -> NDArray[np.bool_]:
        """Whether each overlaps another so much that the other could take over its counts."""
        distance = np.hypot(*(sources[:, None, :2] - sources[:, :2]).T)
        np.fill_diagonal(distance, np.inf)
        radius = sources[:, RADIUS]
        return (distance < 2.5 * self.half_light + 1.5 * (radius + radius[:, None])).any(axis=1)


def refine(site: Site, sources: Doubles, likelihood: float) -> Doubles:
    """The group's sources after a joint fit, without those under `likelihood`."""
    trial = _prune(site, site.settle(sources), likelihood)
    tried: list[Doubles] = []
    while trial is not None and len(tried) < 2 * MAX_GROUP:
        index = _next_to_reshape(site, trial, tried)
        if index is None:
            break
        tried.append(trial.sources[index, :2])
        reshaped = _reshape(site, trial, index, likelihood)
        if reshaped is not trial:
            tried += list(reshaped.sources[index : index + 1, :2])
            trial = _prune(site, reshaped, likelihood)
    return sources[:0] if trial is None else _finish(site, trial, likelihood)


def _prune(site: Site, trial: Trial, likelihood: float) -> Trial | None:
    """Drop the least needed source and fit again, until every one earns its place."""
    while True:
        margin = trial.own_cash - cash_thresholds(likelihood, trial.n_parameters)
        if margin.min() < 0:
            if len(margin) == 1:
                return None
            trial = site.settle(np.delete(trial.sources, np.argmin(margin), axis=0))
            continue
        if len(margin) == 1:
            return trial
        close = np.flatnonzero(site.is_close(trial.sources))
        for weakest in close[np.argsort(trial.own_cash[close])][: len(close) - 1]:
            without = site.fit(_merged(trial.sources, weakest), _for_fewer(trial.cuts, weakest))
            if _split_likelihood(without, trial, weakest) < max(likelihood, _SPLIT_LIKELIHOOD):
                trial = site.settle(without.sources)
                break
        else:
            return trial


def _merged(sources: Doubles, index: int) -> Doubles:
    """The sources without one, whose nearest neighbour takes over its counts."""
    rest = np.delete(sources, index, axis=0)
    heir = np.argmin(np.hypot(*(rest[:, :2] - sources[index, :2]).T))
    rest[heir, AMPLITUDES:] += sources[index, AMPLITUDES:]
    return rest


def _for_fewer(cuts: Cutouts, index: int) -> Cutouts:
    return cuts._replace(coverage=np.delete(cuts.coverage, index, axis=0))


def _split_likelihood(fewer: Trial, more: Trial, added: int) -> float:
    gain = fewer.deviance - more.deviance - more.allowance[added]
    return float(det_ml(gain, more.n_parameters[added]))


def _next_to_reshape(site: Site, trial: Trial, tried: list[Doubles]) -> int | None:
    """The strongest source not yet tried that is extended, or broader than the PSF."""
    doubtful = (trial.sources[:, RADIUS] > 0) | (_breadth(trial) > _BROAD_SIGMA)
    for place in tried:
        doubtful &= np.hypot(*(trial.sources[:, :2] - place).T) > 0.3 * site.half_light
    return int(np.argmax(np.where(doubtful, trial.own_cash, -np.inf))) if doubtful.any() else None


def _breadth(trial: Trial) -> Doubles:
    information = np.maximum(trial.appraisal[:, worth.WIDTH_INFORMATION], 1e-9)
    return trial.appraisal[:, worth.WIDTH_PULL] / np.sqrt(information)


def _reshape(site: Site, trial: Trial, index: int, likelihood: float) -> Trial:
    """The best of one point, two points and one extended source in a source's place."""
    settings, was_extended = site.field.settings, trial.sources[index, RADIUS] > 0
    wide = trial
    if not was_extended and settings.extended:
        widened = trial.sources.copy()
        widened[index, RADIUS] = 0.6 * site.half_light
        wide = site.settle(widened)
    point, gain = weigh_extent(site, wide, index, (wide if was_extended else trial).sources)
    extended = gain >= map_threshold(settings.min_extent_likelihood, 1)
    extended &= wide.own_cash[index] >= cash_threshold(likelihood, wide.n_parameters[index])

    if len(trial.sources) < MAX_GROUP and wide.sources[index, RADIUS] < 5 * site.half_light:
        pair = _fit_pair(site, wide, index)
        fainter = min((index, len(trial.sources)), key=lambda member: pair.own_cash[member])
        split = _split_likelihood(point, pair, fainter)
        # Two points have more freedom than one extended source, so they must fit clearly better.
        freedom = pair.n_parameters[fainter] + 2
        if split >= max(likelihood, _SPLIT_LIKELIHOOD) and (
            not extended or pair.deviance < wide.deviance - freedom
        ):
            pair.sources[[index, -1], EXTENT_GAIN] = 0
            return site.settle(pair.sources)
    if extended == was_extended:
        trial.sources[index, EXTENT_GAIN] = gain
        return trial
    result = wide if extended else site.settle(point.sources)
    result.sources[index, EXTENT_GAIN] = gain
    return result


def weigh_extent(site: Site, wide: Trial, index: int, start: Doubles) -> tuple[Trial, float]:
    """The fit with one source as a point, and the U that its extent gains beyond PSF error."""
    narrowed = start.copy()
    narrowed[index, RADIUS] = 0
    point = site.fit(narrowed, wide.cuts)
    information = point.appraisal[index, worth.WIDTH_INFORMATION]
    allowance = site.field.settings.psf_tolerance**2 * information
    allowance += max(wide.allowance[index] - point.allowance[index], 0)
    return point, max(point.deviance - wide.deviance - allowance, 0)


def _fit_pair(site: Site, wide: Trial, index: int) -> Trial:
    """Two points in place of one source, started along the direction that it is stretched in."""
    angle = np.arctan2(*wide.appraisal[index, [worth.STRETCH_DIAGONAL, worth.STRETCH_X]]) / 2
    reach = max(0.4 * site.half_light, 0.8 * wide.sources[index, RADIUS])
    step = reach * np.array([np.cos(angle), np.sin(angle)])
    order = [*range(len(wide.sources)), index]
    sources = wide.sources[order]
    for member, sign in ((index, 1), (-1, -1)):
        sources[member, :2] += sign * step
        sources[member, RADIUS] = 0
        sources[member, AMPLITUDES:] /= 2
    return site.fit(sources, wide.cuts._replace(coverage=wide.cuts.coverage[order]))


def _finish(site: Site, trial: Trial, likelihood: float) -> Doubles:
    sources, radius = trial.sources.copy(), trial.sources[:, RADIUS]
    sources[:, STRENGTH] = trial.appraisal[:, worth.CASH] - trial.n_parameters
    sources[:, UNSETTLED] = not trial.converged
    apart = trial.own_cash - trial.appraisal[:, worth.HALO_ALLOWANCE]
    sources[:, IS_HALO] = (radius > 0) & (apart < cash_thresholds(likelihood, trial.n_parameters))
    sources[(radius == 0) & (_breadth(trial) <= _BROAD_SIGMA), EXTENT_GAIN] = 0
    faintest = _FAINTEST_WINGS / np.maximum(trial.appraisal[:, worth.BRIGHTNESS], 1e-9)
    beta_wings = np.cbrt(radius / (2 * np.pi * faintest))
    reach = np.maximum.reduce([site.field.wing_radius(faintest), beta_wings, 3 * radius])
    sources[:, REACH] = np.clip(reach, site.half_width + 1, _MAX_REACH_PX)
    return sources
