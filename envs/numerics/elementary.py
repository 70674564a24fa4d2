"""exp, log, sin and cos without calls or branches, so that loops over paths vectorise.

numba calls the C library for these, one number at a time, unless Intel's SVML is installed.
Each reduces its argument and sums a Taylor series, and is good to a few units in the last place.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rl_rare.envs.numerics.jit import inline

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, and leaves that in the low bits
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_HALF_PI_HIGH, _HALF_PI_LOW = 1.5707963267341256, 6.077100506506192e-11
_EXP = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_SIN = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7, -1, -1))
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1))
_ATANH = tuple(2 / (2 * n + 1) for n in range(9, -1, -1))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@intrinsic
def _bits(_context: Any, x: Any) -> Any:
    return types.int64(types.float64), lambda c, b, s, args: b.bitcast(args[0], ir.IntType(64))


@intrinsic
def from_bits(_context: Any, bits: Any) -> Any:
    return types.float64(bits), lambda c, b, s, args: b.bitcast(args[0], ir.DoubleType())


@intrinsic
def _horner(_context: Any, x: Any, coefficients: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        fma = builder.module.declare_intrinsic(
            "llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3)
        )
        total = builder.extract_value(args[1], 0)
        for index in range(1, coefficients.count):
            total = builder.call(fma, [total, args[0], builder.extract_value(args[1], index)])
        return total

    return types.float64(types.float64, coefficients), emit


@inline
def exp(x: float) -> float:
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    remainder = (x - k * _LN2_HIGH) - k * _LN2_LOW
    result = _horner(remainder, _EXP) * from_bits((_bits(shifted) + 1023) << 52)
    result = 0.0 if x < -708.0 else result
    return math.inf if x > 709.0 else result


@inline
def log(x: float) -> float:
    exponent = (_bits(x) - _SQRT_HALF_BITS) >> 52
    mantissa = from_bits(_bits(x) - (exponent << 52))
    z = (mantissa - 1.0) / (mantissa + 1.0)
    k = from_bits(_bits(_ROUNDER) + exponent) - _ROUNDER
    result = k * _LN2_HIGH + (z * _horner(z * z, _ATANH) + k * _LN2_LOW)
    result = result if x < math.inf else x
    result = -math.inf if x == 0.0 else result
    return math.nan if x < 0.0 else result


@inline
def sincos(x: float) -> tuple[float, float]:
    """Exact to rounding for |x| below about a million."""
    shifted = x * (2 / math.pi) + _ROUNDER
    k = shifted - _ROUNDER
    angle = (x - k * _HALF_PI_HIGH) - k * _HALF_PI_LOW
    odd, even = angle * _horner(angle * angle, _SIN), _horner(angle * angle, _COS)
    quadrant = _bits(shifted)
    sine = even if quadrant & 1 else odd
    cosine = odd if quadrant & 1 else even
    return (-sine if quadrant & 2 else sine), (-cosine if (quadrant + 1) & 2 else cosine)


@inline
def sin(x: float) -> float:
    return sincos(x)[0]


@inline
def cos(x: float) -> float:
    return sincos(x)[1]
