"""Exponentials and sines as polynomials, because a loop that calls libm does not vectorise."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from eccf_cli.arrays import Floats
from eccf_cli.engine.compiled import compiled, scalar

# Taylor coefficients, highest power first.
_EXPM1 = tuple(1 / math.factorial(k) for k in range(12, 0, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))
_LN2 = math.log(2)
_LOG2E = 1 / _LN2


@intrinsic
def _float_from_bits(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@scalar
def _split_exp(t: float) -> tuple[float, float]:
    """A power of two s and a small q with exp(−t) = s·(1 + q), for t ≥ 0."""
    # Stopping at exp(−230) = 1e-100 keeps products of these clear of slow subnormal numbers.
    t = t if t < 230.0 else 230.0
    k = np.rint(t * _LOG2E)
    r = k * _LN2 - t
    # Estrin's scheme: in Horner's, each of twelve steps would wait for the one before.
    c = _EXPM1
    r2 = r * r
    r4 = r2 * r2
    high = (c[0] * r + c[1]) * r2 + (c[2] * r + c[3])
    middle = (c[4] * r + c[5]) * r2 + (c[6] * r + c[7])
    low = (c[8] * r + c[9]) * r2 + (c[10] * r + c[11])
    q = (high * r4 + middle) * r4 + low
    return _float_from_bits((1023 - np.int64(np.int32(k))) << 52), q * r


@scalar
def exp_neg(t: float) -> float:
    """exp(−t) for t ≥ 0."""
    s, q = _split_exp(t)
    return s + s * q


@scalar
def one_minus_exp_neg(t: float) -> float:
    """1 − exp(−t) for t ≥ 0, accurate for small t too."""
    s, q = _split_exp(t)
    return (1.0 - s) - s * q


@compiled
def expm1(values: Floats, rate: float) -> Floats:
    """exp(rate·x) − 1 for a vector, up to about 1e100."""
    out = np.empty(values.size)
    for i in range(out.size):
        t = rate * values[i]
        s, q = _split_exp(abs(t))
        out[i] = ((1.0 - s) - s * q) / (s + s * q if t > 0.0 else -1.0) if t == t else t
    return out


@scalar
def cos_sin(turns: float) -> tuple[float, float]:
    """The cosine and sine of 2π·turns."""
    half = (turns - np.rint(turns)) * np.pi
    square = half * half
    sine = 0.0
    for coefficient in _SINE:
        sine = sine * square + coefficient
    sine *= half
    cosine = 0.0
    for coefficient in _COSINE:
        cosine = cosine * square + coefficient
    return 1.0 - 2.0 * sine * sine, 2.0 * sine * cosine
