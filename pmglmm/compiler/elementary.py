"""np.exp, np.expm1, np.log and np.log1p in kernels, to within a few units in the last place.

The system's versions work on one number at a time. Subnormal numbers count as zero in lanes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pmglmm.compiler.values import (
    OPERATIONS,
    VEC,
    WORDS,
    Vec,
    first_lane,
    intrinsic,
    lanes,
    reinterpret,
)

LOG2_HIGH, LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # k * LOG2_HIGH is exact
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
SMALLEST = float(np.finfo(float).tiny)
SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
ONE_BITS = 1023 << 52

EXPM1_OVER_X = [1 / math.factorial(k + 1) for k in range(12)]
ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
# The Chebyshev interpolant of exp within log(2) / 2 of zero, exact to 3e-16.
EXP_NEAR_ZERO = [
    1.0, 1.0000000000000067, 0.5000000000000006, 0.16666666666554403, 0.04166666666657314,
    0.00833333338566869, 0.0013888888932489353, 0.00019841170269289837, 2.4801504346039526e-05,
    2.764018127503095e-06, 2.762635764031128e-07,
]  # fmt: skip


def horner(x: Any, coefficients: Sequence[Any]) -> Any:
    """The polynomial with these rising coefficients."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def even_and_odd(x: Any, coefficients: Sequence[float]) -> Any:
    """The same in two chains, which the processor runs side by side."""
    square = x * x
    return horner(x, [horner(square, coefficients[0::2]), horner(square, coefficients[1::2])])


def _reduce(x: Vec) -> tuple[Vec, Vec]:
    """2**k and r, for x = k log 2 + r. At -709 and 710, 2**k is exactly 0 and infinite."""
    rounded = x * (1 / math.log(2)) + ROUNDER
    k, power = rounded - ROUNDER, (reinterpret(rounded, WORDS) + 1023) << 52
    return reinterpret(power, VEC), x - k * LOG2_HIGH - k * LOG2_LOW


def exp_in_range(x: Vec) -> Vec:
    """The exponential of lanes that are known to be NaN or between -709 and 710."""
    power, r = _reduce(x)
    return power * horner(r, EXP_NEAR_ZERO)


def _exp(x: Vec) -> Vec:
    return exp_in_range(np.minimum(np.maximum(x, -709.0), 710.0))


def _expm1(x: Vec) -> Vec:
    power, r = _reduce(np.minimum(np.maximum(x, -709.0), 710.0))
    rest = r * even_and_odd(r, EXPM1_OVER_X)
    return np.where(power < np.inf, power * rest + (power - 1.0), power)


def exp_and_expm1(x: Vec) -> tuple[Vec, Vec]:
    """Both for the price of one, for lanes that are known not to be positive."""
    power, r = _reduce(np.maximum(x, -709.0))
    rest = r * even_and_odd(r, EXPM1_OVER_X)
    return power * rest + power, power * rest + (power - 1.0)


def _split(x: Vec) -> tuple[Vec, Vec]:
    """k and f, for x = 2**k (1 + f) with 1 + f from sqrt(1/2) to sqrt(2)."""
    bits = reinterpret(x, WORDS)
    exponent = ((bits + (ONE_BITS - SQRT_HALF_BITS)) >> 52) | ((1023 + 52) << 52)
    mantissa = ((bits - SQRT_HALF_BITS) & ((1 << 52) - 1)) + SQRT_HALF_BITS
    return reinterpret(exponent, VEC) - (2.0**52 + 1023), reinterpret(mantissa, VEC) - 1.0


def _join_log(k: Vec, f: Vec) -> Vec:
    """k log 2 + log(1 + f), by log(1 + f) = 2 atanh(f / (2 + f))."""
    s = f / (2.0 + f)
    return k * math.log(2) + s * even_and_odd(s * s, ATANH_SERIES)


def log_of_finite(x: Vec) -> Vec:
    """The logarithm of lanes that are known to be positive and finite."""
    return _join_log(*_split(x))


def _log_limits(x: Vec, value: Vec) -> Vec:
    value = np.where(x < SMALLEST, np.where(x < 0.0, np.nan, -np.inf), value)
    return np.where(x < np.inf, value, x)


def _log(x: Vec) -> Vec:
    return _log_limits(x, log_of_finite(x))


def log1p_of_finite(x: Vec) -> Vec:
    """The same for lanes that are known to be finite and above -1."""
    k, f = _split(1.0 + x)
    return _join_log(k, np.where(k == 0.0, x, f))


def _log1p(x: Vec) -> Vec:
    return _log_limits(1.0 + x, log1p_of_finite(x))


def _of_any(on_lanes: Callable[[Vec], Vec], name: str = "") -> Callable[[Any], Any]:
    """A scalar goes to the system's function of that name, or else through the lanes."""

    def apply(x: Any) -> Any:
        if x.type == VEC:
            return on_lanes(x)
        return intrinsic(name, x) if name else first_lane(on_lanes(lanes(x)))

    return apply


OPERATIONS.update(
    exp=_of_any(_exp, "exp"), log=_of_any(_log, "log"), expm1=_of_any(_expm1), log1p=_of_any(_log1p)
)
