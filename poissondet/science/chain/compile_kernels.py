"""Compiles the kernels once per machine, so that workers only have to load them."""

import hashlib
import platform
import sys
from functools import cache
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
from filelock import FileLock

from poissondet.kernels.base.jit import KERNEL_FOLDER, cache_root


def kernels_are_compiled() -> bool:
    return _marker().exists()


def compile_kernels() -> None:
    """Others on this machine wait for the first caller, and then find the work done."""
    if kernels_are_compiled():
        return
    with FileLock(_marker().with_suffix(".lock")):
        if not kernels_are_compiled():
            _use_every_kernel()
            _marker().touch()


@cache
def _marker() -> Path:
    """Named for all that numba's own cache depends on."""
    sources = [
        (str(path), path.stat().st_mtime, path.stat().st_size)
        for path in sorted(KERNEL_FOLDER.rglob("*.py"))
    ]
    machine = (
        platform.machine(),
        llvmlite.binding.get_host_cpu_name(),
        sys.version,
        numba.__version__,
    )
    return (
        cache_root()
        / f"compiled-{hashlib.sha256(repr((sources, machine)).encode()).hexdigest()[:16]}"
    )


def _use_every_kernel() -> None:
    # Imported here, so that asking whether the kernels are compiled stays quick.
    from poissondet.science.chain.in_memory import (
        array_field,
        clean_cubes,
        discard,
        find_sources,
        workspace,
    )
    from poissondet.science.chain.select_detections import map_limits
    from poissondet.science.measurement.forced_photometry import forced_photometry
    from poissondet.science.psf.psf_models import Gaussian
    from poissondet.science.psf.psf_tables import psf_stamp
    from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
    from poissondet.settings import Settings

    shape, settings = Gaussian(sigma_arcsec=1), Settings()
    cubes = clean_cubes(np.rint(1 + 200 * psf_stamp(shape, 1, 16)), None, None)
    work = workspace(array_field(cubes, shape, settings), cubes, [False])
    find_sources(work, settings)
    calibrator = Calibrator(work)
    calibrator.false_rate(6.0)
    map_limits(work, 6.0, calibrator.completeness(6.0).correction, discard)
    forced_photometry(work, np.array([16.0]), np.array([16.0]), 0.9)
