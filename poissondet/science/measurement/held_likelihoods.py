"""The likelihoods of many sources' amplitudes, laid out so that one kernel call serves them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissondet.common.indices import spans
from poissondet.common.typing import Doubles, Integers
from poissondet.kernels.fit import uncertainty
from poissondet.kernels.fit.amplitudes import Terms
from poissondet.kernels.fit.cutouts import Cutouts
from poissondet.kernels.fit.uncertainty import AmplitudeFits


class HeldLikelihoods(NamedTuple):
    """Of lone sources whose places and sizes are held. Their cuts lie one source after another.

    `starts` always say where each run of one source's cuts begins, and where the last one ends.
    """

    terms: Terms
    cuts: Cutouts
    shape: tuple[int, int]
    """The number of sources, and of each one's cuts."""

    @classmethod
    def joined(cls, terms: Sequence[Terms], cuts: Sequence[Cutouts]) -> "HeldLikelihoods":
        pixels, start, last_hit, origin, coverage = zip(*cuts, strict=True)
        q, *by_cut = zip(*terms, strict=True)
        start_array = np.array(start)
        ends = start_array[:, -1]
        offsets = (ends.cumsum() - ends)[:, None]
        whole = Cutouts(
            np.concatenate([own[:, :end] for own, end in zip(pixels, ends, strict=True)], axis=1),
            np.append(start_array[:, :-1] + offsets, ends.sum()),
            np.ravel(last_hit + offsets),
            np.concatenate(origin),
            np.concatenate(coverage, axis=1),
        )
        all_q = np.concatenate([own[:end] for own, end in zip(q, ends, strict=True)])
        return cls(Terms(all_q, *map(np.concatenate, by_cut)), whole, (len(cuts), len(origin[0])))

    @property
    def signal(self) -> Doubles:
        """(source, cut): Σ S."""
        return self.terms.signal.reshape(self.shape)

    @property
    def coverage(self) -> Doubles:
        return self.cuts.coverage.reshape(self.shape)

    @property
    def n_pixels(self) -> Integers:
        return np.diff(self.cuts.start).reshape(self.shape)

    def take(self, sources: Integers, cuts: Integers) -> "HeldLikelihoods":
        """Those cuts of those sources."""
        old, chosen = self.cuts, np.ravel(sources[:, None] * self.shape[1] + cuts)
        first, stop = old.start[chosen], old.start[chosen + 1]
        pixels, start = spans(first, stop), np.append(0, np.cumsum(stop - first))
        new = Cutouts(
            old.pixels.take(pixels, axis=1),
            start,
            old.last_hit[chosen] - first + start[:-1],
            old.origin[chosen],
            old.coverage.take(chosen, axis=1),
        )
        terms = Terms(self.terms.q[pixels], *(values[chosen] for values in self.terms[1:]))
        return HeldLikelihoods(terms, new, (len(sources), len(cuts)))

    def scaled(self, factors: Doubles) -> "HeldLikelihoods":
        """For sources that give each cut so many times the counts. `factors` are (source, cut)."""
        of_cut = np.broadcast_to(factors, self.shape).ravel()
        q = self.terms.q * of_cut.astype(np.float32).repeat(self.n_pixels.ravel())
        return self._replace(terms=Terms(q, *(values * of_cut for values in self.terms[1:])))

    def solve(self, starts: Integers) -> AmplitudeFits:
        """(source, run), with one amplitude for each run."""
        fits = uncertainty.solve_runs(self.terms, self.cuts, self._runs(starts))
        return AmplitudeFits(*fits.reshape(len(fits), self.shape[0], -1))

    def errors_of_sums(self, starts: Integers, best: Doubles, weights: Doubles) -> Doubles:
        """(2, sum, source): the fall and rise of each that cost 1 in U.

        `best` are the (source, run) amplitudes, and `weights` are (sum, source, run).
        """
        arrays = map(np.ascontiguousarray, (best, weights))
        return uncertainty.sum_errors(self.terms, self.cuts, self._runs(starts), *arrays)

    def upper_limits(self, confidence: float) -> Doubles:
        """(source): on one amplitude for all its cuts."""
        runs = self._runs(np.array([0, self.shape[1]]))
        return uncertainty.upper_limits(self.terms, self.cuts, runs, confidence)

    def _runs(self, starts: Integers) -> Integers:
        n_sources, n_cuts = self.shape
        return np.append(n_cuts * np.arange(n_sources)[:, None] + starts[:-1], n_sources * n_cuts)
