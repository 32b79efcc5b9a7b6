"""Exposure maps in blocks, and what stands in for a missing one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.inputs.formats.fits_reader import Rows
from poissondet.science.exposure import footprint
from poissondet.science.pixels.blocks import block_sums

BLOCK_PIXELS = 1 << 18
"""Images are worked on in blocks of about this size, which stay near the processor."""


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
        blocks.append(block_sums(block, factor))
    return np.concatenate(blocks)


def enlarged(values: NDArray[Any], shape: tuple[int, int], factor: int) -> Rows:
    columns = np.arange(shape[1]) // factor
    return lambda start, stop: values[np.arange(start, stop) // factor][:, columns]


def inferred_exposure(
    counts: Sequence[Rows], shape: tuple[int, int], *, is_camera_sum: bool
) -> NDArray[np.float32]:
    """Relative exposure from the summed counts of one camera, binned by `binning(shape)`."""
    factor = binning(shape)
    sides = [np.diff(np.append(np.arange(0, size, factor), size)) / factor for size in shape]
    total = np.sum([binned(rows, shape, factor) for rows in counts], axis=0)
    return footprint.relative_exposure(
        total, np.outer(*sides).astype(np.float32), is_camera_sum=is_camera_sum
    )


def binning(shape: tuple[int, int]) -> int:
    return max(int(np.ceil(np.sqrt(shape[0] * shape[1] / footprint.MAX_PIXELS))), 1)
