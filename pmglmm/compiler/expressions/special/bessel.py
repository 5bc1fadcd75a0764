"""The modified Bessel function I₀ of the Rice and von Mises densities, for x from zero up.

Its power series serves below `LARGE`, and its asymptotic one above (DLMF 10.25.2 and 10.40.1).
"""

import math
from typing import Any

import numpy as np

from pmglmm.compiler.expressions.primitives import Primitive, clamp, polynomial

LARGE = 18.0
SMALL = 1e-4  # below this, I₁/(x I₀) is one half to nine digits
POWER = tuple(1 / math.factorial(k) ** 2 for k in range(34))  # of I₀, in x²/4
POWER_1 = tuple(term / (k + 1) for k, term in enumerate(POWER))  # of 2I₁/x
# In 1/x, those of I₀ and of I₀ - I₁, each times exp(-x) √(2πx).
ASYMPTOTIC = tuple(math.comb(2 * k, k) ** 2 * math.factorial(k) / 32**k for k in range(22))
ASYMPTOTIC_GAP = tuple(term * 4 * k / (2 * k - 1) for k, term in enumerate(ASYMPTOTIC))


def _log_i0e(x: Any) -> Any:
    near, far = np.minimum(x, LARGE), np.maximum(x, LARGE)
    below = np.log(polynomial(0.25 * near * near, POWER)) - near
    above = np.log(polynomial(1.0 / far, ASYMPTOTIC) / np.sqrt(2 * math.pi * far))
    return np.where(x < LARGE, below, above)


def _gap(x: Any) -> Any:
    """1 - I₁/I₀."""
    near, inverse = np.minimum(x, LARGE), 1.0 / np.maximum(x, LARGE)
    square = 0.25 * near * near
    below = 1.0 - 0.5 * near * polynomial(square, POWER_1) / polynomial(square, POWER)
    above = polynomial(inverse, ASYMPTOTIC_GAP) / polynomial(inverse, ASYMPTOTIC)
    return np.where(x < LARGE, below, above)


def _gap_partials(gap: Any, x: Any) -> tuple[Any]:
    x = clamp(x, SMALL, np.inf)
    return ((1.0 - bessel_gap(x)) / x - gap * (2.0 - gap),)


log_i0e = Primitive("log_i0e", _log_i0e, lambda _, x: (-bessel_gap(x),))  # log I₀(x) - x
bessel_gap: Primitive = Primitive("bessel_gap", _gap, _gap_partials)
