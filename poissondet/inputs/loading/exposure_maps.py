"""Exposure maps and their units, and what stands in for a missing one."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.inputs.formats.fits_reader import Cards, Hdu, Rows
from poissondet.inputs.missions.instrument import Instrument
from poissondet.science.exposure import footprint

BLOCK_PIXELS = 1 << 20
"""Images are worked on in blocks of about this size, which stay near the processor."""
_LONGEST_EXPOSURE_S = 1e9
_UNITS = {
    r"s|sec|secs|seconds?": ("s", 1.0),
    r"ks|ksec": ("s", 1e3),
    r"cm2s(ec)?((count|ct)s?(photon|ph)s?1?)?|s(ec)?cm2": ("cm2 s", 1.0),
    r"m2s|sm2": ("cm2 s", 1e4),
}


def exposure_time_s(cards: Cards) -> float | None:
    times = (cards.number(key) for key in ("LIVETIME", "EXPOSURE", "ONTIME", "EXPTIME"))
    return next((time for time in times if time and time > 0), None)


def unit_of_map(
    hdu: Hdu, counts: Cards, instrument: Instrument | None, warnings: list[str]
) -> tuple[str, float]:
    """`s`, `cm2 s` or nothing, and the factor that brings the map to it."""
    stated = re.sub(r"[^a-z0-9]", "", hdu.cards.text("BUNIT").lower())
    if hdu.cards.text("VIGNAPP") == "F":
        warnings.append(f"{hdu.path} leaves out vignetting, so rates far off axis are too low.")
    for pattern, unit in _UNITS.items():
        if re.fullmatch(pattern, stated):
            return unit
    time_s = exposure_time_s(counts)
    if re.fullmatch(r"cm2((count|ct)s?(photon|ph)s?1?)?", stated) and time_s:
        return "cm2 s", time_s
    rows, (height, width) = hdu.rows(), hdu.shape[-2:]
    most = max(np.fmax.reduce(rows(*span), None, initial=0) for span in spans(0, height, width))
    is_time = instrument is not None and instrument.exposure_is_time
    if most > _LONGEST_EXPOSURE_S or (time_s and not is_time and most > 20 * time_s):
        taken, factor = "cm2 s", 1.0
    elif time_s and 0 < most < 1.5 < 10 < time_s:
        warnings.append(f"{hdu.path} seems to be relative, and was multiplied by {time_s:g} s.")
        return "s", time_s
    elif is_time:
        return "s", 1.0
    else:
        taken, factor = "s", 1.0
    warnings.append(f"An exposure map that states no known unit is taken as {taken}. Set BUNIT.")
    return taken, factor


def spans(start: int, stop: int, width: int, multiple: int = 1) -> list[tuple[int, int]]:
    """Blocks of rows, each but the last a multiple of some height."""
    step = max(BLOCK_PIXELS // width // multiple, 1) * multiple
    return [(at, min(at + step, stop)) for at in range(start, stop, step)]


def binned(rows: Rows, shape: tuple[int, int], factor: int) -> NDArray[np.float32]:
    """Sums over squares of pixels, of the values that are positive."""
    blocks = []
    for span in spans(0, shape[0], shape[1], factor):
        with np.errstate(over="ignore"):
            block = np.nan_to_num(rows(*span).astype(np.float32), copy=False, posinf=0).clip(0)
        blocks.append(footprint.block_sums(block, factor))
    return np.concatenate(blocks)


def enlarged(values: NDArray[Any], shape: tuple[int, int], factor: int) -> Rows:
    columns = np.arange(shape[1]) // factor
    return lambda start, stop: values[np.arange(start, stop) // factor][:, columns]


def inferred_exposure(counts: Sequence[Rows], shape: tuple[int, int]) -> NDArray[np.float32]:
    """Relative exposure from the summed counts of one camera, binned by `binning(shape)`."""
    factor = binning(shape)
    sides = [np.diff(np.append(np.arange(0, size, factor), size)) / factor for size in shape]
    total = np.sum([binned(rows, shape, factor) for rows in counts], axis=0)
    return footprint.relative_exposure(total, np.outer(*sides).astype(np.float32))


def binning(shape: tuple[int, int]) -> int:
    return max(int(np.ceil(np.sqrt(shape[0] * shape[1] / footprint.MAX_PIXELS))), 1)
