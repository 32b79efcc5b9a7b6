"""What becomes of the places where the model fails: a nebula, diffuse emission, or trouble.

A region that one extended source dominates is that source's own misfit. The source stays, and the
region is troubled. Any other region is diffuse emission: its smoothed counts become background, and
it is troubled only where they are too lumpy for that.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Floats
from poissondet.science.background.background_map import update_background
from poissondet.science.lines.line_model import Kind, Line
from poissondet.science.lines.planes import Mask
from poissondet.science.model.sky_marks import MARK_PX, ONLY_LONE_POINTS, Mark
from poissondet.science.model.sources import Sources
from poissondet.science.model.tiles import Box
from poissondet.science.pixels.smoothing import smoothed
from poissondet.science.structure.field_planes import Sums
from poissondet.science.structure.field_structure import FieldLine, FieldStructure, holds, summed
from poissondet.science.structure.heaps import (
    CHAIN_PSFS,
    as_one_source,
    chains_of_points,
    heaps_of_extended,
    is_resolved,
    overlap_radii,
)
from poissondet.science.structure.misfit import find_misfit, joined
from poissondet.science.structure.prominence import stand_alone

_MAX_GROWTHS, _NOTABLE_GROWTH = 3, 0.05
"""Taking out what paved a region shows more of it, until it grows by less than this fraction."""
_ONE_SOURCE_FRACTION = 0.5
"""A region is an extended source's own misfit if that source has this much of its excess."""
_OWNED_APERTURES, _STRAY_FRACTION = 1.5, 0.03
"""Nor is it, if more of the excess than this lies further from the source than that is fitted."""
_PARTLY = 0.25
"""A line with this much of its length in diffuse emission may have been fitted to that."""
_DIFFUSE_COUNTS = 25.0
"""Diffuse emission is smoothed further where fewer counts than this lie under the kernel."""
_SHELL_BLOCKS = 4
_DITHER_PX = 2.5
"""Dither and rolled pixels blur a line this much, however sharp the PSF."""
# These lengths are in half-light radii of the PSF.
_SHELL_WIDTH = 1.5
"""A ridge that is wider, and needs `_SHELL_BLOCKS` heights, is the shell of a remnant."""
_SMOOTH, _FINE = 3.0, 1.2
"""The sigmas that diffuse emission is smoothed with: where sources are trusted, since it takes
under a fifth of one, and in troubled regions, where it takes half."""
_SPARED = 3.0
"""This near an extended source its own misfit troubles nothing, so that its row is trusted."""
_ISLAND = 12.0
"""Sky of a smaller side than this, amid trouble, has no sure background of its own."""
_NEAR_RIDGES = 10.0
"""About the spacing of stray-light arcs."""


class _Region(NamedTuple):
    box: Box
    inside: Mask
    owner: Sources | None
    """The extended source whose misfit it is, in binned pixels; None for diffuse emission."""


