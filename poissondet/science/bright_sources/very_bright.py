"""Finds the point sources that are piled up or have spokes, and marks the sky around them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Integers
from poissondet.common.wording import counted
from poissondet.kernels.fit.cutouts import Cutouts, cut_out
from poissondet.science.bright_sources.pile_up import piled_up_radius
from poissondet.science.bright_sources.source_pixels import (
    SourcePixels,
    model_counts,
    source_pixels,
)
from poissondet.science.bright_sources.wing_structure import has_spokes, wing_brightness
from poissondet.science.fitting.group_fit import CLOSE_HALF_LIGHTS, GroupContext
from poissondet.science.fitting.wing_fit import fit_piled_up, on_piled_up_core
from poissondet.science.model.sky_marks import MARK_PX, Mark, SkyMarks, mark_blocks
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_pixels import Levels
from poissondet.science.model.tile_runner import Tile, Workspace

_MIN_CASH = 2000.0
"""A source with less has under about 500 counts, too few to tell pile-up from an extent."""
_MIN_EARLY_CASH = 100_000.0
"""The fit would pave a piled-up source that is this bright with dozens of components."""
_MIN_SPOKED_CASH = 20_000.0
"""With less, the wings hold too few counts to show spokes."""
_MAX_SOURCES = 30
"""It bounds the cost. A field with more very bright sources keeps its strongest."""
_PART_FRACTION = 0.02
"""A component with less of the strongest one's rate does not widen the source."""
_POINT_FRACTION = 0.8
"""A point with this much of its components' rate is the source, and they are its neighbours."""
_BROAD_SIGMA = 5.0
"""A point that fits its own core better than this has lost nothing there."""
_RIVAL_CORES = 2.0 ** np.arange(-1.5, 1.6, 0.5)
"""The beta models that might explain a source, in units of its fitted core radius."""
_APERTURE_SIZES = 6.0
"""Pile-up ends within about three times the size of its beta model, and the wings go on as far."""
_BRIGHT_WINGS = 1.4
"""Wings up to this many times the model's are within the error that every source is allowed."""
_SPOKE_ERROR, _SPOKE_CASH = 0.5, 4.0
"""The sky is troubled where wings that are off by that fraction could give a point that U.
Noise need add little to it to pass the usual threshold."""
_NAMES = {Mark.PILED_UP: "piled-up source", Mark.SPOKES: "spoked or haloed source"}


class VeryBright(NamedTuple):
    """Lengths are in pixels of the field's grid."""

    xy: Doubles
    mark: Mark
    core_px: float
    """The radius that is piled up, or else the PSF's half-light radius."""
    troubled_px: float


class _Suspect(NamedTuple):
    components: Sources
    """Strongest first."""
    members: Integers
    """Their places in the field's list. A candidate has none."""


class VeryBrightSearch:
    """Finds a visit's piled-up and spoked sources. A stack takes over those of its visits."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self.found: list[VeryBright] = []

    def among_candidates(self, candidates: Sources) -> None:
        """Before the first fit, look for pile-up in the very strongest."""
        strong = candidates[candidates.excess_cash > _MIN_EARLY_CASH]
        strong = strong[np.argsort(-strong.excess_cash, kind="stable")]
        suspects: list[_Suspect] = []
        while len(strong) and len(suspects) < _MAX_SOURCES:
            suspects.append(_Suspect(strong[0], np.zeros(0, int)))
            strong = strong[strong.distance_to(strong.xy[0]) > self._work.field.max_radius]
        self._examine(suspects)

    def among_sources(self) -> None:
        """Once fitted, a piled-up source is a ring of points, or a few extended components."""
        work = self._work
        self._examine([_Suspect(work.sources[each], each) for each in _strong_sources(work)])

    def _examine(self, suspects: list[_Suspect]) -> None:
        work, n_before = self._work, len(self.found)
        if work.field.is_stack or not suspects:
            return
        places = np.array([suspect.components.xy[0] for suspect in suspects])
        for source in filter(None, work.each_place("psf", _examine_all, places, suspects)):
            if all(np.hypot(*(source.xy - other.xy)) > other.core_px for other in self.found):
                self.found.append(source)
        if len(self.found) > n_before:
            self.mark()
            fit_piled_up(work)

    def mark(self) -> None:
        """Mark each source's core, and trouble the sky around it but not at the source itself."""
        work = self._work
        if not self.found:
            return
        x, y = mark_blocks(work.field.grid.shape)
        bits = np.zeros(x.shape, np.uint8) if work.marks.bits is None else work.marks.bits.copy()
        for source in self.found:
            distance = np.hypot(x - source.xy[0], y - source.xy[1])
            bits[distance < source.troubled_px] |= np.uint8(Mark.TROUBLED)
        for source in self.found:
            distance = np.hypot(x - source.xy[0], y - source.xy[1])
            bits[distance < max(source.core_px, MARK_PX)] = source.mark
        work.levels = replace(work.levels or Levels(None), marks=SkyMarks(bits))

    def in_words(self) -> list[str]:
        names = Counter(_NAMES[source.mark] for source in self.found)
        return [counted(number, name) for name, number in sorted(names.items())]


