"""Compiles the kernels once for each kind of machine, so that workers only have to load them."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from poissondet.kernels.base.kernel_cache import all_kernels_digest, machine_folder

LONGEST_WAIT_S = 600.0
"""Ten times as long as compiling takes. A process that holds the lock for longer has hung."""
POLL_S = 0.1


def kernels_are_compiled() -> bool:
    return _marker().exists()


def compile_kernels() -> None:
    """Other processes wait for the first caller, and then find the work done."""
    if kernels_are_compiled():
        return
    with _taking_turns(_marker().with_suffix(".lock")):
        if not kernels_are_compiled():
            _use_every_kernel()
            with suppress(OSError):
                _marker().touch()


@cache
def _marker() -> Path:
    return machine_folder() / f"compiled-{all_kernels_digest()}"


@contextmanager
def _taking_turns(path: Path) -> Iterator[None]:
    """Hold a file lock if one is to be had. It only saves work: the cache is safe without it."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # many network file systems have no locks
                path.parent.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(path.open("a"))
                deadline = time.monotonic() + LONGEST_WAIT_S
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(POLL_S)
        yield


def _use_every_kernel() -> None:
    # Imported here, so that asking whether the kernels are compiled stays quick.
    from poissondet.science.chain.in_memory import (
        array_field,
        clean_cubes,
        discard,
        find_sources,
        workspace,
    )
    from poissondet.science.lines.curves import Curve
    from poissondet.science.lines.line_contrast import Stretch
    from poissondet.science.lines.line_model import Kind, Line
    from poissondet.science.lines.planes import Planes
    from poissondet.science.measurement.forced_photometry import forced_photometry
    from poissondet.science.psf.psf_models import Gaussian
    from poissondet.science.psf.psf_tables import psf_stamp
    from poissondet.science.sensitivity.limit_maps import map_limits
    from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
    from poissondet.settings import Settings

    shape, settings = Gaussian(sigma_arcsec=1), Settings()
    cubes = clean_cubes(np.rint(1 + 200 * psf_stamp(shape, 1, 16)), None, None)
    work = workspace(array_field(cubes, shape, settings), cubes, [False])
    find_sources(work, settings)
    ones = np.ones((32, 32), np.float32)
    guess = Line(Kind.RIDGE, Curve(16, 16, 0), 1, np.array([-9.0, 9.0]), np.zeros(1), 0)
    Stretch(Planes(*[ones] * 5), guess, 1)
    calibrator = Calibrator(work)
    calibrator.false_rate(6.0)
    map_limits(work, 6.0, calibrator.completeness(6.0).correction, discard)
    forced_photometry(work, np.array([16.0]), np.array([16.0]), 0.9)
