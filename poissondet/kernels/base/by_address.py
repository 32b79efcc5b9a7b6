"""Sets of arrays that reach kernels as one address.

numba takes a named tuple apart on every call from Python, and copies all its arrays' descriptions
on every call within a kernel. For the dozen arrays of a field's PSFs that takes longer than the
work on a patch. These sets are described once, and kernels read only what they use.
"""

from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox
from numba.np.arrayobj import populate_array

_WORD = ir.IntType(64)


@dataclass(frozen=True, eq=False)
class ByAddress:
    """A subclass declares its contiguous arrays as fields. A kernel must not return one of them."""

    def __post_init__(self) -> None:
        arrays = self._arrays()
        if strided := [name for name, each in arrays.items() if not each.flags.c_contiguous]:
            raise ValueError(f"{type(self).__name__}.{strided[0]} is not contiguous")
        # Each array's address, and then its shape
        rows = [(array.ctypes.data, *array.shape) for array in arrays.values()]
        words = np.array([word for row in rows for word in row], np.uint64)
        vars(self).update(_words=words, _address=words.ctypes.data)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        """Without the addresses, which hold for this process alone."""
        return type(self), tuple(self._arrays().values())

    def _arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _numba_type_(self) -> types.Type:
        return _arrays_type(tuple((name, typeof(each)) for name, each in self._arrays().items()))


class _ArraysType(types.Type):
    def __init__(self, kinds: tuple[tuple[str, types.Array], ...]) -> None:
        super().__init__(f"by_address({', '.join(f'{name}: {kind}' for name, kind in kinds)})")
        self.kinds = dict(kinds)


_arrays_type = cache(_ArraysType)


@register_model(_ArraysType)
class _ArraysModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _ArraysType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_ArraysType)
def _unbox(kind: _ArraysType, value: Any, unboxing: Any) -> NativeValue:
    python = unboxing.pyapi
    number = python.object_getattr_string(value, "_address")
    address = unboxing.builder.bitcast(python.long_as_voidptr(number), _WORD.as_pointer())
    python.decref(number)
    return NativeValue(address, is_error=python.c_api_error())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _ArraysType

    def generic_resolve(self, kind: _ArraysType, name: str) -> Any:  # type: ignore[override]
        return kind.kinds.get(name)


@lower_getattr_generic(_ArraysType)
def _array(context: Any, builder: Any, kind: _ArraysType, words: Any, name: str) -> Any:
    """It has no reference count, since the caller of the kernel holds the set."""
    own, earlier = kind.kinds[name], list(kind.kinds.values())[: list(kind.kinds).index(name)]
    first = sum(1 + each.ndim for each in earlier)
    loads = [builder.load(builder.gep(words, [_WORD(first + k)])) for k in range(1 + own.ndim)]
    for load in loads:  # LLVM may then take them out of loops.
        load.set_metadata("invariant.load", builder.module.add_metadata([]))
    address, *shape = loads
    element = context.get_data_type(own.dtype)
    strides = [itemsize := _WORD(context.get_abi_sizeof(element))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(own)(context, builder)
    data = builder.inttoptr(address, element.as_pointer())
    shape, strides = (cgutils.pack_array(builder, each) for each in (shape, strides))
    populate_array(array, data, shape, strides, itemsize, meminfo=None)
    return array._getvalue()
