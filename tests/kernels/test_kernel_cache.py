"""The cache is tried on a small package of its own, so that nothing large is compiled."""

import errno
import fcntl
import importlib
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from poissondet.kernels.base import kernel_cache, linking
from poissondet.science.chain import compile_kernels

OUTER = """
from poissondet.kernels.base.jit import kernel
from toy import inner

@kernel
def scaled(x):
    return inner.factor() * x
"""
INNER = """
from poissondet.kernels.base.jit import helper

@helper
def factor():
    return 2
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """A function that imports the toy kernel as a new process on some processor would."""
    (tmp_path / "toy").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(kernel_cache, "PACKAGE_FOLDER", tmp_path / "toy")
    monkeypatch.setattr(kernel_cache, "cache_root", lambda: tmp_path / "cache")

    def forget():
        kernel_cache._read_module.cache_clear()
        kernel_cache.machine_folder.cache_clear()
        importlib.invalidate_caches()
        for name in ("toy", "toy.outer", "toy.inner"):
            sys.modules.pop(name, None)

    def start(outer=OUTER, inner=INNER):
        (tmp_path / "toy/outer.py").write_text(outer)
        (tmp_path / "toy/inner.py").write_text(inner)
        forget()
        return importlib.import_module("toy.outer").scaled

    yield start
    forget()


def was_loaded(function):
    return bool(function.stats.cache_hits) and not function.stats.cache_misses


def test_only_a_change_of_code_compiles_again_also_in_another_file(start):
    assert start()(3) == 6
    reworded = start(f'"""Words."""\n\n\n# More words.{OUTER}', f"# Words.{INNER}")
    assert (reworded(3), was_loaded(reworded)) == (6, True)
    assert start(inner=INNER.replace("2", "5"))(3) == 15


def test_processes_that_save_together_keep_their_own_code(start):
    for_integers, for_arrays = start(), start()
    assert for_integers(3) == 6
    assert for_arrays(np.ones(2)).tolist() == [2, 2]
    later = start()
    assert (later(3), later(np.ones(2)).tolist(), was_loaded(later)) == (6, [2, 2], True)


def test_another_processor_never_gets_this_ones_code(start, monkeypatch, tmp_path):
    start()(3)
    codegen = kernel_cache.cpu_target.target_context.codegen()
    triple, name, features = codegen.magic_tuple()
    monkeypatch.setattr(codegen, "magic_tuple", lambda: (triple, name, f"{features},-other"))
    elsewhere = start()
    assert (elsewhere(3), was_loaded(elsewhere)) == (6, False)
    assert len(list(tmp_path.glob("cache/*/scaled-*"))) == 2


def test_a_damaged_file_is_replaced(start, tmp_path):
    start()(3)
    (path,) = tmp_path.glob("cache/*/scaled-*")
    path.write_bytes(path.read_bytes()[:-100])
    assert start()(3) == 6
    mended = start()
    assert (mended(3), was_loaded(mended)) == (6, True)


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    made = []

    def compile_slowly():
        made.append(1)
        threading.Event().wait(0.2)

    monkeypatch.setattr(compile_kernels, "_marker", lambda: tmp_path / "machine/compiled")
    monkeypatch.setattr(compile_kernels, "_use_every_kernel", compile_slowly)
    return made


def test_those_who_start_together_compile_once(compilations):
    with ThreadPoolExecutor() as pool:
        for started in [pool.submit(compile_kernels.compile_kernels) for _ in range(3)]:
            started.result()
    assert compilations == [1]


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_compiling_needs_no_file_locks(compilations, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "No locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    compile_kernels.compile_kernels()
    assert (compilations, compile_kernels.kernels_are_compiled()) == ([1], True)


EVERY_KERNEL = """
import importlib, pkgutil
import poissondet.kernels
from poissondet.kernels.base.linking import Dispatcher
from poissondet.science.chain import kernel_exercises

kernel_exercises.fit_and_calibrate()
kernel_exercises.map_and_measure()
for module in pkgutil.walk_packages(poissondet.kernels.__path__, "poissondet.kernels."):
    for name, value in vars(importlib.import_module(module.name)).items():
        if isinstance(value, Dispatcher) and "no_cpython_wrapper" not in value.targetoptions:
            if not value.stats.cache_hits or value.stats.cache_misses:
                print(name)
"""


@pytest.mark.slow
def test_a_new_process_finds_every_kernel_compiled():
    """It also runs each with the machine code of its helpers, which it has only from the cache."""
    done = subprocess.run(
        [sys.executable, "-c", EVERY_KERNEL], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stdout) == (0, "")


def test_a_long_helper_is_compiled_once_and_stored_with_each_kernel(start, monkeypatch):
    monkeypatch.setattr(linking, "_MOST_INSTRUCTIONS_COPIED", 0)
    compiled = start(inner=INNER.replace("2", "7"))
    assert (compiled(3), compiled(0.5)) == (21, 3.5)
    first, second = (linking.parts_called(own.library) for own in compiled.overloads.values())
    assert len(first) == 1
    assert first == second
    later = start(inner=INNER.replace("2", "7"))
    assert (later(3), was_loaded(later)) == (21, True)
    assert linking.parts_called(*(own.library for own in later.overloads.values())) == first
