"""Loops over vectors that kernels of several kinds share."""

from pmglmm.compiler.kernel import inline
from pmglmm.compiler.pointers import Vectors
from pmglmm.compiler.values import Vec, lanes


@inline
def lane_dot(n: int, a: Vectors, b: Vectors) -> Vec:
    """The dot product of `n` numbers in each lane."""
    total = lanes(0.0)
    for i in range(n):
        total += a[i] * b[i]
    return total
