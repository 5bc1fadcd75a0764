"""The direct solver: sparse columns, and then a dense block for each set's remaining effects.

Blocks are by columns, and only their lower triangles count.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Floats, Integers, Kernel, cast, helper, pack, present
from pmglmm.integration.laplace.passes.loops import copy, fill
from pmglmm.integration.laplace.solvers import lapack
from pmglmm.integration.laplace.solvers.base import (
    BACKWARD,
    FORWARD,
    Arrangement,
    EffectGraph,
    SparsePart,
    starts,
)
from pmglmm.integration.laplace.solvers.elimination import (
    SparseColumns,
    backward,
    cell_keys,
    eliminate,
    forward,
    invert_columns,
    sparse_columns,
)
from pmglmm.integration.laplace.solvers.lapack import (
    LEFT,
    LOWER,
    MINUS,
    ONE,
    PLAIN,
    PLUS,
    TRANSPOSED,
    ZERO,
    Lapack,
)

BLAS_ADVANTAGE = 10  # how many times faster BLAS multiplies than a loop over scattered cells
SMALLEST_FOR_BLAS = 8  # effects in a block; below, calling it costs more than it saves


class Cholesky(NamedTuple):
    """A `Solver`, for kernels too."""

    n_cells: int  # the last is for LAPACK's status
    n_all: int
    n_blocks: int
    columns: SparseColumns
    diagonal: Integers  # each effect's cell
    # The rest have a value for each block.
    column: Integers  # the first of the sparse columns that reach it
    n_full: Integers  # their number, if no tail has gaps and BLAS is to take them; or else 0
    first: Integers  # its first effect
    size: Integers
    cell: Integers  # its first cell
    lapack: Lapack

    @property
    def exact(self) -> bool:
        return True

    def error(self, factor: Floats) -> float:
        return 0.0

    def factor(self, cells: Floats) -> int:
        return factor(self, cells)

    def solve(self, factor: Floats, x: Floats, count: int, which: int) -> int:
        return solve(self, factor, x, count, which)

    def determinant(self, factor: Floats, half_log: Floats, inverse: Floats) -> int:
        return determinant(self, factor, half_log, inverse)


def _by_effects(s: Cholesky, cells: Floats, b: int) -> Floats:
    """A block's cell (i, j) is at `j * size + i` from here, for the places i and j of effects."""
    return cells + (s.cell[b] - s.first[b] * (s.size[b] + 1))


@Kernel
def factor(s: Cholesky, h: Floats) -> int:
    c, calls, status = s.columns, s.lapack, cast(h + (s.n_cells - 1), Integers)
    lower, plain = calls.codes + LOWER, calls.codes + PLAIN
    minus, plus = calls.numbers + MINUS, calls.numbers + PLUS
    if not eliminate(c, h):
        return 0
    for b in range(s.n_blocks):
        size, block, n_full = s.size + b, h + s.cell[b], s.n_full + b
        if n_full[0]:
            tails = h + c.tail[s.column[b]]
            lapack.dsyrk(
                calls.dsyrk, lower, plain, size, n_full, minus, tails, size, plus, block, size
            )
        else:
            origin = _by_effects(s, h, b)
            for j in range(s.column[b], s.column[b + 1]):
                last = c.tail[j + 1]
                for i in range(c.tail[j], last):
                    column, value = origin + c.row[i] * size[0], h[i]
                    for k in range(i, last):
                        column[c.row[k]] -= value * h[k]
        if size[0]:
            status[0] = 0
            lapack.in_place(calls.dpotrf, lower, size, block, size, status)
            if status[0] or not block[size[0] * size[0] - 1] < math.inf:
                return 0
    return 1


@helper
def _solve_blocks(s: Cholesky, h: Floats, x: Floats, how: int) -> None:
    codes = s.lapack.codes
    lower, plain, one = codes + LOWER, codes + PLAIN, codes + ONE
    for b in range(s.n_blocks):
        size, block, own = s.size + b, h + s.cell[b], x + s.first[b]
        if size[0]:
            lapack.dtrsv(s.lapack.dtrsv, lower, codes + how, plain, size, block, size, own, one)


@Kernel
def solve(s: Cholesky, h: Floats, vectors: Floats, count: int, which: int) -> int:
    for i in range(count):
        x = vectors + i * s.n_all
        if which & FORWARD:
            forward(s.columns, h, x, 0, s.columns.n, x + s.columns.n)
            _solve_blocks(s, h, x, PLAIN)
        if which & BACKWARD:
            _solve_blocks(s, h, x, TRANSPOSED)
            backward(s.columns, h, x, 0, s.columns.n)
    return 1


