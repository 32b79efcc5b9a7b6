"""Logarithms of lanes, from the bits of their floats."""

from typing import Any

import numpy as np

from poissondet.kernels.base.jit import inlined
from poissondet.kernels.base.lane_types import (
    Lanes,
    integers_of,
    lanes_of,
    operation,
)
from poissondet.kernels.base.simd import absolute, multiply_add, where


def _exponent_bits(builder: Any, values: Any) -> Any:
    integers = integers_of(values.type.count)
    root_half = int(np.float32(np.sqrt(0.5)).view(np.int32))
    shifted = builder.sub(builder.bitcast(values, integers), integers(root_half))
    return builder.and_(shifted, integers(-1 << 23))


def _emit_exponent(builder: Any, values: Any) -> Any:
    bits = _exponent_bits(builder, values)
    return builder.sitofp(builder.ashr(bits, bits.type(23)), values.type)


def _emit_mantissa(builder: Any, values: Any) -> Any:
    bits = _exponent_bits(builder, values)
    return builder.bitcast(builder.sub(builder.bitcast(values, bits.type), bits), values.type)


def _emit_octaves(builder: Any, values: Any) -> Any:
    integers = integers_of(values.type.count)
    beyond_one = builder.sub(builder.bitcast(values, integers), integers(127 << 23))
    return builder.fmul(builder.sitofp(beyond_one, values.type), values.type(2.0**-23))


def _emit_octaves_slope(builder: Any, values: Any) -> Any:
    integers = integers_of(values.type.count)
    exponent = builder.and_(builder.bitcast(values, integers), integers(255 << 23))
    return builder.bitcast(builder.sub(integers(254 << 23), exponent), values.type)


octaves = operation(lanes_of, _emit_octaves)
"""log₂ of a positive value at the powers of two, and linear between: a float's own bits."""
octaves_slope = operation(lanes_of, _emit_octaves_slope)
# A positive value is mantissa * 2**exponent, with the mantissa between √½ and √2.
_exponent = operation(lanes_of, _emit_exponent)
_mantissa = operation(lanes_of, _emit_mantissa)


LN2 = 0.6931471805599453


@inlined
def log1p(x: Lanes) -> Lanes:
    """ln(1 + x) to float32 accuracy, for x > -1."""
    exponent, s = reduce_logarithm(x)
    return multiply_add(exponent, LN2, twice_artanh(s))


@inlined
def reduce_logarithm(x: Lanes) -> tuple[Lanes, Lanes]:
    """The whole number e and the small s for which ln(1 + x) = e ln 2 + 2 artanh s."""
    exponent = _exponent(x + 1)
    fraction = where(absolute(exponent) > 0, _mantissa(x + 1) - 1, x)
    return exponent, fraction / (fraction + 2)


@inlined
def twice_artanh(s: Lanes) -> Lanes:
    """2 artanh s for |s| < 0.172, by a polynomial that is fitted to that range."""
    square = s * s
    tail = multiply_add(multiply_add(square, 0.2987, 0.39978), square, 0.6666678)
    return s * multiply_add(tail, square, 2)
