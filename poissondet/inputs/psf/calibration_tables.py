"""PSFs from the missions' calibration tables."""

from collections.abc import Callable

import numpy as np
from scipy import integrate

from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import Hdu
from poissondet.inputs.formats.fits_tables import read_columns, table_with
from poissondet.inputs.loading import energy_bands
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.inputs.psf.radial_profiles import sum_of_gaussians
from poissondet.science.psf.psf_models import PsfMap

_WHOLE_PSF = (0.5, 1.0)
"""A table whose integral is between these lacks only far wings. Any other is scaled to 1."""


def fermi_psf(table: Hdu, request: PsfRequest) -> PsfMap:
    """The table of Fermi's gtpsf: the density per steradian at each energy and angle.

    The PSF of a band is the mean of the table's, weighted by the counts that the assumed
    spectrum S gives: ∫ S(E) exposure(E) PSF(E, θ) dE / ∫ S(E) exposure(E) dE.
    """
    columns, angles = read_columns(table), table_with(table.file, "THETA")
    energies_kev, densities = 1e3 * columns["ENERGY"].astype(float), columns["PSF"].astype(float)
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
    density = np.average(densities, axis=0, weights=weights * columns["EXPOSURE"])
    enclosed = integrate.cumulative_simpson(2 * np.pi * np.sin(theta) * density, x=theta, initial=0)
    enclosed = np.maximum.accumulate(enclosed)
    if not _WHOLE_PSF[0] < enclosed[-1] <= _WHOLE_PSF[1]:
        enclosed /= enclosed[-1]
    shape = sum_of_gaussians(3600 * np.degrees(theta), enclosed)
    return PsfMap.uniform(shape, request.grid.shape)


READERS: dict[tuple[str, ...], Callable[[Hdu, PsfRequest], PsfMap]] = {
    ("ENERGY", "EXPOSURE", "PSF"): fermi_psf,
}
"""By the columns that mark each kind of table."""
