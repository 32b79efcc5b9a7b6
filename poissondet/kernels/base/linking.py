"""Separate compilation: each large function becomes machine code once, whoever calls it.

numba copies a function's whole call tree into it, and then optimises and assembles all of that
again, so that the fit would be compiled anew for every kernel that uses it. Here only small
functions are copied, for LLVM to inline. The others are called by name, and a kernel is stored
with the machine code of all that it calls.
"""

import hashlib
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.registry import CPUDispatcher, cpu_target

Parts = dict[bytes, Any]
"""Serialised libraries by their hashes, each after those that it calls."""

_MOST_INSTRUCTIONS_COPIED = 150
"""The call of a longer function costs little beside its work."""

_parts_called: WeakKeyDictionary[Any, Parts] = WeakKeyDictionary()
_own_part: WeakKeyDictionary[Any, Parts] = WeakKeyDictionary()
"""Only of the libraries that are called by name."""
_in_memory: set[bytes] = set()


class Dispatcher(CPUDispatcher):
    """A function that is compiled on first use."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, {}, options | {"nopython": True}, _Compiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves all constant arguments, where numba would make one for each."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class _Flags(Flags):
    """They are part of the key of every operator that numba looks up, so they must compare fast."""

    __slots__ = ()

    def __hash__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._values == other._values


class _Compiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        flags = self.state.flags = _Flags(self.state.flags)
        kind = _InlinedLibrary if flags.forceinline else _Library
        library = self.state.library = kind(self.state.targetctx.codegen(), func.__qualname__)
        library.enable_object_caching()
        compiled = super().compile_extra(func)
        is_kernel = not flags.no_cpython_wrapper
        if is_kernel or (not flags.forceinline and _is_long(library, compiled.fndesc.mangled_name)):
            _call_by_name(library, library.serialize_using_object_code())
        return compiled


class _Library(JITCodeLibrary):
    def add_linking_library(self, library: Any) -> None:
        _parts_called[self] = (
            parts_called(self) | parts_called(library) | _own_part.get(library, {})
        )
        if not is_called_by_name(library):
            super().add_linking_library(library)

    def _optimize_functions(self, ll_module: Any) -> None:
        """As numba does, but without setting up its passes for functions that have no body.

        This first round is a light one, since the whole module is optimised in full afterwards.
        """
        ll_module.data_layout = self._codegen._data_layout
        for function in ll_module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)

    def _verify_declare_only_symbols(self) -> None:
        """Functions that are only declared are meant here."""


class _InlinedLibrary(_Library):
    """It only runs as part of its callers, so it is neither optimised nor assembled by itself."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # numba still writes to the variable that holds a function's environment.
        variables = self.create_ir_module(self.name)
        for variable in self._final_module.global_variables:
            if "NumbaEnv" in variable.name:
                stub = ir.GlobalVariable(variables, cgutils.voidptr_t, variable.name)
                stub.linkage, stub.initializer = "common", cgutils.voidptr_t(None)
        self._finalized = True
        self._get_module_for_linking()  # which it keeps
        self._final_module = binding.parse_assembly(str(variables))
        super()._finalize_final_module()


def is_called_by_name(library: Any) -> bool:
    return library in _own_part


def parts_called(library: Any) -> Parts:
    """All the machine code that must be in memory before this library's."""
    return _parts_called.get(library, {})


def load_parts(parts: Parts) -> None:
    for key, part in parts.items():
        if key not in _in_memory:
            cpu_target.target_context.codegen().unserialize_library(part)
            _in_memory.add(key)


def adopt(library: Any, serialised: Any, parts: Parts) -> None:
    """Let kernels that are still to be compiled call a function that came from the cache."""
    _parts_called[library] = parts
    _call_by_name(library, serialised)


def _call_by_name(library: Any, serialised: Any) -> None:
    _, _, (machine_code, _) = serialised
    key = hashlib.sha256(machine_code).digest()
    _own_part[library] = {key: serialised}
    _in_memory.add(key)


def _is_long(library: Any, name: str) -> bool:
    blocks = library.get_function(name).blocks
    return sum(1 for block in blocks for _ in block.instructions) > _MOST_INSTRUCTIONS_COPIED
