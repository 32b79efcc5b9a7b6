"""Rates, fluxes and hardness of sources at fixed places, with their errors."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Integers
from poissondet.kernels.fit import uncertainty
from poissondet.kernels.fit.cutouts import Cutouts
from poissondet.kernels.fit.uncertainty import AmplitudeFits, Sectors, Surroundings
from poissondet.science.measurement.held_likelihoods import HeldLikelihoods
from poissondet.science.model.field import Field
from poissondet.science.model.sources import Sources
from poissondet.science.statistics.det_ml import det_ml, map_likelihood

_OWN_SPECTRUM_LIKELIHOOD = 6.0
"""From this DET_ML on a source's own spectrum is better known than the assumed one."""
_RING_EDGES = np.array([0.7, 1.6])
"""In half-light radii. Each of the three rings then holds a similar part of the source."""
_BATCH_CUTS = 1000
"""So many cut-outs take a few MB, and make NumPy's cost for each call negligible."""


def batches(field: Field, n_sources: int, n_cuts: int = _BATCH_CUTS) -> Iterator[slice]:
    """Parts of a list of sources whose cut-outs may be held together."""
    size = max(n_cuts // field.n_images, 1)
    return (slice(start, start + size) for start in range(0, n_sources, size))


def is_seen(cuts: Cutouts) -> bool:
    """Whether any image has usable pixels for a source. Without them it has no upper limit."""
    return bool(cuts.start[-1])


class PerAmplitude(NamedTuple):
    """(source, amplitude): what one unit of each amplitude adds to a source's totals."""

    rate: Doubles
    counts: Doubles
    flux: Doubles
    """NaN unless every band sees the source."""


class Photometry:
    """Maximum-likelihood photometry of sources whose positions and sizes are held, each alone.

    Each amplitude maximises ln L(a) = Σ c ln(1 + a S/B) - a Σ S over its images. The error of a
    sum of amplitudes is where its profile likelihood has fallen by 1 in U (Cash 1979, ApJ 228,
    939). Arrays are (source), (source, amplitude) or (source, cut). The cuts are the images in the
    order of `PsfTables.order`.

    Parameters
    ----------
    core_px : (source), the half-light radii
    order : the image of each cut
    sectors : they are always those of the fit to all the field's images
    """

    def __init__(
        self,
        field: Field,
        sources: Sources,
        core_px: Doubles,
        order: Integers,
        likelihoods: HeldLikelihoods,
        surroundings: Surroundings,
        sectors: Sectors,
    ) -> None:
        self.field, self.sources, self.core_px, self._order = field, sources, core_px, order
        self._likelihoods, self.surroundings, self.sectors = likelihoods, surroundings, sectors
        self.signal, self.coverage = likelihoods.signal, likelihoods.coverage
        self.seen = self.signal > 0
        self.relative_rates = field.relative_rates[order]
        self.camera_band = field.camera_bands.of_image[order]
        self._starts = self._amplitude_of_cut.searchsorted(np.arange(field.n_amplitudes + 1))
        self._solved: dict[bytes, AmplitudeFits] = {}
        best = self._fit_runs(self._starts)
        self.amplitudes, self.cash = best.amplitude, best.cash.sum(axis=1)
        self.n_amplitudes = np.count_nonzero(self._by_amplitude(self.signal), axis=1)

    @classmethod
    def of(
        cls, field: Field, cuts: Sequence[Cutouts], sources: Sources, core_px: Doubles
    ) -> "Photometry":
        """Of one or more sources, whose `cuts` have every other source in their background B."""
        sources, tables, edges = sources.copy(), field.psf_tables, np.outer(core_px, _RING_EDGES)
        inspected = [
            uncertainty.inspect(own, tables, row, rings)
            for own, row, rings in zip(cuts, sources.rows[:, None], edges, strict=True)
        ]
        terms, by_cut, sectors = zip(*inspected, strict=True)
        around = Surroundings(*np.stack(by_cut, axis=1)), Sectors(*np.stack(sectors, axis=1))
        likelihoods = HeldLikelihoods.joined(terms, cuts)
        return cls(field, sources, core_px, tables.order, likelihoods, *around)

    def in_images(self, images: range) -> "tuple[Integers, Photometry] | None":
        """The sources that some of these images see, if any, and their photometry in those."""
        cuts = np.flatnonzero((self._order >= images.start) & (self._order < images.stop))
        if not len(seen := np.flatnonzero(self.seen[:, cuts].any(axis=1))):
            return None
        return seen, Photometry(
            self.field,
            self.sources[seen],
            self.core_px[seen],
            self._order[cuts],
            self._likelihoods.take(seen, cuts),
            Surroundings(*(values[seen[:, None], cuts] for values in self.surroundings)),
            Sectors(*(values[seen] for values in self.sectors)),
        )

    def _fit_runs(self, starts: Integers) -> AmplitudeFits:
        """(source, run), with one amplitude for each run of cuts."""
        if (key := starts.tobytes()) not in self._solved:
            self._solved[key] = self._likelihoods.solve(starts)
        return self._solved[key]

    def _by_amplitude(self, values: Doubles) -> Doubles:
        return _sum_runs(values, self._starts)

    @cached_property
    def per_amplitude(self) -> PerAmplitude:
        return PerAmplitude(*self._weights)

    @cached_property
    def _weights(self) -> Doubles:
        """(total, source, amplitude), in the order of `PerAmplitude`."""
        camera_bands, signal = self.field.camera_bands, self.signal
        images_seen = _sums_by(self.camera_band, self.seen)[:, self.camera_band]
        rate = self.relative_rates * self.seen / np.maximum(images_seen, 1)
        # Cameras are averaged by the counts that they expect, which does not depend on the noise.
        band = camera_bands.band[self.camera_band]
        ecf = camera_bands.ecf[self._order]
        per_flux = _sums_by(band, signal / self.relative_rates * ecf)
        has_flux = np.count_nonzero(per_flux > 0, axis=1) == camera_bands.band.max() + 1
        has_flux &= camera_bands.no_flux_reason is None
        flux = signal / np.where(has_flux[:, None], per_flux[:, band], np.nan)
        return self._by_amplitude(np.array([rate, self.surroundings.exposure, flux]))

    def _totals_of(self, amplitudes: Doubles) -> Doubles:
        """(total, source)."""
        return np.sum(self._weights * amplitudes, axis=-1)

    @cached_property
    def _fall_and_rise(self) -> Doubles:
        """(2, total, source): the changes of each total that cost 1 in U."""
        if self.field.n_amplitudes == 1:  # Each total is then a multiple of that amplitude.
            own = self.assumed_fit
            return np.array([own.fall, own.rise])[:, None] * np.nan_to_num(self._weights[..., 0])
        weights = np.nan_to_num(self._weights)
        return self._likelihoods.errors_of_sums(self._starts, self.amplitudes, weights)

    def totals(self, extra_covariance: Doubles | None = None) -> Columns:
        """Sums over the images. Errors are from the profile likelihood, plus the (source,
        amplitude, amplitude) `extra_covariance`."""
        known, blank = (
            np.nan_to_num(self._weights),
            self._blank_variance(self._starts),
        )
        errors = np.maximum(self._fall_and_rise, np.sqrt(np.sum(known**2 * blank, axis=-1)))
        if extra_covariance is not None:
            extra = np.sum(known[..., None] * extra_covariance * known[..., None, :], axis=(2, 3))
            errors = np.sqrt(errors**2 + np.maximum(extra, 0))
        rate, counts, flux = self._totals_of(self.amplitudes)
        rate_error, counts_error, flux_error = errors.mean(axis=0)
        # Weighted by the counts that each image would have with its whole patch.
        whole = self.signal / np.where(self.seen, self.coverage, 1)
        return {
            "SCTS": counts,
            "SCTS_ERR": counts_error,
            "RATE": rate,
            "RATE_ERR": rate_error,
            "RATE_ERR_LO": errors[0, 0],
            "RATE_ERR_HI": errors[1, 0],
            "FLUX": flux,
            "FLUX_ERR": np.where(np.isfinite(flux), flux_error, np.nan),
            "BKG": self.surroundings.base.sum(axis=1),
            "PSF_COVERAGE": np.minimum(self.signal.sum(axis=1) / whole.sum(axis=1).clip(1e-300), 1),
        }

    @cached_property
    def assumed_fit(self) -> AmplitudeFits:
        """(source): that of one amplitude with the assumed spectrum, which the limits are for."""
        return AmplitudeFits(*np.array(self._fit_runs(self._one_run))[..., 0])

    @property
    def _one_run(self) -> Integers:
        return np.array([0, len(self.relative_rates)])

    def assumed(self) -> Columns:
        a, _, fall, rise = self.assumed_fit
        rate, _, flux = self._weights.sum(axis=-1)
        return {
            "ASSUMED_RATE": a * rate,
            "ASSUMED_RATE_ERR": (fall + rise) / 2 * rate,
            "ASSUMED_FLUX": a * flux,
        }

    def _blank_variance(self, starts: Integers) -> Doubles:
        """Of each run's amplitude with no source, which is the least that any source has.

        It is the floor of the errors: an amplitude near its lower bound has a far steeper profile.
        """
        information = _sum_runs(self.surroundings.blank_information, starts)
        return 1 / np.where(information > 0, information, np.inf)

    def _solve(self, starts: Integers) -> tuple[Doubles, Doubles, Doubles]:
        """Each run's amplitude, U and error."""
        a, cash, fall, rise = self._fit_runs(starts)
        return a, cash, np.maximum((fall + rise) / 2, np.sqrt(self._blank_variance(starts)))

    @cached_property
    def _each_cut(self) -> tuple[Doubles, Doubles, Doubles]:
        return self._solve(np.arange(len(self.relative_rates) + 1))

    @property
    def _amplitude_of_cut(self) -> Integers:
        return self.field.amplitude_index[self._order]

    def peak_models(self) -> Doubles:
        """The model of each cut's brightest pixel, for a source as bright as that cut shows it.

        Images that share an amplitude may differ: a source varies, or has another spectrum.
        """
        around, own = self.surroundings, self._each_cut[0]
        shared = self.amplitudes[:, self._amplitude_of_cut]
        gain = np.divide(own, shared, out=np.ones(own.shape), where=shared > 0).clip(1) - 1
        return around.peak_model + gain * (around.peak_model - around.base).clip(0)

    def by_image(self) -> Columns:
        """(source, image): each on its own, in the field's order. Those that miss it are NaN."""
        order = self._order
        a, cash, error = self._each_cut
        exposure = self.surroundings.exposure
        to_flux = self.relative_rates / self.field.camera_bands.ecf[order]
        values = {
            "SCTS": a * exposure,
            "SCTS_ERR": error * exposure,
            "RATE": a * self.relative_rates,
            "RATE_ERR": error * self.relative_rates,
            "FLUX": a * to_flux,
            "FLUX_ERR": error * to_flux,
            "BKG": self.surroundings.base,
            "EXPOSURE": exposure / self.relative_rates,
            "DET_ML": det_ml(cash, 3 + self.sources.is_extended[:, None]) * (a > 0),
        }
        table = np.where(self.seen, list(values.values()), np.nan)[..., np.argsort(order)]
        coverage = np.minimum(self.coverage[:, np.argsort(order)], 1)
        return dict(zip(values, table, strict=True)) | {"PSF_COVERAGE": coverage}

    def hardness(self) -> Columns:
        """Of neighbouring bands, from rates summed over cameras; a negative sum counts as 0."""
        camera_bands = self.field.camera_bands
        if not camera_bands.n_hardness_ratios:
            return {}
        a, _, error = self._solve(np.append(0, np.bincount(self.camera_band).cumsum()))
        rates = _sums_by(camera_bands.band, a * camera_bands.rate_fractions).T.clip(0)
        variances = _sums_by(camera_bands.band, (error * camera_bands.rate_fractions) ** 2).T
        soft, hard = rates[:-1], rates[1:]
        total = np.where(
            (soft + hard > 0) & (variances[:-1] > 0) & (variances[1:] > 0), soft + hard, np.nan
        )
        errors = 2 * np.sqrt(hard**2 * variances[:-1] + soft**2 * variances[1:]) / total**2
        result: Columns = {}
        for number, (ratio, error) in enumerate(zip((hard - soft) / total, errors, strict=True), 1):
            result |= {f"HR{number}": ratio, f"HR{number}_ERR": error}
        return result

    def forced(self, confidence: float) -> Columns:
        """The totals at given positions, with Bayesian upper limits.

        A limit is for the assumed spectrum, or for the source's own where it is detected.
        """
        spectra = self.spectra()
        upper = self._totals_of(spectra) * self._tied(spectra).upper_limits(confidence)
        is_own = self._is_detected & (self.n_amplitudes > 1)
        upper[:, is_own] = np.maximum(upper, self._upper_for_any_spectrum(confidence))[:, is_own]
        rate, _, flux = upper
        return self.totals() | {
            "DET_ML": self.fixed_likelihood,
            "RATE_UPPER": rate,
            "FLUX_UPPER": flux,
        }

    @cached_property
    def fixed_likelihood(self) -> Doubles:
        """-ln P where the position is given and not fitted."""
        positive = self._totals_of(self.amplitudes)[0] > 0
        return np.where(positive, map_likelihood(self.cash, self.n_amplitudes.clip(1)), 0)

    @property
    def _is_detected(self) -> NDArray[np.bool_]:
        return self.fixed_likelihood >= _OWN_SPECTRUM_LIKELIHOOD

    def spectra(self) -> Doubles:
        """Relative amplitudes: a source's own where it is detected, else the assumed ones."""
        spectra, own = np.ones_like(self.amplitudes), self.amplitudes[self._is_detected]
        spectra[self._is_detected] = (own / own.max(axis=1, keepdims=True)).clip(1e-3)
        return spectra

    def fit_one_amplitude(self, spectra: Doubles) -> AmplitudeFits:
        """(source): the fit of one factor on these amplitudes, which may be the same for all."""
        if np.all(spectra == 1):  # as always with one amplitude
            return self.assumed_fit
        return AmplitudeFits(*np.array(self._tied(spectra).solve(self._one_run))[..., 0])

    def _upper_for_any_spectrum(self, confidence: float) -> Doubles:
        """Its own spectrum is uncertain too: the Poisson bound that has the errors of the sums."""
        (fall, rise), z = self._fall_and_rise, ndtri(confidence)
        skew = (z**2 + 2) / 2 * np.maximum(rise - fall, 0)
        return self._totals_of(self.amplitudes) + z * (fall + rise) / 2 + skew

    def _tied(self, spectra: Doubles) -> HeldLikelihoods:
        return self._likelihoods.scaled(spectra[..., self._amplitude_of_cut])


def _sum_runs(values: Doubles, starts: Integers) -> Doubles:
    """Along the last axis. A run may be empty."""
    sums, has_cuts = np.zeros((*values.shape[:-1], len(starts) - 1)), starts[:-1] < starts[1:]
    sums[..., has_cuts] = np.add.reduceat(values, starts[:-1][has_cuts], axis=-1)
    return sums


def _sums_by(labels: Integers, values: Doubles | NDArray[np.bool_]) -> Doubles:
    """(source, label), from (source, column) values and each column's label."""
    sums = np.zeros((labels.max() + 1, len(values)))
    np.add.at(sums, labels, values.T.astype(float))
    return sums.T
