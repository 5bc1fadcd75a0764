"""One row's log-density and its derivatives, compiled, where the row has q predictors."""

from typing import NamedTuple

import numpy as np

from pmglmm.simd import Kernel, Vectors, inline, lanes

FIRST, SECOND, THIRD = range(1, 4)  # the highest derivative that is wanted
# Moved by less than this on the log scale, a probability that has underflowed is still negligible.
SAFE_MOVE = 200.0


class Row(NamedTuple):
    value: Vectors  # one
    first: Vectors  # (q,)
    second: Vectors  # (q, q)
    third: Vectors  # (q,), the derivatives of the sum of `second` times a symmetric `form`
    kept: Vectors  # (q + 1,), for the family's own use


@inline
def row_size(q: int) -> int:
    return 2 + q * (3 + q)


@inline
def row_at(q: int, out: Vectors) -> Row:
    third = out + (1 + q + q * q)
    return Row(out, out + 1, out + (1 + q), third, third + q)


def row(q: int, y: Vectors, eta: Vectors, order: int, form: Vectors, out: Vectors) -> int:
    """Write the `Row` of the response `y[0]`, unweighted, as far as `order`."""
    raise NotImplementedError


@Kernel
def softmax_row(q: int, y: Vectors, eta: Vectors, order: int, form: Vectors, out: Vectors) -> int:
    """It keeps the probabilities, the base's first. Derivatives are minus their cumulants."""
    found, top, own = row_at(q, out), lanes(0.0), lanes(0.0)
    chance = found.kept + 1
    for a in range(q):
        top, own = np.maximum(top, eta[a]), np.where(y[0] == a + 1, eta[a], own)
    found.kept[0] = total = np.exp(-top)
    for a in range(q):
        chance[a] = np.exp(eta[a] - top)
        total += chance[a]
    found.value[0], inverse = (own - top) - np.log(total), 1.0 / total
    for a in range(q + 1):
        found.kept[a] *= inverse
    for a in range(q):
        found.first[a] = np.where(y[0] == a + 1, 1.0, 0.0) - chance[a]
    for a in range(q if order >= SECOND else 0):
        for b in range(q):
            found.second[a * q + b] = chance[a] * (chance[b] - (a == b) * 1.0)
    if order == THIRD:
        mean = lanes(0.0)
        for a in range(q):
            found.third[a] = form[a * q + a]
            for b in range(q):
                found.third[a] -= 2.0 * form[a * q + b] * chance[b]
            mean += chance[a] * found.third[a]
        for a in range(q):
            found.third[a] = chance[a] * (mean - found.third[a])
    return 0
