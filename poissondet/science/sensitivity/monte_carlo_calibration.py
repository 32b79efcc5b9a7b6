"""What a threshold means in one field: its false sources, and its chance of finding real ones.

Patches are simulated at random places of the field, on its own background, exposure and PSFs, and
put through the catalogue's own fit.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import DetectionCurve, FalseRate
from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.fit import simulated_trials
from poissondet.science.maps.sensitivity_map import FitStage, mean_statistic_targets
from poissondet.science.model.field import Field
from poissondet.science.model.tile_pixels import sum_images
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.pixels.blocks import block_sums
from poissondet.science.psf.psf_models import ZONE_PX
from poissondet.science.sensitivity.completeness import (
    asymptotic_curve,
    measure_curves,
    ratios_to_draw,
)
from poissondet.science.statistics.det_ml import cash_thresholds, det_ml
from poissondet.science.statistics.flux_nodes import MULTIPLES
from poissondet.settings.method_settings import LOWEST_LIKELIHOOD

_TRIAL_IMAGES, _FEWEST_TRIALS, _MOST_TRIALS = 12_000, 800, 3000
"""A trial's cost follows its images. 3,000 trials give N_FALSE to 4%, and 800 to about 12%."""
_TRIALS_PER_ZONE = 12
"""A tiny field has few false sources and a small part in its survey, so it needs fewer trials."""
_TRIALS_PER_SOURCE, _MOST_SOURCE_TRIALS = 4, 50_000
"""In a rich field the curve's noise must stay small beside that of the number of sources."""
_FEWEST_SURVIVORS = 50
"""With fewer trials the measured curve would be noisier than the asymptotic one is wrong."""
_SETTLED_GAIN = 0.03
"""A trial's fit stops at this gain in U, which changes the chance of passing by 1.5%."""
_NODE_SPACING, _LEAST_NODE_SPACING_PX = 0.4, 0.35
"""Of the places that a false source's likelihood ratio is summed over, in half-light radii. It is
about the position error at the threshold, so that most fits end among the nine places."""
_HIGHEST_SAMPLED_LIKELIHOOD = 200.0
"""Beyond it the weights would underflow, and there is no false source to count."""
_GOLDEN_RATIO = 0.6180339887498949
"""Its multiples spread the rates evenly over places that come in reading order."""

_TRIAL = np.dtype([("xy", float, 2), ("seed", np.int64), ("ratio", float)])
"""A place, a seed, and for a source its rate over the formula's limit."""


class Correction(NamedTuple):
    """The true limit over the formula's, against the counts that the formula's puts in a patch."""

    counts: Doubles
    factors: Doubles

    def __call__(self, counts: Floats | Doubles) -> Doubles:
        return np.interp(counts, self.counts, self.factors)


NO_CORRECTION = Correction(np.ones(1), np.ones(1))


class Completeness(NamedTuple):
    correction: Correction
    curve: DetectionCurve
    """Against the rate over the corrected limit, as is the next."""
    net_curve: DetectionCurve
    warnings: tuple[str, ...] = ()


class _SourceTrials(NamedTuple):
    """(trial,) results of `simulated_trials.source_trials`, which says what they are."""

    ratio: Doubles
    cash: Doubles
    n_amplitudes: Integers
    noise_gain: Doubles
    limit_counts: Doubles
    steepness: Doubles
    logs: Doubles
    """(trial, flux node)."""


@dataclass(frozen=True)
class _Sample:
    trials: NDArray[np.void]
    area_px: float


