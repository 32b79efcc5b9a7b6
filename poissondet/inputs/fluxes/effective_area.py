"""An instrument's effective area, recovered from its conversion factors in a few bands."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from poissondet.common.typing import Band, Doubles
from poissondet.science.model.spectrum import ERG_PER_KEV, moment, photons_in
from poissondet.settings.method_settings import SpectrumSettings

_NODES = 32
"""Evenly spaced in log E. They are some 14% apart, about the width of a mirror's edges."""
_STIFFNESS = 0.002
"""A second difference of 1 in log A costs as much as this relative error in a factor."""
_TRUE_ENERGIES_KEV = 2
"""Above this a CCD measures energies well, so a factor's change with the index gives a slope."""
_OTHER_SPECTRA = 0.3
"""The weight of the other photon indices, whose counts are spread a little differently."""
_LEAST_PASSED = 0.05
"""Of a band's flux through the gas. With less, its counts were scattered down from above."""
INDICES = (1.4, 2.2)
"""The flattest and steepest spectra that are tabulated."""


class KnownEcf(NamedTuple):
    band: Band
    spectrum: SpectrumSettings
    ecf: float
    weight: float
    """How closely it must be met, against 1 for the spectrum that is asked for."""


class EffectiveArea(NamedTuple):
    """In cm², against the measured energy. It is a power law between its nodes."""

    log_energies: Doubles
    log_areas: Doubles

    def count_rate(self, band: Band, spectrum: SpectrumSettings) -> float:
        energies, photons = photons_in(band, spectrum)
        areas = np.exp(np.interp(np.log(energies), self.log_energies, self.log_areas))
        return float(photons @ areas)


def energy_flux(band: Band, spectrum: SpectrumSettings) -> float:
    """In erg, for 1 photon per keV at 1 keV before absorption."""
    return moment(band, 1, spectrum) * ERG_PER_KEV


def share_passed(band: Band, spectrum: SpectrumSettings) -> float:
    """The part of a band's flux that the gas lets through."""
    unabsorbed = SpectrumSettings(photon_index=spectrum.photon_index, nh_cm2=0)
    return energy_flux(band, spectrum) / energy_flux(band, unabsorbed)


def recovered_area(
    ecf_of: Callable[[Band, SpectrumSettings], float],
    bands: Iterable[Band],
    spectrum: SpectrumSettings,
) -> EffectiveArea:
    """The area behind a table of factors, as the spectrum nearest to the assumed one sees it."""
    nearest = min(max(spectrum.photon_index, INDICES[0]), INDICES[1])
    known = []
    for band in sorted(set(bands)):
        weights = dict.fromkeys(INDICES, _OTHER_SPECTRA) if band[0] >= _TRUE_ENERGIES_KEV else {}
        for index, weight in (weights | {nearest: 1}).items():
            own = SpectrumSettings(photon_index=index, nh_cm2=spectrum.nh_cm2)
            if share_passed(band, own) > _LEAST_PASSED:
                known.append(KnownEcf(band, own, ecf_of(band, own), weight))
    return smoothest_area(known)


def smoothest_area(known: Sequence[KnownEcf]) -> EffectiveArea:
    """The smoothest A(E) that gives the known factors, by Tikhonov-regularised least squares.

    A factor is ECF = ∫ S(E) A(E) dE / ∫ E S(E) dE over its band, for the photon spectrum S. Its
    value gives the mean area in the band, and its change with the photon index may give the
    slope. The penalty is on the second differences of log A against log E.

    Parameters
    ----------
    known
        Factors in counts cm² / erg, for several bands and photon indices.
    """
    edges = [edge for each in known for edge in each.band]
    nodes = np.linspace(np.log(min(edges)), np.log(max(edges)), _NODES)
    sampled = [photons_in(each.band, each.spectrum) for each in known]
    energies, photons = (np.array(part) for part in zip(*sampled, strict=True))
    rates = np.array([each.ecf for each in known]) * ERG_PER_KEV * (photons * energies).sum(axis=1)
    weights = np.array([each.weight for each in known])
    # (factor, step, node): each node's share in log A at each energy.
    hats = np.maximum(1 - np.abs(np.log(energies)[..., None] - nodes) / (nodes[1] - nodes[0]), 0)
    bends = _STIFFNESS * np.diff(np.eye(_NODES), 2, axis=0)

    def misfit(log_areas: Doubles) -> Doubles:
        model = (photons * np.exp(hats @ log_areas)).sum(axis=1)
        return np.append(weights * np.log(model / rates), bends @ log_areas)

    def slopes(log_areas: Doubles) -> Doubles:
        counts = photons * np.exp(hats @ log_areas)
        shares = np.einsum("fs,fsn->fn", counts / counts.sum(axis=1, keepdims=True), hats)
        return np.vstack([weights[:, None] * shares, bends])

    start = np.full(_NODES, np.log(np.median(rates / photons.sum(axis=1))))
    return EffectiveArea(nodes, optimize.least_squares(misfit, start, slopes, method="lm").x)
