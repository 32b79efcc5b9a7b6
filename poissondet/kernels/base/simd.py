"""Eight float32 values that kernels treat as one number.

LLVM turns the arithmetic into the vector instructions of whatever processor it compiles for.
Each lane's result depends on that lane's inputs alone, bit for bit, which is why a map does not
depend on how it is cut into tiles.

Lanes that come from `load_double` hold sixteen values. They serve long chains of dependent steps,
where a processor would otherwise wait with most of its units idle. `wide_simd` makes lanes as wide
as the processor's. Every operation here takes those too.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from poissondet.kernels.base.lane_types import (
    WIDTH,
    VectorType,
    as_vectors,
    call_llvm,
    integers_of,
    intrinsic,
    lanes_of,
    mask_of,
    operation,
    shuffled,
    width_of,
)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *operands: Any) -> Any:
        vector = operands[0].type
        return call_llvm(builder, f"{name}.v{vector.count}f32", vector, *operands)

    return emit


def _define(
    symbol: Callable[..., Any], result: Callable[[int], Any], emit: Callable[..., Any]
) -> None:
    """An operator between two vectors, or a vector and a number."""

    def result_type(left: Any, right: Any) -> Any:
        is_ours = isinstance(left, VectorType) or isinstance(right, VectorType)
        return result(width_of((left, right))) if is_ours else None

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return emit(builder, *as_vectors(context, builder, operands, signature.args))

    type_callable(symbol)(lambda _: result_type)
    for other in (VectorType, types.Number):
        lower_builtin(symbol, VectorType, other)(generate)
    lower_builtin(symbol, types.Number, VectorType)(generate)


_define(operator.add, lanes_of, ir.IRBuilder.fadd)
_define(operator.sub, lanes_of, ir.IRBuilder.fsub)
_define(operator.mul, lanes_of, ir.IRBuilder.fmul)
_define(operator.truediv, lanes_of, ir.IRBuilder.fdiv)
_define(operator.gt, mask_of, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define(operator.and_, mask_of, ir.IRBuilder.and_)


def _choose(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


zeros_like = operation(lanes_of, lambda _, values: values.type(None))
where = operation(lanes_of, ir.IRBuilder.select)
multiply_add = operation(lanes_of, _llvm("fmuladd"))
sqrt = operation(lanes_of, _llvm("sqrt"))
floor = operation(lanes_of, _llvm("floor"))
absolute = operation(lanes_of, _llvm("fabs"))
# Where the first operand is NaN, these two give the second.
maximum = operation(lanes_of, _choose(">"))
minimum = operation(lanes_of, _choose("<"))


def _emit_bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), ir.IntType(64))


lane_bits = operation(lambda _: types.int64, _emit_bits)
any_lane = operation(
    lambda _: types.boolean,
    lambda builder, mask: builder.icmp_unsigned("!=", _emit_bits(builder, mask), ir.IntType(64)(0)),
)


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """The lowest lane that is set in the result of `lane_bits`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


