"""The search of a field: background and sources in turn, then its Cash map and peaks.

Nothing here depends on the catalogue's threshold, so a new threshold can start from the result.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from poissondet.common.records import Columns
from poissondet.science.background.background_map import (
    adjustable,
    given_background_warnings,
    update_background,
)
from poissondet.science.bright_sources.very_bright import VeryBrightSearch
from poissondet.science.candidates.peaks import residual_candidates
from poissondet.science.chain.final_peaks import final_peaks
from poissondet.science.fitting.iterative_fit import fit_iteratively
from poissondet.science.model.residuals import Residuals
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile, Workspace, Writer
from poissondet.science.psf_refinement.refine_psf import refine_psf
from poissondet.science.structure.diffuse_regions import DiffuseRegions
from poissondet.science.structure.field_lines import add_lines, add_wide_streaks
from poissondet.science.structure.field_structure import FieldStructure
from poissondet.science.structure.hidden_sources import add_hidden_sources
from poissondet.science.structure.hot_pixels import mask_hot_pixels
from poissondet.science.structure.prominence import may_be_fitted, surroundings

MODEL_LIKELIHOOD = 6.0
"""Sources from this DET_ML on are taken out of the background; fainter ones are part of it."""
_MAX_ROUNDS = 3
"""After the first two. Only a bright cluster, whose wings trade with the level, needs them all."""
_STRONG_CASH = 60
"""A source with less than this U hides no other."""
_MORE, _SETTLED = 1.05, 0.04
"""Smaller changes in the number and the sizes of the strong sources no longer move the level."""
_FAINT_REACH_RADII, _BRIGHT_REACH_RADII = 5.5, 13.0
"""The wing radius of a beta model whose centre is as bright as the background, and ten times so."""


class _Candidates(NamedTuple):
    """By how clearly each is a peak of the counts."""

    alone: Sources
    peaks: Sources
    blended: Sources
    """Points with a neighbour of like brightness on one side."""
    on_structure: Sources
    """On a ridge or a plateau."""


class _Census(NamedTuple):
    n_strong: int
    core_radii: float
    """Summed over the strong sources."""


def search_field(work: Workspace, write: Writer) -> Columns:
    """Find a field's background and its sources, each given the other, and store its maps.

    1. On a stiff background, the candidates that stand alone are fitted. With them out of the way,
       streaks, arcs, steps and the wings of hidden sources are found and enter the background.
    2. The other peaks are fitted, the PSF is calibrated, very bright sources are looked at, and
       the residuals are searched again, near the candidates and in the sources' wings.
    3. What the model still fails to describe becomes diffuse emission or a troubled region.
    4. The other candidates are fitted, as far as those regions allow, until little changes.

    The background and the sources are left in `work`.

    Returns
    -------
    The `final_peaks` of its Cash map.
    """
    update_background(work, stiff=True)
    structure, bright = FieldStructure(work), VeryBrightSearch(work)
    if mask_hot_pixels(structure):
        update_background(work, stiff=True)
    candidates = _graded_candidates(work)
    bright.among_candidates(Sources.concatenate(candidates))
    doubtful = _fit_those_alone(work, candidates.alone)

    peaks = Sources.concatenate([candidates.peaks, doubtful])
    unfitted = Sources.concatenate([candidates.peaks, candidates.blended])
    if any([add_lines(structure, unfitted[~unfitted.is_extended]), add_hidden_sources(structure)]):
        update_background(work, stiff=True)
        candidates = _graded_candidates(work)
        peaks = Sources.concatenate([candidates.alone, candidates.peaks])
    if len(peaks) or structure.lines or structure.wings:
        fit_iteratively(work, peaks, MODEL_LIKELIHOOD)
    _update_sky(work)
    if refine_psf(work):
        work.sources.not_converged, work.sources.extent_gain = True, 0
        fit_iteratively(work, work.field.no_sources(), MODEL_LIKELIHOOD)
    bright.among_sources()

    before = _census(work)
    if len(work.sources) or any(map(len, candidates)):
        candidates = _graded_candidates(work, earlier=Sources.concatenate(candidates))
        off_ridges = Sources.concatenate([candidates.alone, candidates.peaks, candidates.blended])
        fit_iteratively(work, off_ridges, MODEL_LIKELIHOOD)
        _update_sky(work)
    if add_wide_streaks(structure):
        update_background(work)
    _fit_the_rest(work, DiffuseRegions(structure), candidates.on_structure, before)

    bright.mark()
    work.structure = structure.in_words() + bright.in_words()
    work.warnings += given_background_warnings(work)
    return final_peaks(work, write)


def _fit_those_alone(work: Workspace, candidates: Sources) -> Sources:
    """Returns those that came out faint and extended, and are left out of the model for now.

    Each may be a point on a ridge, or the corner of a bright chip.
    """
    fit_iteratively(work, candidates, MODEL_LIKELIHOOD)
    is_faint = work.sources.wing_radius < _BRIGHT_REACH_RADII * work.sources.core_radius
    doubtful, work.sources = work.sources[is_faint], work.sources[~is_faint]
    return doubtful


def _fit_the_rest(
    work: Workspace, regions: DiffuseRegions, waiting: Sources, before: _Census
) -> None:
    """`before` is the census of the sources before their last fit."""
    for number in range(_MAX_ROUNDS + 1):
        now = _census(work)
        may_misfit = number == 0 or work.marks.bits is not None or work.sources.is_extended.any()
        # New strong sources may hide others. An extended one only has to settle with its sky.
        search_again = (may_misfit and regions.grow()) or now.n_strong > _MORE * before.n_strong
        is_settled = np.isclose(now.core_radii, before.core_radii, rtol=_SETTLED)
        if number == _MAX_ROUNDS or (is_settled and not search_again and not len(waiting)):
            return
        if search_again:
            waiting = Sources.concatenate(work.each_tile("cash", _allowed_candidates))
        fit_iteratively(work, waiting, MODEL_LIKELIHOOD)
        _update_sky(work)
        regions.follow_counts()
        before, waiting = now, work.field.no_sources()


def _graded_candidates(work: Workspace, earlier: Sources | None = None) -> _Candidates:
    tiles = work.each_tile("cash", partial(_grade, earlier=earlier))
    return _Candidates(*map(Sources.concatenate, zip(*tiles, strict=True)))


def _grade(tile: Tile, earlier: Sources | None) -> _Candidates:
    residuals = Residuals.of_sources(tile)
    found = residual_candidates(tile, residuals, MODEL_LIKELIHOOD, earlier)
    around = surroundings(tile, found, residuals)
    is_peak = around.is_peak()
    if tile.scene.marks.bits is None:
        # On a plain sky a faint extended source cannot wait: the background would take it up.
        is_peak |= found.is_extended & around.less_noise().is_peak()
    is_alone = is_peak & around.stands_alone()
    is_blended = ~is_peak & ~found.is_extended & ~around.is_on_ridge()
    return _Candidates(
        found[is_alone],
        found[is_peak & ~is_alone],
        found[is_blended],
        found[~is_peak & ~is_blended],
    )


def _allowed_candidates(tile: Tile) -> Sources:
    candidates = residual_candidates(tile, Residuals.of_sources(tile), MODEL_LIKELIHOOD)
    return candidates[may_be_fitted(tile, candidates)]


def _update_sky(work: Workspace) -> None:
    """Emission that is wider than any source may be, and fainter than the sky, is part of it."""
    radius, reach = work.sources.core_radius, work.sources.wing_radius
    is_sky = (radius > 0.99 * work.field.max_radius) & (reach < _FAINT_REACH_RADII * radius)
    if adjustable(work).any():
        work.sources = work.sources[~is_sky]
    update_background(work)


def _census(work: Workspace) -> _Census:
    strong = work.sources[work.sources.excess_cash > _STRONG_CASH]
    return _Census(len(strong), strong.core_radius.sum())
