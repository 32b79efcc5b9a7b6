"""The conversion factors that the ecfxa package tabulates for an absorbed power law."""

from functools import cache, reduce
from importlib import resources
from operator import getitem
from typing import Any

import numpy as np
from isal import igzip
from pydantic_core import from_json

from poissondet.common.typing import Band
from poissondet.inputs.loading.energy_bands import same_band
from poissondet.inputs.missions.instrument import EcfTable
from poissondet.settings.method_settings import SpectrumSettings

_ECFXA_UNIT = 1e11
"""In counts cm² / erg, as SAS states its factors."""


def tabulated_ecf(table: EcfTable, band: Band, spectrum: SpectrumSettings) -> float | None:
    """ecfxa's factor; None for a band or spectrum that it lacks, where it would give another's."""
    key = next((key for key, edges in table.bands.items() if same_band(edges, band)), None)
    if key is None:
        return None
    content = _parsed(table.file)
    log_columns, indices = content["lognh"], content["gamma"]
    log_column = np.log10(max(spectrum.nh_cm2, 1))
    if not indices[0] <= spectrum.photon_index <= indices[-1] or log_column > log_columns[-1]:
        return None
    factors: Any = reduce(getitem, (*table.before, key, *table.after), content)
    at_index = [np.interp(spectrum.photon_index, indices, row) for row in factors]
    return float(np.interp(log_column, log_columns, at_index)) * _ECFXA_UNIT


@cache
def _parsed(file: str) -> dict[str, Any]:
    """One of ecfxa's nested tables. Its classes would also parse those for unabsorbed fluxes."""
    packed = resources.files("ecfxa.data") / f"{file}_ecfs.json.gz"
    return from_json(igzip.decompress(packed.read_bytes()))
