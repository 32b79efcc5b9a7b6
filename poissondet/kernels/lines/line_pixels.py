"""Sums along lines: every short straight run of an image, and the pixels beside an arc."""

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import kernel

_BLOCK_PX = 4
_BLOCK_SIZE = _BLOCK_PX**2
_ROW_IN_BLOCK, _COLUMN_IN_BLOCK = np.divmod(np.arange(float(_BLOCK_SIZE)), _BLOCK_PX)
_SMALL_ANGLE = 0.13
"""Up to this, in radians, three terms of the arctangent's series are right to 10⁻⁷."""


@kernel
def strip_pixels(
    curve: Doubles, start: float, stop: float, half_width: float, window: Integers
) -> tuple[Integers, Doubles, Doubles]:
    """Each pixel's index in the flattened window, and its distances along and across the arc.

    `curve` is x, y, angle and a curvature that is not 0. `window` is left, top, columns and rows.
    """
    x0, y0, cosine, sine, k = curve[0], curve[1], np.cos(curve[2]), np.sin(curve[2]), curve[3]
    left, top, columns, rows = window[0], window[1], window[2], window[3]
    blocks_across = (columns + _BLOCK_PX - 1) // _BLOCK_PX
    seen = zeros(blocks_across * ((rows + _BLOCK_PX - 1) // _BLOCK_PX), np.bool_)
    # Points under half a block apart find every block that the strip touches.
    spacing, reach = _BLOCK_PX / 2.2, half_width + _BLOCK_PX / 2
    n_along, n_across = (
        int((stop - start + 2 * _BLOCK_PX) / spacing) + 1,
        int(2 * reach / spacing) + 2,
    )
    blocks, n_blocks = empty(max(n_along * n_across, 0), np.int64), 0
    for i in range(n_along):
        turn = k * (start - _BLOCK_PX + i * spacing)
        turn_sine, turn_cosine, sag = np.sin(turn), np.cos(turn), 2 * np.sin(turn / 2) ** 2 / k
        for j in range(n_across):
            offset = j * spacing - reach
            u, v = turn_sine * (1 / k - offset), sag + offset * turn_cosine
            x, y = x0 + u * cosine - v * sine - left, y0 + u * sine + v * cosine - top
            if -_BLOCK_PX < x < columns + _BLOCK_PX and -_BLOCK_PX < y < rows + _BLOCK_PX:
                row, column = min(max(int(y), 0), rows - 1), min(max(int(x), 0), columns - 1)
                block = row // _BLOCK_PX * blocks_across + column // _BLOCK_PX
                if not seen[block]:
                    seen[block], blocks[n_blocks] = True, block
                    n_blocks += 1
    size, n, radius = n_blocks * _BLOCK_SIZE + 1, 0, 1 / k
    index, along, across = empty(size, np.int64), empty(size), empty(size)
    offsets, lengths = empty(_BLOCK_SIZE), empty(_BLOCK_SIZE)
    for b in range(n_blocks):
        first_row, first_column = (
            blocks[b] // blocks_across * _BLOCK_PX,
            blocks[b] % blocks_across * _BLOCK_PX,
        )
        # One arctangent serves the block, since its pixels lie at small angles from its corner.
        dx0, dy0 = first_column + left - x0, first_row + top - y0
        sideways0, inwards0 = k * (dx0 * cosine + dy0 * sine), 1 - k * (dy0 * cosine - dx0 * sine)
        turn0 = np.arctan2(sideways0, inwards0)
        for i in range(offsets.size):  # With no branch, the compiler does this by lanes.
            dx, dy = dx0 + _COLUMN_IN_BLOCK[i], dy0 + _ROW_IN_BLOCK[i]
            u, v = dx * cosine + dy * sine, dy * cosine - dx * sine
            sideways, inwards = k * u, 1 - k * v
            offsets[i] = (2 * v - k * (u * u + v * v)) / (1 + np.sqrt(sideways**2 + inwards**2))
            dot = max(sideways * sideways0 + inwards * inwards0, 1e-300)
            t = (sideways * inwards0 - inwards * sideways0) / dot
            lengths[i] = (turn0 + t * (1 - t * t * (1 / 3 - t * t * 0.2))) * radius
        is_near_centre = sideways0**2 + inwards0**2 < (k * _BLOCK_PX * 2**0.5 / _SMALL_ANGLE) ** 2
        if is_near_centre or abs(turn0) > np.pi - _SMALL_ANGLE:
            for i in range(_BLOCK_SIZE):
                dx, dy = dx0 + _COLUMN_IN_BLOCK[i], dy0 + _ROW_IN_BLOCK[i]
                turn = np.arctan2(k * (dx * cosine + dy * sine), 1 - k * (dy * cosine - dx * sine))
                lengths[i] = turn * radius
        for row in range(min(_BLOCK_PX, rows - first_row)):
            first = (first_row + row) * columns + first_column
            for column in range(min(_BLOCK_PX, columns - first_column)):
                at, own = np.uint64(n), np.uint64(row * _BLOCK_PX + column)
                length, offset = lengths[own], offsets[own]
                index[at], along[at], across[at] = first + column, length, offset
                n += (abs(offset) <= half_width) & (start <= length) & (length < stop)
    return index[:n], along[:n], across[:n]


@kernel
def join_runs(runs: Floats, apart: int, stride: int) -> Floats:
    """One step of the dyadic Radon transform: runs of twice the length, in their own sigmas.

    `runs` is (first column, rise, first row), and one of n columns has rises from 1 - n to n - 1.
    Every `stride`-th run is continued by the one that is `apart` further on.
    """
    n, rows, half_root = (runs.shape[1] + 1) // 2, runs.shape[2], np.float32(0.5**0.5)
    result = empty(((len(runs) - apart - 1) // stride + 1, 4 * n - 1, rows), np.float32)
    for column in range(len(result)):
        for rise in range(1 - 2 * n, 2 * n):
            half = int(rise / 2)
            left, right = (
                runs[column * stride, half + n - 1],
                runs[column * stride + apart, half + n - 1],
            )
            out, shift = result[column, rise + 2 * n - 1], rise - half
            for row in range(rows):
                out[np.uint64(row)] = half_root * left[np.uint64(row)]
            for row in range(max(-shift, 0), min(rows - shift, rows)):
                out[np.uint64(row)] += half_root * right[np.uint64(row + shift)]
    return result