@intrinsic
def count_lanes(_: Any, bits: Any) -> Any:
    """The number that are set in the result of `lane_bits`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any, first: int = 0) -> Any:
    """That of an array and a flat index, which are two arguments from `first` on."""
    data = context.make_array(signature.args[first])(context, builder, arguments[first]).data
    return builder.gep(data, [arguments[first + 1]])


def _is_flat_float32(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _loader(lanes: VectorType) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments)
            return builder.load(builder.bitcast(address, lanes.layout.as_pointer()), align=4)

        return (lanes(array, types.intp), generate) if _is_flat_float32(array) else None

    return load


def _first_lanes(builder: Any, width: int, count: Any) -> Any:
    """The mask of the first `count` lanes."""
    first = builder.insert_element(
        integers_of(width)(None), builder.trunc(count, ir.IntType(32)), ir.IntType(32)(0)
    )
    counts = shuffled(builder, first, first, [0] * width)
    return builder.icmp_signed("<", integers_of(width)(list(range(width))), counts)


def _partial_loader(lanes: VectorType) -> Any:
    vector, alignment = lanes.layout, cgutils.int32_t(4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), vector.as_pointer()
        )
        mask, name = (
            _first_lanes(builder, vector.count, arguments[2]),
            f"masked.load.v{vector.count}f32.p0",
        )
        return call_llvm(builder, name, vector, address, alignment, mask, vector(None))

    @intrinsic
    def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
        return (lanes(array, types.intp, types.intp), generate) if _is_flat_float32(array) else None

    return load_first


def _repeater(lanes: VectorType) -> Any:
    @intrinsic
    def load_one(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value, width = (
                builder.load(_address(context, builder, signature, arguments)),
                lanes.layout.count,
            )
            return next(as_vectors(context, builder, [value], [types.float32], width))

        return (lanes(array, types.intp), generate) if _is_flat_float32(array) else None

    return load_one


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, values.layout.as_pointer()), align=4)

    return (
        (types.none(array, types.intp, values), generate)
        if _is_flat_float32(array) and isinstance(values, VectorType)
        else None
    )


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, alignment = values.layout, cgutils.int32_t(4)
        address = builder.bitcast(
            _address(context, builder, signature, arguments), vector.as_pointer()
        )
        mask, name = (
            _first_lanes(builder, vector.count, arguments[2]),
            f"masked.store.v{vector.count}f32.p0",
        )
        call_llvm(builder, name, ir.VoidType(), arguments[3], address, alignment, mask)

    fits = _is_flat_float32(array) and isinstance(values, VectorType)
    return (types.none(array, types.intp, types.intp, values), generate) if fits else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for a flat index to be brought into the cache. It may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), cgutils.voidptr_t
        )
        for_reading, into_every_level, of_data = map(cgutils.int32_t, (0, 3, 1))
        call_llvm(
            builder, "prefetch.p0", ir.VoidType(), address, for_reading, into_every_level, of_data
        )

    return types.none(array, types.intp), generate


def _emit_whole_number_bits(builder: Any, values: Any) -> Any:
    return builder.bitcast(builder.fptosi(values, integers_of(values.type.count)), values.type)


whole_number_bits = operation(lanes_of, _emit_whole_number_bits)
"""Each lane rounded toward zero, as the bits of an integer. `look_up` reads them from memory."""


def _table_reader(lanes: VectorType) -> Any:
    width, pair = lanes.layout.count, types.UniTuple(lanes, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        offsets = builder.bitcast(
            _address(context, builder, signature, arguments, 2), ir.IntType(32).as_pointer()
        )
        pairs = ir.VectorType(ir.DoubleType(), width)(None)
        for lane in map(ir.IntType(32), range(width)):
            offset = builder.zext(builder.load(builder.gep(offsets, [lane])), ir.IntType(64))
            at = builder.bitcast(builder.gep(address, [offset]), ir.DoubleType().as_pointer())
            pairs = builder.insert_element(pairs, builder.load(at, align=4), lane)
        values = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * width))
        orders = (range(first, 2 * width, 2) for first in (0, 1))
        return context.make_tuple(
            builder, pair, [shuffled(builder, values, values, order) for order in orders]
        )

    @intrinsic
    def look_up(_: Any, array: Any, start: Any, steps: Any, first_step: Any) -> Any:
        are_flat = _is_flat_float32(array) and _is_flat_float32(steps)
        return (pair(array, types.intp, steps, types.intp), generate) if are_flat else None

    return look_up


class Makers(NamedTuple):
    """The functions that make lanes of one width. All others take lanes of any."""

    splat: Any
    """(number): in every lane."""
    lane_numbers: Any
    load: Any
    """(array, index): values from a flat index of a contiguous array. Bounds are not checked."""
    load_first: Any
    """(array, index, count): no more than so many, and then zeros. The others need not exist."""
    load_one: Any
    """(array, index): the value at a flat index, in every lane."""
    look_up: Any
    """(array, start, steps, first step): for each lane, the value that lies some steps past a flat
    index, and the next, which come in one load. The steps are `whole_number_bits` in another array,
    since a processor loads a number faster than it takes one out of a lane."""


@cache
def makers(width: int) -> Makers:
    lanes = lanes_of(width)
    return Makers(
        operation(lanes_of, lambda _, value: value, width),
        operation(lanes_of, lambda _: lanes.layout(list(map(float, range(width)))), width),
        _loader(lanes),
        _partial_loader(lanes),
        _repeater(lanes),
        _table_reader(lanes),
    )


splat, lane_numbers, load, load_first, load_one, look_up = makers(WIDTH)
load_double, load_one_double = makers(2 * WIDTH).load, makers(2 * WIDTH).load_one


def _halved(builder: Any, values: Any, combine: Callable[..., Any], width: int) -> Any:
    """The lower half of the lanes combined with the upper, until so many are left."""
    while (count := values.type.count) > width:
        halves = range(count // 2), range(count // 2, count)
        values = combine(builder, *(shuffled(builder, values, values, half) for half in halves))
    return values


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, values: Any) -> Any:
        last = builder.extract_element(_halved(builder, values, combine, 1), ir.IntType(32)(0))
        return builder.fpext(last, ir.DoubleType())

    return operation(lambda _: types.float64, emit)


backwards = operation(
    lanes_of,
    lambda builder, values: shuffled(builder, values, values, range(values.type.count)[::-1]),
)
side_by_side = operation(
    lambda width: lanes_of(2 * width),
    lambda builder, lower, upper: shuffled(builder, lower, upper, range(2 * lower.type.count)),
)
folded = operation(
    lambda _: lanes_of(WIDTH),
    lambda builder, values: _halved(builder, values, ir.IRBuilder.fadd, WIDTH),
)
"""The sum of the runs of `WIDTH` lanes."""


total = _reduction(ir.IRBuilder.fadd)
largest = _reduction(_choose(">"))
