"""What a threshold means in one field: its false sources, and its chance of finding real ones.

Patches are simulated at random places of the field, on its own background, exposure and PSFs, and
put through the catalogue's own fit.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import DetectionCurve, FalseRate
from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.fit import simulated_trials
from poissondet.science.maps.sensitivity_map import Stage, mean_statistic_targets
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.psf.psf_models import ZONE_PX
from poissondet.science.sensitivity.completeness import measure_curves, ratios_to_draw
from poissondet.science.statistics.det_ml import cash_thresholds, det_ml
from poissondet.science.statistics.flux_nodes import FACTORS
from poissondet.settings.method_settings import LOWEST_LIKELIHOOD

_TRIAL_IMAGES = 12_000
_FEWEST_TRIALS, _MOST_TRIALS = 800, 3000
_TRIALS_PER_ZONE = 12
_TRIALS_PER_SOURCE, _MOST_SOURCE_TRIALS = 8, 50_000
"""In a rich field the curve's noise must stay small beside that of the number of sources."""
_SETTLED_GAIN = 0.03
_NODE_SPACING = 0.4
"""Of the places that a false source's likelihood ratio is summed over, in half-light radii."""
_HIGHEST_SAMPLED_LIKELIHOOD = 200.0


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


@dataclass(frozen=True)
class _Sample:
    places: Doubles
    """(trial, 3): x, y and a seed."""
    area_px: float


class Calibrator:
    """Its results depend on the field alone, not on tiles or workers."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._usable, self._shared, odd = work.gather_blocks("calibrate", _survey_zones)
        # Each field draws its own numbers, so that the errors of a survey's fields average out.
        self._seed = zlib.crc32(odd.tobytes())

    def false_rate(self, likelihood: float) -> FalseRate:
        likelihood = min(likelihood, _HIGHEST_SAMPLED_LIKELIHOOD)
        levels = likelihood + np.linspace(-1, 2, 13)
        sample = self._sample(self._shared, stream=0)
        if not sample.area_px:
            return FalseRate(likelihoods=(likelihood,), numbers=(0.0,), relative_error=0.0)
        step = partial(_null_trials, likelihood=likelihood)
        results = np.array(self._work.each_place("calibrate", step, sample.places, sample.places))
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
        self, likelihood: float, *, corrected: bool = True, stage: Stage = "peak"
    ) -> Completeness:
        """The correction of the formula's limit, and the chance of detection around the result."""
        for_sources = min(_TRIALS_PER_SOURCE * len(self._work.sources), _MOST_SOURCE_TRIALS)
        field, sample = self._work.field, self._sample(self._usable, stream=1, least=for_sources)
        targets = limit_targets(field, likelihood, stage)
        # The golden ratio spreads the rates evenly over places that come in reading order.
        ratios = ratios_to_draw(np.arange(len(sample.places)) * 0.6180339887498949 % 1)
        step = partial(_source_trials, targets=targets, fit_position=stage == "peak")
        items = np.column_stack([sample.places, ratios])
        results = np.array(self._work.each_place("calibrate", step, items, items))
        results = results.reshape(-1, simulated_trials.LOGS + FACTORS.size)
        ran = results[:, simulated_trials.N_AMPLITUDES] > 0
        results, ratios = results[ran], ratios[ran]
        if len(results) < 50:
            rough = DetectionCurve(ratios=(0, 1, 2), probabilities=(0, 0.45, 1))
            return Completeness(NO_CORRECTION, rough, rough)

        n = results[:, simulated_trials.N_AMPLITUDES].astype(int)
        nu = n + (2 if stage == "peak" else 0)
        correction = NO_CORRECTION
        if corrected:
            gain = results[:, simulated_trials.NOISE_GAIN] - nu
            if stage == "map":
                # There the paper takes the mean over positive fits only. A catalogue must count a
                # source that leaves no trace, or few would be found at the limit.
                gain += (results[:, simulated_trials.CASH] == 0) * (targets[n] + nu)
            correction = _fit_correction(results, ratios, gain / targets[n])
        found = results[:, simulated_trials.CASH] >= targets[n] + nu
        limits = correction(results[:, simulated_trials.LIMIT_COUNTS])
        return Completeness(
            correction, *measure_curves(results[:, simulated_trials.LOGS :], found, limits)
        )

    def _sample(self, occupied: NDArray[np.bool_], stream: int, least: int = 0) -> _Sample:
        field = self._work.field
        rows, columns = np.nonzero(occupied)
        if not len(rows):
            return _Sample(np.zeros((0, 3)), 0.0)
        random = np.random.default_rng([self._seed, stream])
        size = np.clip(_TRIAL_IMAGES / field.n_images, _FEWEST_TRIALS, _MOST_TRIALS)
        # A tiny field has few false sources and a small part in its survey.
        size = int(min(size, max(_TRIALS_PER_ZONE * len(rows), _FEWEST_TRIALS / 2)))
        size = max(size, least)
        corners = np.column_stack([columns, rows]) * ZONE_PX
        sides = np.minimum(np.array(field.grid.shape[::-1]) - corners, ZONE_PX)
        areas = np.cumsum(sides.prod(axis=1))
        zone = np.searchsorted(areas, (np.arange(size) + random.random(size)) / size * areas[-1])
        places = corners[zone] + sides[zone] * random.random((size, 2)) - 0.5
        return _Sample(
            np.column_stack([places, random.integers(2**31, size=size)]), float(areas[-1])
        )