class DiffuseRegions:
    """The regions only grow, so that the search cannot go round in circles."""

    def __init__(self, found: FieldStructure) -> None:
        self._found, self._work = found, found.work
        self._regions: list[_Region] = []
        self._lumpy = np.zeros_like(found.misfit)

    def grow(self) -> bool:
        """Look for misfit, and take out what only paved it. Returns whether there is more."""
        found, work, before = self._found, self._work, self._found.misfit
        if not len(found.images):
            return False
        heaps = heaps_of_extended(work.field, work.sources)
        nebulae = [as_one_source(work.field, work.sources[heap]) for heap in heaps]
        heaped = self._chained()
        knots = found.around(found.binned(work.sources[heaped]), CHAIN_PSFS)
        for heap, nebula in zip(heaps, nebulae, strict=True):
            heaped[heap] = bool(len(nebula)) | is_resolved(work.field, work.sources[heap])
        paved = found.around(found.binned(work.sources[heaped]), CHAIN_PSFS)
        for line, _ in found.lines:
            if self._is_shell(line):
                paved.ravel()[found.pixels_on(line)] = True
        if np.any(paved & ~found.misfit) or heaped.any():
            work.sources = Sources.concatenate([*nebulae, work.sources[~heaped]])
            self._add(paved, found.total())
            # Knots on a ridge are too few to show as misfit, but they are what a model cannot hold.
            self._lumpy |= knots
        for _ in range(_MAX_GROWTHS):
            sums = found.total()
            misfit = find_misfit(
                sums, found.psf_px, work.field.settings.psf_tolerance, found.on_lines()
            )
            misfit &= ~found.near_very_bright()
            if np.sum(misfit & ~found.misfit) <= _NOTABLE_GROWTH * found.misfit.sum():
                break
            self._add(misfit, sums)
        if found.misfit is before:
            return False
        self.follow_counts()
        if self._spread_over_arcs() | self._drop_doubtful_points():
            self.follow_counts()
        return True

    def follow_counts(self) -> None:
        """Fill the diffuse regions with their smoothed counts, less the sources' there."""
        found, tolerance = self._found, self._work.field.settings.psf_tolerance
        regions = [region for region in self._regions if region.owner is None]
        if not regions:
            return
        found.diffuse = []
        found.apply()
        each = found.each_image(found.images)
        total = summed(each.values())
        tried = total._replace(background=total.background.copy())
        for box, inside, _ in regions:
            values = _emission(total, box, _SMOOTH * found.psf_px, ~self._lumpy) * inside
            tried.background[box.slices] += values * total.exposure[box.slices]
        np.maximum(tried.background, total.background / 5, out=tried.background)
        misfit = find_misfit(tried, found.psf_px, tolerance, found.on_lines(), finest_only=True)
        widened = ndimage.binary_dilation(
            misfit & ~self._lumpy, iterations=round(found.psf_px + 0.5)
        )
        island = (_ISLAND * found.psf_px) ** 2
        self._lumpy = (
            joined(self._lumpy | widened, total, found.psf_px, island) & self._diffuse_mask()
        )
        for box, inside, _ in regions:
            smooth = _emission(total, box, _SMOOTH * found.psf_px, ~self._lumpy)
            fine = _emission(total, box, _FINE * found.psf_px, np.ones_like(self._lumpy))
            values = np.where(self._lumpy[box.slices], fine, smooth) * inside
            found.diffuse.append(found.patch("diffuse region", box, values, each))
        self._apply()

    def _add(self, misfit: Mask, sums: Sums) -> None:
        found, work = self._found, self._work
        found.misfit = joined(found.misfit | misfit, sums, found.psf_px)
        sources, labels = found.binned(work.sources), ndimage.label(found.misfit)[0]
        self._regions = []
        for number, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
            box = Box(rows.start, rows.stop, columns.start, columns.stop)
            inside = labels[box.slices] == number
            self._regions.append(_Region(box, inside, self._owner(box, inside, sums, sources)))
        diffuse = self._diffuse_mask()
        paved = holds(diffuse, sources.x, sources.y) & is_resolved(work.field, work.sources)
        radii = overlap_radii(work.field, work.sources) / found.binning
        for owner in (region.owner for region in self._regions if region.owner is not None):
            distance = sources.distance_to(owner.xy[0])
            paved |= (distance > 0) & (distance < radii[distance.argmin()] + sources.core_radius)
        work.sources = work.sources[~(sources.is_extended & paved)]
        found.lines = [each for each in found.lines if not self._was_fitted_to(each, diffuse)]
        found.wide_ridges = [
            each for each in found.wide_ridges if not self._was_fitted_to(each, diffuse)
        ]
        self._apply()
        update_background(work)

    def _apply(self) -> None:
        found = self._found
        failing = self._lumpy | (found.misfit & ~self._diffuse_mask())
        found.troubled = failing.copy()
        y, x = np.ogrid[: found.misfit.shape[0], : found.misfit.shape[1]]
        spared = _SPARED * found.psf_px + MARK_PX / found.binning
        for owner in (region.owner for region in self._regions if region.owner is not None):
            found.troubled &= (x - owner.x[0]) ** 2 + (y - owner.y[0]) ** 2 > spared**2
        found.spared = failing & ~found.troubled
        found.apply()

    def _owner(self, box: Box, inside: Mask, sums: Sums, sources: Sources) -> Sources | None:
        excesses = (sums.counts - sums.background - sums.points)[box.slices][inside]
        excess = excesses.clip(0).sum()
        near = sources[
            sources.is_extended & (box.distance(sources.x, sources.y) < 3 * sources.core_radius)
        ]
        if not len(near) or sums.extended[box.slices][inside].sum() < _ONE_SOURCE_FRACTION * excess:
            return None
        owner = near[np.argmax(near.excess_cash)]
        y, x = (axis[inside] for axis in np.mgrid[box.slices])
        widest = _OWNED_APERTURES * self._work.field.sizes.max_aperture / self._found.binning
        beyond = excesses[np.hypot(x - owner.x[0], y - owner.y[0]) > widest].sum()
        return owner if beyond < _STRAY_FRACTION * excess else None

    def _diffuse_mask(self) -> Mask:
        diffuse = np.zeros_like(self._found.misfit)
        for box, inside, owner in self._regions:
            diffuse[box.slices] |= inside & (owner is None)
        return diffuse

    def _is_shell(self, line: Line) -> bool:
        is_wide = line.width > _SHELL_WIDTH * self._found.psf_px
        return line.kind is Kind.RIDGE and is_wide and len(line.heights) >= _SHELL_BLOCKS

    def _was_fitted_to(self, each: FieldLine, diffuse: Mask) -> bool:
        """Narrow ridges and the straight edges of chips stay: no smoothing could follow them."""
        line = each.line
        is_narrow = line.width <= max(_SHELL_WIDTH * self._found.psf_px, _DITHER_PX)
        if is_narrow and (line.kind is Kind.RIDGE or line.is_straight):
            return False
        return bool(
            diffuse.ravel()[self._found.pixels_on(line)].sum()
            > _PARTLY * len(self._found.pixels_on(line))
        )

    def _chained(self) -> Mask:
        """For each source. Those in troubled regions have passed a stricter test already."""
        found, sources = self._found, self._found.binned(self._work.sources)
        ridges, around = found.on_lines({Kind.RIDGE}), self._lumpy
        if not ridges.any() and not around.any():
            return np.zeros(len(sources), bool)
        around = ndimage.maximum_filter(ridges | around, 2 * round(_NEAR_RIDGES * found.psf_px) + 1)
        masks = (holds(mask & ~self._lumpy, sources.x, sources.y) for mask in (ridges, around))
        return chains_of_points(self._work, *masks)

    def _spread_over_arcs(self) -> bool:
        """Where most of a family of arcs is too knotty to model, its fainter members are so too."""
        found, arcs = self._found, np.zeros_like(self._lumpy)
        for line, _ in found.lines:
            if line.kind is Kind.RIDGE and not line.is_straight:
                arcs.ravel()[found.pixels_on(line)] = True
        if not 0 < np.sum(arcs & ~self._lumpy) < self._lumpy.sum():
            return False
        family = ndimage.maximum_filter(arcs, round(_NEAR_RIDGES * found.psf_px) | 1)
        self._lumpy = ndimage.binary_propagation(self._lumpy, mask=family | self._lumpy)
        self._add(self._lumpy, found.total())
        return True

    def _drop_doubtful_points(self) -> bool:
        """Where the model fails, only those that stand alone stay. Returns whether any went."""
        work = self._work
        marks = work.marks.at(work.sources.x, work.sources.y)
        is_very_bright = marks & np.uint8(Mark.PILED_UP | Mark.SPOKES) > 0
        doubted = (marks & np.uint8(ONLY_LONE_POINTS) > 0) & ~is_very_bright
        doubted &= ~is_resolved(work.field, work.sources)
        points, work.sources = work.sources[doubted], work.sources[~doubted]
        alone = np.array(work.each_place("screen", stand_alone, points.xy, points), bool)
        work.sources = Sources.concatenate([work.sources, points[alone]])
        return not alone.all()


def _emission(sums: Sums, box: Box, sigma: float, used: Mask) -> Floats:
    """What the used pixels of a box hold beyond the model, per unit of exposure.

    The smoothing is adaptive: each pixel takes the finest Gaussian, from `sigma` on, that holds
    `_DIFFUSE_COUNTS` counts.
    """
    planes = Sums(*(plane[box.slices] for plane in sums)).planes()
    cut = np.array([planes.counts - planes.model, planes.exposure, planes.counts])
    cut *= planes.weight * used[box.slices]
    result, missing = np.zeros(box.shape, np.float32), np.ones(box.shape, np.float32)
    for wider in (1, 2, 4):
        excess, lit, found = smoothed(cut, wider * sigma)
        under_kernel = 4 * np.pi * (wider * sigma) ** 2 * found
        enough = (under_kernel / _DIFFUSE_COUNTS - 0.5).clip(0, 1) if wider < 4 else 1
        result += missing * enough * excess / lit.clip(1e-30)
        missing *= 1 - enough
        if not missing[lit > 0].any():
            break
    return result
