"""Processors differ in how many lanes the kernels use, and must agree but for rounding."""

import platform

import pytest

from benchmarks import unlike_processors


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="imitates an old x86 processor")
def test_an_old_processor_lists_the_same_sources():
    assert max(unlike_processors.differences().values()) < 1e-3