def limit_targets(field: Field, likelihood: float, stage: Stage = "peak") -> Doubles:
    return mean_statistic_targets(
        likelihood, stage, field.settings.spectrum, len(field.camera_bands.rate_fractions)
    )


def _survey_zones(tile: Tile) -> NDArray[np.bool_]:
    """Which zones have exposure, which have false sources of this fit's own, and a fingerprint."""
    depth, owned = tile.scene.depth(), tile.scene.owned()
    # Where one visit alone sees the sky of a stack, its false sources are counted already.
    searched = [(depth > 0) & owned, (depth > tile.field.is_stack) & owned]
    planes = np.array([*searched, tile.scene.picture().astype(np.int32) & 1], np.uint8)
    padding = [(0, 0), *((0, -size % ZONE_PX) for size in tile.box.shape)]
    planes = np.pad(planes[(..., *tile.inner.slices)], padding)
    rows = planes.reshape(3, -1, ZONE_PX, planes.shape[2]).sum(axis=2, dtype=np.uint8)
    sums = rows.reshape(*rows.shape[:2], -1, ZONE_PX).sum(axis=3, dtype=np.uint8)
    sums[2] &= 1
    return np.asarray(sums > 0)


def _by_psf_size(field: Field, items: Doubles) -> list[tuple[float, NDArray[np.int64]]]:
    """The items in classes of like half-light radius, since a kernel takes one for all."""
    classes = np.rint(3 * np.log2(field.psf_sizes(items[:, 0], items[:, 1]).half_light))
    return [(2 ** (value / 3), np.flatnonzero(classes == value)) for value in np.unique(classes)]


def _null_trials(tile: Tile, items: Doubles, likelihood: float) -> Doubles:
    field, results = tile.field, np.zeros((len(items), 3))
    aims = cash_thresholds(likelihood, np.arange(field.n_amplitudes + 1) + 2)
    for half_light, part in _by_psf_size(field, items):
        places, seeds = items[part], items[part, 2].astype(np.int64)
        spacing = max(_NODE_SPACING * half_light, 0.35)
        results[part] = simulated_trials.null_trials(
            tile.scene.pixels,
            field.psf_tables,
            field.bounds(half_light, _SETTLED_GAIN),
            (places, seeds),
            aims,
            spacing,
        )
    return results


def _source_trials(tile: Tile, items: Doubles, targets: Doubles, fit_position: bool) -> Doubles:
    field, results = tile.field, np.zeros((len(items), simulated_trials.LOGS + FACTORS.size))
    # The sources' wings are in the background of the map, so they must be in that of the trials.
    background = tile.scene.model_image(tile.sources, wings_only=True)
    pixels = tile.scene.pixels._replace(background=background)
    for half_light, part in _by_psf_size(field, items):
        places = items[part] if fit_position else np.rint(items[part])
        seeds, ratios = items[part, 2].astype(np.int64), items[part, 3]
        bounds = field.bounds(half_light, _SETTLED_GAIN)
        plan = simulated_trials.SourcePlan(targets, ratios, FACTORS, fit_position)
        results[part] = simulated_trials.source_trials(
            pixels, field.psf_tables, bounds, (places, seeds), plan
        )
    return results


def _fit_correction(results: Doubles, ratios: Doubles, excess: Doubles) -> Correction:
    """`excess` is how far U lies above the formula, as a share of the source's own part.

    It is fitted as linear in the root of the rate and in 1/√counts, on which the formula's error
    depends. The factor is then the rate at which the true mean U meets the threshold.
    """
    sparsity, root = results[:, simulated_trials.LIMIT_COUNTS] ** -0.5, np.sqrt(ratios) - 1
    weight = np.exp(-0.25 * (root / 0.3) ** 2)
    mean = sparsity.mean()
    design = np.column_stack([np.ones(len(root)), root, sparsity - mean]) * weight[:, None]
    # The ridge keeps a field of even depth from fitting a slope to its noise.
    normal = design.T @ design + np.diag([0, 0, 0.3])
    offset, by_root, by_sparsity = np.linalg.solve(normal, design.T @ (excess * weight))

    nodes = np.linspace(np.quantile(sparsity, 0.995), np.quantile(sparsity, 0.005), 16)
    steepness, factors = np.median(results[:, simulated_trials.STEEPNESS]), np.ones(len(nodes))
    for _ in range(8):
        gained = offset + by_root * (np.sqrt(factors) - 1) + by_sparsity * (nodes - mean)
        factors = np.clip(1 - gained, 0.3, 3) ** (1 / steepness)
    return Correction(nodes**-2, factors)
