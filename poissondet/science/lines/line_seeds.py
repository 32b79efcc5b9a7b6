"""A quick look for lines: sums along every short straight run of an image.

The sums come from the dyadic discrete Radon transform (Götz & Druckmüller 1996; Brady 1998), in
which two runs of one length make a run of twice that length.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from poissondet.common.typing import Floats
from poissondet.kernels.lines.line_pixels import join_runs
from poissondet.science.lines.curves import Curve
from poissondet.science.lines.line_model import Kind, Line
from poissondet.science.lines.planes import Planes
from poissondet.science.pixels.blocks import enlarged
from poissondet.science.pixels.smoothing import smoothed

_PIECE_BINS = 4
"""The length of a piece of a run, about that of a point source."""
_PIECE_CAP_SIGMA, _STEP_CAP_SIGMA = 3.0, 4.0
"""No piece counts for more, so that a source or two cannot make a line. A source is less like a
piece of a step."""
_RUN_BINS = (16, 32, 64)
"""A shorter run may be a few sources, and an arc bends out of a longer one."""
_SMOOTH_BINS = 3.0
"""Whatever is smooth on this scale is no line."""
_MODEL_ERROR = 0.02
"""A contrast below this fraction of the level is ignored, however many counts there are."""
_RIDGE_NOISE, _EDGE_NOISE = 1.15, 1.85
"""The contrasts' scatter on blank sky: √2 and 2, less what the smoothed level takes up."""
_TENSOR_BINS = 7
"""A window of this side holds a knot with both its flanks."""
_LUMPY = 0.11
"""Twice the variance of the gradient of smoothed noise, which blank sky seldom reaches."""
_BENDING = 0.01
"""A line that bends or fades has this much of its variation along itself."""
_SIGNS = {Kind.RIDGE: (1,), Kind.GAP: (-1,), Kind.STEP: (1, -1)}


class Seed(NamedTuple):
    """A run that may lie on a line. Lengths are in pixels of the planes."""

    sigmas: float
    kind: Kind
    curve: Curve
    length: float
    binning: int

    def first_guess(self) -> Line:
        ends = np.rint(np.array([-0.5, 0.5]) * self.length)
        return Line(self.kind, self.curve, 0.6 * self.binning, ends, np.zeros(1), 0)


class SeedList:
    """Tells which of many seeds have been dealt with."""

    def __init__(self, seeds: Sequence[Seed]) -> None:
        self._seeds, self._kinds = seeds, np.array([seed.kind for seed in seeds])
        values = [(*seed.curve[:3], seed.length, seed.binning) for seed in seeds]
        x, y, self._angle, length, self._binning = np.reshape(values, (-1, 5)).T
        steps = np.linspace(-0.5, 0.5, 5)[:, None] * length
        self._x, self._y = x + steps * np.cos(self._angle), y + steps * np.sin(self._angle)

    def without(self, dropped: NDArray[np.bool_]) -> list[Seed]:
        return list(compress(self._seeds, ~dropped))

    def lie_on(self, lines: Sequence[Line], psf_px: float) -> NDArray[np.bool_]:
        """Whether these lines may be all that each seed saw."""
        covered = np.zeros(self._x.shape, bool)
        for line in lines:
            along, across = line.curve.coordinates(self._x, self._y)
            # Arcs lie close together, but the flank of any line makes seeds of other kinds.
            is_arc = (self._kinds == Kind.RIDGE) & (line.kind is Kind.RIDGE)
            reach = line.width + np.maximum(psf_px, self._binning) * np.where(is_arc, 1, 3)
            covered |= (np.abs(across) < reach) & (along > line.edges[0]) & (along < line.edges[-1])
        return np.asarray(covered.sum(axis=0) >= 2)

    def repeat(self, others: Sequence[Seed]) -> NDArray[np.bool_]:
        """Whether each seed is nearly the same run as one of these."""
        same = np.zeros(len(self._seeds), bool)
        for other in others:
            along, across = other.curve.coordinates(self._x[2], self._y[2])
            is_near = (np.abs(across) < 1.5 * self._binning) & (np.abs(along) < 0.4 * other.length)
            is_parallel = np.abs(np.sin(self._angle - other.curve.angle)) < 0.15
            same |= is_near & is_parallel & (self._kinds == other.kind)
        return same


def find_seeds(planes: Planes, binning: int, kinds: set[Kind], least_sigmas: float) -> list[Seed]:
    """The runs, in planes binned this much further, that exceed `least_sigmas` and their
    neighbours."""
    pulls, counts_per_bin = residual_pulls(planes, binning)
    seeds = []
    for is_steep in (False, True):
        pieces = _pieces(pulls.T if is_steep else pulls)
        for group in filter(None, (kinds - {Kind.STEP}, kinds & {Kind.STEP})):
            contrast = _edge_contrast(pieces) if Kind.STEP in group else _ridge_contrast(pieces)
            cap = _STEP_CAP_SIGMA if Kind.STEP in group else _PIECE_CAP_SIGMA
            for length, runs in _runs(contrast.clip(-cap, cap)):
                # The Cornish-Fisher term, for the long tail of few counts.
                skew = (least_sigmas**2 - 1) / (6 * np.sqrt(2 * length * counts_per_bin + 1))
                cut = least_sigmas + skew * (Kind.RIDGE in group)
                for kind in sorted(group, key=str):
                    for sign in _SIGNS[kind]:
                        found = _best_runs(runs, sign, cut if sign > 0 else least_sigmas, length)
                        seeds += [
                            Seed(
                                sigmas,
                                kind,
                                _oriented(curve, is_steep, sign).scaled(binning),
                                length * binning,
                                binning,
                            )
                            for sigmas, curve in found
                        ]
    return seeds


