"""The first columns of a Cholesky factor, which are sparse and are eliminated one at a time.

What is left then is the Schur complement S of the *remaining* effects. A column has a `head`,
which is its diagonal and its rows among these columns, and a `tail`, its rows among the remaining
effects. Each row of a column, as a column itself, has all the later rows of that one.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.compiler import LANES, Floats, Integers, Kernel, helper, inline
from pmglmm.integration.laplace.passes.loops import add_multiple, dot
from pmglmm.integration.laplace.solvers.base import starts


class SparseColumns(NamedTuple):
    n: int
    head: Integers  # (n + 1,): the first cell of each
    tail: Integers  # likewise; the tails come after all the heads
    row: Integers  # of each cell, rising within a head or a tail


def cell_keys(column: np.ndarray, row: np.ndarray, n_sparse: int, n_all: int) -> np.ndarray:
    """Numbers that rise in the order of the cells."""
    return (column + n_all * (row >= n_sparse)) * n_all + row


def sparse_columns(keys: np.ndarray, n_sparse: int, n_all: int) -> SparseColumns:
    """From the sorted keys of the cells. Any of the remaining effects' own have tails too."""
    column, row = np.divmod(keys, n_all)
    first = starts(np.bincount(column, minlength=2 * n_all))
    return SparseColumns(n_sparse, first[: n_sparse + 1], first[n_all:], row)


@helper
def _subtract(row: Integers, h: Floats, at: int, end: int, first: int, last: int, v: float) -> None:
    """Take `v` times the cells from `first` to `last` from those in the same rows, from `at` on."""
    if end - at == last - first:
        add_multiple(h + at, h + first, last - first, -v)
        return
    for i in range(first, last):
        while row[at] < row[i]:
            at += 1
        h[at] -= v * h[i]


@Kernel
def eliminate(c: SparseColumns, h: Floats) -> int:
    """Turn these columns of H into those of L. Returns 0 at a pivot that is not positive."""
    for j in range(c.n):
        first, last = c.head[j], c.head[j + 1]
        if not 0.0 < h[first] < math.inf:
            return 0
        reciprocal = 1.0 / np.sqrt(h[first])
        for part in (c.head, c.tail):
            for i in range(part[j], part[j + 1]):
                h[i] *= reciprocal
        for i in range(first + 1, last):
            r = c.row[i]
            _subtract(c.row, h, c.head[r], c.head[r + 1], i, last, h[i])
            _subtract(c.row, h, c.tail[r], c.tail[r + 1], c.tail[j], c.tail[j + 1], h[i])
    return 1


@inline
def _is_long_run(c: SparseColumns, first: int, last: int) -> bool:
    """Whether these cells are in rows without a gap, and enough for vector instructions."""
    return last - first >= LANES and c.row[last - 1] - c.row[first] == last - first - 1


@Kernel
def forward(c: SparseColumns, h: Floats, x: Floats, begin: int, end: int, rest: Floats) -> None:
    """These columns' part of solving with L. `rest` stands for the remaining effects of `x`."""
    rest -= c.n
    for j in range(begin, min(end, c.n)):
        x[j] = value = x[j] / h[c.head[j]]
        for i in range(c.head[j] + 1, c.head[j + 1]):
            x[c.row[i]] -= value * h[i]
        first, last = c.tail[j], c.tail[j + 1]
        if _is_long_run(c, first, last):
            add_multiple(rest + c.row[first], h + first, last - first, -value)
        else:
            for i in range(first, last):
                rest[c.row[i]] -= value * h[i]


@Kernel
def backward(c: SparseColumns, h: Floats, x: Floats, begin: int, end: int) -> None:
    """These columns' part of solving with Lᵀ."""
    for j in range(min(end, c.n) - 1, begin - 1, -1):
        first, last, value = c.tail[j], c.tail[j + 1], x[j]
        if _is_long_run(c, first, last):
            value -= dot(h + first, x + c.row[first], last - first)
        else:
            for i in range(first, last):
                value -= h[i] * x[c.row[i]]
        for i in range(c.head[j] + 1, c.head[j + 1]):
            value -= h[i] * x[c.row[i]]
        x[j] = value / h[c.head[j]]


@inline
def _exchange(
    row: Integers, h: Floats, z: Floats, at: int, first: int, last: int, v: float
) -> float:
    """As `_subtract`, but from a later column of `z`. Returns that one's product with `h`."""
    total = 0.0
    for i in range(first, last):
        while row[at] < row[i]:
            at += 1
        z[i] -= v * z[at]
        total += z[at] * h[i]
    return total


@Kernel
def invert_columns(c: SparseColumns, h: Floats, z: Floats) -> None:
    """Takahashi's recurrence for these columns of H⁻¹.

    Each tail of `z` comes as minus S⁻¹ times that tail of L.
    """
    for j in range(c.n - 1, -1, -1):
        first, last, reciprocal = c.head[j], c.head[j + 1], 1.0 / h[c.head[j]]
        for i in range(first + 1, last):
            z[i] = 0.0
        for i in range(first + 1, last):
            r = c.row[i]
            total = _exchange(c.row, h, z, c.head[r], i + 1, last, h[i])
            own, other, m = c.tail[j], c.tail[r], c.tail[j + 1] - c.tail[j]
            if LANES <= m == c.tail[r + 1] - other:
                add_multiple(z + own, z + other, m, -h[i])
                total += dot(z + other, h + own, m)
            else:
                total += _exchange(c.row, h, z, other, own, own + m, h[i])
            z[i] -= total + z[c.head[r]] * h[i]
        total = reciprocal
        for begin, end in ((first + 1, last), (c.tail[j], c.tail[j + 1])):
            for i in range(begin, end):
                z[i] *= reciprocal
                total -= z[i] * h[i]
        z[first] = total * reciprocal
