"""What is left of log Γ and of log1p once their leading terms, which would cancel, are taken out.

These run on NumPy arrays and on lanes.
"""

import numpy as np

from pmglmm.simd.compiler import helper, inline
from pmglmm.simd.elementary import polynomial
from pmglmm.simd.lanes import Vec

SHIFT = 10  # from here up, the seven terms of Stirling's series err by less than 1e-16
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, ...
SERIES_LIMIT = 0.05  # of the twelve terms below; above it a subtraction loses under two digits

_series = polynomial(tuple(b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(BERNOULLI)))
_d_series = polynomial(tuple(-b / (2 * k + 2) for k, b in enumerate(BERNOULLI)))
_log1p_series = polynomial(tuple((-1) ** (k + 1) / (k + 2) for k in range(12)))


@helper
def stirling_error(x: Vec) -> tuple[Vec, Vec]:
    """log Γ(x) - (x - 1/2) log x + x - log(2π) / 2, and its derivative, for x > 0."""
    small, low = x < SHIFT, np.minimum(x, SHIFT)
    inverse = 1.0 / np.where(small, x + SHIFT, x)
    square = inverse * inverse
    # Γ(x + n) = Γ(x) x (x + 1) ... (x + n - 1). The product is relative to (x + n) ** (n - 1).
    product, harmonic = np.where(small, 1.0, 0.0), 0.5 / low + 0.5 * inverse
    for k in range(1, SHIFT):
        product, harmonic = product * (low + k) * inverse, harmonic + 1.0 / (low + k)
    log_ratio = -np.log(low * inverse)
    return (
        inverse * _series(square)
        + np.where(small, (low + 0.5) * log_ratio - SHIFT - np.log(product), 0.0),
        square * _d_series(square) + np.where(small, log_ratio - harmonic, 0.0),
    )


@inline
def log1p_less_x(x: Vec, log1p: Vec) -> Vec:
    """log(1 + x) - x, given that logarithm."""
    return np.where(np.abs(x) < SERIES_LIMIT, x * x * _log1p_series(x), log1p - x)