class Calibrator:
    """Its results depend on the field alone, not on tiles or workers."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        zones = work.gather_blocks("calibrate", _survey_zones, ZONE_PX)
        self._usable, self._shared, odd = work.on_whole_grid(zones, ZONE_PX)
        # Each field draws its own numbers, so that the errors of a survey's fields average out.
        self._seed = zlib.crc32(odd.tobytes())

    def false_rate(self, likelihood: float) -> FalseRate:
        """The expected number of false detections, by importance sampling of blank sky.

            N_FALSE(L) = area × mean(w × [DET_ML ≥ L])

        Each trial holds a source near the threshold, and w is the inverse of its likelihood ratio,
        summed over the places and amplitudes that could have given it (docs/derivations.md).

        Parameters
        ----------
        likelihood
            The DET_ML to sample about. The result holds from 1 below it to 2 above.
        """
        likelihood = min(likelihood, _HIGHEST_SAMPLED_LIKELIHOOD)
        levels = likelihood + np.linspace(-1, 2, 13)
        sample = self._sample(self._shared, stream=0)
        if not sample.area_px:
            return FalseRate(likelihoods=(likelihood,), numbers=(0.0,), relative_error=0.0)
        step = partial(_null_trials, likelihood=likelihood)
        results = np.array(
            self._work.each_place("calibrate", step, sample.trials["xy"], sample.trials)
        )
        reached = det_ml(
            results[:, simulated_trials.CASH], results[:, simulated_trials.N_AMPLITUDES] + 2
        )
        weights = results[:, simulated_trials.WEIGHT] * sample.area_px
        passing = weights * (reached >= likelihood) * np.exp(likelihood)
        return FalseRate(
            likelihoods=tuple(levels),
            numbers=tuple(np.mean(weights * (reached >= levels[:, None]), axis=1)),
            relative_error=float(
                passing.std() / max(passing.mean(), 1e-30) / np.sqrt(len(passing))
            ),
        )

    def threshold_for(
        self,
        n_false: float,
        others: Sequence[Callable[[float], float]] = (),
        lowest: float = LOWEST_LIKELIHOOD,
    ) -> tuple[float, FalseRate]:
        """The DET_ML at which this field and `others` have `n_false` false detections in all."""
        likelihood = 6.0
        # A false rate holds only near where it was sampled, so a far answer is sampled again.
        for _ in range(3):
            sampled_at, rate = likelihood, self.false_rate(likelihood)
            low, high = lowest, 500.0
            while high - low > 1e-4:
                likelihood = (low + high) / 2
                too_many = rate(likelihood) + sum(part(likelihood) for part in others) > n_false
                low, high = (likelihood, high) if too_many else (low, likelihood)
            likelihood = round(low, 3)
            if -0.5 < likelihood - sampled_at < 1:
                break
        return likelihood, rate

    def completeness(
        self, likelihood: float, *, corrected: bool = True, stage: FitStage = "peak"
    ) -> Completeness:
        """The correction of the formula's limit, and the chance of detection around the result.

        Parameters
        ----------
        likelihood
            The threshold, as −ln P.
        corrected
            False leaves the limit as the formula gives it. The curves hold either way.
        stage
            `peak` fits each trial's position, and `map` holds it.
        """
        targets = limit_targets(self._work.field, likelihood, stage)
        trials, n_position = self._try_sources(targets, stage), 2 if stage == "peak" else 0
        if len(trials.cash) < _FEWEST_SURVIVORS:
            n = self._work.field.n_amplitudes
            curve = asymptotic_curve(targets[n], n + n_position)
            warning = (
                f"Only {len(trials.cash)} simulated sources had half their PSF on usable pixels, "
                "too few to calibrate this field. Its limits are the formula's, and its "
                "completeness is that of many counts, which may be wrong by 0.2. Check its "
                "exposure, mask and PSF."
            )
            return Completeness(NO_CORRECTION, curve, curve, (warning,))

        target, nu = targets[trials.n_amplitudes], trials.n_amplitudes + n_position
        correction = NO_CORRECTION
        if corrected:
            gain = trials.noise_gain - nu
            if stage == "map":
                # There the paper takes the mean over positive fits only. A catalogue must count a
                # source that leaves no trace, or few would be found at the limit.
                gain += (trials.cash == 0) * (target + nu)
            correction = _fit_correction(trials, gain / target)
        found, limits = trials.cash >= target + nu, correction(trials.limit_counts)
        curves = measure_curves(trials.logs, found, limits, trials.limit_counts**-0.5)
        return Completeness(correction, *curves)

    def _try_sources(self, targets: Doubles, stage: FitStage) -> _SourceTrials:
        """Those trials that had enough usable pixels to run."""
        for_sources = min(_TRIALS_PER_SOURCE * len(self._work.sources), _MOST_SOURCE_TRIALS)
        trials = self._sample(self._usable, stream=1, least=for_sources).trials
        trials["ratio"] = ratios_to_draw(np.arange(len(trials)) * _GOLDEN_RATIO % 1)
        step = partial(_source_trials, targets=targets, fit_position=stage == "peak")
        results = np.array(self._work.each_place("calibrate", step, trials["xy"], trials))
        results = results.reshape(-1, simulated_trials.LOGS + MULTIPLES.size)
        ran = results[:, simulated_trials.N_AMPLITUDES] > 0
        results = results[ran]
        return _SourceTrials(
            ratio=trials["ratio"][ran],
            cash=results[:, simulated_trials.CASH],
            n_amplitudes=results[:, simulated_trials.N_AMPLITUDES].astype(np.int64),
            noise_gain=results[:, simulated_trials.NOISE_GAIN],
            limit_counts=results[:, simulated_trials.LIMIT_COUNTS],
            steepness=results[:, simulated_trials.STEEPNESS],
            logs=results[:, simulated_trials.LOGS :],
        )

    def _sample(self, occupied: NDArray[np.bool_], stream: int, least: int = 0) -> _Sample:
        field = self._work.field
        rows, columns = np.nonzero(occupied)
        if not len(rows):
            return _Sample(np.zeros(0, _TRIAL), 0.0)
        random = np.random.default_rng([self._seed, stream])
        size = np.clip(_TRIAL_IMAGES / field.n_images, _FEWEST_TRIALS, _MOST_TRIALS)
        size = int(min(size, max(_TRIALS_PER_ZONE * len(rows), _FEWEST_TRIALS / 2)))
        size = max(size, least)
        corners = np.column_stack([columns, rows]) * ZONE_PX
        sides = np.minimum(np.array(field.grid.shape[::-1]) - corners, ZONE_PX)
        areas = np.cumsum(sides.prod(axis=1))
        zone = np.searchsorted(areas, (np.arange(size) + random.random(size)) / size * areas[-1])
        places = corners[zone] + sides[zone] * random.random((size, 2)) - 0.5
        trials = np.zeros(size, _TRIAL)
        trials["xy"], trials["seed"] = places, random.integers(2**31, size=size)
        return _Sample(trials, float(areas[-1]))


def limit_targets(field: Field, likelihood: float, stage: FitStage = "peak") -> Doubles:
    return mean_statistic_targets(
        likelihood, stage, field.settings.spectrum, len(field.camera_bands.rate_fractions)
    )


def _survey_zones(tile: Tile) -> NDArray[np.bool_]:
    """Which zones have exposure, which have false sources of this fit's own, and a fingerprint."""
    depth, owned = tile.scene.depth(), tile.scene.surveyed()
    # Where one visit alone sees the sky of a stack, its false sources are counted already.
    usable, shared = (
        block_sums(((depth > least) & owned)[tile.inner.slices], ZONE_PX)
        for least in (0, int(tile.field.is_stack))
    )
    counts = sum_images(tile.scene.picture()[None], side=ZONE_PX, box=tile.inner)
    return np.array([usable, shared, counts % 2 > 0])


