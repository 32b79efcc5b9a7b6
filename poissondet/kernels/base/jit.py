"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from poissondet.kernels.base.kernel_cache import KernelCache
from poissondet.kernels.base.linking import Dispatcher

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, with strict IEEE arithmetic, and keep the result on disk."""
    return _compile(function, _nrt=True)


def allocating(function: F) -> F:
    """Compile for use by kernels only. A short function is cached only as part of them."""
    return _compile(function, no_cpython_wrapper=True, _nrt=True)


def helper(function: F) -> F:
    """The same for a function that makes no array, and so can skip reference counting."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def inlined(function: F) -> F:
    """A helper of an inner loop, where the cost of a call would show."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def _compile(function: F, **options: Any) -> F:
    policy: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    # Left unset, a function would take `forceinline` from whichever caller is compiled first.
    compiled = Dispatcher(function, policy | {"forceinline": False} | options)
    compiled._cache = KernelCache(function)  # type: ignore[attr-defined]
    return cast(F, compiled)
