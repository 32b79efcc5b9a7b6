"""As many lanes as one of the processor's registers holds, for lists of pixels.

A zone of a map has `WIDTH` columns everywhere, but a list may be taken in any steps. Sums then
round differently on unlike processors, as they do anyway.
"""

from typing import Any

import numpy as np
from numba.core import cgutils
from numba.core.registry import cpu_target

from poissondet.common.typing import Floats
from poissondet.kernels.base import simd
from poissondet.kernels.base.jit import allocating, inlined
from poissondet.kernels.base.lane_types import WIDTH, Lanes, intrinsic

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
WIDE = 2 * WIDTH if "+avx512f" in _FEATURES else WIDTH

splat, lane_numbers, load, load_first, load_one, look_up = simd.makers(WIDE)


@inlined
def _lower(lower: Lanes, upper: Lanes) -> Lanes:
    return lower


as_many_as_fit = simd.side_by_side if WIDE > WIDTH else _lower
"""Of two sets of `WIDTH` lanes."""


@allocating
def new_rows(n_rows: int, length: int) -> Floats:
    """An empty array whose rows of whole lanes each lie in one line of the processor's cache."""
    return _from_next_line(np.empty((n_rows + 1, length), np.float32))[:n_rows]


@intrinsic
def _from_next_line(_: Any, array: Any) -> Any:
    """The array moved on by at most a lane's width, since numba aligns to half a line only."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        moved = context.make_array(array)(context, builder, arguments[0])
        address = builder.add(
            builder.ptrtoint(moved.data, cgutils.intp_t), cgutils.intp_t(4 * WIDE - 1)
        )
        moved.data = builder.inttoptr(
            builder.and_(address, cgutils.intp_t(-4 * WIDE)), moved.data.type
        )
        context.nrt.incref(builder, array, arguments[0])
        return moved._getvalue()

    return array(array), generate
