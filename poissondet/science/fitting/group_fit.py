"""The joint fit of a few neighbouring sources, with every other source held as it is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.cutouts import Cutouts, ImagePixels, cut_out
from poissondet.kernels.fit.levenberg_marquardt import Bounds, fit
from poissondet.kernels.fit.significance import Significance, source_significance
from poissondet.science.model.field import Field
from poissondet.science.model.sky_marks import Mark
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile

MAX_FIT_GROUP = 6
"""The most sources in one joint fit, which bounds the cost in crowded fields."""
CLOSE_HALF_LIGHTS = 2.5
"""Points within this many half-light radii overlap enough to trade counts in a fit."""
_CLOSE_CORE_RADII = 1.5
"""A core radius adds about that: a beta model's half-light radius is √3 of it."""
_MAX_CUTS = 4
"""A fit that still moves after this many new cut-outs is swinging between two of them."""
_CENTRED_PX = 0.7
"""A patch stays while its source is this near its middle: a little over half a pixel, so that a
source on the border of two pixels does not swing between them."""
_APERTURE_SHIFT, _APERTURE_GROWTH = 0.1, 0.15
"""An aperture stays while its source moves, and its radius changes, by less than these fractions
of that radius. The pixels at stake lie in the faint wings."""


@dataclass(frozen=True)
class GroupFit:
    """Sources fitted to some cut-outs."""

    field: Field
    cuts: Cutouts
    sources: Sources
    deviance: float
    converged: bool
    gain: float = 0.0
    """The U that the fit added to its start; inf if it moved off its first cut-outs."""

    @cached_property
    def _significance_and_amplitudes(self) -> tuple[Significance, Doubles]:
        table, amplitudes = source_significance(
            self.cuts, self.field.psf_tables, self.sources.rows.copy(), self.field.model_error
        )
        return Significance(*table.T), amplitudes

    @property
    def significance(self) -> Significance:
        return self._significance_and_amplitudes[0]

    @cached_property
    def n_parameters(self) -> Doubles:
        return self.significance.n_amplitudes + 2 + self.sources.is_extended

    @cached_property
    def own_cash(self) -> Doubles:
        """Each source's U beyond its systematic part; -inf where its rate is not positive."""
        positive = self._significance_and_amplitudes[1] @ self.field.rate_per_amplitude > 0
        own = self.significance.cash - self.significance.systematic_cash
        return np.where(positive & np.isfinite(own), own, -np.inf)

    @property
    def breadth_sigma(self) -> Doubles:
        """The score test of each source being broader than its model, in standard deviations."""
        information = np.maximum(self.significance.width_information, 1e-9)
        return self.significance.width_pull / np.sqrt(information)


class GroupContext:
    """The surroundings of one fit group.

    Parameters
    ----------
    anchor_xy : the position that decides the group's tile and PSF sizes
    left_out : the places in the field's list of the sources that are being fitted, not held
    """

    def __init__(self, tile: Tile, anchor_xy: Doubles, left_out: NDArray[np.int64]) -> None:
        self.field, self._tile = tile.field, tile.around(anchor_xy)
        self._left_out, self.psf_sizes = (
            self._tile.local(left_out),
            self.field.psf_sizes_at(anchor_xy),
        )
        self.half_width, self.half_light, _ = self.psf_sizes
        self.bounds = self.field.bounds(self.half_light)
        # Beyond these a cut-out could leave the margin, and the result would depend on the tile.
        room = self.field.sizes.group_span + self.field.sizes.max_shift_px
        self._low, self._high = anchor_xy - room, anchor_xy + room

    def marks_at(self, xy: Doubles) -> Mark:
        marks = self._tile.scene.marks
        return Mark(0 if marks.bits is None else int(marks.at(xy[0], xy[1])))

    def apertures(self, sources: Sources) -> Doubles:
        return self.field.apertures(sources, self.half_width)

    def cut(self, sources: Sources, pixels: ImagePixels | None = None) -> Cutouts:
        """The sources' patches and apertures. `pixels` stands in for those of the scene."""
        sources.xy = np.minimum(np.maximum(sources.xy, self._low), self._high)
        return cut_out(
            pixels or self._tile.scene.pixels,
            self.field.psf_tables,
            sources.rows,
            self.apertures(sources),
            self._tile.sources.rows,
            self._left_out,
        )

    def held(self, sources: Sources) -> GroupFit:
        """The sources as they are, on their own cut-outs."""
        return GroupFit(self.field, self.cut(sources), sources, np.nan, True)

    def fit(self, sources: Sources, cuts: Cutouts, rival_deviance: float = np.inf) -> GroupFit:
        """A fit that stays far worse than `rival_deviance` is ended early."""
        sources, bounds = sources.copy(), Bounds(*self.bounds[:-1], rival_deviance)
        deviance, converged, at_start = fit(cuts, self.field.psf_tables, sources.rows, bounds)
        return GroupFit(self.field, cuts, sources, deviance, converged, at_start - deviance)

    def fit_until_stable(self, sources: Sources) -> GroupFit:
        """Fit, and cut again until the cut-outs suit the fitted places and sizes."""
        sources = sources.copy()
        fitted = self.fit(sources, self.cut(sources))
        for _ in range(_MAX_CUTS - 1):
            if self._still_suit(sources, fitted.sources):
                break
            sources = fitted.sources.copy()
            fitted = replace(self.fit(sources, self.cut(sources)), gain=np.inf)
        return fitted

    def _still_suit(self, cut_for: Sources, fitted: Sources) -> bool:
        moved = np.abs(fitted.xy - np.rint(cut_for.xy))
        before, after = self.apertures(cut_for), self.apertures(fitted)
        if not np.count_nonzero(before):
            return bool(moved.max() <= _CENTRED_PX)
        stayed = moved.max(axis=1) <= _CENTRED_PX + _APERTURE_SHIFT * before
        return bool(np.all(stayed & (np.abs(after - before) <= _APERTURE_GROWTH * before)))

    def is_close(self, sources: Sources) -> NDArray[np.bool_]:
        """Whether each overlaps another so much that the other could take over its counts."""
        distance = np.hypot(*(sources.xy[:, None] - sources.xy).T)
        np.fill_diagonal(distance, np.inf)
        cores = sources.core_radius + sources.core_radius[:, None]
        return (distance < CLOSE_HALF_LIGHTS * self.half_light + _CLOSE_CORE_RADII * cores).any(1)