def _strong_sources(work: Workspace) -> list[Integers]:
    """The overlapping components of each, by friends-of-friends from the strongest."""
    sources, rates = work.sources, work.field.rates(work.sources)
    found: list[Integers] = []
    sizes = CLOSE_HALF_LIGHTS / 2 * work.field.psf_sizes(sources.x, sources.y).half_light
    sizes = sizes + sources.core_radius
    is_free = ~on_piled_up_core(work.marks, sources)
    for seed in np.flatnonzero(sources.excess_cash > _MIN_CASH).tolist():
        if not is_free[seed] or len(found) == _MAX_SOURCES:
            continue
        members, is_free[seed] = [seed], False
        for member in members:
            if rates[member] >= _PART_FRACTION * rates[seed]:
                overlaps = sources.distance_to(sources.xy[member]) < sizes + sizes[member]
                members += np.flatnonzero(overlaps & is_free).tolist()
                is_free &= ~overlaps
        found.append(np.array(members))
    return found


def _examine_all(tile: Tile, suspects: Sequence[_Suspect]) -> list[VeryBright | None]:
    return [_examine(tile, *suspect) for suspect in suspects]


def _examine(tile: Tile, own: Sources, members: Integers) -> VeryBright | None:
    field, rates = tile.field, tile.field.rates(own).clip(1e-30)
    context, centre = GroupContext(tile, own.xy[0], members), np.average(own.xy, 0, rates)
    inner_px = CLOSE_HALF_LIGHTS * context.half_light
    if not len(members) or own.is_extended[0] or rates[0] < _POINT_FRACTION * rates.sum():
        # A point that stands apart is a neighbour. It must not fill in the profile of a cluster.
        is_part = own.is_extended | (own.distance_to(centre) < inner_px)
        return (
            _if_piled_up(tile, own[is_part], members[is_part[: len(members)]])
            if is_part.any()
            else None
        )

    point = own[0]
    context = GroupContext(tile, point.xy[0], members[:1])
    is_broad = context.held(point).significance.breadth_sigma[0] > _BROAD_SIGMA
    if is_broad and (piled_up := _if_piled_up(tile, point, members[:1])):
        return piled_up
    if point.excess_cash[0] < _MIN_SPOKED_CASH:
        return None
    pixels = source_pixels(field, _aperture(tile, point, members[:1]), point)
    if has_spokes(pixels, inner_px) or wing_brightness(pixels, inner_px) > _BRIGHT_WINGS:
        troubled = _troubled_radius(tile, pixels, inner_px, context.half_light)
        return VeryBright(point.xy[0], Mark.SPOKES, context.half_light, troubled)
    return None


def _if_piled_up(tile: Tile, own: Sources, members: Integers) -> VeryBright | None:
    """The components are fitted as one beta model, which finds their middle and their size."""
    field, rates, source = tile.field, tile.field.rates(own).clip(1e-30), own[0]
    context = GroupContext(tile, source.xy[0], members)
    source.xy = np.average(own.xy, axis=0, weights=rates)
    spread = np.average(own.distance_to(source.xy[0]) + own.core_radius, weights=rates)
    source.core_radius = np.clip(spread, context.half_light / 2, field.max_radius)
    source = context.fit_until_stable(source).sources
    if not field.rates(source)[0] > 0:
        return None
    core = source.core_radius[0]
    cuts = _aperture(tile, source, members, _APERTURE_SIZES * (core + context.half_light))
    pixels = source_pixels(field, cuts, source)
    rivals = [model_counts(field, cuts, source, size) for size in core * _RIVAL_CORES]
    radius = piled_up_radius(pixels, rivals, core / context.half_light)
    if radius is None:
        return None
    troubled = _troubled_radius(tile, pixels, radius, context.half_light)
    return VeryBright(source.xy[0], Mark.PILED_UP, radius, troubled)


def _aperture(tile: Tile, source: Sources, members: Integers, radius_px: float = np.inf) -> Cutouts:
    """Up to the widest aperture, with every source but `members` in its base."""
    field, radius = tile.field, np.array([min(radius_px, tile.field.sizes.max_aperture)])
    return cut_out(
        tile.scene.pixels,
        field.psf_tables,
        source.rows,
        radius,
        tile.sources.rows,
        tile.local(members),
    )


def _troubled_radius(tile: Tile, pixels: SourcePixels, core_px: float, half_light: float) -> float:
    """Out to where an error in the wings w could fake a point: ε² w² A / (w + B) = U.

    A is the area that a point is measured on, about 2π half-light radii squared.
    """
    used, n_images = pixels.point > 0, tile.field.n_images
    # With all images summed: the counts that the wings imply, and the background of a pixel.
    total = n_images * pixels.whole_flux[used].mean() * max(wing_brightness(pixels, core_px), 1)
    background = n_images * np.median(pixels.base[used])
    least = _SPOKE_CASH / (_SPOKE_ERROR**2 * 2 * np.pi * half_light**2)
    faintest = least / 2 + np.sqrt(least**2 / 4 + least * background)
    return max(float(tile.field.wing_radius(faintest / max(total, 1))), core_px)
