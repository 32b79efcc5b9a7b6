"""Finds an image's lines by matching pursuit: each is taken out before the next is fitted."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.science.lines.concentric_arcs import best_concentric_guess
from poissondet.science.lines.curves import coordinates_on
from poissondet.science.lines.line_fit import fit_line
from poissondet.science.lines.line_model import Kind, Line, log_factor, profile, transmission
from poissondet.science.lines.line_seeds import Seed, SeedList, find_seeds, smoothness_weights
from poissondet.science.lines.planes import Planes
from poissondet.science.pixels.blocks import block_sums
from poissondet.science.pixels.smoothing import smoothed


class _Bars(NamedTuple):
    sigmas: float
    """What a seed must reach."""
    cash: float
    """What its line must reach."""


_LONE_BARS = _Bars(5.0, 50.0)
"""An image offers some 10⁶ runs, and a fit gains up to 20 on its seed. Noise seldom passes both."""
_FAMILY_BARS = _Bars(4.2, 34.0)
"""Arcs come in families and chips have four edges, so beside a known line the bars are lower."""
_FAMILY_PSFS, _PARALLEL = 30.0, 0.15
"""Beside means within this many half-light radii, and parallel to that many radians."""
_LEVEL_BINS = 4.0
"""In bins of a source's size: smooth beside any line."""
_CORNER_FRACTION = 0.3
"""The end of a faint step is uncertain by about this fraction of its length."""
_FIRST_ORDER, _LATER_ORDER = (Kind.RIDGE, Kind.GAP, Kind.STEP), (Kind.RIDGE, Kind.STEP, Kind.GAP)
"""The flank of a ridge or a gap looks like a step, so at first steps come last. Once those are in
the model, it is the foot of a step that looks like a gap."""
_BINNINGS, _BINNED_PSF_PX = (1, 2, 4, 8), 1.2
"""The sides of the bins that seeds are sought in. A PSF wider than that needs no finer than 2."""
_LEAST_OF_CIRCLE, _LEAST_REST = 0.25, 0.1
"""Fractions of a circle: a step of the first shows where the rest lies, and the second is a gap."""
_MAX_PASSES = 3
"""The second finds the fainter members of a family, and the third what those hid."""
_MAX_LINES = 80
"""In one image. What is left beyond them becomes a troubled region."""
_FAILURES, _FAILURES_A_LINE = 10, 2
"""The seeds of one kind that may come to nothing in a pass, and how many more each line earns. The
rest are weaker, and would only cost time."""


class _Sky:
    """The planes, with a model that holds the lines found so far.

    model = sources + level × the steps' and gaps' factors + the ridges
    """

    def __init__(self, planes: Planes, psf_px: float, is_wanted: Callable[[Line], bool]) -> None:
        self._is_wanted = is_wanted
        planes = Planes(*(np.ascontiguousarray(each, np.float32) for each in planes))
        self.planes, self.psf_px = planes._replace(model=planes.model.copy()), psf_px
        self._level = np.maximum(planes.model - planes.sources, 0)
        self._ridges = np.zeros_like(self._level)

    def fit(self, guess: Line, least_cash: float) -> Line | None:
        line = fit_line(self.planes, guess, self.psf_px, least_cash)
        return line if line is not None and self._is_wanted(line) else None

    def add(self, line: Line, sign: int = 1) -> None:
        if line.kind is Kind.STEP:
            self._level *= np.exp(sign * log_factor(line, self._level.shape))
            self._update(slice(None))
            return
        index, height = profile(line, self._level.shape, (0, 0))
        if line.kind is Kind.GAP:
            self._level.ravel()[index] *= transmission(height) ** sign
        else:
            self._ridges.ravel()[index] += sign * height * self.planes.exposure.ravel()[index]
        self._update(index)

    def follow_level(self) -> None:
        """The level was estimated without the lines, and so slopes across each step."""
        side, (rows, columns) = round(2 * self.psf_px), self._level.shape
        sums = np.array(
            [*self.planes.weighted_sums(side), block_sums(self._level * self.planes.weight, side)]
        )
        found, expected, level = smoothed(sums, _LEVEL_BINS)
        # Ten counts under the kernel hold the level where there are few.
        ratio = (1 + (found - expected) / (level + 10 / (2 * np.pi * _LEVEL_BINS**2))).clip(0.3)
        self._level *= ndimage.zoom(ratio, side, order=1, mode="nearest", grid_mode=True)[
            :rows, :columns
        ]
        self._update(slice(None))

    def _update(self, index: Integers | slice) -> None:
        sources, level, ridges = (
            each.ravel()[index] for each in (self.planes.sources, self._level, self._ridges)
        )
        self.planes.model.ravel()[index] = sources + level + np.maximum(ridges, 0)


