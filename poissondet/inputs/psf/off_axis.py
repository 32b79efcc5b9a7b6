"""Where the optical axis of a pointed observation lies on its image."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.inputs import missions
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.missions.instrument import Instrument
from poissondet.science.geometry.grid import Grid
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.psf.optical_axis import block_maxima, optical_axis
from poissondet.science.psf.psf_models import zone_centres

_SAMPLES_ACROSS = 512
"""An exposure map is reduced to about this many blocks a side while it is read."""
_MOSAIC_AREA = 1.6
"""An exposed area of this many times the instrument's field takes several pointings."""
_SCANNING_MODES = ("SURVEY", "SCAN", "SLEW")


class Vignetting(NamedTuple):
    """What an exposure map says of the pointing."""

    axis_xy: tuple[float, float] | None
    area_px: float
    middle_xy: tuple[float, float] | None
    """That of the exposed area."""


class Pointing(NamedTuple):
    axis_xy: tuple[float, float]
    """In pixels from 0."""
    off_axis_arcmin: Doubles
    """For each zone."""


def vignetting_of(rows: Callable[[int, int], NDArray], shape: tuple[int, int]) -> Vignetting:
    """From a reader of an exposure map's rows."""
    side = -(-max(shape) // _SAMPLES_ACROSS)
    step = side * 64
    strips = (rows(top, min(top + step, shape[0])) for top in range(0, shape[0], step))
    blocks = np.concatenate([block_maxima(strip.astype(np.float32), side) for strip in strips])
    y, x = (np.array(np.nonzero(blocks > 0)) + 0.5) * side - 0.5
    middle_xy = (float(x.mean()), float(y.mean())) if len(x) else None
    return Vignetting(optical_axis(blocks, side), len(x) * side**2, middle_xy)


def is_scan_or_mosaic(
    instrument: Instrument, cards: Cards, grid: Grid, vignetting: Vignetting | None
) -> bool:
    """Whether a source was seen at many places in the field, and so has its mean PSF."""
    field_px = np.pi * (60 * instrument.field_radius_arcmin / grid.pixel_arcsec()) ** 2
    if vignetting and vignetting.area_px > _MOSAIC_AREA * field_px:
        return True
    if instrument.survey_psf is None:
        return False
    mode = cards.text("OBS_MODE").upper()
    is_pointed = mode.startswith("POINT") or bool(vignetting and vignetting.axis_xy)
    return mode.startswith(_SCANNING_MODES) or not is_pointed


def pointing_of(
    instrument: Instrument | None, cards: Cards, grid: Grid, vignetting: Vignetting | None
) -> Pointing | None:
    """By the exposure map, since a header often gives the target instead; else by the header."""
    stated, found = header_axis(instrument, cards, grid), vignetting and vignetting.axis_xy
    axis_xy = (
        (stated or found) if instrument and instrument.header_gives_axis else (found or stated)
    )
    return pointing_at(grid, axis_xy) if axis_xy else None


def header_axis(
    instrument: Instrument | None, cards: Cards, grid: Grid
) -> tuple[float, float] | None:
    keys = [(f"RA_{key}", f"DEC_{key}") for key in (instrument or Instrument).axis_keys]
    # The missions project their images about the pointing.
    if missions.instrument_of(cards) is not None and cards.text("CTYPE1").startswith("RA"):
        keys.append(("CRVAL1", "CRVAL2"))
    for ra, dec in (map(cards.number, pair) for pair in keys):
        if ra is not None and dec is not None:
            x, y = grid.to_pixel(ra, dec)
            return (float(x), float(y)) if np.isfinite(x + y) else None
    return None


@lru_cache(maxsize=4)
def pointing_at(grid: Grid, axis_xy: tuple[float, float]) -> Pointing:
    zones = unit_vectors(*grid.to_sky(*zone_centres(grid.shape)))
    cosine = zones @ unit_vectors(*grid.to_sky(*axis_xy)).ravel()
    return Pointing(axis_xy, 60 * np.degrees(np.arccos(np.clip(np.nan_to_num(cosine), -1, 1))))
