"""Making a worker's process fit for the work, whoever started it."""

import gc
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from poissondet.errors import RunError
from poissondet.version import ALGORITHM_VERSION, __version__

if TYPE_CHECKING:
    from poissondet.common.typing import Spread

RELEASE = f"{__version__} (algorithm {ALGORITHM_VERSION})"

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
"""The environment of the workers that a run starts: there is one of them on each core."""


@cache
def _load_kernels() -> None:
    """The first process on a machine compiles them while the others wait."""
    from poissondet.science.chain.compile_kernels import compile_kernels

    use_one_thread()
    compile_kernels()
    # Each full collection would else go through the libraries' million objects, in 0.2 s.
    gc.freeze()


@cache
def use_one_thread() -> None:
    """The number of BLAS threads changes the last bits of results, and workers fill the cores."""
    import numpy  # noqa: F401  Only libraries that are loaded can be limited.
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")


def _call_with_kernels(function: Callable[[Any], Any], item: Any) -> Any:
    _load_kernels()
    return function(item)


def with_kernels(spread: "Spread") -> "Spread":
    """Load the kernels here, and return a `spread` that loads them wherever a tile goes."""
    _load_kernels()
    return lambda name, function, items: spread(name, partial(_call_with_kernels, function), items)


def must_compile() -> bool:
    from poissondet.science.chain.compile_kernels import kernels_are_compiled

    return not kernels_are_compiled()


def check_node(release: str, output: str) -> None:
    """Stop the run if this worker, which may have joined late, would spoil it."""
    from poissondet.common import files

    use_one_thread()
    if release != RELEASE:
        raise RunError(f"A worker has poissondet {RELEASE}, not {release}. Install the same one.")
    if not files.exists(output):
        raise RunError(f"A worker cannot see {output}. Put it on storage that all nodes share.")
