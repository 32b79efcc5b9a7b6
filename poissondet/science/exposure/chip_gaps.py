"""Chip gaps and steps in level, found in the counts as long, sharp, nearly straight features.

Counts are summed along short slanted runs of pixels, at every slope. A feature must show in three
runs in a row, which no source does, and be sharp, which no glow of gas is.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Image = NDArray[np.float32]
Sums = NDArray[np.float32]
"""Counts and their smooth level, along the first axis."""

RUN_PX = 16
_LEAST_SIGMAS = 5.5
"""Of a feature over its three runs. A frame offers some 10⁷ places to find one by chance."""
_LEAST_SIGMAS_A_RUN = 2.3
_LEAST_CONTRAST = 0.17
"""In the logarithm of the level."""
_SIDE_PX = 3
_GAP_WIDTHS_PX = (1, 3)
_LEVEL_BOX_PX = 13
_SOURCE_CONTRAST = 1.7
"""The bright side of a step stays below this multiple of the smooth level."""
_MARGIN_PX = 2 * RUN_PX


def find_lines(counts: Image, expected: Image) -> Image:
    """On each pixel of a gap or a step, its significance in sigmas; elsewhere 0."""
    found = np.zeros_like(counts, np.float32)
    # Even a dead strip stands out only where there are counts enough.
    n_bright = np.count_nonzero(expected * 3 * RUN_PX * _SIDE_PX > _LEAST_SIGMAS**2)
    if min(counts.shape) < 3 * RUN_PX or n_bright < (3 * RUN_PX) ** 2:
        return found
    both = np.stack([counts * (expected > 0), expected]).astype(np.float32)
    columns = np.arange(-RUN_PX, 2 * RUN_PX)
    for frame, marks in ((both, found), (both.transpose(0, 2, 1), found.T)):
        for rise_px, sums in _slanted_runs(frame):
            windows = _Windows(sums, rise_px)
            features = [(windows.gaps(width), range(width)) for width in _GAP_WIDTHS_PX]
            for (rows, runs, sigmas), covered in (*features, (windows.steps(), range(-1, 1))):
                x = runs[:, None] * RUN_PX + columns
                for row in covered:
                    y = rows[:, None] - _MARGIN_PX + row + _offsets(rise_px, columns)
                    inside = (y >= 0) & (y < frame.shape[1]) & (x < frame.shape[2])
                    np.maximum.at(marks, (y[inside], x[inside]), sigmas[np.where(inside)[0]])
    return found


def source_free_level(counts: Image, exposure: Image) -> Image:
    """Exposure times a smooth map, and 0 on and round the sources."""
    is_clear = exposure > 0
    for _ in range(2):
        level = exposure * _smooth(counts * is_clear) / (_smooth(exposure * is_clear) + 1e-9)
        for side in (3, 7):
            seen, due = (
                ndimage.uniform_filter(each * is_clear, side) * side**2 for each in (counts, level)
            )
            is_source = seen > np.maximum(_SOURCE_CONTRAST * due, due + 5 * np.sqrt(abs(due) + 1))
            is_clear &= ~ndimage.maximum_filter(is_source, side + 2)
    level = exposure * _smooth(counts * is_clear) / (_smooth(exposure * is_clear) + 1e-9)
    return np.maximum(level * is_clear, 0).astype(np.float32)


def _smooth(values: Image) -> Image:
    return ndimage.uniform_filter(ndimage.uniform_filter(values, _LEVEL_BOX_PX), _LEVEL_BOX_PX)


def _offsets(rise_px: int, columns: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.floor(rise_px * (columns - (RUN_PX - 1) / 2) / RUN_PX + 0.5).astype(np.intp)


def _slanted_runs(frame: Sums) -> Iterator[tuple[int, Sums]]:
    """For each rise, the sums over runs by (row of their middle, run), with a margin of rows."""
    height, n_runs = frame.shape[1] + 2 * _MARGIN_PX, -(-frame.shape[2] // RUN_PX)
    rows = (_MARGIN_PX + RUN_PX,) * 2
    padded = np.pad(frame, ((0, 0), rows, (0, n_runs * RUN_PX - frame.shape[2])))
    columns = np.ascontiguousarray(np.moveaxis(padded.reshape(2, -1, n_runs, RUN_PX), 3, 0))
    for rise_px in range(-RUN_PX, RUN_PX + 1):
        total = np.zeros((2, height, n_runs), np.float32)
        for column, offset in zip(columns, _offsets(rise_px, np.arange(RUN_PX)), strict=True):
            total += column[:, RUN_PX + offset : RUN_PX + offset + height]
        yield rise_px, total


Found = tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float32]]


class _Windows:
    """Strips of three runs at one slope. A strip is named by its rows, counted from a feature's."""

    def __init__(self, runs: Sums, rise_px: int) -> None:
        self._runs, self._rise_px = runs, rise_px
        rows = slice(RUN_PX, -RUN_PX)
        self._whole = np.zeros_like(runs)
        self._whole[:, rows, 1:-1] = (
            np.roll(runs, rise_px, 1)[:, rows, :-2]
            + runs[:, rows, 1:-1]
            + np.roll(runs, -rise_px, 1)[:, rows, 2:]
        )
        self._wide = self._whole + np.roll(self._whole, -1, 1) + np.roll(self._whole, -2, 1)

    def steps(self) -> Found:
        below, above = np.roll(self._wide, _SIDE_PX, 1), self._wide
        sigmas = _sigmas(above, below)
        size = np.abs(sigmas)
        rows, runs = _peaks(size)
        sign = np.sign(sigmas[rows, runs])
        strips = [self._parts(rows, runs, n * _SIDE_PX, _SIDE_PX) for n in range(-2, 2)]
        before, step, after = (
            _log_ratio(strips[n + 1].sum(1), strips[n].sum(1)) * sign for n in range(3)
        )
        # A steep gradient goes on beside the step, and a gap turns back.
        is_step = (
            (step > _LEAST_CONTRAST)
            & (step > 2 * np.maximum(before, after))
            & (step > -1.5 * np.minimum(before, after))
            & (_sigmas(strips[2], strips[1]) * sign > _LEAST_SIGMAS_A_RUN).all(0)
            & (np.ptp(_log_ratio(strips[2], strips[1]), axis=0) < _spread(strips, step))
        )
        return rows[is_step], runs[is_step], size[rows, runs][is_step]

    def gaps(self, width_px: int) -> Found:
        inner = self._whole if width_px == 1 else self._wide
        sides = np.roll(self._wide, _SIDE_PX + 1, 1) + np.roll(self._wide, -width_px - 1, 1)
        sigmas = _sigmas(sides, inner)
        rows, runs = _peaks(sigmas)
        inner = self._parts(rows, runs, 0, width_px)
        below, above = (self._parts(rows, runs, n, _SIDE_PX) for n in (-_SIDE_PX - 1, width_px + 1))
        depth = np.minimum(*(_log_ratio(side.sum(1), inner.sum(1)) for side in (below, above)))
        is_gap = (
            (depth > _LEAST_CONTRAST)
            & (_sigmas(below + above, inner) > _LEAST_SIGMAS_A_RUN).all(0)
            & (np.minimum(_sigmas(below, inner), _sigmas(above, inner)) > 0).all(0)
            & (np.minimum(*(_sigmas(side.sum(1), inner.sum(1)) for side in (below, above))) > 4)
        )
        return rows[is_gap], runs[is_gap], sigmas[rows, runs][is_gap]

    def _parts(
        self, rows: NDArray[np.intp], runs: NDArray[np.intp], first: int, width: int
    ) -> Sums:
        """By (counts or level, run, feature)."""
        shifts = np.arange(-1, 2)[:, None]
        y = rows + shifts * self._rise_px + first + np.arange(width)[:, None, None]
        return self._runs[:, np.clip(y, 0, self._runs.shape[1] - 1), runs + shifts].sum(axis=1)


