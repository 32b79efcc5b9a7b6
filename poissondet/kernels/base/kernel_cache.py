"""Compiled kernels on disk, in a folder that any number of unlike machines may share.

numba's own cache does not serve here. It misses changes to a helper in another file, and it numbers
its files through an index, so that two processes which save together can leave one's code under the
other's entry. Here each file is named for all that its code depends on and is put in place whole,
so no lock is needed.
"""

import ast
import getpass
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from poissondet.common import files
from poissondet.kernels.base import linking

PACKAGE_FOLDER = Path(__file__).parents[2]
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """The files of one function: one for each kind of machine and each set of argument types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        # The sources are read now, because they may be edited while this process lives.
        self._code = (function.__module__, source_digest(function.__module__))

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        """A file that is missing or damaged gives None, and numba then compiles."""
        target_context.refresh()
        try:
            stored = self._path(sig).read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        parts, (library, *description) = pickle.loads(payload)
        linking.load_parts(parts)
        compiled = CompileResult._rebuild(target_context, library, *description)
        linking.adopt(compiled.library, library, parts)
        return compiled

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not linking.is_called_by_name(cres.library):
            return
        if cres.library.has_dynamic_globals:
            raise TypeError(f"{self._name} holds addresses of this process, so it cannot be kept")
        payload = serialize.dumps((linking.parts_called(cres.library), cres._reduce()))
        with suppress(OSError):  # a full disk only costs the next process a compilation
            files.write_bytes(str(self._path(sig)), hashlib.sha256(payload).digest() + payload)

    def _path(self, argument_types: Any) -> Path:
        arguments = [(str(kind), getattr(kind, "fields", None)) for kind in argument_types]
        return machine_folder() / f"{self._name}-{_digest(self._code, arguments)}"


@cache
def machine_folder() -> Path:
    """Where the code for this processor and these versions of the compiler is kept."""
    target = cpu_target.target_context.codegen().magic_tuple()
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    switches = [repr(getattr(numba.config, name)) for name in ("OPT", "BOUNDSCHECK")]
    return cache_root() / f"{target[1]}-{_digest(target, versions, switches)}"


@cache
def cache_root() -> Path:
    """The first of POISSONDET_CACHE, the user's cache and a temporary folder that `_is_ours`."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    for folder in (
        os.environ.get("POISSONDET_CACHE"),
        Path(user_cache, "poissondet") if Path(user_cache).is_absolute() else None,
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


def all_kernels_digest() -> str:
    paths = sorted((PACKAGE_FOLDER / "kernels").rglob("*.py"))
    names = (path.relative_to(PACKAGE_FOLDER.parent).with_suffix("").parts for path in paths)
    return source_digest(*(".".join(parts) for parts in names))


def source_digest(*modules: str) -> str:
    """A hash of the code of some modules, and of all of this package that they import.

    Comments, docstrings, line numbers, paths and file times do not enter it.
    """
    found: dict[str, str] = {}
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        if module not in found and module != __name__:  # storing code does not change it
            found[module], imported = _read_module(module)
            waiting += imported
    return _digest(sorted((module, code) for module, code in found.items() if code))


@cache
def _read_module(module: str) -> tuple[str, tuple[str, ...]]:
    """The hash of a module's syntax tree, and the names that it imports from this package."""
    path = PACKAGE_FOLDER.parent.joinpath(*module.split("."))
    package = module if path.is_dir() else module.rpartition(".")[0]
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    if not path.is_file():
        return "", ()  # a name within a module
    tree = ast.parse(path.read_bytes())
    imported: list[str] = []
    for node in ast.walk(tree):
        imported += _imported_by(node, package)
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [line for line in body if not _is_docstring(line)]
    ours = tuple(name for name in imported if name.startswith(f"{PACKAGE_FOLDER.name}."))
    return _digest(ast.dump(tree)), ours


def _imported_by(node: ast.AST, package: str) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield (source := resolve_name("." * node.level + (node.module or ""), package))
        yield from (f"{source}.{alias.name}" for alias in node.names)


def _is_docstring(line: ast.AST) -> bool:
    return isinstance(line, ast.Expr) and isinstance(line.value, ast.Constant)


def _digest(*values: Any) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:20]
