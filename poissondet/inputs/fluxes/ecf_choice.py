"""Which conversion factor an image gets."""

import numpy as np

from poissondet.common.typing import Band
from poissondet.inputs.fluxes.ecf_tables import tabulated_ecf
from poissondet.inputs.loading import energy_bands
from poissondet.inputs.loading.band_planes import Layer
from poissondet.inputs.loading.exposure_units import exposure_time_s
from poissondet.inputs.missions import chandra
from poissondet.science.model.spectrum import moment
from poissondet.settings.method_settings import SpectrumSettings

ERG_PER_KEV = 1.602176634e-9
_ONE_ENERGY = (
    "Chandra's exposure maps are for one energy in each band, so fluxes may be off by up to 40%. "
    "Make the maps with spectral weights (make_instmap_weights), or give ecf."
)


def image_ecf(
    layers: list[Layer], exposure_unit: str, spectrum: SpectrumSettings, warnings: list[str]
) -> float | None:
    """The energy conversion factor of an image: flux = rate / ECF.

    Parameters
    ----------
    layers
        The exposures that are added into the image. Their factors are weighted by their times.
    exposure_unit
        `s`, `cm2 s`, or nothing where the exposure is not known.
    spectrum
        The absorbed power law that sources are assumed to have.

    Returns
    -------
    In counts cm² / erg for an exposure in s, and in photons / erg for one in cm² s. None where
    any of the exposures has no factor.
    """
    factors = [ecf for each in layers if (ecf := _ecf(each, exposure_unit, spectrum, warnings))]
    if len(factors) < len(layers):
        return None
    times = [exposure_time_s(layer.cards) or 1 for layer in layers]
    return factors[0] if len(factors) == 1 else float(np.average(factors, weights=times))


def photon_ecf(band: Band, spectrum: SpectrumSettings) -> float | None:
    """One over the mean photon energy in erg, for rates that are photon fluxes."""
    if band[0] <= 0:
        return None
    return moment(band, 0, spectrum) / moment(band, 1, spectrum) / ERG_PER_KEV


def _ecf(
    layer: Layer, exposure_unit: str, spectrum: SpectrumSettings, warnings: list[str]
) -> float | None:
    if layer.ecf or not layer.band or not exposure_unit:
        return layer.ecf
    if exposure_unit == "cm2 s":
        is_acis = layer.instrument_name == "ACIS"
        if is_acis and layer.exposure and not chandra.is_weighted(layer.exposure.cards):
            warnings.append(_ONE_ENERGY)
        return photon_ecf(layer.band, spectrum)
    if not (layer.instrument and layer.instrument.ecf_table):
        return None
    table = layer.instrument.ecf_table(layer.cards, layer.band)
    is_plain = (
        table is not None
        and len(energy_bands.parts_of(layer.band, layer.cards, layer.instrument)) == 1
    )
    factor = tabulated_ecf(table, layer.band, spectrum) if table and is_plain else None
    if factor is None:
        warnings.append(
            f"No ECF is tabulated for {layer.instrument.name} "
            f"in {energy_bands.band_text(layer.band)} "
            "with this filter, selection of events and spectrum, so there are no fluxes. Give ecf."
        )
    return factor
