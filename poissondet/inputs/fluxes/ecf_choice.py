"""Which energy conversion factor an image gets: flux = rate / ECF."""

from dataclasses import dataclass, field

import numpy as np

from poissondet.common.typing import Band
from poissondet.errors import InputError
from poissondet.inputs.fluxes.ecf_tables import interpolated_ecf, tabulated_ecf
from poissondet.inputs.fluxes.effective_area import energy_flux
from poissondet.inputs.fluxes.responses import Response, read_response
from poissondet.inputs.formats.fits_reader import FitsFiles
from poissondet.inputs.loading import energy_bands
from poissondet.inputs.loading.band_planes import Layer
from poissondet.inputs.loading.exposure_units import exposure_time_s
from poissondet.inputs.missions import chandra
from poissondet.science.model.spectrum import ERG_PER_KEV, moment
from poissondet.settings.method_settings import SpectrumSettings

_ONE_ENERGY = (
    "Chandra's exposure maps are for one energy in each band, so fluxes may be off by up to 40%. "
    "Give arf to correct them, or make the maps with spectral weights (make_instmap_weights)."
)
_LEAST_ECF = 1e5
"""In counts cm²/erg. An area of 1 cm² gives 6e6 even at 100 keV."""
_MOST_OVER_PHOTONS = 10
"""Where the exposure holds the area, a factor is about one over a photon's energy. One that is so
many times that of the band's softest photons holds the area again."""


