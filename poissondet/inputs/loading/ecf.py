"""Energy conversion factors: rate over observed flux, for an absorbed power law."""

import json
from functools import cache
from importlib import resources

import numpy as np
from isal import igzip
from numpy.typing import NDArray

from poissondet.common.typing import Band
from poissondet.inputs.loading.energy_bands import same_band
from poissondet.inputs.missions.instrument import EcfTable
from poissondet.science.model.spectrum import moment
from poissondet.settings.method_settings import SpectrumSettings

ERG_PER_KEV = 1.602176634e-9
_ECFXA_UNIT = 1e11
_LONGEST_ENTRY_BYTES = 1 << 18


def tabulated_ecf(table: EcfTable, band: Band, spectrum: SpectrumSettings) -> float | None:
    """ecfxa's factor; None for a band or spectrum that it lacks, where it would give another's."""
    key = next((key for key, edges in table.bands.items() if same_band(edges, band)), None)
    if key is None:
        return None
    log_columns, indices = _entry(table.file, ("lognh",)), _entry(table.file, ("gamma",))
    log_column = np.log10(max(spectrum.nh_cm2, 1))
    if not indices[0] <= spectrum.photon_index <= indices[-1] or log_column > log_columns[-1]:
        return None
    factors = _entry(table.file, (*table.before, key, *table.after))
    at_index = [np.interp(spectrum.photon_index, indices, row) for row in factors]
    return float(np.interp(log_column, log_columns, at_index)) * _ECFXA_UNIT


def photon_ecf(band: Band, spectrum: SpectrumSettings) -> float | None:
    """One over the mean photon energy in erg, for rates that are photon fluxes."""
    if band[0] <= 0:
        return None
    return moment(band, 0, spectrum) / moment(band, 1, spectrum) / ERG_PER_KEV


@cache
def _entry(file: str, keys: tuple[str, ...]) -> NDArray[np.float64]:
    """One array of ecfxa's nested tables. Its own classes parse them all, which takes seconds."""
    content, at = _content(file), 0
    for key in keys:
        at = content.index(f'"{key}":'.encode(), at)
    start = content.index(b"[", at)
    text = content[start : start + _LONGEST_ENTRY_BYTES].decode()
    return np.array(json.JSONDecoder().raw_decode(text)[0])


@cache
def _content(file: str) -> bytes:
    packed = resources.files("ecfxa.data") / f"{file}_ecfs.json.gz"
    return igzip.decompress(packed.read_bytes())
