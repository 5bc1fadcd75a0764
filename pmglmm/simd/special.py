"""The functions of NumPy and SciPy, beyond the elementary ones, that a user's family may call.

Importing this teaches them to numba for lanes. The gamma functions are NaN below zero.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from scipy import special

from pmglmm.simd.compiler import OPTIONS, helper
from pmglmm.simd.lanes import Vec, lanes, vec_type
from pmglmm.simd.stirling import BERNOULLI, SHIFT, stirling_error

LARGEST_MULTIPLIED_POWER = 64


def _teach(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let compiled code call these functions, if any argument is lanes."""

    def register(on_lanes: Callable[..., Any]) -> Callable[..., Any]:
        for function in functions:
            overload(function, jit_options=OPTIONS, strict=False)(
                lambda *kinds: (lambda *kinds: on_lanes(*kinds)) if vec_type in kinds else None
            )
        return helper(on_lanes)

    return register


@_teach(special.gammaln)
def _gammaln(x: Vec) -> Vec:
    value = (x - 0.5) * np.log(x) - x + 0.5 * math.log(2 * math.pi) + stirling_error(x)[0]
    return np.where(x == np.inf, x, value)


@_teach(special.digamma)
def _digamma(x: Vec) -> Vec:
    return np.where(x == 0.0, -np.inf, np.log(x) - 0.5 / x + stirling_error(x)[1])


@helper
def _multiplied(x: Vec, n: int) -> Vec:
    product = lanes(1.0)
    for _ in range(abs(n)):
        product *= x
    return product if n >= 0 else 1.0 / product


@helper
def _polygamma(n: int, x: Vec) -> Vec:
    """(-1)ⁿ⁺¹ n! times the sum of 1 / (x + k)ⁿ⁺¹, whose tail is by Euler and Maclaurin."""
    if n == 0:
        return _digamma(x)
    total, inverse = lanes(0.0), 1.0 / (x + 2 * SHIFT)
    for k in range(2 * SHIFT):
        total += _multiplied(x + k, -n - 1)
    power = _multiplied(inverse, n)
    total += power * (1.0 / n + 0.5 * inverse)
    term = power / n
    for k, bernoulli in enumerate(BERNOULLI):
        term *= inverse * inverse * ((n + 2 * k) * (n + 2 * k + 1) / ((2 * k + 1) * (2 * k + 2)))
        total += bernoulli * term
    for k in range(2, n + 1):
        total *= -k
    return np.where(x < 0.0, np.nan, total)


@overload(special.polygamma, jit_options=OPTIONS, strict=False)
def _typed_polygamma(n: Any, x: Any) -> Any:
    if isinstance(n, types.Integer) and x == vec_type:
        return lambda n, x: _polygamma(n, x)
    return None


@_teach(special.expit)
def _expit(x: Vec) -> Vec:
    return 1.0 / (1.0 + np.exp(-x))


@_teach(special.log_expit)
def _log_expit(x: Vec) -> Vec:
    return np.minimum(x, 0.0) - np.log1p(np.exp(-np.abs(x)))


@_teach(np.logaddexp)
def _logaddexp(a: Vec, b: Vec) -> Vec:
    return np.maximum(a, b) + np.log1p(np.exp(np.where(a == b, 0.0, -np.abs(a - b))))


@helper
def _real_power(x: Vec, power: Vec) -> Vec:
    return np.where(power == 0.0, 1.0, np.exp(power * np.log(x)))


def _typed_power(x: Any, power: Any) -> Any:
    def to_number(x: Any, power: Any) -> Any:
        if abs(power) <= LARGEST_MULTIPLIED_POWER and power == int(power):
            return _multiplied(x, int(power))
        return _real_power(x, lanes(power))

    if power == vec_type:
        return lambda x, power: _real_power(lanes(x), power)
    return to_number if x == vec_type else None


for _spelling in (operator.pow, operator.ipow, np.power):
    overload(_spelling, jit_options=OPTIONS, strict=False)(_typed_power)
