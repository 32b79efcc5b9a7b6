"""The steps in level across known lines, as a factor on the exposure."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]

_LEVEL_SIGMA_PX = 6
_SPREADING_STEPS = 30
_SIDE_AREA_PX = 60
"""How many pixels those steps average beside a line."""
_ROUNDS = 6
_NOISE_SIGMAS = 2.5
_LEAST_JUMP = 0.1
"""In the logarithm. The curved glow of a bright cluster feigns smaller ones."""
_REACH_PX = 40
"""A step that closes no outline fades from the exposure over this distance."""


def step_factor(counts: Image, exposure: Image, is_line: Mask) -> Image:
    """The smoothest map whose jumps at the lines make counts over exposure continuous.

    Each side of a line is averaged without crossing it. The jumps between the sides are the
    sources of a screened Poisson equation in the map's logarithm. Where a line is only a gap, or
    is no line at all, the jump is noise and is dropped.
    """
    counts, exposure = counts * ~is_line, exposure * ~is_line
    nearest = tuple(ndimage.distance_transform_edt(is_line, return_indices=True)[1])
    beside_line = (is_line[1:] | is_line[:-1], is_line[:, 1:] | is_line[:, :-1])
    along_y, along_x = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in counts.shape)
    operator = along_y[:, None] + along_x - _REACH_PX**-2.0
    seen = _spread(counts, beside_line)[nearest] * _SIDE_AREA_PX + 1
    smooth_counts = ndimage.gaussian_filter(counts, _LEVEL_SIGMA_PX)
    factor, is_step = np.ones_like(counts), [np.zeros_like(each) for each in beside_line]
    for _ in range(_ROUNDS):
        level = exposure * factor
        level *= smooth_counts / (ndimage.gaussian_filter(level, _LEVEL_SIGMA_PX) + 1e-9)
        due = _spread(level, beside_line)[nearest] * _SIDE_AREA_PX + 1
        excess, variance = np.log(seen / due), 1 / np.maximum(seen, due)
        divergence = np.zeros(counts.shape)
        for axis, is_crossing in enumerate(beside_line):
            jump = np.diff(excess, axis=axis) * is_crossing
            noise = np.sqrt(np.delete(variance, 0, axis) + np.delete(variance, -1, axis))
            is_step[axis] |= np.abs(jump) > np.maximum(_NOISE_SIGMAS * noise, _LEAST_JUMP)
            jump *= is_step[axis]
            divergence += np.diff(jump, axis=axis, prepend=0, append=0)
        factor *= np.exp(fft.idctn(fft.dctn(divergence) / operator))
    return factor


def _spread(values: Image, is_closed: tuple[Mask, Mask]) -> Image:
    """Diffusion that passes no closed link between pixels."""
    down, across = (np.float32(0.2) * ~closed for closed in is_closed)
    values = values.astype(np.float32)
    for _ in range(_SPREADING_STEPS):
        flow_down, flow_across = np.diff(values, axis=0) * down, np.diff(values, axis=1) * across
        values[:-1] += flow_down
        values[1:] -= flow_down
        values[:, :-1] += flow_across
        values[:, 1:] -= flow_across
    return values
