"""OGIP response files: an effective area (ARF) and a redistribution matrix (RMF).

The formats are those of George et al., OGIP memo CAL/GEN/92-002.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from numpy.typing import NDArray
from scipy import sparse

from poissondet.common.indices import spans
from poissondet.common.locations import split_extension
from poissondet.common.typing import Band, Doubles
from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import FitsFiles, Hdu
from poissondet.inputs.formats.fits_tables import read_columns, table_with, unit_of_column
from poissondet.inputs.loading.energy_bands import band_text, holds
from poissondet.science.model.absorption import absorbed_power_law
from poissondet.settings.method_settings import SpectrumSettings

_HOLDS_AREA = 1.5
"""The rows of a matrix sum to 1 at most, unless the area is multiplied into them."""
_STEPS_IN_BIN = 8
"""The spectrum is summed over each of a response's bins in steps, since some have wide bins."""


@dataclass(frozen=True, eq=False)
class Response:
    path: str
    edges_kev: Doubles
    """(2, bin) the lower and upper true energies."""
    areas_cm2: Doubles
    """(bin,)"""
    matrix: sparse.csr_array | None = None
    """(bin, channel) the chance that a photon is counted in a channel."""
    channels_kev: Doubles | None = None
    """(2, channel)"""

    def count_rate(self, parts: Sequence[Band], spectrum: SpectrumSettings) -> float:
        """Σ_j S_j A_j Σ_c R_jc over the channels c of some bands, for 1 photon per keV at 1 keV.

        S_j is the photon flux in bin j. A channel that a band's edge crosses counts in part.
        Without a matrix, each photon is counted at its true energy.
        """
        measured = self.edges_kev if self.channels_kev is None else self.channels_kev
        span = (float(measured.min()), float(measured.max()))
        if not holds(span, parts[0][0], parts[-1][1]):
            raise InputError(
                f"{self.path} covers {band_text(span)}, and not all of "
                f"{band_text((parts[0][0], parts[-1][1]))}. Give a response for the band."
            )
        low, high = self.edges_kev
        places = (np.arange(_STEPS_IN_BIN)[:, None] + 0.5) / _STEPS_IN_BIN
        energies = low + places * (high - low)
        photons = absorbed_power_law(energies, spectrum.photon_index, spectrum.nh_cm2).mean(axis=0)
        counts = photons * (high - low) * self.areas_cm2
        counts = counts if self.matrix is None else counts @ self.matrix
        shared = sum(np.diff(measured.clip(*part), axis=0)[0] for part in parts)
        widths = np.diff(measured, axis=0)[0]
        return float(counts[widths > 0] @ (shared / np.where(widths > 0, widths, 1))[widths > 0])

    def area_at(self, energy_kev: float) -> float:
        return float(np.interp(energy_kev, self.edges_kev.mean(axis=0), self.areas_cm2))


def read_response(files: FitsFiles, arf: str | None, rmf: str | None) -> Response:
    """From an ARF, an ARF and an RMF, or a matrix that holds the area too (an RSP)."""
    area = _read_arf(_table(files, arf, "ARF", "SPECRESP")) if arf else None
    if not rmf:
        assert area
        return area
    table = _table(files, rmf, "RMF", "F_CHAN", "N_CHAN", "MATRIX")
    bounds = table_with(table.file, "CHANNEL", "E_MIN", "E_MAX")
    if bounds is None:
        raise InputError(f"{rmf} has no table EBOUNDS of its channels' energies. Make it again.")
    columns, channels = read_columns(table), read_columns(bounds)
    edges = _energies(table, columns, "ENERG_LO", "ENERG_HI")
    first = table.own_cards.number(f"TLMIN{table.column_names.index('F_CHAN') + 1}")
    first = channels["CHANNEL"][0] if first is None else first
    matrix = _matrix(table, columns, int(first), bounds.shape[0])
    totals = matrix.sum(axis=1)
    if area and totals.max() > _HOLDS_AREA:
        raise InputError(f"{rmf} holds the effective area already. Give it alone, without arf.")
    if not area and totals.max() <= _HOLDS_AREA:
        raise InputError(f"{rmf} holds no effective area. Give the ARF too, as arf.")
    if area:
        middles = edges.mean(axis=0)
        is_covered = (middles > area.edges_kev.min()) & (middles < area.edges_kev.max())
        totals = np.interp(middles, area.edges_kev.mean(axis=0), area.areas_cm2) * is_covered
    else:
        matrix = sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ matrix
    return Response(rmf, edges, totals, matrix, _energies(bounds, channels, "E_MIN", "E_MAX"))


def _table(files: FitsFiles, location: str, kind: str, *columns: str) -> Hdu:
    needed = {"ENERG_LO", "ENERG_HI", *columns}
    table = files.named(location) or table_with(files.file(split_extension(location)[0]), *needed)
    if table is None or not needed <= set(table.column_names) or not table.shape[0]:
        raise InputError(
            f"{location} is no {kind}: it has no table with a column {columns[-1]}. "
            f"Give an OGIP {kind} as {kind.lower()}."
        )
    return table


def _read_arf(table: Hdu) -> Response:
    columns = read_columns(table)
    if columns["SPECRESP"].ndim > 1 and table.shape[0] > 1:
        raise InputError(f"{table.path} holds several effective areas. Give a file with one.")
    areas = np.nan_to_num(columns["SPECRESP"].astype(float).ravel())
    edges = _energies(table, columns, "ENERG_LO", "ENERG_HI")
    order = np.argsort(edges[0])
    return Response(table.file.path, edges[:, order], areas[order] * _per(table, "SPECRESP", "cm2"))


def _energies(table: Hdu, columns: dict[str, NDArray[Any]], low: str, high: str) -> Doubles:
    edges = np.array([columns[low].ravel(), columns[high].ravel()], float)
    return np.sort(edges, axis=0) * _per(table, low, "keV")


def _per(table: Hdu, column: str, usual: str) -> float:
    """What brings a column to its usual unit, which some files write in capitals or leave out."""
    text = unit_of_column(table, column)
    if text.lower().replace("*", "").replace("^", "") in ("", usual.lower()):
        return 1
    try:
        return float(units.Unit(text).to(usual))
    except ValueError:
        raise InputError(f"{table.path} has {column} in {text!r}. Give it in {usual}.") from None


def _matrix(
    table: Hdu, columns: dict[str, NDArray[Any]], first_channel: int, n_channels: int
) -> sparse.csr_array:
    """Each row is stored as runs of channels: `N_GRP` of them, from `F_CHAN` and `N_CHAN` long."""
    places, values = [], []
    for row, stored in enumerate(columns["MATRIX"]):
        n_runs = int(columns["N_GRP"][row]) if "N_GRP" in columns else None
        starts, lengths = (np.ravel(columns[key][row])[:n_runs] for key in ("F_CHAN", "N_CHAN"))
        starts, lengths = starts.astype(int) - first_channel, lengths.astype(int).clip(0)
        own = spans(starts, starts + lengths)
        if own.size > np.size(stored) or not np.all((own >= 0) & (own < n_channels)):
            raise InputError(f"{table.path} names channels that it does not have. Make it again.")
        places.append(own)
        values.append(np.ravel(stored)[: own.size].astype(float))
    ends = np.cumsum([0] + [own.size for own in places])
    shape = (len(places), n_channels)
    return sparse.csr_array((np.concatenate(values), np.concatenate(places), ends), shape)
