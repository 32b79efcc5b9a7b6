"""How a source of the assumed spectrum divides its rate among images, and rates become fluxes."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import ImageInfo
from poissondet.common.typing import Band, Doubles
from poissondet.errors import InputError
from poissondet.science.model.absorption import absorbed_power_law
from poissondet.settings.method_settings import SearchSettings, SpectrumSettings

ERG_PER_KEV = 1.602176634e-9
_STEPS = 400
"""Of an integral over a band, enough to follow the absorption edges to 0.1%."""
_WIDEST_BAND = 1e5
"""The ratio of its edges at which a band that starts at 0 is cut off."""


@dataclass(frozen=True)
class CameraBands:
    """A camera-band is one camera in one band. A source has one rate in all its images."""

    of_image: NDArray[np.int64]
    rate_fractions: NDArray[np.float64]
    """Each one's fraction of the rate summed over all of them, under the assumed spectrum."""
    band: NDArray[np.int64]
    """Each one's place in `bands`."""
    bands: tuple[Band | None, ...]
    """By rising energy. Images that state no band are taken to share one."""
    ecf: NDArray[np.float64]
    """Per image; NaN where it is not known."""
    flux_per_rate: float
    """FLUX over the rate summed over all camera-bands; NaN where there is no FLUX."""
    description: str
    no_flux_reason: str | None
    camera_of_image: NDArray[np.int64]

    @property
    def n_hardness_ratios(self) -> int:
        return 0 if None in self.bands else len(self.bands) - 1

    @property
    def flux_band_kev(self) -> Band | None:
        known = [band for band in self.bands if band]
        return (known[0][0], max(high for _, high in known)) if known else None


class _Key(NamedTuple):
    instrument: str | None
    band: Band | None
    repeat: int


def assign_camera_bands(
    visits: Sequence[Sequence[ImageInfo]], settings: SearchSettings
) -> CameraBands:
    numbers: dict[_Key, int] = {}
    of_image = np.array(
        [numbers.setdefault(key, len(numbers)) for visit in visits for key in _keys(visit)]
    )
    images = [image for visit in visits for image in visit]
    firsts = [images[index] for index in np.unique(of_image, return_index=True)[1]]
    bands = tuple(sorted({image.nominal_band for image in firsts}, key=lambda band: band or (0, 0)))
    band = np.array([bands.index(image.nominal_band) for image in firsts])
    ecf = np.array([image.ecf or np.nan for image in images])
    mean_ecf = np.bincount(of_image, ecf) / np.bincount(of_image)

    rates, description = _relative_rates(firsts, mean_ecf, settings)
    fractions = rates / rates.sum()
    reason = _why_no_flux(images, bands)
    band_fluxes = np.bincount(band, fractions) / np.bincount(band, mean_ecf)
    flux_per_rate = np.nan if reason else float(band_fluxes.sum())
    cameras: dict[Hashable, int] = {}
    camera = np.array(
        [cameras.setdefault((key.instrument, key.repeat), len(cameras)) for key in numbers]
    )
    return CameraBands(
        of_image, fractions, band, bands, ecf, flux_per_rate, description, reason, camera[of_image]
    )


def camera_bands_within(
    whole: CameraBands, images: Sequence[ImageInfo], kept: NDArray[np.bool_]
) -> CameraBands:
    """For a field whose other images have no exposure: FLUX is then that of the kept bands."""
    live = np.isin(np.arange(whole.band.size), whole.of_image[kept])
    numbers, own = np.unique(whole.band[live], return_inverse=True)
    bands, band = tuple(whole.bands[number] for number in numbers), np.zeros_like(whole.band)
    band[live], ecf = own, np.where(kept, whole.ecf, 1.0)
    reason = _why_no_flux([image for image, used in zip(images, kept, strict=True) if used], bands)
    mean_ecf = np.bincount(whole.of_image, ecf) / np.bincount(whole.of_image)
    fluxes = np.bincount(own, whole.rate_fractions[live]) / np.bincount(own, mean_ecf[live])
    flux_per_rate = np.nan if reason else float(fluxes.sum())
    return replace(
        whole, band=band, bands=bands, ecf=ecf, flux_per_rate=flux_per_rate, no_flux_reason=reason
    )


def _keys(visit: Sequence[ImageInfo]) -> list[_Key]:
    """Images that lack a camera or a band are told apart by their order within the visit."""
    seen: Counter[Hashable] = Counter()
    keys = []
    for image in visit:
        kind = image.instrument, image.nominal_band
        seen[kind] += not all(kind)
        keys.append(_Key(*kind, seen[kind]))
    return keys


def _relative_rates(
    camera_bands: Sequence[ImageInfo], ecf: NDArray[np.float64], settings: SearchSettings
) -> tuple[NDArray[np.float64], str]:
    if settings.relative_rates is not None:
        if len(settings.relative_rates) != len(camera_bands):
            raise InputError(
                f"relative_rates has {len(settings.relative_rates)} values, but the field of "
                f"{camera_bands[0].label} has {len(camera_bands)} cameras and bands; give "
                "one for each."
            )
        rates = np.array(settings.relative_rates)
        return rates, "relative rates " + ", ".join(f"{rate:.3g}" for rate in rates)
    power_law = f"photon index {settings.photon_index:g}, N_H {settings.nh_cm2:g}"
    bands = [image.band_kev for image in camera_bands if image.band_kev]
    if np.isfinite(ecf).all():
        banded = len(bands) == len(camera_bands)
        return ecf * ([moment(band, 1, settings) for band in bands] if banded else 1), power_law
    if len(bands) == len(camera_bands):
        return np.array([moment(band, 0, settings) for band in bands]), f"{power_law}, no response"
    return np.ones(len(camera_bands)), "equal rates in all images"


def photons_in(band: Band, spectrum: SpectrumSettings) -> tuple[Doubles, Doubles]:
    """The middles of fine steps in energy, and the assumed spectrum's photon flux in each."""
    edges = np.geomspace(max(band[0], band[1] / _WIDEST_BAND), band[1], _STEPS + 1)
    energies = np.sqrt(edges[1:] * edges[:-1])
    per_kev = absorbed_power_law(energies, spectrum.photon_index, spectrum.nh_cm2)
    return energies, per_kev * np.diff(edges)


def moment(band: Band, power: int, spectrum: SpectrumSettings) -> float:
    """The photon flux (power 0) or energy flux (power 1) of the assumed spectrum in a band."""
    energies, photons = photons_in(band, spectrum)
    return float(photons @ energies**power)


def _why_no_flux(images: Sequence[ImageInfo], bands: Sequence[Band | None]) -> str | None:
    if lacking := [image.label for image in images if image.ecf is None]:
        return f"{lacking[0]} has no ECF; give one in the manifest's ecf column"
    known = [band for band in bands if band]
    if known and len(known) < len(bands):
        return "only some images state their band; give e_min_kev and e_max_kev for all"
    if any(upper[0] < 0.99 * lower[1] for lower, upper in zip(known, known[1:], strict=False)):  # noqa: RUF007
        return "the bands overlap, so their fluxes cannot be added"
    return None
