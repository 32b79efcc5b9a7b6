"""As many lanes as one of the processor's registers holds, for lists of pixels.

A zone of a map has `WIDTH` columns everywhere, but a list may be taken in any steps. Sums then
round differently on unlike processors, as they do anyway.
"""

from numba.core.registry import cpu_target

from poissondet.kernels.base import simd
from poissondet.kernels.base.jit import inlined
from poissondet.kernels.base.lane_types import WIDTH, Lanes

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
WIDE = 2 * WIDTH if "+avx512f" in _FEATURES else WIDTH

splat, lane_numbers, load, load_first, load_one, look_up = simd.makers(WIDE)


@inlined
def _lower(lower: Lanes, upper: Lanes) -> Lanes:
    return lower


as_many_as_fit = simd.side_by_side if WIDE > WIDTH else _lower
"""Of two sets of `WIDTH` lanes."""
