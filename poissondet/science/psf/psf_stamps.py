"""Centred PSFs, laid out for the map kernels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Floats
from poissondet.kernels.base.stamps import PAD, Stamps
from poissondet.science.psf.psf_models import zone_centres


def pack_stamps(psfs: Sequence[NDArray[np.floating]], zones: NDArray[np.integer]) -> Stamps:
    """`psfs` are odd squares of any sizes, and `zones` says which applies where in each image."""
    half_widths = np.array([len(psf) // 2 for psf in psfs])
    reach = half_widths.max()
    mirrored = np.zeros((len(psfs), 2 * reach + 1, 2 * (reach + PAD) + 1), np.float32)
    totals = np.zeros(len(psfs), np.float32)
    for m in np.unique(half_widths).tolist():
        alike = np.flatnonzero(half_widths == m)
        stamps = np.array([psfs[index] for index in alike.tolist()])
        rows, columns = slice(reach - m, reach + m + 1), slice(PAD + reach - m, PAD + reach + m + 1)
        mirrored[alike, rows, columns], totals[alike] = stamps[..., ::-1], stamps.sum(axis=(1, 2))
    zones = np.ascontiguousarray(zones, np.int32)
    return Stamps(mirrored, half_widths, totals, _envelopes(mirrored[..., PAD:-PAD]), zones)


def _envelopes(squares: Floats) -> Floats:
    """Each square's largest value at or beyond each ring about its middle, and a last 0."""
    reach = squares.shape[1] // 2
    # NumPy takes a maximum far faster across rows than along short ones.
    lines = np.maximum(squares, squares.mT).max(axis=1)
    inward = np.maximum.accumulate(np.maximum(lines, lines[:, ::-1])[:, : reach + 1], axis=1)
    return np.pad(inward[:, ::-1], [(0, 0), (0, 1)])


def uniform_stamps(psfs: NDArray[np.floating], shape: tuple[int, int]) -> Stamps:
    """One PSF for the whole of each image."""
    zones = np.arange(len(psfs))[:, None, None] + np.zeros(zone_centres(shape)[0].shape, int)
    return pack_stamps(list(psfs), zones)