def _by_psf_size(field: Field, trials: NDArray[np.void]) -> list[tuple[float, NDArray[np.int64]]]:
    """The trials in classes of like half-light radius, since a kernel takes one for all."""
    classes = np.rint(3 * np.log2(field.psf_sizes(*trials["xy"].T).half_light))
    return [(2 ** (value / 3), np.flatnonzero(classes == value)) for value in np.unique(classes)]


def _null_trials(tile: Tile, trials: NDArray[np.void], likelihood: float) -> Doubles:
    field, results = tile.field, np.zeros((len(trials), simulated_trials.N_NULL_COLUMNS))
    aims = cash_thresholds(likelihood, np.arange(field.n_amplitudes + 1) + 2)
    for half_light, part in _by_psf_size(field, trials):
        places, seeds = trials["xy"][part], trials["seed"][part]
        spacing = max(_NODE_SPACING * half_light, _LEAST_NODE_SPACING_PX)
        results[part] = simulated_trials.null_trials(
            tile.scene.pixels,
            field.psf_tables,
            field.bounds(half_light, _SETTLED_GAIN),
            (places, seeds),
            aims,
            spacing,
        )
    return results


def _source_trials(
    tile: Tile, trials: NDArray[np.void], targets: Doubles, fit_position: bool
) -> Doubles:
    field, results = tile.field, np.zeros((len(trials), simulated_trials.LOGS + MULTIPLES.size))
    # The sources' wings are in the background of the map, so they must be in that of the trials.
    background = tile.scene.model_image(tile.sources, wings_only=True)
    pixels = replace(tile.scene.pixels, background=background)
    for half_light, part in _by_psf_size(field, trials):
        places = trials["xy"][part] if fit_position else np.rint(trials["xy"][part])
        seeds, ratios = trials["seed"][part], trials["ratio"][part]
        bounds = field.bounds(half_light, _SETTLED_GAIN)
        plan = simulated_trials.SourcePlan(targets, ratios, MULTIPLES, fit_position)
        results[part] = simulated_trials.source_trials(
            pixels, field.psf_tables, bounds, (places, seeds), plan
        )
    return results


def _fit_correction(trials: _SourceTrials, excess: Doubles) -> Correction:
    """The true limit over the formula's, by regression on the trials (a control variate).

    The formula has the mean likelihood ratio of the true source exactly, so only U's excess e
    over that is noisy. With r a trial's rate over the formula's limit, and m the counts that
    this limit puts in its patch,

        e = α + β (√r − 1) + γ / √m

    The true limit is the r at which r^p + e = 1, where p is the slope of ln⟨U⟩ against ln r.

    Parameters
    ----------
    excess : (trial,)
        e: how far U lies above the formula, as a fraction of the source's own part.
    """
    sparsity, root = trials.limit_counts**-0.5, np.sqrt(trials.ratio) - 1
    # The excess is only nearly linear, so rates within about a factor 1.7 of the limit count most.
    weight = np.exp(-0.25 * (root / 0.3) ** 2)
    mean = sparsity.mean()
    design = np.column_stack([np.ones(len(root)), root, sparsity - mean]) * weight[:, None]
    # The ridge keeps a field of even depth from fitting a slope to its noise.
    normal = design.T @ design + np.diag([0, 0, 0.3])
    offset, by_root, by_sparsity = np.linalg.solve(normal, design.T @ (excess * weight))

    nodes = np.linspace(np.quantile(sparsity, 0.995), np.quantile(sparsity, 0.005), 16)
    steepness, factors = np.median(trials.steepness), np.ones(len(nodes))
    for _ in range(8):
        gained = offset + by_root * (np.sqrt(factors) - 1) + by_sparsity * (nodes - mean)
        factors = np.clip(1 - gained, 0.3, 3) ** (1 / steepness)
    return Correction(nodes**-2, factors)
