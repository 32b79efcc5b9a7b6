"""Rates, fluxes and hardness of one source at a fixed place, with their errors."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Integers
from poissondet.kernels.fit import uncertainty
from poissondet.kernels.fit.amplitudes import Terms
from poissondet.kernels.fit.cutouts import BASE, Cutouts
from poissondet.kernels.fit.uncertainty import AmplitudeFits, Sectors, Surroundings
from poissondet.science.model.field import Field
from poissondet.science.model.sources import Sources
from poissondet.science.statistics.det_ml import det_ml, map_likelihood

# From this DET_ML on a source's own spectrum is better known than the assumed one.
_OWN_SPECTRUM_LIKELIHOOD = 6.0


_RING_EDGES = np.array([0.7, 1.6])
"""In half-light radii. Each of the three rings then holds a similar part of the source."""


class PerAmplitude(NamedTuple):
    """What one unit of each amplitude adds to a source's totals."""

    rate: Doubles
    counts: Doubles
    flux: Doubles
    """NaN unless every band sees the source."""


class Photometry:
    """Maximum-likelihood photometry of one source whose position and size are held.

    Each amplitude maximises ln L(a) = Σ c ln(1 + a S/B) - a Σ S over its images. The error of a
    sum of amplitudes is where its profile likelihood has fallen by 1 in U (Cash 1979, ApJ 228,
    939). The arrays run over cuts, that is over images in the order of `PsfTables.order`.

    Parameters
    ----------
    cuts : the source's pixels, with every other source in their background B
    source : one source
    core_px : its half-light radius, which scales the sectors that its fit is judged by
    """

    def __init__(self, field: Field, cuts: Cutouts, source: Sources, core_px: float) -> None:
        self.field, self.cuts, self.source = field, cuts, source.copy()
        self.core_px, psf_tables, row = core_px, field.psf_tables, self.source.rows
        self.terms = uncertainty.likelihood_terms(cuts, psf_tables, row)
        by_cut, sectors = uncertainty.inspect(cuts, psf_tables, row, core_px * _RING_EDGES)
        self.surroundings, self.sectors = Surroundings(*by_cut), Sectors(*sectors)
        self.seen = self.terms.signal > 0
        self.relative_rates = field.relative_rates[psf_tables.order]
        self.camera_band = field.camera_bands.of_image[psf_tables.order]
        best = AmplitudeFits(*uncertainty.solve_runs(self.terms, cuts, psf_tables.starts))
        self.amplitudes, self.cash = best.amplitude, float(best.cash.sum())
        self.n_amplitudes = int(np.count_nonzero(self._by_amplitude(self.terms.signal)))

    def _by_amplitude(self, values: Doubles) -> Doubles:
        return np.add.reduceat(values, self.field.psf_tables.starts[:-1])

    @cached_property
    def per_amplitude(self) -> PerAmplitude:
        return PerAmplitude(*self._weights)

    @cached_property
    def _weights(self) -> Doubles:
        """(total, amplitude), in the order of `PerAmplitude`."""
        camera_bands, signal = self.field.camera_bands, self.terms.signal
        images_seen = np.bincount(self.camera_band, self.seen)[self.camera_band]
        rate = self.relative_rates * self.seen / np.maximum(images_seen, 1)
        # Cameras are averaged by the counts that they expect, which does not depend on the noise.
        band = camera_bands.band[self.camera_band]
        per_flux = np.bincount(
            band, signal / self.relative_rates * camera_bands.ecf[self.field.psf_tables.order]
        )
        has_flux = camera_bands.no_flux_reason is None and np.all(per_flux > 0)
        flux = signal / per_flux[band] if has_flux else np.full(len(signal), np.nan)
        counts = self.surroundings.exposure
        return np.array([self._by_amplitude(values) for values in (rate, counts, flux)])

    def totals(self, extra_covariance: Doubles | None = None) -> dict[str, float]:
        """Sums over the images. Errors are from the profile likelihood, plus `extra_covariance`."""
        weights, starts = self._weights, self.field.psf_tables.starts
        known = np.nan_to_num(weights)
        errors = uncertainty.sum_errors(self.terms, self.cuts, starts, self.amplitudes, known)
        errors = np.maximum(errors, np.sqrt(known**2 @ self._blank_variance(starts))[:, None])
        if extra_covariance is not None:
            extra = np.sum(known @ extra_covariance * known, axis=1)
            errors = np.sqrt(errors**2 + np.maximum(extra, 0)[:, None])
        rate, counts, flux = weights @ self.amplitudes
        rate_errors, counts_errors, flux_errors = errors
        signal = self.terms.signal
        return {
            "SCTS": counts,
            "SCTS_ERR": counts_errors.mean(),
            "RATE": rate,
            "RATE_ERR": rate_errors.mean(),
            "RATE_ERR_LO": rate_errors[0],
            "RATE_ERR_HI": rate_errors[1],
            "FLUX": flux,
            "FLUX_ERR": flux_errors.mean() if np.isfinite(flux) else np.nan,
            "BKG": self.surroundings.base.sum(),
            "PSF_COVERAGE": self._mean_coverage(signal),
        }

    @cached_property
    def assumed_fit(self) -> AmplitudeFits:
        """That of one amplitude with the assumed spectrum, which the limits are for."""
        return self.fit_one_amplitude(np.ones(self.field.n_amplitudes))

    def assumed(self) -> dict[str, float]:
        a, _, fall, rise = self.assumed_fit
        rate, _, flux = self._weights.sum(axis=1)
        return {
            "ASSUMED_RATE": a * rate,
            "ASSUMED_RATE_ERR": (fall + rise) / 2 * rate,
            "ASSUMED_FLUX": a * flux,
        }

    def _blank_variance(self, starts: Integers) -> Doubles:
        """Of each run's amplitude with no source, which is the least that any source has.

        It is the floor of the errors: an amplitude near its lower bound has a far steeper profile.
        """
        ends = self.cuts.start[starts]
        pixels = self.cuts.pixels[BASE, : ends[-1]] * self.terms.q[: ends[-1]].astype(float) ** 2
        information = np.add.reduceat(np.append(pixels, 0), ends[:-1]) * (np.diff(ends) > 0)
        return np.divide(1, information, out=np.zeros(information.size), where=information > 0)

    def _solve(self, starts: Integers) -> tuple[Doubles, Doubles, Doubles]:
        """Each run's amplitude, U and error."""
        a, cash, fall, rise = uncertainty.solve_runs(self.terms, self.cuts, starts)
        return a, cash, np.maximum((fall + rise) / 2, np.sqrt(self._blank_variance(starts)))

    def _mean_coverage(self, signal: Doubles) -> float:
        """Weighted by the counts that each image would have with its whole patch."""
        whole = signal[self.seen] / self.cuts.coverage[0, self.seen]
        return float(min(signal.sum() / whole.sum(), 1))

    @cached_property
    def _each_cut(self) -> tuple[Doubles, Doubles, Doubles]:
        return self._solve(np.arange(len(self.seen) + 1))

    def peak_models(self) -> Doubles:
        """The model of each cut's brightest pixel, for a source as bright as that cut shows it.

        Images that share an amplitude may differ: a source varies, or has another spectrum.
        """
        around, own = self.surroundings, self._each_cut[0]
        shared = self.amplitudes[self.field.amplitude_index[self.field.psf_tables.order]]
        gain = np.divide(own, shared, out=np.ones(own.size), where=shared > 0).clip(1) - 1
        return around.peak_model + gain * (around.peak_model - around.base).clip(0)

    def by_image(self) -> Columns:
        """Each image on its own, in the field's order. Those that miss the source are NaN."""
        order = self.field.psf_tables.order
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
            "DET_ML": det_ml(cash, 3 + self.source.is_extended[0]) * (a > 0),
        }
        table = np.where(self.seen, list(values.values()), np.nan)[:, np.argsort(order)]
        coverage = np.minimum(self.cuts.coverage[0, np.argsort(order)], 1)
        return dict(zip(values, table, strict=True)) | {"PSF_COVERAGE": coverage}

    def hardness(self) -> dict[str, float]:
        """Of neighbouring bands, from rates summed over cameras; a negative sum counts as 0."""
        camera_bands = self.field.camera_bands
        if not camera_bands.n_hardness_ratios:
            return {}
        starts = np.append(0, np.bincount(self.camera_band).cumsum())
        a, _, error = self._solve(starts)
        rates = np.bincount(camera_bands.band, a * camera_bands.rate_fractions).clip(0)
        variances = np.bincount(camera_bands.band, (error * camera_bands.rate_fractions) ** 2)
        soft, hard = rates[:-1], rates[1:]
        total = np.where(
            (soft + hard > 0) & (variances[:-1] > 0) & (variances[1:] > 0), soft + hard, np.nan
        )
        errors = 2 * np.sqrt(hard**2 * variances[:-1] + soft**2 * variances[1:]) / total**2
        result: dict[str, float] = {}
        for number, (ratio, error) in enumerate(zip((hard - soft) / total, errors, strict=True), 1):
            result |= {f"HR{number}": ratio, f"HR{number}_ERR": error}
        return result

    def forced(self, confidence: float) -> dict[str, float]:
        """The totals at a given position, with a Bayesian upper limit.

        The limit is for the assumed spectrum, or for the source's own where it is detected.
        """
        values = self.totals()
        spectrum = self.spectrum()
        bound = uncertainty.upper_limit(self._tied(spectrum), self.cuts, confidence)
        upper = self._weights @ spectrum * bound
        if self.fixed_likelihood >= _OWN_SPECTRUM_LIKELIHOOD and self.n_amplitudes > 1:
            upper = np.maximum(upper, self._upper_for_any_spectrum(confidence))
        rate, _, flux = upper
        return values | {"DET_ML": self.fixed_likelihood, "RATE_UPPER": rate, "FLUX_UPPER": flux}

    @cached_property
    def fixed_likelihood(self) -> float:
        """-ln P where the position is given and not fitted."""
        positive = self.per_amplitude.rate @ self.amplitudes > 0
        return float(map_likelihood(self.cash, self.n_amplitudes)) if positive else 0.0

    def spectrum(self) -> Doubles:
        """Relative amplitudes: the source's own where it is detected, else the assumed ones."""
        if self.fixed_likelihood < _OWN_SPECTRUM_LIKELIHOOD:
            return np.ones(self.field.n_amplitudes)
        return (self.amplitudes / self.amplitudes.max()).clip(1e-3)

    def fit_one_amplitude(self, spectrum: Doubles) -> AmplitudeFits:
        """The fit of one factor on these amplitudes. Each field holds one number."""
        whole = np.array([0, len(self.relative_rates)])
        return AmplitudeFits(*uncertainty.solve_runs(self._tied(spectrum), self.cuts, whole)[:, 0])

    def _upper_for_any_spectrum(self, confidence: float) -> Doubles:
        """Its own spectrum is uncertain too: the Poisson bound that has the errors of the sums."""
        starts, known = self.field.psf_tables.starts, np.nan_to_num(self._weights)
        fall, rise = uncertainty.sum_errors(self.terms, self.cuts, starts, self.amplitudes, known).T
        z = ndtri(confidence)
        skew = (z**2 + 2) / 2 * np.maximum(rise - fall, 0)
        return self._weights @ self.amplitudes + z * (fall + rise) / 2 + skew

    def _tied(self, spectrum: Doubles) -> Terms:
        of_cut = spectrum[self.field.amplitude_index[self.field.psf_tables.order]]
        q, end = self.terms.q.copy(), self.cuts.start[-1]
        q[:end] *= np.repeat(of_cut, np.diff(self.cuts.start))
        return Terms(q, *(values * of_cut for values in self.terms[1:]))