def find_lines(
    planes: Planes,
    psf_px: float,
    kinds: set[Kind],
    confusion: Floats | float = 1,
    is_wanted: Callable[[Line], bool] = lambda line: True,
) -> list[Line]:
    """The lines of these kinds that the counts hold beyond the planes' model.

    Each pass takes seeds from the residuals and fits them, the most significant first. A line that
    passes enters the model at once, so that it is not found twice and does not hide its neighbours.

    Parameters
    ----------
    planes
        (y, x) counts, with the model of everything else that is known.
    psf_px
        The PSF's half-light radius, in pixels of the planes. Lines are sought from that
        resolution down, since finer ones could not pass for sources.
    confusion
        The variance that sources outside the model give the sky, over Poisson's. Every
        significance is lowered by it.
    is_wanted
        A further test that each line must pass.

    References
    ----------
    Mallat & Zhang 1993, IEEE Trans. Signal Processing 41, 3397, for matching pursuit.
    """
    sky, finest = _Sky(planes, psf_px, is_wanted), 2 if psf_px > _BINNED_PSF_PX else 1
    if min(planes.counts.shape) <= finest:  # No line has two sides here.
        return []
    lines: list[Line] = []
    failed: list[Seed] = []
    for _ in range(_MAX_PASSES):
        smoothness = smoothness_weights(sky.planes._replace(weight=planes.weight), finest)
        sky.planes = sky.planes._replace(weight=planes.weight * smoothness / confusion)
        seeds = _seeds(sky.planes, finest, kinds, (_FAMILY_BARS if lines else _LONE_BARS).sigmas)
        n_old = len(lines)
        for kind in _LATER_ORDER if lines else _FIRST_ORDER:
            own = SeedList([seed for seed in seeds if seed.kind is kind])
            is_spent = own.lie_on(lines[n_old:], psf_px) | own.repeat(failed)
            _pursue(sky, own.without(is_spent), lines, failed)
            if kind is Kind.RIDGE:
                _add_concentric_arcs(sky, lines)
            elif kind is Kind.STEP:
                _close_circles(sky, lines, n_old)
        if len(lines) == n_old:
            break
        failed = SeedList(failed).without(SeedList(failed).lie_on(lines[n_old:], 2 * psf_px))
        sky.follow_level()
        lines = _with_corners_closed(sky, _refitted(sky, lines, n_old))
    return lines


def _seeds(planes: Planes, finest: int, kinds: set[Kind], least_sigmas: float) -> list[Seed]:
    """The most significant first. Only steps gain from bins that are much wider than the PSF."""
    seeds = []
    for side in (side for side in _BINNINGS if side >= finest):
        if sought := kinds if side <= 2 * finest else kinds & {Kind.STEP}:
            seeds += find_seeds(planes, side, sought, least_sigmas)
    return sorted(seeds, key=lambda seed: -seed.sigmas)


def _pursue(sky: _Sky, seeds: list[Seed], lines: list[Line], failed: list[Seed]) -> None:
    """Fit seeds of one kind in turn, and add to the lists of lines and of failed seeds."""
    patience, is_spent = _FAILURES, np.zeros(len(seeds), bool)
    samples = SeedList(seeds)
    ridges = [line for line in lines if line.kind is Kind.RIDGE and not line.is_straight]
    for index, seed in enumerate(seeds):
        if patience <= 0 or len(lines) >= _MAX_LINES:
            return
        if (
            is_spent[index]
            or seed.sigmas < (bars := _bars(seed.first_guess(), lines, sky.psf_px)).sigmas
        ):
            continue
        if seed.kind is Kind.GAP and _runs_beside(seed.first_guess(), ridges, sky.psf_px):
            continue  # a lane between the arcs of a family
        if line := sky.fit(seed.first_guess(), bars.cash):
            sky.add(line)
            lines.append(line)
            is_spent |= samples.lie_on([line], sky.psf_px)
            patience += _FAILURES_A_LINE
        else:
            failed.append(seed)
            is_spent |= samples.repeat([seed])
            patience -= 1


def _add_concentric_arcs(sky: _Sky, lines: list[Line]) -> None:
    # The list grows as it is read, so that each new arc leads to the next.
    for arc in lines:
        if arc.kind is Kind.RIDGE and not arc.is_straight and len(lines) < _MAX_LINES:
            guess = best_concentric_guess(sky.planes, arc, sky.psf_px)
            if guess and (line := sky.fit(guess, _FAMILY_BARS.cash)):
                sky.add(line)
                lines.append(line)


