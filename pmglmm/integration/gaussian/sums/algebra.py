"""Algebra on the rows of a matrix, each of which is a whole number of vectors."""

from typing import Any

import numpy as np

from pmglmm.compiler import LANES, Floats, Vectors, cast, helper, lane_dot, lane_sum, lanes


def in_vectors(n: Any) -> Any:
    """The vectors that hold `n` numbers."""
    return (n + (LANES - 1)) // LANES


def numbers(row: Vectors) -> Floats:
    return cast(row, Floats)


@helper
def dot(n: int, a: Vectors, b: Vectors) -> float:
    return lane_sum(lane_dot(n, a, b))


@helper
def combine(
    n: int, out: Vectors, kept: float, n_rows: int, weights: Floats, rows: Vectors, stride: int
) -> None:
    """`out` becomes `kept * out + weights @ rows`. With `kept` zero, it is not read."""
    for i in range(n):
        total = lanes(0.0)
        if kept != 0.0:
            total = kept * out[i]
        for j in range(n_rows):
            total += weights[j] * rows[j * stride + i]
        out[i] = total


@helper
def eliminate(rows: Vectors, stride: int, n_rows: int, n_pivots: int, spare: Floats) -> bool:
    """Cholesky's method on rows [A B], for a symmetric A. False if a pivot is not positive.

    The first `n_pivots` rows become [U U⁻ᵀB], and the others their Schur complement. What lies
    below the diagonal of U means nothing.
    """
    for c in range(n_rows):
        row, n_above = rows + c * stride, min(c, n_pivots)
        for d in range(n_above):
            spare[d] = -numbers(rows + d * stride)[c]
        kept = 1.0
        if c < n_pivots:
            pivot = numbers(row)[c]
            for d in range(n_above):
                pivot -= spare[d] * spare[d]
            if not pivot > 0.0:
                return False
            kept = 1.0 / np.sqrt(pivot)
            for d in range(n_above):
                spare[d] *= kept
        first = n_above // LANES
        combine(stride - first, row + first, kept, n_above, spare, rows + first, stride)
    return True
