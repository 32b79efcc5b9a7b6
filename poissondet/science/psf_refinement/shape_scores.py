"""How the likelihood of each reference source depends on the shape of its PSF."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from poissondet.common.typing import Doubles, Floats
from poissondet.science.psf.psf_correction import LocalChange, reshaped
from poissondet.science.psf.psf_models import Gaussians, RoundShape
from poissondet.science.psf.psf_tables import (
    PIXEL_VARIANCE,
    RADII,
    blurred_stretch,
    peak_variance,
    place_in_profile,
    radial_profiles,
    stretch_metric,
)
from poissondet.science.psf_refinement.reference_sources import ReferenceSource

_N_SHAPE = len(LocalChange._fields)
_WIDTH_STEP, _SHAPE_STEP = 0.04, 0.1
"""Of the numerical derivatives: well above the profiles' own ripple of 0.1%."""
_BACKGROUND_ERROR = 0.2
"""The prior on the level under a source. It was estimated with the wings that are in doubt."""


class Scores(NamedTuple):
    """ln L ≈ score · d - d · information · d / 2, for a further `LocalChange` d of each source."""

    score: Doubles
    """(source, change)."""
    information: Doubles
    """(source, change, change)."""


class ShapeLikelihood:
    """The Poisson likelihood of reference sources, by the local changes to their PSFs.

        m = (1 + level) × base + amplitude × exposure × PSF(offset - shift)

    Each source's level, amplitude and shift are fitted along the way, by Fisher scoring, and are
    projected out of its `Scores`. The PSF is made as the fit's own tables are.
    """

    def __init__(self, sources: Sequence[ReferenceSource]) -> None:
        self._sources = sources
        sizes = [len(source.counts) for source in sources]
        self._of_pixel = np.repeat(np.arange(len(sources)), sizes)
        self._ends = np.cumsum(sizes)
        self._offsets = np.concatenate([source.offsets for source in sources], axis=1)
        self._counts, self._base, self._exposure = (
            np.concatenate([getattr(source, name) for source in sources])
            for name in ("counts", "base", "exposure")
        )
        self._shapes: dict[RoundShape, int] = {}
        most = max(len(source.shapes) for source in sources)
        self._shape_index = np.zeros((len(sources), most), int)
        self._shape_fractions = np.zeros((len(sources), most))
        for row, source in enumerate(sources):
            numbers = [self._shapes.setdefault(shape, len(self._shapes)) for shape in source.shapes]
            self._shape_index[row, : len(numbers)] = numbers
            self._shape_fractions[row, : len(numbers)] = source.fractions
        self._log_amplitude, self._level = np.zeros((2, len(sources)))
        self._shift = np.zeros((2, len(sources)))
        self._half_light = np.array([source.half_light for source in sources])
        # A stretch may carry a pixel to over twice its distance.
        farthest = 2.5 * np.abs(self._offsets).max() + 2
        self._n_radii = int(np.searchsorted(RADII, farthest))

    def scores(self, change: LocalChange) -> Scores:
        """At these changes to the given PSFs, which have one value for each source."""
        profiles = self._profiles(change)
        stretch = np.array([source.stretch for source in self._sources])
        stretch = stretch + change.stretch_x + 1j * change.stretch_diagonal
        variance = peak_variance(profiles[0])
        metric = stretch_metric(blurred_stretch(stretch, variance, PIXEL_VARIANCE))
        unblurred = variance / (variance + PIXEL_VARIANCE)
        shape, own = slice(_N_SHAPE + 1), slice(_N_SHAPE + 1, None)
        for _ in range(2):
            score, information = self._normal_equations(profiles, metric, unblurred)
            covariance = np.linalg.inv(information[:, own, own]).astype(float)
            steps = (covariance @ score[:, own, None])[..., 0]
            self._move(steps)
        coupling = information[:, shape, own]
        score = score[:, shape] - (coupling @ steps[..., None])[..., 0]
        information = information[:, shape, shape] - coupling @ covariance @ coupling.mT
        # A fitted position sits where the photons happen to crowd. That makes a source look as if
        # the position's variance had been taken out of its blur, so it is put back.
        position_variance = (covariance[:, 1, 1] + covariance[:, 2, 2]) / 2
        score += information[..., -1] * np.minimum(position_variance, variance)[:, None]
        return Scores(score[:, :-1], information[:, :-1, :-1])

    def _profiles(self, change: LocalChange) -> Floats:
        """(5, source, radius): the profiles, and their slopes by width, wings, peak and blur."""
        wings, peak = float(change.wings[0]), float(change.peak[0])
        scale = np.exp(change.log_width) / [source.pixel_arcsec for source in self._sources]

        def profiles(terms: Gaussians, log_width: float = 0, blur: ArrayLike = 0) -> Floats:
            fractions, sigmas = terms
            variances = (sigmas * scale[:, None] * np.exp(log_width)) ** 2 + PIXEL_VARIANCE + blur
            return radial_profiles(fractions, variances, self._n_radii)

        terms, blur = self._gaussians(wings, peak), (_SHAPE_STEP * self._half_light[:, None]) ** 2
        here = profiles(terms)
        slopes = [
            (profiles(terms, _WIDTH_STEP) - here) / _WIDTH_STEP,
            (profiles(self._gaussians(wings + _SHAPE_STEP, peak)) - here) / _SHAPE_STEP,
            (profiles(self._gaussians(wings, peak + _SHAPE_STEP)) - here) / _SHAPE_STEP,
            (profiles(terms, blur=blur) - here) / blur,
        ]
        return np.array([here, *slopes], np.float32)

    def _gaussians(self, wings: float, peak: float) -> Gaussians:
        """(source, term) fractions and widths in arcsec, padded with terms of no flux."""
        each = [reshaped(shape, 1.0, wings, peak).gaussians() for shape in self._shapes]
        table = np.zeros((2, len(each), max(len(sigmas) for _, sigmas in each)))
        for index, terms in enumerate(each):
            table[:, index, : len(terms[0])] = terms
        fractions, sigmas = table[:, self._shape_index]
        fractions *= self._shape_fractions[..., None]
        return fractions.reshape(len(fractions), -1), sigmas.reshape(len(sigmas), -1)

    def _normal_equations(
        self, profiles: Floats, metric: Doubles, unblurred: Doubles
    ) -> tuple[Doubles, Doubles]:
        """By the changes and the blur; then ln(amplitude), the shifts in x and y, and the level."""
        source = self._of_pixel
        dx, dy = self._offsets - self._shift[:, source]
        xx, xy, _, yy = metric.reshape(-1, 4).T[:, source]
        pull_x, pull_y = xx * dx + xy * dy, xy * dx + yy * dy
        steps, steps_by_square = place_in_profile(pull_x * dx + pull_y * dy)
        steps = steps.clip(0, self._n_radii - 1.001)
        below = steps.astype(int)
        flat, index = profiles.reshape(len(profiles), -1), source * self._n_radii + below
        inner, change = flat[:, index], flat[:, index + 1] - flat[:, index]
        scale = np.exp(self._log_amplitude)[source] * self._exposure
        own, by_width, by_wings, by_peak, by_blur = scale * (inner + change * (steps - below))
        by_square = scale * change[0] * steps_by_square

        model = (1 + self._level[source]) * self._base + own
        by_stretch = -by_square * unblurred[source]
        slopes = np.array(
            [
                by_width,
                by_stretch * (pull_x * dx - pull_y * dy),
                by_stretch * (pull_x * dy + pull_y * dx),
                by_wings,
                by_peak,
                by_blur,
                own,
                -2 * by_square * pull_x,
                -2 * by_square * pull_y,
                self._base,
                self._counts - model,
            ]
        ) / np.sqrt(model)
        sums = np.array([part @ part.T for part in np.split(slopes, self._ends[:-1], axis=1)])
        score, information = sums[:, -1, :-1], sums[:, :-1, :-1] + 1e-6 * np.eye(len(slopes) - 1)
        score[:, -1] -= self._level / _BACKGROUND_ERROR**2
        information[:, -1, -1] += _BACKGROUND_ERROR**-2
        return score, information

    def _move(self, steps: Doubles) -> None:
        """Steps are cut to where the model is still about linear, and it stays positive."""
        log_amplitude, x, y, level = steps.T
        self._log_amplitude += log_amplitude.clip(-0.5, 0.5)
        self._shift += np.clip([x, y], -self._half_light / 2, self._half_light / 2)
        self._level = np.maximum(self._level + level, -0.8)