@dataclass
class EcfChooser:
    """Gives the factors of one field's images, and reads each response once."""

    spectrum: SpectrumSettings
    exposure_unit: str
    """`s`, `cm2 s`, or nothing where the exposure is not known."""
    files: FitsFiles
    warnings: list[str]
    _responses: dict[tuple[str | None, str | None], Response] = field(default_factory=dict)
    _cameras: dict[Response, str] = field(default_factory=dict)

    def of_image(self, layers: list[Layer]) -> float | None:
        """The factor of an image, for the observed flux of the assumed spectrum in its band.

        It is the first of these that there is: the user's own, the mean photon energy for an
        exposure that holds the area, one from the user's response files, and the mission's.

        Parameters
        ----------
        layers
            The exposures that are added into the image. Their factors are weighted by their times.

        Returns
        -------
        In counts cm² / erg for an exposure in s, and in photons / erg for one in cm² s. None where
        any of the exposures has no factor.
        """
        factors = [ecf for layer in layers if (ecf := self._of_layer(layer))]
        if len(factors) < len(layers):
            return None
        times = [exposure_time_s(layer.cards) or 1 for layer in layers]
        return factors[0] if len(factors) == 1 else float(np.average(factors, weights=times))

    def of_array(
        self, band: Band | None, ecf: float | None, arf: str | None, rmf: str | None
    ) -> float | None:
        """For counts that come with no header."""
        if ecf:
            return self._stated(ecf, band)
        if not self._is_known(band, "counts", bool(arf or rmf)) or not band:
            return None
        if self.exposure_unit == "cm2 s":
            return self._of_photons(band, [band], bool(arf or rmf))
        return self._folded(self._response(arf, rmf), band, [band]) if arf or rmf else None

    def _of_layer(self, layer: Layer) -> float | None:
        band, has_response = layer.band, bool(layer.spec.arf or layer.spec.rmf)
        if layer.ecf:
            return self._stated(layer.ecf, band)
        if not self._is_known(band, layer.path, has_response) or not band:
            return None
        parts = energy_bands.parts_of(band, layer.cards, layer.instrument) or [band]
        response = self._response_of(layer) if has_response else None
        if self.exposure_unit == "s":
            return self._folded(response, band, parts) if response else self._usual(layer, parts)
        cards = layer.exposure.cards if layer.exposure else layer.cards
        if layer.instrument_name == "ACIS" and not chandra.is_weighted(cards):
            # The map holds the area at one energy, where the counts come from all of the band.
            energy_kev = chandra.map_energy_kev(cards, band)
            if response and energy_kev and (area_cm2 := response.area_at(energy_kev)):
                return self._folded(response, band, parts) / area_cm2
            self.warnings.append(_ONE_ENERGY)
            if response:
                self.warnings.append(
                    f"The energy of the exposure map of {layer.path} is not known, so arf is not "
                    "used. Add it to the map's header as both ENERG_LO and ENERG_HI."
                )
            return self._of_photons(band, parts, False)
        return self._of_photons(band, parts, has_response)

    def _stated(self, ecf: float, band: Band | None) -> float:
        """The user's own factor, with a warning if it can only be in another unit."""
        if self.exposure_unit != "cm2 s":
            if ecf < _LEAST_ECF:
                self.warnings.append(
                    f"An ECF of {ecf:g} counts cm²/erg is too small for a telescope, so the fluxes "
                    "are not in erg/cm²/s. Multiply a value from SAS by 1e11, and invert a flux "
                    "per count rate."
                )
        elif band and band[0] * ERG_PER_KEV * ecf > _MOST_OVER_PHOTONS:
            self.warnings.append(
                f"The exposure holds the effective area, and an ECF of {ecf:g} seems to hold it "
                "again, which makes the fluxes too low. Leave out ecf, or give it in photons/erg."
            )
        return ecf

    def _is_known(self, band: Band | None, path: str, has_response: bool) -> bool:
        if has_response and not (band and self.exposure_unit):
            lack = "no exposure" if band else "no band"
            cure = "an exposure map" if band else "bands_kev, or e_min_kev and e_max_kev"
            raise InputError(f"{path} has {lack}, which a response needs for fluxes. Give {cure}.")
        return bool(band and self.exposure_unit)

    def _response(self, arf: str | None, rmf: str | None) -> Response:
        if (arf, rmf) not in self._responses:
            self._responses[arf, rmf] = read_response(self.files, arf, rmf)
        return self._responses[arf, rmf]

    def _response_of(self, layer: Layer) -> Response:
        response, camera = self._response(layer.spec.arf, layer.spec.rmf), layer.instrument_name
        if response.matrix is None:
            self.warnings.append(
                "With no rmf, photons are taken to be counted at their true energies. For a CCD, "
                "that makes fluxes below 1 keV up to 15% too low."
            )
        if camera and self._cameras.setdefault(response, camera) != camera:
            self.warnings.append(
                f"{response.path} serves both {self._cameras[response]} and {camera}. Unless they "
                "are alike, give each its own in the manifest's columns arf and rmf."
            )
        return response

    def _folded(self, response: Response, band: Band, parts: list[Band]) -> float:
        if not (rate := response.count_rate(parts, self.spectrum)) > 0:
            raise InputError(
                f"{response.path} has no area in {energy_bands.band_text(band)}. "
                "Give a response for the band."
            )
        return rate / energy_flux(band, self.spectrum)

    def _of_photons(self, band: Band, parts: list[Band], has_response: bool) -> float | None:
        """One over the mean photon energy in erg, for rates that are photon fluxes."""
        if has_response:
            self.warnings.append("The exposure holds the effective area, so arf is not used.")
        if band[0] <= 0:
            return None
        return sum(moment(part, 0, self.spectrum) for part in parts) / energy_flux(
            band, self.spectrum
        )

    def _usual(self, layer: Layer, parts: list[Band]) -> float | None:
        band, instrument = layer.band, layer.instrument
        if not (band and instrument):
            return None
        if table := instrument.ecf_table and instrument.ecf_table(layer.cards, band):
            if len(parts) == 1 and (factor := tabulated_ecf(table, band, self.spectrum)):
                return factor
            if factor := interpolated_ecf(table, parts, band, self.spectrum):
                self.warnings.append(
                    f"The ECF of {instrument.name} in {energy_bands.band_text(band)} is "
                    "interpolated. Its typical error is 1% in a wide band, and 5% in a narrow one."
                )
                return factor
        if instrument.ecf_table:
            lacking = "band or spectrum" if table else "filter, mode or choice of event patterns"
            self.warnings.append(
                f"No ECF is tabulated for {instrument.name} in {energy_bands.band_text(band)} with "
                f"this {lacking}, so there are no fluxes. Give ecf, or arf and rmf."
            )
        return None
