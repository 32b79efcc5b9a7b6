"""How every kernel is compiled and where the result is cached."""

import getpass
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]
Switch = bool | np.bool_
"""Kernels pass `np.bool_(True)`, since a plain constant would compile a variant of its own."""

KERNEL_FOLDER = Path(__file__).parents[1]


def kernel(function: F) -> F:
    """Compile on first use, with strict IEEE arithmetic, and keep the result on disk."""
    # numba notices a change in a function's own file only, so the folder's name covers the rest.
    folder = cache_root() / _source_digest(function.__module__.partition(".kernels.")[2])
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
    try:
        return _compile(function, cache=True, _nrt=True)
    finally:
        numba.config.CACHE_DIR = theirs  # type: ignore[attr-defined]


def allocating(function: F) -> F:
    """Compile for use by kernels only. It is cached as part of them."""
    return _compile(function, no_cpython_wrapper=True, _nrt=True)


def helper(function: F) -> F:
    """The same for a function that makes no array, and so can skip reference counting."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def inlined(function: F) -> F:
    """A helper of an inner loop, where the cost of a call would show."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def _compile(function: F, **options: Any) -> F:
    policy: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(F, numba.njit(**policy, **options)(function))


@cache
def cache_root() -> Path:
    """The first writable of POISSONDET_CACHE, the user's cache and a temporary folder."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    for folder in (
        os.environ.get("POISSONDET_CACHE"),
        Path(user_cache, "poissondet"),
        Path(tempfile.gettempdir(), f"poissondet-{user}"),
    ):
        if folder and _is_ours(Path(folder)):
            return Path(folder)
    return Path(tempfile.mkdtemp(prefix="poissondet-"))


def _is_ours(folder: Path) -> bool:
    """Cached code is executed, so another user's folder will not do."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        owned = not hasattr(os, "getuid") or folder.stat().st_uid in (os.getuid(), 0)
    except OSError:
        return False
    return owned and os.access(folder, os.W_OK)


@cache
def _source_digest(module: str) -> str:
    """A hash of one kernel module and of the kernel modules that it imports."""
    source = (KERNEL_FOLDER / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    imported = re.findall(r"^from poissondet\.kernels\.(\w+\.\w+) import", source, re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[
        :16
    ]
