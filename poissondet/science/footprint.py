"""Where a detector was looking, judged from its counts and its exposure map."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from poissondet.science.footprint_lines import find_lines, source_free_level
from poissondet.science.footprint_steps import step_factor

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]

MAX_PIXELS = 1500**2
"""Larger images are binned before their footprint is inferred."""
RIM_PX = 1
"""How far `thin_rim` looks."""
_THIN_SHARE = 0.15
_SCALES_PX = (1, 2, 4)
_SURE_SIGMAS = 7.0
"""Until one line is this clear, the detector is taken to be plain."""
_ENOUGH_COUNTS_A_PIXEL = 6
"""Where binned pixels hold more, the finer scale has already seen what matters."""
_RING_EDGES_PX = np.array([0, 2, 4, 7, 11, 17, 26, 40])
_FADE_CONTRAST = 0.15
_FAINTEST_FADE = 0.3
_VOID_COUNTS = 30
"""An empty patch that should hold this many counts is no accident, even among 10⁹ patches."""


def thin_rim(exposure: Image) -> Mask:
    """Pixels with far less exposure than a neighbour: there, counts and map seldom agree."""
    most = exposure.copy()
    np.maximum(most[1:], exposure[:-1], out=most[1:])
    np.maximum(most[:-1], exposure[1:], out=most[:-1])
    most *= _THIN_SHARE
    thin = exposure < most
    thin[:, 1:] |= exposure[:, 1:] < most[:, :-1]
    thin[:, :-1] |= exposure[:, :-1] < most[:, 1:]
    return thin


def block_sums(values: NDArray[Any], side: int) -> NDArray[Any]:
    for axis in (0, 1) if side > 1 else ():
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], side), axis)
    return values


def relative_exposure(counts: Image, area: Image) -> Image:
    """1 on a plain detector and 0 off it. `area` is each binned pixel's share inside the frame."""
    inside = observed(counts, area)
    exposure = area * inside * _fade_at_outline(counts, inside)
    sigmas = np.zeros_like(exposure)
    for side in _SCALES_PX:
        coarse = block_sums(counts * (exposure > 0), side)
        expected = source_free_level(coarse, block_sums(exposure, side))
        if side == 1:
            is_clear = expected > 0
        else:
            expected[expected > _ENOUGH_COUNTS_A_PIXEL] = 0
        found = _enlarged(find_lines(coarse, expected), side, counts.shape)
        sigmas = np.maximum(sigmas, found)
        if sigmas.max() > _SURE_SIGMAS:
            exposure *= sigmas == 0
    if sigmas.max() > _SURE_SIGMAS:
        halved = (block_sums(each * is_clear, 2) for each in (counts, exposure))
        factor = step_factor(next(halved), next(halved), block_sums(sigmas, 2) > 0)
        exposure *= _enlarged(factor, 2, counts.shape)
    exposure /= area
    return exposure / np.median(exposure[exposure > 0])


def _enlarged(values: NDArray[Any], side: int, shape: tuple[int, ...]) -> NDArray[Any]:
    return values.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


def _fade_at_outline(counts: Image, inside: Mask) -> Image:
    """Dither blurs a chip's edge. Rings inside the outline count while each is clearly dimmer."""
    if inside.all():
        return np.ones_like(counts)
    depth_px = ndimage.distance_transform_edt(inside)
    ring = np.searchsorted(_RING_EDGES_PX, depth_px[inside])
    clipped = np.minimum(counts[inside], 1 + np.quantile(counts[inside], 0.99))
    total, area = (np.bincount(ring, w, _RING_EDGES_PX.size + 1)[1:-1] for w in (clipped, None))
    level = (total + 1) / (area + 1)
    fall = np.log(level[1:] / level[:-1])
    is_clear = (fall > _FADE_CONTRAST) & (
        fall > 3 * np.sqrt(1 / (total[1:] + 1) + 1 / (total[:-1] + 1))
    )
    is_clear &= area[1:] > area[:-1]
    # The outermost counts draw the outline, so the first rings may be rich by construction.
    is_clear[2:] &= np.logical_and.accumulate(is_clear[2:] | (total[2:-1] < _VOID_COUNTS**2))
    shares = np.exp(-np.cumsum((fall * is_clear)[::-1])[::-1])
    middles_px = (_RING_EDGES_PX[1:] + _RING_EDGES_PX[:-1]) / 2
    fade = np.interp(depth_px, middles_px, np.append(shares, 1))
    return np.where(fade > _FAINTEST_FADE, fade, 0).astype(np.float32)


