"""numba's type for a vector of float32 values, and the means to define its operations."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, register_model

WIDTH = 8
Lanes = Any
"""For annotations: lanes exist only inside compiled code."""

intrinsic: Callable[[Callable[..., Any]], Any] = _intrinsic
"""What it returns is called without the typing context that is declared first."""


class VectorType(types.Type):
    def __init__(self, name: str, layout: ir.VectorType) -> None:
        super().__init__(name)
        self.layout = layout


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.layout)


@cache
def lanes_of(width: int) -> VectorType:
    return VectorType(f"lanes{width}", ir.VectorType(ir.FloatType(), width))


@cache
def mask_of(width: int) -> VectorType:
    return VectorType(f"lane_mask{width}", ir.VectorType(ir.IntType(1), width))


def integers_of(width: int) -> ir.VectorType:
    return ir.VectorType(ir.IntType(32), width)


def shuffled(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """Some lanes of two vectors, which are counted on from the first to the second."""
    return builder.shuffle_vector(first, second, integers_of(len(lanes))(list(lanes)))


def width_of(kinds: Iterable[Any], least: int = WIDTH) -> int:
    return max([least, *(kind.layout.count for kind in kinds if isinstance(kind, VectorType))])


def as_vectors(
    context: Any, builder: Any, values: Iterable[Any], kinds: Any, least: int = WIDTH
) -> Iterator[Any]:
    """A number is repeated in every lane."""
    width = width_of(kinds, least)
    for value, kind in zip(values, kinds, strict=True):
        if isinstance(kind, VectorType):
            yield value
        else:
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(lanes_of(width).layout(None), number, ir.IntType(32)(0))
            yield shuffled(builder, first, first, [0] * width)


def operation(result: Callable[[int], Any], emit: Callable[..., Any], least: int = WIDTH) -> Any:
    """A function of lanes, masks or numbers, from its type for each width and the code it emits."""

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        values = cgutils.unpack_tuple(builder, packed[0])
        return emit(builder, *as_vectors(context, builder, values, signature.args[0], least))

    @intrinsic
    def typed(_: Any, *operands: Any) -> Any:
        return result(width_of(operands, least))(types.StarArgTuple.from_types(operands)), generate

    return typed


def call_llvm(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), operands
    )