def _close_circles(sky: _Sky, lines: list[Line], n_old: int) -> None:
    """The edge of a field of view goes all round, though its height changes where others cross."""
    for step in lines[n_old:]:
        circumference = 2 * np.pi / abs(step.curve.nonzero_curvature)
        rest = circumference - step.length
        if step.kind is Kind.STEP and _LEAST_REST < rest / circumference < 1 - _LEAST_OF_CIRCLE:
            curve = step.curve.moved(step.edges[-1] + rest / 2)
            edges = np.rint(np.array([-0.4, 0.4]) * rest)
            guess = Line(Kind.STEP, curve, max(step.width, sky.psf_px), edges, np.zeros(1), 0)
            if line := sky.fit(guess, _FAMILY_BARS.cash):
                sky.add(line)
                lines.append(line)


def _bars(guess: Line, lines: Sequence[Line], psf_px: float) -> _Bars:
    kindred = [line for line in lines if line.kind is guess.kind and line is not guess]
    return _FAMILY_BARS if _runs_beside(guess, kindred, psf_px) else _LONE_BARS


def _runs_beside(guess: Line, lines: Sequence[Line], psf_px: float) -> bool:
    """Whether it is near one of these and parallel to it. A step may also meet it at an angle."""
    if not lines:
        return False
    beyond, across = _seen_from(lines, guess, 2)
    is_near = np.hypot(across, beyond.clip(0)).min(axis=1) < _FAMILY_PSFS * psf_px
    is_parallel = np.ptp(across, axis=1) < _PARALLEL * guess.length
    return bool(np.any(is_near & (is_parallel | [line.kind is Kind.STEP for line in lines])))


def _seen_from(lines: Sequence[Line], other: Line, n_pieces: int) -> tuple[Doubles, Doubles]:
    """(line, place): how far places along another lie beyond each line's ends, and across it."""
    x, y = other.curve.place(other.even_edges(n_pieces))
    along, across = coordinates_on([line.curve for line in lines], x, y)
    first, last = np.array([(line.edges[0], line.edges[-1]) for line in lines]).T[..., None]
    return np.maximum(first - along, along - last), across


def _refitted(sky: _Sky, lines: list[Line], n_settled: int) -> list[Line]:
    """The lines fitted again, now that their neighbours and the right level are in the model.

    The first `n_settled` are left alone, unless one of the others runs beside them.
    """
    kept, psf_px = [], sky.psf_px
    for index, line in enumerate(lines):
        if index < n_settled and not _has_neighbour(line, lines[n_settled:], psf_px):
            kept.append(line)
            continue
        sky.add(line, -1)
        if again := sky.fit(line, 0.9 * _bars(line, lines, psf_px).cash):
            sky.add(again)
            kept.append(again)
    return kept


def _has_neighbour(line: Line, others: Sequence[Line], psf_px: float) -> bool:
    """Whether another line runs beside it, in the sky that it was measured against."""
    others = [other for other in others if other is not line]
    if not others:
        return False
    beyond, across = _seen_from(others, line, 11)
    reach = 3 * (line.width + np.array([[other.width] for other in others]) + psf_px)
    return bool(np.any(np.sum((np.abs(across) < reach) & (beyond < 0), axis=1) > 3))


def _with_corners_closed(sky: _Sky, lines: list[Line]) -> list[Line]:
    """Two steps that end near where they cross are taken to end there, as at a chip's corner.

    One that goes straight on from another begins where that ends.
    """
    psf_px = sky.psf_px
    steps = {index: line.edges.copy() for index, line in enumerate(lines) if line.kind is Kind.STEP}
    for one, other in combinations(steps, 2):
        # The brighter side is the left one, so one step ends where the next begins.
        for first, second in ((one, other), (other, one)):
            slack = _CORNER_FRACTION * min(lines[first].length, lines[second].length) + 4 * psf_px
            along = steps[first][-1] + np.arange(-slack, slack, 0.25)
            meeting, across = lines[second].curve.coordinates(*lines[first].curve.place(along))
            if np.ptp(across) > slack / 2:
                at, meets = int(np.argmin(np.abs(across))), np.abs(across).min() < 0.5
            else:
                at = len(along) // 2
                meets = (
                    abs(across[at]) < psf_px and abs(meeting[at] - steps[second][0]) < 6 * psf_px
                )
            if meets and abs(meeting[at] - steps[second][0]) < slack:
                steps[first][-1] = max(along[at], steps[first][-2] + 1)
                steps[second][0] = min(meeting[at], steps[second][1] - 1)
    for index, edges in steps.items():
        if not np.array_equal(edges, lines[index].edges):
            sky.add(lines[index], -1)
            lines[index] = lines[index]._replace(edges=edges)
            sky.add(lines[index])
    return lines
