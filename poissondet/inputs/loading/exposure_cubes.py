"""Exposure cubes, as Fermi's tools write them: a plane for each of a list of energies."""

import itertools

import numpy as np

from poissondet.common.typing import Band, Doubles
from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import Hdu
from poissondet.inputs.formats.fits_tables import read_columns, unit_of_column
from poissondet.inputs.loading import energy_bands
from poissondet.settings.method_settings import SpectrumSettings

_NARROWEST_BAND = 3
"""The least ratio of a default band's edges. Each band costs the fit one more free amplitude."""
_NEGLIGIBLE_WEIGHT = 1e-4
"""A plane with less is not read."""


def plane_energies_kev(hdu: Hdu) -> Doubles | None:
    """The energy of each plane, from the table `ENERGIES`; None for any other kind of map."""
    if hdu.n_planes == 1:
        return None
    tables = (each for each in hdu.file.hdus() if each.is_table and each.name == "ENERGIES")
    table = next((each for each in tables if each.shape[0] == hdu.n_planes), None)
    if table is None:
        return None
    column = table.column_names[0]
    kev_per_unit = energy_bands.KEV_PER_UNIT.get(unit_of_column(table, column).lower() or "mev")
    energies = read_columns(table)[column].astype(float).ravel()
    if not kev_per_unit or not np.all(np.diff(energies, prepend=0) > 0):
        raise InputError(f"{table.path} must hold rising energies in MeV. Make the cube again.")
    return energies * kev_per_unit


def bands_between(energies_kev: Doubles, n_bands: int | None) -> list[Band]:
    """The bands for events: one between each two planes if `n_bands` asks, or else wider ones."""
    edges = [float(f"{energy:.6g}") for energy in energies_kev]
    if n_bands != len(edges) - 1:
        kept = edges[:1]
        for edge in edges[1:-1]:
            if min(edge / kept[-1], edges[-1] / edge) >= _NARROWEST_BAND:
                kept.append(edge)
        edges = [*kept, edges[-1]]
    return list(itertools.pairwise(edges))


def plane_weights(
    hdu: Hdu, energies_kev: Doubles, band: Band, spectrum: SpectrumSettings
) -> dict[int, float]:
    """The planes whose weighted sum is the exposure to the assumed spectrum in a band."""
    # Planes may stand for the middles of bands, which then reach half a step further.
    reach = np.sqrt(energies_kev[1] / energies_kev[0])
    if not energy_bands.overlap(band, (energies_kev[0] / reach, energies_kev[-1] * reach)):
        span = energy_bands.band_text((energies_kev[0], energies_kev[-1]))
        raise InputError(
            f"{hdu.path} covers {span}, and nothing of {energy_bands.band_text(band)}. "
            "Give a cube for the band; bands are always stated in keV."
        )
    weights = energy_bands.node_weights(energies_kev, band, spectrum)
    planes = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT)
    return {int(plane): float(weights[plane] / weights[planes].sum()) for plane in planes}
