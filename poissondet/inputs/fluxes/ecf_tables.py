"""The conversion factors that the ecfxa package tabulates for an absorbed power law."""

from collections.abc import Sequence
from functools import cache, lru_cache, partial, reduce
from importlib import resources
from operator import getitem
from typing import Any

import numpy as np
from pydantic_core import from_json
from zlib_ng import gzip_ng

from poissondet.common.typing import Band
from poissondet.inputs.fluxes.effective_area import (
    INDICES,
    EffectiveArea,
    energy_flux,
    recovered_area,
    share_passed,
)
from poissondet.inputs.loading.energy_bands import holds, same_band
from poissondet.inputs.missions.instrument import EcfTable
from poissondet.settings.method_settings import SpectrumSettings

_ECFXA_UNIT = 1e11
"""In counts cm² / erg, as SAS states its factors."""
_TRUSTED_INDICES = (1.0, 2.5)
"""A little beyond the tables. At 3, redistribution puts the softest band off by 20%."""
_TRUSTED_SHARE = 0.2
"""Of a band's flux through the gas. Narrow soft bands with less are off by 20% or more."""


def tabulated_ecf(table: EcfTable, band: Band, spectrum: SpectrumSettings) -> float | None:
    """ecfxa's factor; None for a band or spectrum that it lacks, where it would give another's."""
    is_listed = any(same_band(edges, band) for _, edges in table.bands)
    if is_listed and INDICES[0] <= spectrum.photon_index <= INDICES[1] and _has(table, spectrum):
        return _looked_up(table, band, spectrum)
    return None


def interpolated_ecf(
    table: EcfTable, parts: Sequence[Band], band: Band, spectrum: SpectrumSettings
) -> float | None:
    """The factor of any band within the tabulated ones, from the area that gives all of theirs.

    Parameters
    ----------
    parts
        The energies whose counts are kept: the band, less any lines that were cut out.
    band
        The energies of the flux.
    """
    edges = [edge for _, each in table.bands for edge in each]
    is_trusted = (
        holds((min(edges), max(edges)), *band)
        and _TRUSTED_INDICES[0] <= spectrum.photon_index <= _TRUSTED_INDICES[1]
        and _has(table, spectrum)
        and share_passed(band, spectrum) >= _TRUSTED_SHARE
    )
    if not is_trusted:
        return None
    area = _area(table, spectrum.photon_index, spectrum.nh_cm2)
    return sum(area.count_rate(part, spectrum) for part in parts) / energy_flux(band, spectrum)


@lru_cache(maxsize=64)
def _area(table: EcfTable, photon_index: float, nh_cm2: float) -> EffectiveArea:
    spectrum = SpectrumSettings(photon_index=photon_index, nh_cm2=nh_cm2)
    return recovered_area(partial(_looked_up, table), (band for _, band in table.bands), spectrum)


def _has(table: EcfTable, spectrum: SpectrumSettings) -> bool:
    return bool(spectrum.nh_cm2 <= 10 ** _parsed(table.file)["lognh"][-1])


def _looked_up(table: EcfTable, band: Band, spectrum: SpectrumSettings) -> float:
    """Bilinear in the photon index and the logarithm of the column, as ecfxa does it."""
    content = _parsed(table.file)
    key = next(key for key, edges in table.bands if same_band(edges, band))
    factors: Any = reduce(getitem, (*table.before, key, *table.after), content)
    at_index = [np.interp(spectrum.photon_index, content["gamma"], row) for row in factors]
    log_column = np.log10(max(spectrum.nh_cm2, 1))
    return float(np.interp(log_column, content["lognh"], at_index)) * _ECFXA_UNIT


@cache
def _parsed(file: str) -> dict[str, Any]:
    """One of ecfxa's nested tables. Its classes would also parse those for unabsorbed fluxes."""
    packed = resources.files("ecfxa.data") / f"{file}_ecfs.json.gz"
    return from_json(gzip_ng.decompress(packed.read_bytes()))