def _peaks(sigmas: NDArray[np.float32]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    rows, runs = np.nonzero(sigmas[:-1] > _LEAST_SIGMAS)
    is_peak = sigmas[rows, runs] >= np.maximum(sigmas[rows - 1, runs], sigmas[rows + 1, runs])
    return rows[is_peak], runs[is_peak]


def _spread(strips: list[Sums], step: NDArray[np.float32]) -> NDArray[np.float32]:
    """How much a true step can seem to vary from run to run."""
    fewest = np.minimum(strips[1][0], strips[2][0]).min(axis=0)
    return 0.5 * step + 4 * np.sqrt(2 / (fewest + 1))


def _sigmas(one: Sums, other: Sums) -> NDArray[np.float32]:
    """How much brighter one strip is than another, by the arcsine transform of a binomial."""
    total, tiny = one[0] + other[0], np.float32(1e-20)
    seen = np.arcsin(np.sqrt(one[0] / (total + tiny)))
    expected = np.arcsin(np.sqrt(one[1] / (one[1] + other[1] + tiny)))
    # The transform overstates an empty strip, for which the likelihood gives √(2 x expected).
    return 2 * np.sqrt(total) * (seen - expected) * np.where(one[0] * other[0] < total, 0.7, 1)


def _log_ratio(one: Sums, other: Sums) -> NDArray[np.float32]:
    is_known = (one[1] > 0) & (other[1] > 0)
    ratio = (one[0] + 0.5) * (other[1] + 1e-9) / ((other[0] + 0.5) * (one[1] + 1e-9))
    return np.log(ratio) * is_known