@helper
def _gathered_product(
    origin: Floats, size: int, row: Integers, m: int, x: Floats, out: Floats
) -> None:
    """Overwrite `out` with -Sx, for S these rows and columns of a symmetric block."""
    fill(out, m, 0.0)
    for i in range(m):
        column, value = origin + row[i] * size, x[i]
        total = column[row[i]] * value
        for j in range(i + 1, m):
            entry = column[row[j]]
            total += entry * x[j]
            out[j] -= entry * value
        out[i] -= total


@Kernel
def determinant(s: Cholesky, h: Floats, half_log: Floats, inverse: Floats) -> int:
    for i in range(s.n_all):
        half_log[i] = np.log(h[s.diagonal[i]])
    if not present(inverse):
        return 1
    c, calls, status = s.columns, s.lapack, cast(inverse + (s.n_cells - 1), Integers)
    left, lower = calls.codes + LEFT, calls.codes + LOWER
    minus, zero = calls.numbers + MINUS, calls.numbers + ZERO
    for b in range(s.n_blocks):
        size, block, n_full = s.size + b, inverse + s.cell[b], s.n_full + b
        if not size[0]:
            continue
        copy(block, h + s.cell[b], size[0] * size[0])
        lapack.in_place(calls.dpotri, lower, size, block, size, status)
        if n_full[0]:
            tails, out = h + c.tail[s.column[b]], inverse + c.tail[s.column[b]]
            matrices = (block, size, tails, size, zero, out, size)
            lapack.dsymm(calls.dsymm, left, lower, size, n_full, minus, *matrices)
        else:
            origin = _by_effects(s, inverse, b)
            for j in range(s.column[b], s.column[b + 1]):
                at, m = c.tail[j], c.tail[j + 1] - c.tail[j]
                _gathered_product(origin, size[0], c.row + at, m, h + at, inverse + at)
    invert_columns(c, h, inverse)
    return 1


def _without_gaps(
    column: np.ndarray, row: np.ndarray, owner: np.ndarray, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells with the tails filled in for the sets where few gaps were left, and those sets."""
    size, in_tail = np.diff(first), row >= len(owner)
    work = np.bincount(owner, np.bincount(column[in_tail], minlength=len(owner)) ** 2.0, len(size))
    full = (size >= SMALLEST_FOR_BLAS) & (
        BLAS_ADVANTAGE * work > np.bincount(owner, minlength=len(size)) * size**2.0
    )
    if not full.any():
        return column, row, full
    counts, kept = (size * full)[owner], ~(in_tail & full[owner][column])
    new_row = np.arange(counts.sum()) + (first[owner] - starts(counts)[:-1]).repeat(counts)
    new_column = np.arange(len(owner)).repeat(counts)
    return np.concatenate([column[kept], new_column]), np.concatenate([row[kept], new_row]), full


def arrange_cholesky(graph: EffectGraph, part: SparsePart) -> Arrangement:
    sparse, column, row = part
    n_all, n, owner = len(graph.owner), len(sparse), graph.owner
    remains = np.ones(n_all, dtype=bool)
    remains[sparse] = False
    groups = (sparse, np.flatnonzero(remains))
    order = np.concatenate([one[np.argsort(owner[one], kind="stable")] for one in groups])
    rank, own, owner = np.empty(n_all, np.int64), np.arange(n_all), owner[order]
    rank[order] = own
    n_columns = np.bincount(owner[:n], minlength=owner.max() + 1)  # a set may have none
    size = np.bincount(owner[n:], minlength=len(n_columns))
    first = n + starts(size)
    column, row, full = _without_gaps(rank[column], rank[row], owner[:n], first)
    keys = np.sort(np.concatenate([own[:n] * (n_all + 1), cell_keys(column, row, n, n_all)]))
    cell = len(keys) + starts(size**2)
    origin = (cell[:-1] - first[:-1] * (size + 1))[owner] + own * size[owner]  # of dense columns

    def locate(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        low, high = np.minimum(one, other), np.maximum(one, other)
        found, is_sparse = origin[low] + high, low < n
        wanted = cell_keys(low[is_sparse], high[is_sparse], n, n_all)
        found[is_sparse] = np.searchsorted(keys, wanted)
        return found

    solver = Cholesky(
        n_cells=int(cell[-1]) + 1,
        n_all=n_all,
        n_blocks=len(size) * (n < n_all),
        columns=sparse_columns(keys, n, n_all),
        diagonal=locate(own, own),
        column=starts(n_columns),
        n_full=n_columns * full,
        first=first,
        size=size,
        cell=cell,
        lapack=lapack.load_lapack() if n < n_all else Lapack(),
    )
    return Arrangement(pack(solver), rank, locate)
