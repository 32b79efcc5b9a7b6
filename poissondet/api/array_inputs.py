"""What `detect` knows of arrays: their units, and the settings that label them."""

from typing import Any

import numpy as np
from astropy import units

from poissondet.common import locations
from poissondet.common.records import ImageInfo
from poissondet.common.wording import counted
from poissondet.errors import InputError
from poissondet.inputs.fluxes.ecf_choice import EcfChooser
from poissondet.inputs.formats.fits_reader import FitsFiles
from poissondet.inputs.psf.psf_choice import chosen_instrument
from poissondet.settings import Settings

_COUNTED = (units.ct, units.ph, units.adu, units.pix)
"""These say what is counted, and leave a number as it is."""


def as_counts(values: Any, name: str) -> Any:
    """An array of counts per pixel, without its unit if it has one."""
    unit = getattr(values, "unit", None)
    if unit is None:
        return values
    if not _bare(unit).is_equivalent(units.one):
        raise InputError(f"{name} is in {unit}. Give it in counts per pixel.")
    return _scaled(values, _bare(unit).to(units.one))


def as_exposure(values: Any) -> tuple[Any, str | None]:
    """The values in `s` or `cm2 s`, and which. An array without a unit keeps its own: None."""
    if values is None:
        return None, ""
    if (unit := getattr(values, "unit", None)) is None or unit == units.one:
        return values, None
    for name in ("s", "cm2 s"):
        if _bare(unit).is_equivalent(name):
            return _scaled(values, _bare(unit).to(name)), name
    raise InputError(f"exposure is in {unit}. Give a time, or an area multiplied by a time.")


def image_infos(
    n_images: int, exposure_unit: str, settings: Settings, warnings: list[str]
) -> list[ImageInfo]:
    """Each image's band and ECF. A single band or ECF serves all of them."""
    bands, ecfs = (_one_each(settings, key, n_images) for key in ("bands_kev", "ecf"))
    instrument = chosen_instrument(settings)
    arf, rmf = (path and locations.absolute(path) for path in (settings.arf, settings.rmf))
    if (
        instrument
        and settings.bands_kev
        and exposure_unit == "s"
        and not (settings.ecf or arf or rmf)
    ):
        warnings.append("Arrays state no filter, so there are no fluxes. Give ecf, or arf and rmf.")
    with FitsFiles() as files:
        chooser = EcfChooser(settings, exposure_unit, files, warnings)
        return [
            ImageInfo(
                label=f"image {number}",
                # Images of one camera and band would be taken to share a source's rate.
                instrument=instrument.name if instrument and len(set(bands)) == n_images else None,
                band_kev=band,
                ecf=chooser.of_array(band, ecf, arf, rmf),
            )
            for number, (band, ecf) in enumerate(zip(bands, ecfs, strict=True))
        ]


def _one_each(settings: Settings, key: str, n_images: int) -> tuple[Any, ...]:
    values = getattr(settings, key) or (None,)
    if len(values) not in (1, n_images):
        raise InputError(
            f"{key} has {len(values)} values for {counted(n_images, 'image')}. "
            "Give one, or one for each image."
        )
    return tuple(values) * (n_images // len(values))


def _bare(unit: units.UnitBase) -> units.UnitBase:
    pairs = zip(unit.bases, unit.powers, strict=True)
    for base, power in pairs:
        if base in _COUNTED:
            unit = unit / base**power
    return unit


def _scaled(values: Any, factor: float) -> Any:
    bare = values.value if hasattr(values, "value") else values.data
    if getattr(values, "mask", None) is not None:
        bare = np.ma.array(getattr(bare, "unmasked", bare), mask=values.mask)
    return bare if factor == 1 else bare * factor
