"""PSFs from the missions' calibration tables."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import integrate

from poissondet.common.typing import Doubles
from poissondet.errors import InputError
from poissondet.inputs import missions
from poissondet.inputs.formats.fits_reader import Hdu
from poissondet.inputs.formats.fits_tables import read_columns, table_with, unit_of_column
from poissondet.inputs.formats.header_wcs import degrees_per
from poissondet.inputs.loading import energy_bands
from poissondet.inputs.missions import xmm
from poissondet.inputs.psf.pooled_table import pooled_psf
from poissondet.inputs.psf.psf_choice import instrument_psf
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.inputs.psf.radial_profiles import sum_of_gaussians
from poissondet.science.psf.psf_models import Blend, Gaussian, King, PsfMap, RoundShape
from poissondet.science.psf.psf_rows import TABLE_NAME

_WHOLE_PSF = (0.5, 1.0)
"""A table whose integral is between these lacks only far wings. Any other is scaled to 1."""
_SWIFT_PIXEL_ARCSEC = 2.357
_SWIFT_RADIUS_ARCMIN = 12
"""Half of the side of its CCD."""
_FWHM_SIGMAS = math.sqrt(8 * math.log(2))
_FLATTEST = 0.8
"""An ellipticity beyond any in XMM's field."""


def fermi_psf(table: Hdu, request: PsfRequest) -> PsfMap:
    """The table of Fermi's gtpsf: the density per steradian at each energy and angle.

    The PSF of a band is the mean of the table's, weighted by the counts that the assumed
    spectrum S gives: ∫ S(E) exposure(E) PSF(E, θ) dE / ∫ S(E) exposure(E) dE.
    """
    energies_mev, exposures = _columns(table, "ENERGY", "EXPOSURE")
    energies_kev, (densities,) = 1e3 * energies_mev, _columns(table, "PSF")
    angles = table_with(table.file, "THETA")
    theta = np.radians(read_columns(angles)["THETA"].astype(float).ravel()) if angles else None
    if theta is None or densities.shape != (energies_kev.size, theta.size) or not densities.any():
        raise InputError(f"{table.path} is not a PSF as gtpsf writes it. Make it again.")
    span = (energies_kev[0], energies_kev[-1])
    if request.band is None:
        request.warnings.append(
            f"The counts state no band, so the PSF of {table.file.path} is averaged over all of "
            f"its energies, {energy_bands.band_text(span)}. Give bands_kev if they hold less."
        )
    elif request.band[1] < span[0] or request.band[0] > span[1]:
        raise InputError(
            f"{table.file.path} covers {energy_bands.band_text(span)}, and nothing of "
            f"{energy_bands.band_text(request.band)}. Give a PSF for the band; bands are always "
            "stated in keV."
        )
    weights = energy_bands.node_weights(energies_kev, request.band or span, request.spectrum)
    density = np.average(densities, axis=0, weights=weights * exposures)
    enclosed = integrate.cumulative_simpson(2 * np.pi * np.sin(theta) * density, x=theta, initial=0)
    enclosed = np.maximum.accumulate(enclosed)
    if not _WHOLE_PSF[0] < enclosed[-1] <= _WHOLE_PSF[1]:
        enclosed /= enclosed[-1]
    shape = sum_of_gaussians(3600 * np.degrees(theta), enclosed)
    return PsfMap.uniform(shape, request.grid.shape)


def swift_psf(table: Hdu, request: PsfRequest) -> PsfMap:
    """Swift's XRT calibration file: P0 × Gaussian(σ = P1) + (1 - P0) × King(core P2, slope P3).

    Both parts are 1 at their peaks, and widths are in sky pixels. Each parameter is
    COEF0 + COEF1 θ + COEF2 E + COEF3 θ E, where θ and E count tenths of an arcmin and of a keV.
    """
    columns = _columns(table, "COEF0", "COEF1", "COEF2", "COEF3")
    if table.shape[0] != 4:
        raise InputError(f"{table.path} must have a row for each of P0 to P3. Fetch it again.")

    def shape(energy_kev: float, off_axis_arcmin: float) -> RoundShape:
        energy, angle = 10 * energy_kev, 10 * off_axis_arcmin
        peak, sigma, core, slope = np.array([1, angle, energy, angle * energy]) @ columns
        widths = sigma * _SWIFT_PIXEL_ARCSEC, core * _SWIFT_PIXEL_ARCSEC
        return _king_with_core(table, peak / max(1 - peak, 1e-6), *widths, slope)

    return _about_axis(request, "swift", psf=shape, field_radius_arcmin=_SWIFT_RADIUS_ARCMIN)


