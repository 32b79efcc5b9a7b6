"""Pixels that have exposure but saw no sky: padding, withheld events and the slivers of edges."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from poissondet.common.bits import as_bits
from poissondet.common.typing import Floats
from poissondet.science.lines.planes import Mask
from poissondet.science.pixels.blocks import block_sums

RIM_PX = 1
"""How far `thin_rim` looks."""
_THIN_SHARE = 0.15
"""Vignetting changes far more slowly, so such a pixel is a sliver of a chip's edge."""
_MOST_COUNTS_OF_A_STRAY = 2
_MOST_STRAYS = 15
"""Islands of so few counts are events with bad positions, unless there are more of them."""
_VOID_COUNTS = 30
"""An empty patch that should hold this many counts is no accident, even among 10⁹ patches."""


def thin_rim(exposure: Floats) -> Mask:
    """Pixels with far less exposure than a neighbour: there, counts and map seldom agree."""
    most = exposure.copy()
    np.maximum(most[1:], exposure[:-1], out=most[1:])
    np.maximum(most[:-1], exposure[1:], out=most[:-1])
    most *= _THIN_SHARE
    thin = exposure < most
    thin[:, 1:] |= exposure[:, 1:] < most[:, :-1]
    thin[:, :-1] |= exposure[:, :-1] < most[:, 1:]
    return thin


def observed(counts: Floats, exposure: Floats) -> Mask:
    """False in every void: a region with exposure that is too large to be empty by chance.

    With `reach` the radius that holds 3 counts on average, a disc of radius r holds 3 (r / reach)².
    So a void is a union of empty discs of radius reach × √(`_VOID_COUNTS` / 3). The arrays are
    (y, x). An image with under twice that many hit pixels proves nothing.
    """
    hit, exposed = (counts > 0) & (exposure > 0), exposure > 0
    if np.count_nonzero(hit) < 2 * _VOID_COUNTS:
        return np.ones(counts.shape, bool)
    gap_px = ndimage.distance_transform_edt(~hit)
    rows, columns = (np.flatnonzero(hit.any(axis)) for axis in (1, 0))
    frame = np.zeros(counts.shape, bool)
    frame[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = True
    weight = np.minimum(exposure / np.median(exposure[hit]), 1)
    # The radius that holds three counts, first as most of the frame suggests, then as the
    # sparsest parts of what is kept do. Bright sources cover too little area to bias either.
    reach_px = max(np.quantile(gap_px[frame & exposed], 0.3) * math.sqrt(3 / -math.log(0.7)), 1)
    for _ in range(12):
        kept = ~_voids(gap_px, weight, reach_px * math.sqrt(_VOID_COUNTS / 3))
        sparsest_px = max(np.quantile(gap_px[kept & frame & exposed], 0.95), 1)
        is_settled, reach_px = abs(sparsest_px / reach_px - 1) < 0.05, sparsest_px
        if is_settled:
            break
    # Lone counts in a void are strays if they are few. Many mean that it is dim, but not dead.
    islands, n_islands = ndimage.label(kept)
    is_lone = np.bincount(islands[hit], minlength=n_islands + 1) <= _MOST_COUNTS_OF_A_STRAY
    kept &= ~is_lone[islands]
    if (n_lone := np.count_nonzero(hit & ~kept)) > _MOST_STRAYS:
        dim_area_px = np.count_nonzero(~kept & frame & exposed)
        reach_px = max(reach_px, math.sqrt(3 * dim_area_px / (math.pi * n_lone)))
        kept = ~_voids(gap_px, weight, reach_px * math.sqrt(_VOID_COUNTS / 3))
    density = 3 / (math.pi * reach_px**2)
    sides = (np.s_[: rows[0]], np.s_[rows[-1] + 1 :])
    for side in (*sides, np.s_[:, : columns[0]], np.s_[:, columns[-1] + 1 :]):
        if density * weight[side].sum() > _VOID_COUNTS:
            kept[side] = False
    return kept


def _voids(gap_px: NDArray[np.float64], weight: Floats, radius_px: float) -> Mask:
    """The union of the empty discs of a radius, less a margin round the outermost counts."""
    centres = gap_px > radius_px
    if centres.any():
        # A disc proves nothing where much of it lies off the frame or has little exposure.
        # A square of 1.4 radii lies within it. A wider gap may make up for a fifth of the cover.
        cover = ndimage.uniform_filter(weight, int(1.4 * radius_px) | 1, mode="constant")
        proven = centres & (cover * np.minimum(gap_px / radius_px, 4) ** 2 > 0.95) & (cover > 0.2)
        centres = ndimage.binary_propagation(proven, mask=centres)
    if not centres.any():
        return centres
    return ndimage.distance_transform_edt(~centres) <= 0.95 * radius_px


class VoidSurvey:
    """A quick look, block of rows by block, at whether `observed` could find anything.

    It looks for a third of a void's counts, so that it errs towards the full search.
    """

    cell_px = 16
    _STRIDE_PX = 4

    def __init__(self, shape: tuple[int, int]) -> None:
        self._hits: list[NDArray[np.uint16]] = []
        self._exposure: list[Floats] = []
        self._row_has_hits: list[Mask] = []
        self._column_has_hits = np.zeros(shape[1], bool)

    def add(self, counts: NDArray[Any], exposure: NDArray[Any]) -> None:
        """The next rows, a whole number of cells high."""
        rows, columns = counts.shape
        hit = np.zeros((rows + -rows % self.cell_px, columns + -columns % self.cell_px), bool)
        if as_bits(counts).max():
            np.greater(counts, 0, out=hit[:rows, :columns])
        bands = hit.view(np.uint8).reshape(-1, self.cell_px, hit.shape[1]).sum(1, np.uint8)
        self._hits.append(bands.reshape(len(bands), -1, self.cell_px).sum(2, np.uint16))
        self._row_has_hits.append(hit.max(axis=1)[:rows])
        self._column_has_hits |= bands.max(axis=0)[:columns] > 0
        sample = exposure[:: self._STRIDE_PX, :: self._STRIDE_PX].astype(np.float32)
        self._exposure.append(np.where((sample > 0) & (sample < np.inf), sample, 0))

    def is_suspicious(self) -> bool:
        hits, sample = np.concatenate(self._hits), np.concatenate(self._exposure)
        exposure = block_sums(sample, self.cell_px // self._STRIDE_PX)
        is_lit = (hits > 0) & (exposure > 0)
        if np.count_nonzero(is_lit) < max(0.1 * np.count_nonzero(exposure), 8):
            return False
        typical = np.median(exposure[is_lit])
        weight = np.minimum(exposure / typical, 1)
        # Two bounds from below on a cell's counts, which sources cannot raise.
        per_cell = max(
            -math.log(1 - 0.99 * is_lit[weight > 0.5].mean()), np.median(hits[weight > 0.5]) - 1
        )
        needed_cells = _VOID_COUNTS / 3 / per_cell
        for axis, has_hits in enumerate(
            (self._column_has_hits, np.concatenate(self._row_has_hits))
        ):
            before, after = ~np.logical_or.accumulate([has_hits, has_hits[::-1]], axis=1)
            for border in (before, after[::-1]):
                if sample.sum(axis)[border[:: self._STRIDE_PX]].sum() > needed_cells * typical:
                    return True
        side = math.ceil(math.sqrt(needed_cells))
        cover = ndimage.uniform_filter(weight, side, mode="constant")
        return bool(np.any((ndimage.maximum_filter(hits, side) == 0) & (cover > 0.7)))
