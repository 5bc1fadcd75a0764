"""np.exp, np.expm1, np.log and np.log1p for lanes, to within a few units in the last place.

The system's versions work on one number at a time. Subnormal numbers count as zero here.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from pmglmm.simd.compiler import OPTIONS, inline
from pmglmm.simd.lanes import DOUBLES, LANES, Vec, vec_type

WORDS = ir.VectorType(ir.IntType(64), LANES)
LOG2_HIGH, LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # k * LOG2_HIGH is exact
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
SMALLEST = float(np.finfo(float).tiny)
SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
ONE_BITS = 1023 << 52


def polynomial(coefficients: tuple[float, ...], *, alone: bool = True) -> Any:
    """A function of lanes, or of arrays, for the polynomial with these rising coefficients.

    If it runs `alone`, even and odd powers form two chains, which the processor runs side by side.
    """

    def evaluate(x: Any) -> Any:
        return np.polynomial.polynomial.polyval(x, coefficients)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def horner(x: Any, terms: list[Any]) -> Any:
            total = terms[-1]
            for term in reversed(terms[:-1]):
                product = builder.fmul(total, x, flags=("contract",))
                total = builder.fadd(product, term, flags=("contract",))
            return total

        terms = [DOUBLES([float(value)] * LANES) for value in coefficients]
        if not alone:
            return horner(args[0], terms)
        square = builder.fmul(args[0], args[0])
        return horner(args[0], [horner(square, terms[0::2]), horner(square, terms[1::2])])

    on_lanes = intrinsic(lambda _, x: (vec_type(vec_type), emit))
    overload(evaluate, jit_options={**OPTIONS, "forceinline": True}, strict=False)(
        lambda x: lambda x: on_lanes(x)
    )
    return evaluate


def _on_bits(transform: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = transform(builder, builder.bitcast(args[0], WORDS), lambda n: WORDS([n] * LANES))
        return builder.bitcast(bits, DOUBLES)

    return intrinsic(lambda _, x: (vec_type(vec_type), emit))


# 2**k, for the integer k in the low bits.
_power_of_two = _on_bits(lambda b, x, word: b.shl(b.add(x, word(1023)), word(52)))
# With x = m * 2**k and m in [sqrt(1/2), sqrt(2)): m, and 2**52 + 1023 + k.
_mantissa = _on_bits(
    lambda b, x, word: b.add(
        b.and_(b.sub(x, word(SQRT_HALF_BITS)), word((1 << 52) - 1)), word(SQRT_HALF_BITS)
    )
)
_exponent = _on_bits(
    lambda b, x, word: b.or_(
        b.lshr(b.add(x, word(ONE_BITS - SQRT_HALF_BITS)), word(52)), word((1023 + 52) << 52)
    )
)
_expm1_over_x = polynomial(tuple(1 / math.factorial(k + 1) for k in range(12)))
# The Chebyshev interpolant of exp within log(2) / 2 of zero, exact to 3e-16.
_exp_near_zero = polynomial((
    1.0, 1.0000000000000067, 0.5000000000000006, 0.16666666666554403, 0.04166666666657314,
    0.00833333338566869, 0.0013888888932489353, 0.00019841170269289837, 2.4801504346039526e-05,
    2.764018127503095e-06, 2.762635764031128e-07,
), alone=False)  # fmt: skip
_atanh_series = polynomial(tuple(2 / (2 * k + 1) for k in range(10)))


@inline
def _reduce(x: Vec) -> tuple[Vec, Vec]:
    """2**k and r, for x = k log 2 + r. At -709 and 710, 2**k is exactly 0 and infinite."""
    rounded = x * (1 / math.log(2)) + ROUNDER
    k = rounded - ROUNDER
    return _power_of_two(rounded), x - k * LOG2_HIGH - k * LOG2_LOW


@inline
def exp_in_range(x: Vec) -> Vec:
    """The exponential of lanes that are known to be NaN or between -709 and 710."""
    power, r = _reduce(x)
    return power * _exp_near_zero(r)


@inline
def _exp(x: Vec) -> Vec:
    return exp_in_range(np.minimum(np.maximum(x, -709.0), 710.0))


@inline
def _expm1(x: Vec) -> Vec:
    power, r = _reduce(np.minimum(np.maximum(x, -709.0), 710.0))
    return np.where(power < np.inf, power * (r * _expm1_over_x(r)) + (power - 1.0), power)


@inline
def exp_and_expm1(x: Vec) -> tuple[Vec, Vec]:
    """Both for the price of one, for lanes that are known not to be positive."""
    power, r = _reduce(np.maximum(x, -709.0))
    rest = r * _expm1_over_x(r)
    return power * rest + power, power * rest + (power - 1.0)


@inline
def _join_log(k: Vec, f: Vec) -> Vec:
    """k log 2 + log(1 + f), by log(1 + f) = 2 atanh(f / (2 + f))."""
    s = f / (2.0 + f)
    return k * math.log(2) + s * _atanh_series(s * s)


@inline
def log_of_finite(x: Vec) -> Vec:
    """The logarithm of lanes that are known to be positive and finite."""
    return _join_log(_exponent(x) - (2.0**52 + 1023), _mantissa(x) - 1.0)


@inline
def _log_limits(x: Vec, value: Vec) -> Vec:
    value = np.where(x < SMALLEST, np.where(x < 0.0, np.nan, -np.inf), value)
    return np.where(x < np.inf, value, x)


@inline
def _log(x: Vec) -> Vec:
    return _log_limits(x, log_of_finite(x))


@inline
def _log1p(x: Vec) -> Vec:
    whole = 1.0 + x
    k = _exponent(whole) - (2.0**52 + 1023)
    return _log_limits(whole, _join_log(k, np.where(k == 0.0, x, _mantissa(whole) - 1.0)))


def _teach(function: Any, on_lanes: Callable[..., Any]) -> None:
    overload(function, jit_options={**OPTIONS, "forceinline": True}, strict=False)(
        lambda x: on_lanes if x == vec_type else None
    )


for _pair in ((np.exp, _exp), (np.expm1, _expm1), (np.log, _log), (np.log1p, _log1p)):
    _teach(*_pair)