def xmm_psf(table: Hdu, request: PsfRequest) -> PsfMap:
    """XMM's table ELLBETA_PARAMS: an elliptical King profile, with a Gaussian core for the MOS.

    The PSF is (1 + r²/r0²)^-α + N exp(-4 ln 2 r²/FWHM²), with r² = t² + s²/(1 - ε)² for offsets
    t across and s along the direction to the optical axis (Read et al. 2011, A&A 534, A34).
    `PARAMS` holds r0, α, ε, FWHM and N at each `ENERGY` (eV) and `THETA` (rad), and is
    interpolated in both. The spokes of the full model are left out.
    """
    energies_ev, angles_rad = _columns(table, "ENERGY", "THETA")
    values = read_columns(table).get("PARAMS", np.empty(0)).astype(float)
    if values.ndim != 2 or values.shape[1] < 5:
        raise InputError(f"{table.path} must hold five PARAMS in each row. Fetch it again.")
    angles_arcmin = (
        60 * angles_rad * degrees_per(unit_of_column(table, "THETA") or "rad", table.path)
    )
    nodes_ev = np.unique(energies_ev)

    @cache
    def parameters(energy_kev: float, off_axis_arcmin: float) -> list[float]:
        at_nodes = []
        for node in nodes_ev:
            rows = np.flatnonzero(energies_ev == node)
            angles, firsts = np.unique(angles_arcmin[rows], return_index=True)
            columns = values[rows[firsts], :5].T
            at_nodes.append([np.interp(off_axis_arcmin, angles, column) for column in columns])
        return [
            float(np.interp(1e3 * energy_kev, nodes_ev, each)) for each in np.transpose(at_nodes)
        ]

    def axis_ratio(energy_kev: float, off_axis_arcmin: float) -> float:
        return 1 / (1 - min(max(parameters(energy_kev, off_axis_arcmin)[2], 0), _FLATTEST))

    def shape(*where: float) -> RoundShape:
        core, slope, _, fwhm, peak = parameters(*where)
        # The table's widths are those of the long axis, and ours the mean of both.
        mean = axis_ratio(*where) ** -0.5
        return _king_with_core(table, peak, mean * fwhm / _FWHM_SIGMAS, mean * core, slope)

    camera, own = xmm.camera_behind(table.cards), request.instrument
    if camera and own and own.name != camera:
        request.warnings.append(f"{table.file.path} is the PSF of {camera}, and not of {own.name}.")
    return _about_axis(
        request, camera or "xmm", psf=shape, psf_stretch=lambda *at: math.log(axis_ratio(*at))
    )


def _columns(table: Hdu, *names: str) -> Doubles:
    columns = read_columns(table)
    if missing := [name for name in names if name not in columns]:
        raise InputError(f"{table.path} has no column {missing[0]}. Fetch it again.")
    return np.array([columns[name] for name in names], float)


def _king_with_core(table: Hdu, peak: float, sigma: float, core: float, slope: float) -> RoundShape:
    """A King profile, and a Gaussian whose peak is `peak` times as high."""
    if not (core > 0 and slope > 1):
        raise InputError(
            f"{table.path} gives a King core of {core:.3g} arcsec and a slope of {slope:.3g} in "
            "this band, which is no PSF. Check the band, or give another psf."
        )
    king = King(core_arcsec=float(f"{core:.3g}"), slope=float(f"{slope - 1:.3g}") + 1)
    in_core, in_king = 2 * peak * sigma**2, core**2 / (slope - 1)
    if (share := round(in_core / (in_core + in_king), 3)) <= 0:
        return king
    gaussian = Gaussian(sigma_arcsec=float(f"{sigma:.3g}"))
    return gaussian if share == 1 else Blend(parts=((share, gaussian), (1 - share, king)))


def _about_axis(request: PsfRequest, name: str, **model: Any) -> PsfMap:
    """Laid over the field as the instrument's own PSF would be."""
    instrument = missions.instrument_named(name)
    assert instrument
    return replace(instrument_psf(replace(instrument, **model), request), is_built_in=False)


READERS: dict[str, Callable[[Hdu, PsfRequest], PsfMap]] = {
    "PSF": fermi_psf,
    "PSF_COEF": swift_psf,
    "ELLBETA_PARAMS": xmm_psf,
    TABLE_NAME: pooled_psf,
}
"""By the name of the table."""