def observed(counts: Image, exposure: Image) -> Mask:
    """False in every void: a region with exposure that is too large to be empty by chance."""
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
    density = 3 / (math.pi * reach_px**2)
    sides = (np.s_[: rows[0]], np.s_[rows[-1] + 1 :])
    for side in (*sides, np.s_[:, : columns[0]], np.s_[:, columns[-1] + 1 :]):
        if density * weight[side].sum() > _VOID_COUNTS:
            kept[side] = False
    return kept


def _voids(gap_px: NDArray[np.float64], weight: Image, radius_px: float) -> Mask:
    """The union of the empty discs of a radius, less a margin round the outermost counts."""
    centres = gap_px > radius_px
    if centres.any():
        # A disc proves nothing where much of it lies off the frame or has little exposure.
        cover = ndimage.uniform_filter(weight, int(1.4 * radius_px) | 1, mode="constant")
        proven = centres & (cover * np.minimum(gap_px / radius_px, 4) ** 2 > 0.95) & (cover > 0.2)
        centres = ndimage.binary_propagation(proven, mask=centres)
    if not centres.any():
        return centres
    return ndimage.distance_transform_edt(~centres) <= 0.95 * radius_px


class VoidSurvey:
    """A quick look, block of rows by block, at whether `observed` could find anything."""

    cell_px = 16
    _STRIDE_PX = 4

    def __init__(self, shape: tuple[int, int]) -> None:
        self._cells: list[Mask] = []
        self._exposure: list[Image] = []
        self._hits_by_row: list[Mask] = []
        self._hits_by_column = np.zeros(shape[1], bool)

    def add(self, counts: NDArray[Any], exposure: NDArray[Any]) -> None:
        """The next rows, a whole number of cells high."""
        hit = np.zeros(-(-np.array(counts.shape) // self.cell_px) * self.cell_px, bool)
        np.greater(counts, 0, out=hit[: counts.shape[0], : counts.shape[1]])
        bands = np.asarray(hit.reshape(-1, self.cell_px, hit.shape[1]).any(axis=1))
        self._cells.append(bands.reshape(len(bands), -1, self.cell_px).max(axis=2))
        self._hits_by_row.append(hit.max(axis=1)[: counts.shape[0]])
        self._hits_by_column |= bands.max(axis=0)[: counts.shape[1]]
        sample = exposure[:: self._STRIDE_PX, :: self._STRIDE_PX].astype(np.float32)
        self._exposure.append(np.where((sample > 0) & (sample < np.inf), sample, 0))

    def is_suspicious(self) -> bool:
        hit, sample = np.concatenate(self._cells), np.concatenate(self._exposure)
        exposure = block_sums(sample, self.cell_px // self._STRIDE_PX)
        if np.count_nonzero(hit & (exposure > 0)) < max(0.1 * np.count_nonzero(exposure), 8):
            return False
        typical = np.median(exposure[hit & (exposure > 0)])
        weight = np.minimum(exposure / typical, 1)
        # A bound from below on the counts of a cell, which sources cannot raise.
        per_cell = -math.log(1.01 - hit[weight > 0.5].mean())
        by_row, by_column = np.concatenate(self._hits_by_row), self._hits_by_column
        for hits, lines in ((by_row, sample.sum(axis=1)), (by_column, sample.sum(axis=0))):
            first, last = -(np.flatnonzero(hits)[[0, -1]] + [0, 1]) // self._STRIDE_PX * -1
            outside = max(lines[:first].sum(), lines[last:].sum()) / typical
            if outside * per_cell > _VOID_COUNTS / 3:
                return True
        side = math.ceil(math.sqrt(_VOID_COUNTS / 3 / per_cell)) if per_cell > 0 else len(hit)
        is_empty = ndimage.maximum_filter(hit, side) == 0
        cover = ndimage.uniform_filter(weight, side, mode="constant")
        return bool((is_empty & (cover > 0.7)).any())
