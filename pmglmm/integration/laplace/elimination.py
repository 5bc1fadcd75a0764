"""Algebra with H = I + Z̃ᵀWZ̃, the curvature in all the effects of any terms.

The effects of the *lead* factor come first. Their part A of H is block diagonal, and is eliminated
a cluster at a time. That leaves the Schur complement of the other effects, which has a dense block
for each set of connected clusters (a *component*). With B the part that joins the two, H, its
Cholesky factor L and its inverse on the same pattern are each one flat array of `cells`:

- a `width` by `width` block of A for each lead cluster;
- for each lead cluster, `width` columns of B, with a value for each of its `neighbour`s;
- the dense blocks.

All are by columns, and only lower triangles count. `zt` is Z̃ᵀ, as (n_effects, n_rows): the values
whose places among all effects are in `index`.
"""

import math
from typing import NamedTuple

from pmglmm.integration.laplace.lapack import (
    LEFT,
    LOWER,
    MINUS,
    ONE,
    PLAIN,
    PLUS,
    TRANSPOSED,
    ZERO,
    Lapack,
    dsymm,
    dsyrk,
    dtrsv,
    in_place,
)
from pmglmm.simd import Floats, Integers, Kernel, caller, cast, helper, inline, unpacker

FORWARD, BACKWARD, BOTH = 1, 2, 3  # solve with L, with Lᵀ, or with H


class Pattern(NamedTuple):
    n_rows: int
    n_effects: int  # of one row, over all terms
    n_all: int  # effects, over all clusters
    n_components: int
    n_lead: int  # clusters of the lead factor
    width: int  # effects of one of them
    n_scale: int
    n_cells: int  # arrays of cells have one more, for LAPACK's status
    z: Floats  # (n_effects, n_rows)
    index: Integers  # (n_effects, n_rows)
    cell: Integers  # (n_pairs, n_rows): for effects (0, 0), (1, 0), (1, 1), (2, 0), ... of a row
    scale_cell: Integers  # (n_scale, 2): each value's row and column among a row's effects
    codes: Integers  # each row's component
    owner: Integers  # each effect's component
    diagonal: Integers  # each effect's cell
    start: Integers  # (n_lead + 1,): of each lead cluster's neighbours
    neighbour: Integers  # rising, and counted from the component's `first`
    lead: Integers  # (n_components + 1,): each component's first lead cluster
    first: Integers  # each component's first other effect
    size: Integers  # the number of those
    block: Integers  # the first cell of its dense block
    full: Integers  # its number of columns of B, if none has gaps and BLAS is to take them; or 0
    lapack: Lapack


read_pattern = unpacker(Pattern)


@inline
def fill(values: Floats, n: int, value: float) -> None:
    for i in range(n):
        values[i] = value


@inline
def add_multiple(target: Floats, source: Floats, n: int, multiple: float) -> None:
    for i in range(n):
        target[i] += multiple * source[i]


