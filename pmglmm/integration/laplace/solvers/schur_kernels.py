"""Kernels for the Schur complement S = D - TᵀT of the remaining effects, which is never formed.

D is their part of H, kept as their own tails, and T the tails of the eliminated columns. A *block*
matrix has a square for each of some runs of them. Vectors hold the remaining effects alone.
"""

from typing import Any, NamedTuple

from pmglmm.compiler import Floats, Integers, Kernel, Vectors, cast, inline, lane_sum, lanes
from pmglmm.integration.laplace.solvers.elimination import SparseColumns


class BlockRows(NamedTuple):
    n: int
    start: Integers  # (n + 1,): where each remaining effect's row of a block matrix is
    position: Integers  # of the effect within its block


def _zero(kind: Any) -> Any:
    return lanes(0.0) if kind is Vectors else 0.0


@Kernel
def multiply_blocks(
    b: BlockRows, blocks: Floats, x: Floats, rank: int, out: Floats, *, kind: Any
) -> None:
    """Overwrite `out`, (n, rank)."""
    x, out = cast(x, kind), cast(out, kind)
    for i in range(b.n):
        row, own = blocks + b.start[i], x + (i - b.position[i]) * rank
        for r in range(rank):
            total = _zero(kind)
            for k in range(b.start[i + 1] - b.start[i]):
                total += row[k] * own[k * rank + r]
            out[i * rank + r] = total


@inline
def _end_of_block(b: BlockRows, c: SparseColumns, i: int, last: int) -> int:
    """The next cell after `i`, up to `last`, whose row is in another block."""
    r = c.row[i] - c.n
    beyond = c.row[i] - b.position[r] + (b.start[r + 1] - b.start[r])
    while i < last and c.row[i] < beyond:
        i += 1
    return i


@Kernel
def pair_within_blocks(
    b: BlockRows,
    c: SparseColumns,
    h: Floats,
    z: Floats,
    begin: int,
    end: int,
    blocks: Floats,
    *,
    into_tails: bool,
) -> None:
    """Take those of TᵀT from `blocks`; or from each eliminated tail of `z`, `blocks` times T's."""
    for j in range(begin, min(end, c.n)):
        first = c.tail[j]
        while first < c.tail[j + 1]:
            last = _end_of_block(b, c, first, c.tail[j + 1])
            for i in range(first, last):
                for k in range(first, last):
                    at = b.start[c.row[i] - c.n] + b.position[c.row[k] - c.n]
                    if into_tails:
                        z[i] -= blocks[at] * h[k]
                    else:
                        blocks[at] -= h[i] * h[k]
            first = last


@Kernel
def multiply(
    c: SparseColumns, h: Floats, x: Floats, first: int, last: int, out: Floats, *, kind: Any
) -> None:
    """Add to `out` what the columns from `first` to `last` give to Sx."""
    x, out = cast(x, kind) - c.n, cast(out, kind) - c.n
    for j in range(first, min(last, c.n)):
        total = _zero(kind)
        for i in range(c.tail[j], c.tail[j + 1]):
            total += h[i] * x[c.row[i]]
        for i in range(c.tail[j], c.tail[j + 1]):
            out[c.row[i]] -= h[i] * total
    for j in range(max(first, c.n), last):
        total = h[c.tail[j]] * x[j]
        for i in range(c.tail[j] + 1, c.tail[j + 1]):
            total += h[i] * x[c.row[i]]
            out[c.row[i]] += h[i] * x[j]
        out[j] += total


@Kernel
def add_low_rank(
    c: SparseColumns,
    h: Floats,
    first: int,
    last: int,
    y: Vectors,
    weights: Vectors,
    rank: int,
    scratch: Vectors,
    z: Floats,
) -> None:
    """For G = Σ weight yyᵀ over the `rank` and the lanes, add to these columns of `z` the cells of
    G, or for an eliminated one minus G times its tail. `y` is (n, rank), and `scratch` (rank,).
    """
    y -= c.n * rank
    for j in range(first, last):
        for r in range(rank):
            total = lanes(0.0)
            if j < c.n:
                for i in range(c.tail[j], c.tail[j + 1]):
                    total -= h[i] * y[c.row[i] * rank + r]
            else:
                total = y[j * rank + r]
            scratch[r] = weights[r] * total
        for i in range(c.tail[j], c.tail[j + 1]):
            total, own = lanes(0.0), y + c.row[i] * rank
            for r in range(rank):
                total += scratch[r] * own[r]
            z[i] += lane_sum(total)
