"""What users write as `psf`, and the PSF of an instrument across an image."""

import difflib
import re
from dataclasses import replace
from functools import lru_cache

import numpy as np

from poissondet.common import files, locations
from poissondet.common.typing import Band
from poissondet.errors import InputError
from poissondet.inputs import missions
from poissondet.inputs.missions.instrument import Instrument
from poissondet.inputs.psf.off_axis import is_scan_or_mosaic, pointing_of
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.inputs.tables.text import number, plain
from poissondet.science.psf.psf_maps import psf_map_of, stretch_of, tangential_stretch
from poissondet.science.psf.psf_models import Gaussian, King, PsfMap, RoundShape, zone_centres
from poissondet.settings.input_settings import ImageSettings

NAMES = ("xmm", "pn", "mos1", "mos2", "chandra", "erosita", "swift", "nustar", "rosat")
CHOICES = f"king:CORE_ARCSEC,SLOPE, gauss:SIGMA_ARCSEC, a FITS file or one of {', '.join(NAMES)}"
_USUAL_ENERGY_KEV = 1.5
_WIDTHS_ARCSEC = (1e-3, 1e5)
_RING_ARCMIN = 0.5
"""Narrow enough that no mission's PSF changes by more than its own steps within a ring."""
_MEAN_ANGLE = 2 / 3
"""The mean off-axis angle over a round field, in field radii."""
_BEYOND_FIELD = 1.3
"""In field radii. A detector's corners reach about this far, so any counts beyond are from
another pointing."""


def located_psf(text: str, folder: str = "") -> str:
    """A checked `psf`. A file's becomes an absolute path, and only that holds a slash."""
    text = text.strip()
    if parse_psf(text) is not None:
        return plain(text)
    if "." in text or "/" in text or files.exists(locations.absolute(text, folder)):
        return locations.absolute(text, folder)
    near = difflib.get_close_matches(text.lower(), NAMES, 1)
    hint = f"Did you mean {near[0]}?" if near else f"Give {CHOICES}."
    raise InputError(f"psf {text!r} is no known instrument and no file. {hint}")


@lru_cache(maxsize=256)
def parse_psf(text: str) -> RoundShape | Instrument | None:
    """None for what can only be a file."""
    kind, colon, rest = plain(text).lower().partition(":")
    kind = kind.strip()
    if not colon or "/" in text:
        return missions.instrument_named(text)
    numbers = re.sub(r'arcsec|"|′′', "", rest).strip()
    # With a semicolon or a space between two numbers, a comma is a decimal comma.
    parts = re.split(r"\s*;\s*|,?\s+,?", numbers) if re.search(r"[;\s]", numbers) else [numbers]
    if kind == "king" and len(parts) == 1:
        parts = numbers.split(",")
    try:
        width, *others = (number(part) for part in parts if part)
        if _WIDTHS_ARCSEC[0] <= width <= _WIDTHS_ARCSEC[1]:
            if kind in ("gauss", "gaussian") and not others and not re.search(r",\d{3}$", rest):
                return Gaussian(sigma_arcsec=width)
            if kind == "king" and len(others) == 1 and others[0] <= 100:
                return King(core_arcsec=width, slope=others[0])
    except ValueError:
        pass
    raise InputError(
        f"psf {text!r} is not understood. Write king:CORE_ARCSEC,SLOPE with a slope above 1, as in "
        "king:5.5,1.5, or gauss:SIGMA_ARCSEC, as in gauss:6; widths must be positive."
    )


def instrument_psf(instrument: Instrument, request: PsfRequest) -> PsfMap:
    """An instrument's usual PSF at the band's middle energy, about the optical axis."""
    grid, radius = request.grid, instrument.field_radius_arcmin
    energy_kev = band_energy_kev(request.band)
    if instrument.psf_caveat:
        request.warnings.append(instrument.psf_caveat)
    mean = instrument.survey_psf or instrument.psf(energy_kev, _MEAN_ANGLE * radius)
    vignetting = request.vignetting() if radius else None
    if not radius or is_scan_or_mosaic(instrument, request.cards, grid, vignetting):
        return replace(PsfMap.uniform(mean, grid.shape), is_built_in=True)

    pointing = pointing_of(instrument, request.cards, grid, vignetting)
    if pointing is None or pointing.off_axis_arcmin.min() > radius:
        request.warnings.append(
            f"The header gives no pointing on the image, so the on-axis PSF of {instrument.name} "
            "is used everywhere. Add RA_PNT and DEC_PNT."
        )
        return replace(PsfMap.uniform(instrument.psf(energy_kev, 0), grid.shape), is_built_in=True)
    angles = np.arange(0, radius + _RING_ARCMIN / 2, _RING_ARCMIN).tolist()
    shapes = [*(instrument.psf(energy_kev, angle) for angle in angles), mean]
    stretches = np.array([*(instrument.psf_stretch(energy_kev, angle) for angle in angles), 0])
    rings = np.rint(np.minimum(pointing.off_axis_arcmin, radius) / _RING_ARCMIN).astype(int)
    rings[pointing.off_axis_arcmin > _BEYOND_FIELD * radius] = len(angles)
    stretch = tangential_stretch(*zone_centres(grid.shape), pointing.axis_xy, stretches[rings])
    return replace(psf_map_of(shapes, rings, stretch), axis_xy=pointing.axis_xy, is_built_in=True)


def with_instrument_ellipses(psf: PsfMap, request: PsfRequest) -> PsfMap:
    """A map of round PSFs, stretched as the instrument's own are in a pointed observation."""
    instrument = request.instrument
    if instrument is None or not instrument.psf_stretch(
        _USUAL_ENERGY_KEV, instrument.field_radius_arcmin
    ):
        return psf
    usual = instrument_psf(instrument, replace(request, warnings=[]))
    stretch = np.array([stretch_of(shape) for shape in usual.shapes])[usual.zones]
    return replace(psf_map_of(psf.shapes, psf.zones, stretch), axis_xy=usual.axis_xy)


def band_energy_kev(band: Band | None) -> float:
    """The energy whose PSF stands for a band's. Few counts lie below 0.2 keV."""
    return float(np.sqrt(max(band[0], 0.2) * band[1])) if band else _USUAL_ENERGY_KEV


def chosen_instrument(settings: ImageSettings) -> Instrument | None:
    """The one that the user has named, which must be known."""
    instrument = missions.instrument_named(settings.instrument or "")
    if settings.instrument and not instrument:
        raise InputError(
            f"instrument {settings.instrument!r} is not known. Give one of {', '.join(NAMES)}."
        )
    return instrument