def residual_pulls(planes: Planes, binning: int, least_variance: float = 0) -> tuple[Floats, float]:
    """Each bin's excess over the smoothed counts in sigmas, and a typical bin's counts."""
    found, expected = planes.weighted_sums(binning)
    smooth_found, smooth_expected = (smoothed(plane, _SMOOTH_BINS) for plane in (found, expected))
    # A few counts under the kernel hold the ratio near 1, or a faint line would be its own level.
    prior = np.float32(4 / (2 * np.pi * _SMOOTH_BINS**2))
    level = expected * (smooth_found + prior) / (smooth_expected + prior)
    used = expected > 0
    if not used.any():
        return found * 0, 0.0
    typical = float(np.median(expected[used][::7]))
    # With few counts the smoothed level is itself noise, and the model is the better variance.
    variance = np.maximum(level, expected) + (_MODEL_ERROR * level) ** 2 + 0.05 * typical
    return ((found - level) / np.sqrt(variance + least_variance)).astype(np.float32), typical


def _pieces(pulls: Floats) -> Floats:
    """(column of pieces, rise, row): sums over `_PIECE_BINS` columns, from each row."""
    rows, columns = pulls.shape
    runs = np.zeros((-(-columns // _PIECE_BINS) * _PIECE_BINS, 1, rows), np.float32)
    runs[:columns, 0] = pulls.T
    for _ in range(int(np.log2(_PIECE_BINS))):
        runs = join_runs(runs, 1, 2)
    return runs


def _ridge_contrast(pieces: Floats) -> Floats:
    """Of two rows, so that it is centred half a row above its index, as a step is."""
    return (pieces + np.roll(pieces, -1, 2)) / np.float32(_RIDGE_NOISE)


def _edge_contrast(pieces: Floats) -> Floats:
    pairs = pieces + np.roll(pieces, 1, 2)
    return (np.roll(pairs, -2, 2) - pairs) / np.float32(_EDGE_NOISE)


def _runs(pieces: Floats) -> Iterator[tuple[int, Floats]]:
    """Each length, and its runs in sigmas. Neighbouring runs overlap by half."""
    runs, length, apart = pieces, _PIECE_BINS, 1
    while length < _RUN_BINS[-1] and len(runs) > apart:
        length *= 2
        overlap = length in _RUN_BINS
        runs, apart = join_runs(runs, apart, apart * (1 if overlap else 2)), 2 if overlap else 1
        if overlap:
            yield length, runs


def _best_runs(runs: Floats, sign: int, cut: float, length: int) -> list[tuple[float, Curve]]:
    """Of the runs past the cut whose middles share a few rows, the most significant."""
    above = np.flatnonzero(runs > cut if sign > 0 else runs < -cut)
    column, rise, row = np.unravel_index(above, runs.shape)
    sigmas, rise = sign * runs.ravel()[above], rise - (length - 1)
    x, y = (column + 1) * length / 2 - 0.5, row + rise / 2 + 0.5
    order = np.argsort(-sigmas, kind="stable")
    best = order[np.unique((column * 2**20 + y // 3)[order], return_index=True)[1]]
    angles = np.arctan(rise / (length - 1))
    return [(float(sigmas[i]), Curve(float(x[i]), float(y[i]), float(angles[i]))) for i in best]


def _oriented(curve: Curve, is_steep: bool, sign: int) -> Curve:
    """In the image's own axes, and with a step's brighter side on its left."""
    if is_steep:
        curve, sign = Curve(curve.y, curve.x, np.pi / 2 - curve.angle), -sign
    return curve if sign > 0 else curve._replace(angle=curve.angle + np.pi)


def smoothness_weights(planes: Planes, binning: int) -> Floats:
    """1 where the residuals are noise or run along one direction, and less where they are lumpy.

    The smaller eigenvalue of the structure tensor (Bigün & Granlund 1987) is the variation along
    the best direction. Where it exceeds that of noise, the weight falls in proportion. This keeps
    unmodelled sources and knots from making lines, as overdispersion does in a quasi-likelihood.
    """
    pulls = residual_pulls(planes, binning, least_variance=1)[0]
    by_y, by_x = np.gradient(smoothed(pulls, 0.8))
    products = np.array([by_x * by_x, by_y * by_y, by_x * by_y])
    xx, yy, xy = ndimage.uniform_filter(products, _TENSOR_BINS, axes=(1, 2))
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    lumpiness = (mean - spread - _BENDING * (mean + spread)) / _LUMPY
    return enlarged(1 / np.maximum(lumpiness, 1), binning, planes.counts.shape)
