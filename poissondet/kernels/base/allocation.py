"""New arrays in kernels.

numba compiles NumPy's `empty` and `zeros` anew for each type of array, which took a twentieth of
the first compilation. These also start on a line of the processor's cache, so that no load of
whole lanes straddles two lines.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from poissondet.kernels.base.lane_types import intrinsic

_CACHE_LINE_BYTES = 64


def _allocator(is_zeroed: bool) -> Any:
    @intrinsic
    def typed(_: Any, *arguments: Any) -> Any:
        shape, *dtype = arguments
        is_tuple = isinstance(shape, types.BaseTuple)
        kind = types.Array(
            dtype[0].instance_type if dtype else types.float64, len(shape) if is_tuple else 1, "C"
        )

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            given = builder.extract_value(packed[0], 0)
            lengths = cgutils.unpack_tuple(builder, given) if is_tuple else [given]
            lengths = [
                context.cast(builder, length, its_type, types.intp)
                for length, its_type in zip(lengths, shape if is_tuple else [shape], strict=True)
            ]
            return _new_array(context, builder, kind, lengths, is_zeroed)

        return kind(types.StarArgTuple.from_types(arguments)), generate

    return typed


def _new_array(context: Any, builder: Any, kind: Any, lengths: list[Any], is_zeroed: bool) -> Any:
    item = context.get_data_type(kind.dtype)
    steps = [cgutils.intp_t(context.get_abi_sizeof(item))]
    for length in reversed(lengths):
        with cgutils.if_unlikely(builder, cgutils.is_neg_int(builder, length)):
            context.call_conv.return_user_exc(builder, ValueError, ("negative length of array",))
        steps.insert(0, builder.mul(steps[0], length))
    n_bytes, *strides = steps
    memory = context.nrt.meminfo_alloc_aligned(builder, n_bytes, _CACHE_LINE_BYTES)
    data = context.nrt.meminfo_data(builder, memory)
    if is_zeroed:
        cgutils.memset(builder, data, n_bytes, 0)
    array = context.make_array(kind)(context, builder)
    populate_array(
        array, builder.bitcast(data, item.as_pointer()), lengths, strides, steps[-1], memory
    )
    return array._getvalue()


empty, zeros = _allocator(is_zeroed=False), _allocator(is_zeroed=True)
"""Each takes a shape and, unless it is float64, a type."""
