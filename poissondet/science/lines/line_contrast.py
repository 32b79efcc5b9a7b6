"""How the counts on one guess of a line compare with the sky just beside it.

Measured so, errors of the smooth background and of the sources' wings cancel.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Doubles, Integers
from poissondet.kernels.lines import line_sums
from poissondet.kernels.lines.line_blocks import OnAndOff, best_cut, compare_with_sky
from poissondet.kernels.lines.line_scoring import scoring_rows
from poissondet.kernels.lines.line_sums import Section, sum_across, sum_between, wiggles
from poissondet.science.lines.curves import strip_along
from poissondet.science.lines.line_model import Kind, Line
from poissondet.science.lines.planes import Planes

LEAST_CONTRAST = 0.04
"""Wings and clusters that are a little off their model feign lines of less than this."""
BLOCK_PENALTY = 13.0
"""The gain in the Cash statistic that a new block must bring. Noise gives one in about 20 lines."""
_FLANK_COUNTS = 60.0
"""The sky beside a line is averaged along it until it has this many counts."""
_NARROWEST_STEP_BAND_PX = 8.0
"""With a sharp PSF too, a step needs this much sky on each side to be measured."""
_WIDEST_GAP_PX = 16
_MOST_TURN = np.pi
"""Each way from its middle, so that no line goes more than once round a circle."""
_EVEN_DISPERSION = 1.3
"""The estimate of the dispersion from a few pieces often reaches this on an even sky."""
_KIND_NUMBERS = {Kind.RIDGE: line_sums.RIDGE, Kind.GAP: line_sums.GAP, Kind.STEP: line_sums.STEP}


class Contrast(NamedTuple):
    """For each block: the fields of `OnAndOff`, and what follows from them."""

    on: Doubles
    on_expected: Doubles
    off: Doubles
    off_expected: Doubles
    on_per_height: Doubles
    level: Doubles
    """Found over expected counts beside the line."""
    ratio: Doubles
    """How much brighter the line is than that level implies."""
    signed_cash: Doubles

    @classmethod
    def of(cls, sums: Doubles) -> Self:
        """From (field of `OnAndOff`, block) sums."""
        return cls(*sums, *compare_with_sky(sums))

    def pooled(self, blocks: Integers) -> "Contrast":
        """Some of the blocks as one."""
        sums = np.array(self[: len(OnAndOff._fields)])
        return Contrast.of(sums[:, blocks].sum(axis=1, keepdims=True))

    def against(self, band: Doubles) -> "Contrast":
        """With another sky, given as (counts found and expected, block)."""
        return Contrast.of(np.array([self.on, self.on_expected, *band, self.on_per_height]))


class Stretch:
    """The pixels along a guess, to well past its ends. A place is one pixel of that length.

    The core holds the line's own profile. On each side of it lie `n_bands` bands of plain sky.
    """

    def __init__(self, planes: Planes, guess: Line, psf_px: float, n_bands: int = 1) -> None:
        self.guess, self.psf_px = guess, psf_px
        self.sign = -1 if guess.kind is Kind.GAP else 1
        margin = min(max(0.8 * guess.length, 12 * psf_px), 80 * psf_px)
        most = _MOST_TURN / max(abs(guess.curve.curvature), 1e-9)
        self.start = int(max(guess.edges[0] - margin, -most))
        self.stop = max(int(min(guess.edges[-1] + margin + 1, most)), self.start + 1)
        ends, shape = (self.start, self.stop), planes.counts.shape
        if guess.kind is Kind.STEP:
            core_px = 0.7 * guess.width + _gap_under(planes, guess)
            band_px = max(3.5 * psf_px, 5 * guess.width, _NARROWEST_STEP_BAND_PX)
        else:
            core_px, band_px = 2.2 * guess.width + 0.3, max(3 * guess.width, 2.5 * psf_px, 3)
        self.core_px, self.band_px = core_px, band_px
        strip = strip_along(guess.curve, ends, core_px + n_bands * band_px, shape)
        images = (planes.counts, planes.model, planes.weight, planes.exposure)
        lengths = (guess.width, core_px, band_px, 2.5 * guess.width + 1.5)
        self._kind = _KIND_NUMBERS[guess.kind]
        section = Section(self._kind, *map(float, lengths))
        sums = np.zeros((4 * n_bands + 5, self.stop - self.start))
        counts, model, weight, exposure = (each.ravel() for each in images)
        self._near = sum_across(
            (*strip,), (counts, model, weight, exposure), section, self.start, sums
        )
        self.bands = dict(enumerate(sums[:-3].reshape(2 * n_bands + 1, 2, -1), -n_bands))
        """By number, negative on the right: (counts found and expected, place)."""
        right, left = self.bands[-1], self.bands[1]
        if guess.kind is Kind.STEP:
            self._sums = np.concatenate([left, right, left[1:]])
        else:
            self._sums = np.concatenate([sums[-3:-1], right + left, sums[-1:]])

    @property
    def at_places(self) -> OnAndOff:
        return OnAndOff(*self._sums)

    def information_and_score(self, line: Line, middle: float) -> tuple[Doubles, Doubles]:
        """Of the parameters of `scoring_rows`, for the guess with other blocks and about a distance
        along it."""
        right, left = (self.smooth_level(self.bands[side]) for side in (-1, 1))
        shape = self._kind, float(line.width), line.edges, line.heights
        rows = scoring_rows(self._near, (right, left, self.start), shape, middle, line.length / 2)
        products = rows.T @ rows
        return products[:-1, :-1], products[:-1, -1]

    def cuts(self, start: int, stop: int, shortest: int) -> list[int]:
        """The places between two at which the height changes, by binary segmentation."""
        cut, gain = best_cut(self._running, start, stop, shortest, self._kind, LEAST_CONTRAST)
        if gain < BLOCK_PENALTY * self.dispersion:
            return []
        return [*self.cuts(start, cut, shortest), cut, *self.cuts(cut, stop, shortest)]

    @cached_property
    def _running(self) -> Doubles:
        result = np.zeros((len(self._sums), self.stop - self.start + 1))
        np.cumsum(self._sums, axis=1, out=result[:, 1:])
        return result

    def places(self, edges: Doubles) -> np.ndarray:
        return line_sums.places_of(edges, self.start, self.stop - self.start).astype(int)

    def blocks(self, edges: Doubles) -> Contrast:
        return Contrast.of(sum_between(self._sums, self.start, edges))

    def band_blocks(self, number: int, edges: Doubles) -> Doubles:
        """(counts found and expected, block)."""
        return sum_between(self.bands[number], self.start, edges)

    def measured(self, edges: Doubles) -> Line:
        """The guess with these blocks, and the heights that the counts give them."""
        blocks = self.blocks(edges)
        if self.guess.kind is Kind.STEP:
            heights = np.log(blocks.ratio)
        else:
            heights = (blocks.on - blocks.on_expected * blocks.level) / (
                blocks.on_per_height + 1e-9
            )
        if self.guess.kind is Kind.GAP:
            heights = np.minimum(-heights / blocks.level, 1)
        cash = np.maximum(self.sign * blocks.signed_cash, 0).sum() / self.dispersion
        cash -= BLOCK_PENALTY * (len(edges) - 2)
        return self.guess._replace(edges=edges, heights=np.maximum(heights, 0), cash=float(cash))

    @cached_property
    def dispersion(self) -> float:
        """The variance of the sky beside the line over Poisson's, on the scale of a few sources.

        Among unmodelled sources, a row of them or a lane between them is common, so every
        likelihood is divided by this. Second differences leave out smooth changes along the line.
        """
        n_pieces = max(int(self.guess.length / (3 * self.psf_px)), 4)
        sides = np.concatenate([self.bands[-1], self.bands[1]])
        pieces = sum_between(sides, self.start, self.guess.even_edges(n_pieces))
        squares = sorted([1.0, 1.0, *wiggles(pieces, LEAST_CONTRAST).tolist()])
        # One source, or one line that crosses, must not set it.
        cap = 3 * squares[int(0.85 * len(squares))]
        mean = sum(square if square < cap else cap for square in squares) / len(squares)
        return max(mean / _EVEN_DISPERSION, 1.0)

    def smooth_level(self, sums: Doubles) -> Doubles:
        """Found over expected counts, averaged along the line, from their (2, place) sums."""
        found, expected = sums
        per_place = expected.sum() / max(np.count_nonzero(expected), 1) + 1e-9
        size = 2 * int(min(max(_FLANK_COUNTS / per_place, 5 * self.psf_px), len(found)) / 2) + 1
        found, expected = np.maximum(ndimage.uniform_filter1d(sums, size, output=sums.copy()), 0)
        return np.asarray((found + 1 / size) / (expected + 1 / size))


def _gap_under(planes: Planes, step: Line) -> float:
    """Half the width of the chip gap that a step runs in, if any: the bands must reach past it."""
    along = np.linspace(step.edges[0], step.edges[-1], 9)[:, None]
    x, y = step.curve.place(along, np.arange(-_WIDEST_GAP_PX, _WIDEST_GAP_PX + 1.0))
    is_dead = ndimage.map_coordinates(planes.exposure, [y, x], order=0) == 0
    crosses = ~is_dead[:, 0] & ~is_dead[:, -1]
    return float(is_dead[crosses].sum(axis=1).mean() / 2) if crosses.any() else 0.0
