"""The vector type and its logarithm, against NumPy."""

import numba
import numpy as np
import pytest

from poissondet.kernels.base import simd, wide_simd
from poissondet.kernels.base.lane_types import WIDTH
from poissondet.kernels.base.logarithms import log1p, octaves, octaves_slope
from poissondet.kernels.base.stamps import ZONE_PX
from poissondet.kernels.base.wide_simd import WIDE


@numba.njit
def logarithms(x):
    out = np.empty_like(x)
    for i in range(0, x.size, WIDTH):
        simd.store(out, i, log1p(simd.load(x, i)))
    return out


@numba.njit
def logarithms_by_sixteen(x):
    out = np.empty_like(x)
    for i in range(0, x.size, 2 * WIDTH):
        simd.store(out, i, log1p(simd.load_double(x, i)))
    return out


@numba.njit
def operations(first, second, steps):
    a, b, out = simd.load(first, 0), simd.load(second, 0), np.zeros((14, WIDTH), np.float32)
    simd.store(steps, 0, simd.whole_number_bits(simd.load(steps, 0)))
    results = (
        a + b,
        2 - a,
        a * 3,
        a / b,
        simd.sqrt(simd.absolute(a)),
        simd.floor(a),
        simd.maximum(a, b),
        simd.minimum(a, b),
        simd.where((a > 0) & (b > 0), a, -1),
        simd.lane_numbers(),
        simd.load_one(first, 3),
        simd.look_up(second, 0, steps, 0)[1],
        simd.splat(1.5),
        simd.multiply_add(a, b, 1),
    )
    for row, values in enumerate(results):
        simd.store(out, row * WIDTH, values)
    return out, simd.total(a), simd.largest(a), simd.any_lane(a > 1e3)


def test_the_logarithm_is_good_to_float32_over_its_whole_range():
    small = np.geomspace(1e-30, 1 - 1e-7, 40_000)
    x = np.concatenate([-small, small, np.geomspace(1, 1e37, 40_000)]).astype(np.float32)
    np.testing.assert_allclose(logarithms(x), np.log1p(x.astype(float)), rtol=4e-7)
    assert not logarithms(np.zeros(WIDTH, np.float32)).any()


def test_a_lane_does_not_depend_on_its_neighbours_or_their_number():
    random = np.random.default_rng(0)
    x = np.expm1(random.normal(0, 4, 100 * WIDTH)).astype(np.float32)
    order = random.permutation(x.size)
    np.testing.assert_array_equal(logarithms(x)[order], logarithms_by_sixteen(x[order]))


@pytest.mark.parametrize("seed", range(5))
def test_each_operation_is_that_of_numpy(seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(0, 5, (2, WIDTH)).astype(np.float32)
    steps = random.integers(WIDTH - 1, size=WIDTH)
    a[seed] *= 1000
    found, total, largest, any_large = operations(a, b, steps.astype(np.float32))
    expected = [a + b, 2 - a, a * 3, a / b, np.sqrt(np.abs(a)), np.floor(a)]
    expected += [np.maximum(a, b), np.minimum(a, b), np.where((a > 0) & (b > 0), a, -1)]
    expected += [np.arange(WIDTH), np.full(WIDTH, a[3]), b[1 + steps], np.full(WIDTH, 1.5)]
    np.testing.assert_array_equal(found[:-1], expected)
    np.testing.assert_allclose(found[-1], a * b + 1, rtol=1e-5, atol=1e-5)
    assert total == pytest.approx(a.sum(dtype=float), rel=1e-5)
    assert (largest, any_large) == (a.max(), a.max() > 1e3)


def test_maximum_and_minimum_replace_a_nan_by_their_second_operand():
    a, b = np.full(WIDTH, np.nan, np.float32), np.arange(WIDTH, dtype=np.float32)
    found = operations(a, b, np.zeros(WIDTH, np.float32))[0]
    np.testing.assert_array_equal(found[6:8], [b, b])


@numba.njit
def wide_operations(values, count, partly_written):
    first, out = wide_simd.load_first(values, 0, count), np.empty((3, WIDE), np.float32)
    simd.store_first(partly_written, 0, count, first)
    for row, result in enumerate((simd.backwards(first), octaves(first), octaves_slope(first))):
        simd.store(out, row * WIDE, result)
    return out, simd.total(first), simd.count_lanes(simd.lane_bits(first > 0))


@pytest.mark.parametrize("count", [0, 1, WIDE - 1, WIDE, WIDE + 5])
def test_only_the_first_lanes_are_read_and_written(count):
    values, written = np.arange(1, 99, dtype=np.float32), np.full(98, -1, np.float32)
    found, total, n = wide_operations(values, count, written)
    is_read = np.arange(98) < min(count, WIDE)
    np.testing.assert_array_equal(written, np.where(is_read, values, -1))
    np.testing.assert_array_equal(found[0], (values * is_read)[:WIDE][::-1])
    assert (total, n) == (values[is_read].sum(), is_read.sum())


def test_octaves_are_linear_between_the_powers_of_two():
    values = np.exp2(np.random.default_rng(0).uniform(0, 19, WIDE)).astype(np.float32)
    found = wide_operations(values, WIDE, values.copy())[0]
    expected = np.interp(values, np.exp2(np.arange(20)), np.arange(20))
    np.testing.assert_allclose(found[1], expected, atol=2e-6)
    np.testing.assert_array_equal(found[2], np.exp2(-np.floor(expected)))


def test_a_zone_is_as_wide_as_the_lanes_and_as_output_folders_store_it():
    assert ZONE_PX == WIDTH == 8
