"""Eight float32 values that kernels treat as one number.

LLVM turns the arithmetic into the vector instructions of whatever processor it compiles for.
Each lane's result depends on that lane's inputs alone, bit for bit, which is why a map does not
depend on how it is cut into tiles.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

from poissondet.kernels.base.jit import inlined

WIDTH = 8
Lanes = Any
"""For annotations: lanes exist only inside compiled code."""

intrinsic: Callable[[Callable[..., Any]], Any] = _intrinsic
"""What it returns is called without the typing context that is declared first."""

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


class _VectorType(types.Type):
    def __init__(self, name: str, layout: ir.VectorType) -> None:
        super().__init__(name)
        self.layout = layout


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector.layout)


_lanes = _VectorType("lanes", _FLOATS)
_mask = _VectorType("lane_mask", ir.VectorType(ir.IntType(1), WIDTH))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A number is repeated in every lane."""
    if isinstance(kind, _VectorType):
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _operation(result: Any, emit: Callable[..., Any]) -> Any:
    """A function of lanes, masks or numbers, from the code that it emits."""

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        values = zip(cgutils.unpack_tuple(builder, packed[0]), signature.args[0], strict=True)
        return emit(builder, *(_widen(context, builder, *value) for value in values))

    @intrinsic
    def operation(_: Any, *operands: Any) -> Any:
        return result(types.StarArgTuple.from_types(operands)), generate

    return operation


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
        return builder.call(function, operands)

    return emit


def _define(symbol: Callable[..., Any], result: Any, emit: Callable[..., Any]) -> None:
    """An operator between two vectors, or a vector and a number."""

    def result_type(left: Any, right: Any) -> Any:
        return result if any(isinstance(side, _VectorType) for side in (left, right)) else None

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        values = zip(operands, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *value) for value in values))

    type_callable(symbol)(lambda _: result_type)
    for other in (_VectorType, types.Number):
        lower_builtin(symbol, _VectorType, other)(generate)
    lower_builtin(symbol, types.Number, _VectorType)(generate)


_define(operator.add, _lanes, ir.IRBuilder.fadd)
_define(operator.sub, _lanes, ir.IRBuilder.fsub)
_define(operator.mul, _lanes, ir.IRBuilder.fmul)
_define(operator.truediv, _lanes, ir.IRBuilder.fdiv)
_define(operator.gt, _mask, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define(operator.and_, _mask, ir.IRBuilder.and_)


def _choose(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


splat = _operation(_lanes, lambda _, value: value)
lane_numbers = _operation(_lanes, lambda _: _FLOATS([float(lane) for lane in range(WIDTH)]))
where = _operation(_lanes, ir.IRBuilder.select)
multiply_add = _operation(_lanes, _llvm("fmuladd"))
sqrt = _operation(_lanes, _llvm("sqrt"))
floor = _operation(_lanes, _llvm("floor"))
absolute = _operation(_lanes, _llvm("fabs"))
# Where the first operand is NaN, these two give the second.
maximum = _operation(_lanes, _choose(">"))
minimum = _operation(_lanes, _choose("<"))
any_lane = _operation(
    types.boolean,
    lambda builder, mask: builder.icmp_unsigned(
        "!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)
    ),
)
lane_bits = _operation(
    types.int64,
    lambda builder, mask: builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64)),
)


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """The lowest lane that is set in the result of `lane_bits`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _is_flat_float32(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Eight values from a flat index of a contiguous array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return (_lanes(array, types.intp), generate) if _is_flat_float32(array) else None


@intrinsic
def load_one(_: Any, array: Any, index: Any) -> Any:
    """The value at a flat index, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments))
        return _widen(context, builder, value, types.float32)

    return (_lanes(array, types.intp), generate) if _is_flat_float32(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return (types.none(array, types.intp, _lanes), generate) if _is_flat_float32(array) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for a flat index to be brought into the cache. It may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, into_every_level, of_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(function, [address, for_reading, into_every_level, of_data])

    return types.none(array, types.intp), generate


@intrinsic
def look_up(_: Any, array: Any, start: Any, steps: Any) -> Any:
    """For each lane, the value that lies its whole number of `steps` past a flat index, and the
    next. Both come in one load, which halves the cost of an interpolation."""
    pair = types.UniTuple(_lanes, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        offsets = builder.fptosi(arguments[2], _INTEGERS)
        pairs = ir.VectorType(ir.DoubleType(), WIDTH)(None)
        for lane in map(ir.IntType(32), range(WIDTH)):
            offset = builder.zext(builder.extract_element(offsets, lane), ir.IntType(64))
            at = builder.bitcast(builder.gep(address, [offset]), ir.DoubleType().as_pointer())
            pairs = builder.insert_element(pairs, builder.load(at, align=4), lane)
        values = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * WIDTH))
        orders = (_INTEGERS(list(range(first, 2 * WIDTH, 2))) for first in (0, 1))
        return context.make_tuple(
            builder, pair, [builder.shuffle_vector(values, values, order) for order in orders]
        )

    return (pair(array, types.intp, _lanes), generate) if _is_flat_float32(array) else None


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, values: Any) -> Any:
        for half in (WIDTH >> level for level in range(1, WIDTH.bit_length())):
            order = _INTEGERS([(lane + half) % WIDTH for lane in range(WIDTH)])
            values = combine(builder, values, builder.shuffle_vector(values, values, order))
        return builder.fpext(builder.extract_element(values, ir.IntType(32)(0)), ir.DoubleType())

    return _operation(types.float64, emit)


def _exponent_bits(builder: Any, values: Any) -> Any:
    root_half = int(np.float32(np.sqrt(0.5)).view(np.int32))
    shifted = builder.sub(builder.bitcast(values, _INTEGERS), _INTEGERS([root_half] * WIDTH))
    return builder.and_(shifted, _INTEGERS([-1 << 23] * WIDTH))


def _emit_exponent(builder: Any, values: Any) -> Any:
    exponent = builder.ashr(_exponent_bits(builder, values), _INTEGERS([23] * WIDTH))
    return builder.sitofp(exponent, _FLOATS)


def _emit_mantissa(builder: Any, values: Any) -> Any:
    bits = builder.sub(builder.bitcast(values, _INTEGERS), _exponent_bits(builder, values))
    return builder.bitcast(bits, _FLOATS)


total = _reduction(ir.IRBuilder.fadd)
largest = _reduction(_choose(">"))
# A positive value is mantissa * 2**exponent, with the mantissa between √½ and √2.
_exponent = _operation(_lanes, _emit_exponent)
_mantissa = _operation(_lanes, _emit_mantissa)


_LN2 = 0.6931471805599453


@inlined
def log1p(x: Lanes) -> Lanes:
    """ln(1 + x) to float32 accuracy, for x > -1."""
    exponent = _exponent(x + 1)
    fraction = where(absolute(exponent) > 0, _mantissa(x + 1) - 1, x)
    # ln(1 + fraction) = 2 artanh s, by a polynomial that is fitted to |s| < 0.172.
    s = fraction / (fraction + 2)
    square = s * s
    tail = multiply_add(multiply_add(square, 0.2987, 0.39978), square, 0.6666678)
    return multiply_add(exponent, _LN2, s * multiply_add(tail, square, 2))