@helper
def dot(a: Floats, b: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@inline
def _panel(p: Pattern, c: int) -> tuple[int, int, int]:
    """A lead cluster's first cell of A, its first of B, and its number of neighbours."""
    k = p.width
    return c * k * k, (p.n_lead * k + p.start[c]) * k, p.start[c + 1] - p.start[c]


@Kernel
def scale_design(words: Integers, scale: Floats, stride: int, zt: Floats) -> int:
    """Overwrite `zt` with (ZΛ)ᵀ. Component c reads its scale from `scale + c * stride`."""
    p = read_pattern(words)
    n = p.n_rows
    fill(zt, p.n_effects * n, 0.0)
    for s in range(p.n_scale):
        z, out = p.z + p.scale_cell[2 * s] * n, zt + p.scale_cell[2 * s + 1] * n
        for j in range(n):
            out[j] += z[j] * scale[p.codes[j] * stride + s]
    return 0


@Kernel
def spread(words: Integers, zt: Floats, u: Floats, out: Floats) -> int:
    """Add Z̃u to `out`, (n_rows,)."""
    p = read_pattern(words)
    for e in range(p.n_effects):
        z, index = zt + e * p.n_rows, p.index + e * p.n_rows
        for j in range(p.n_rows):
            out[j] += z[j] * u[index[j]]
    return 0


@Kernel
def collect(words: Integers, zt: Floats, values: Floats, out: Floats) -> int:
    """Add Z̃ᵀ`values` to `out`, (n_all,)."""
    p = read_pattern(words)
    for e in range(p.n_effects):
        z, index = zt + e * p.n_rows, p.index + e * p.n_rows
        for j in range(p.n_rows):
            out[index[j]] += z[j] * values[j]
    return 0


@Kernel
def factor(words: Integers, zt: Floats, second: Floats, h: Floats) -> int:
    """Overwrite `h` with L, for W = -`second`. Returns 0 if H is not positive definite."""
    p = read_pattern(words)
    n, k, codes, numbers = p.n_rows, p.width, p.lapack.codes, p.lapack.numbers
    fill(h, p.n_cells + 1, 0.0)
    cell = p.cell
    for e in range(p.n_effects):
        for f in range(e + 1):
            for j in range(n):
                h[cell[j]] -= second[j] * zt[e * n + j] * zt[f * n + j]
            cell = cell + n
    for i in range(p.n_all):
        h[p.diagonal[i]] += 1.0

    status = cast(h + p.n_cells, words)
    for component in range(p.n_components):
        size, schur = p.size + component, h + p.block[component]
        for c in range(p.lead[component], p.lead[component + 1]):
            at_a, at_b, m = _panel(p, c)
            neighbour = p.neighbour + p.start[c]
            for e in range(k):
                a, b = h + (at_a + e * k), h + (at_b + e * m)
                if not 0.0 < a[e] < math.inf:
                    return 0
                inverse = 1.0 / math.sqrt(a[e])
                for f in range(e, k):
                    a[f] *= inverse
                for i in range(m):
                    b[i] *= inverse
                for f in range(e + 1, k):
                    add_multiple(a + ((f - e) * k + f), a + f, k - f, -a[f])
                    add_multiple(b + (f - e) * m, b, m, -a[f])
                for i in range(0 if p.full[component] else m):
                    column, value = schur + neighbour[i] * size[0], b[i]
                    for j in range(i, m):
                        column[neighbour[j]] -= value * b[j]
        if p.full[component]:
            b, minus, plus = h + _panel(p, p.lead[component])[1], numbers + MINUS, numbers + PLUS
            lower, plain, full = codes + LOWER, codes + PLAIN, p.full + component
            dsyrk(p.lapack.dsyrk, (lower, plain, size, full, minus, b, size, plus, schur, size))
        if size[0]:
            in_place(p.lapack.dpotrf, (codes + LOWER, size, schur, size, status))
            if status[0] or not schur[size[0] * size[0] - 1] < math.inf:
                return 0
    return 1


@Kernel
def solve(words: Integers, h: Floats, x: Floats, which: int) -> int:
    """Solve in place for `x`, (n_all,): FORWARD, BACKWARD or BOTH."""
    p = read_pattern(words)
    k, codes = p.width, p.lapack.codes
    lower, plain, one = codes + LOWER, codes + PLAIN, codes + ONE
    for component in range(p.n_components):
        size, schur, rest = p.size + component, h + p.block[component], x + p.first[component]
        if which & FORWARD:
            for c in range(p.lead[component], p.lead[component + 1]):
                at_a, at_b, m = _panel(p, c)
                neighbour, own = p.neighbour + p.start[c], x + c * k
                for e in range(k):
                    a, b = h + (at_a + e * k), h + (at_b + e * m)
                    own[e] = value = own[e] / a[e]
                    for f in range(e + 1, k):
                        own[f] -= value * a[f]
                    if p.full[component]:
                        add_multiple(rest, b, m, -value)
                    else:
                        for i in range(m):
                            rest[neighbour[i]] -= value * b[i]
            if size[0]:
                dtrsv(p.lapack.dtrsv, (lower, plain, plain, size, schur, size, rest, one))
        if which & BACKWARD:
            if size[0]:
                turned = codes + TRANSPOSED
                dtrsv(p.lapack.dtrsv, (lower, turned, plain, size, schur, size, rest, one))
            for c in range(p.lead[component], p.lead[component + 1]):
                at_a, at_b, m = _panel(p, c)
                neighbour, own = p.neighbour + p.start[c], x + c * k
                for e in range(k - 1, -1, -1):
                    a, b, value = h + (at_a + e * k), h + (at_b + e * m), own[e]
                    for f in range(e + 1, k):
                        value -= a[f] * own[f]
                    for i in range(m):
                        value -= b[i] * rest[neighbour[i]]
                    own[e] = value / a[e]
    return 0


call_product, call_solve = caller(spread.function), caller(solve.function)


@Kernel
def for_each(
    address: int,
    words: Integers,
    matrix: Floats,
    x: Floats,
    out: Floats,
    which: int,
    count: int,
    x_size: int,
    out_size: int,
) -> int:
    """Call `spread` or `collect`, or with `which` `solve`, for each of `count` vectors."""
    for i in range(count):
        if which:
            call_solve(address, (words, matrix, x + i * x_size, which))
        else:
            call_product(address, (words, matrix, x + i * x_size, out + i * out_size))
    return 0


@helper
def _gathered_product(
    block: Floats, size: int, neighbour: Integers, m: int, x: Floats, out: Floats
) -> None:
    """Overwrite `out` with -Sx, for S the neighbours' part of a symmetric block."""
    fill(out, m, 0.0)
    for i in range(m):
        column, value = block + neighbour[i] * size, x[i]
        total = column[neighbour[i]] * value
        for j in range(i + 1, m):
            entry = column[neighbour[j]]
            total += entry * x[j]
            out[j] -= entry * value
        out[i] -= total


@helper
def _invert_panel(k: int, m: int, a: Floats, b: Floats, new_a: Floats, new_b: Floats) -> None:
    """Takahashi's recurrence for a lead cluster, whose `new_b` comes as minus the dense inverse
    times `b`.
    """
    for e in range(k - 1, -1, -1):
        column, reciprocal = a + e * k, 1.0 / a[e * k + e]
        for f in range(e + 1, k):
            add_multiple(new_b + e * m, new_b + f * m, m, -column[f])
        for i in range(m):
            new_b[e * m + i] *= reciprocal
        for f in range(k - 1, e - 1, -1):
            total = (reciprocal if f == e else 0.0) - dot(new_b + f * m, b + e * m, m)
            for g in range(e + 1, k):
                total -= new_a[f * k + g] * column[g]
            new_a[e * k + f] = new_a[f * k + e] = total * reciprocal


@Kernel
def invert(words: Integers, zt: Floats, h: Floats, inverse: Floats, solved: Floats) -> int:
    """Overwrite `inverse` with the cells of H⁻¹, and `solved` with H⁻¹Z̃ᵀ where `zt` has values."""
    p = read_pattern(words)
    n, k, codes, numbers = p.n_rows, p.width, p.lapack.codes, p.lapack.numbers
    for i in range(p.block[0], p.n_cells):
        inverse[i] = h[i]
    status, lower = cast(inverse + p.n_cells, words), codes + LOWER
    for component in range(p.n_components):
        size, dense = p.size + component, inverse + p.block[component]
        if size[0]:
            in_place(p.lapack.dpotri, (lower, size, dense, size, status))
        if p.full[component]:
            at_b, full = _panel(p, p.lead[component])[1], p.full + component
            left, minus, zero = codes + LEFT, numbers + MINUS, numbers + ZERO
            b, out = h + at_b, inverse + at_b
            arguments = (left, lower, size, full, minus, dense, size, b, size, zero, out, size)
            dsymm(p.lapack.dsymm, arguments)
        for c in range(p.lead[component], p.lead[component + 1]):
            at_a, at_b, m = _panel(p, c)
            for e in range(0 if p.full[component] else k):
                b, out = h + (at_b + e * m), inverse + (at_b + e * m)
                _gathered_product(dense, size[0], p.neighbour + p.start[c], m, b, out)
            _invert_panel(k, m, h + at_a, h + at_b, inverse + at_a, inverse + at_b)

    fill(solved, p.n_effects * n, 0.0)
    for e in range(p.n_effects):
        for f in range(p.n_effects):
            cell = p.cell + (max(e, f) * (max(e, f) + 1) // 2 + min(e, f)) * n
            for j in range(n):
                solved[e * n + j] += inverse[cell[j]] * zt[f * n + j]
    return 0
