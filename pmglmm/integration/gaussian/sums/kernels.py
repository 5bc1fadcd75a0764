"""The likelihood of a relative scale Λ, and its first two derivatives.

The *lead* factor has most effects, and a cluster to each lane. The effects of all other factors are
dense columns, which go before X and y to make up C. With V = I + ZΛΛᵀZᵀ for the lead alone,
eliminating those columns in CᵀV⁻¹C integrates their effects out. The log-likelihood is then
-log|V| / 2 - Σ ω log U, over the pivots U: ω is 1 for an effect, and for a coefficient under REML,
and for y it is the divisor of sigma².

The same elimination takes CᵀV⁻¹Z to a matrix h. Let D = ZᵀV⁻¹Z, and let E be a change of the
effects' covariance, so that N = hEhᵀ is that of the eliminated products. The gradient is
(Σ ω N[c, c] - tr(DE)) / 2, and the Hessian for the changes E and E' is
tr(E D E' (D / 2 - hᵀωh)) + Σ ω[max(c, d)] N[c, d] N'[c, d] / 2.

A *slot* is one effect of a factor, in all its clusters. A cell of Λ is a pair of slots.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Vectors,
    helper,
    inline,
    lane_dot,
    lane_sum,
    lanes,
)
from pmglmm.integration.gaussian.sums.algebra import (
    combine,
    dot,
    eliminate,
    in_vectors,
    numbers,
)


class Slots(NamedTuple):
    """Where each slot is in a row of all effects, and among the rows of D."""

    n: int
    first: Integers  # vector
    length: Integers  # in vectors
    row: Integers
    n_rows: Integers  # its clusters; but the lead's blocks of D are diagonal, and take one row
    end: Integers  # the slot after its factor's last
    cell_row: Integers  # the slots of each value of the scale
    cell_column: Integers
    place: Integers  # of each dense effect, among the numbers of a row


class Reduced(NamedTuple):
    """The data. A row of work has the columns of C, and then all the effects."""

    n_lead: int  # slots
    n_tiles: int
    n_dense: int  # columns that are effects
    n_columns: int
    n_scale: int
    stride: int  # the vectors in a row of work
    slots: Slots
    triangles: Vectors  # (n_tiles, n_lead, n_lead + n_columns): the top of each cluster's R
    within: Floats  # the products of what each cluster's Z leaves of C


class Work(NamedTuple):
    """What is asked, then the results, and then scratch space."""

    n_pivots: int  # all the columns, or the dense effects if `mix` is given
    weights: Floats  # ω
    mix: Floats  # the combination of X and y that is the residual over sigma
    value: Floats
    gradient: Floats
    hessian: Floats  # (n_scale, n_scale)
    solved: Vectors  # rows [U h]
    changes: Vectors  # N's lower triangle for each cell of the covariance, and one spare
    jacobian: Vectors  # of those cells in the scale, transposed
    factor: Floats  # Λᵀ, between slots
    slope: Floats  # the gradient in the covariance, likewise
    small: Vectors  # two matrices between the lead's slots
    whitened: Vectors  # (n_lead + n_columns, n_tiles, n_lead)
    products: Vectors  # the lead's rows of D, and then CᵀV⁻¹[C Z]
    adjusted: Vectors  # D / 2 - hᵀωh
    second: Vectors  # the Hessian in the covariance's cells, and one spare row
    spare: Floats


@helper
def _integrate_lead(data: Reduced, work: Work) -> float:
    """Write `products` but for the dense effects' own slots, and return log|V|."""
    q, n_tiles, slots = data.n_lead, data.n_tiles, data.slots
    width, length = q + data.n_columns, q * n_tiles
    scaled, root, log_det = work.small, work.small + q * q, lanes(0.0)
    for tile in range(n_tiles):
        top, white = data.triangles + tile * q * width, work.whitened + tile * q
        for e in range(q):
            for f in range(q):
                total = lanes(0.0)
                for g in range(max(e, f), q):
                    total += top[e * width + g] * work.factor[f * slots.n + g]
                scaled[e * q + f] = total
            for f in range(e):
                total = lane_dot(q, scaled + e * q, scaled + f * q)
                total -= lane_dot(f, root + e * q, root + f * q)
                root[e * q + f] = total * root[f * q + f]
            pivot = 1.0 + lane_dot(q, scaled + e * q, scaled + e * q)
            pivot -= lane_dot(e, root + e * q, root + e * q)
            root[e * q + e] = 1.0 / np.sqrt(pivot)  # the diagonal is kept inverted
            log_det += np.log(pivot)
            for c in range(width):
                left = top[e * width + c] - lane_dot(e, root + e * q, white + c * length)
                white[c * length + e] = left * root[e * q + e]
        for c in range(width):
            for f in range(q):
                product = lane_dot(q, white + c * length, white + f * length)
                work.products[c * data.stride + slots.first[f] + tile] = product
    for c in range(q, width):
        for d in range(q, c + 1):
            moment = dot(length, work.whitened + c * length, work.whitened + d * length)
            moment += data.within[(c - q) * data.n_columns + d - q]
            numbers(work.products + c * data.stride)[d - q] = moment
            numbers(work.products + d * data.stride)[c - q] = moment
    return lane_sum(log_det)


@helper
def _scale_dense(data: Reduced, work: Work) -> None:
    """Write the rows to eliminate: those of CᵀV⁻¹[C Z], for dense effects of variance one."""
    q, slots, stride = data.n_lead, data.slots, data.stride
    rows = work.products + q * stride
    for c in range(data.n_columns):
        for j in range(data.n_dense):
            numbers(rows + c * stride)[slots.place[j]] = numbers(rows + c * stride)[j]
    for i in range(data.n_dense * stride, data.n_columns * stride):
        work.solved[i] = rows[i]
    for s in range(q, slots.n):
        first, size = (slots.row[s] - q) * stride, slots.n_rows[s] * stride
        column = work.factor + s * (slots.n + 1)
        combine(size, work.solved + first, 0.0, slots.end[s] - s, column, rows + first, size)
    for c in range(data.n_columns):
        row = numbers(work.solved + c * stride) - q
        for s in range(q, slots.n):
            for i in range(slots.n_rows[s]):
                total = 0.0
                for t in range(s, slots.end[s]):
                    total += work.factor[s * slots.n + t] * row[slots.row[t] + i]
                row[slots.row[s] + i] = total
        if c < data.n_dense:
            row[q + c] += 1.0


@helper
def _gradient(data: Reduced, work: Work) -> None:
    slots, stride = data.slots, data.stride
    for a in range(data.n_scale):
        s, t, total = slots.cell_row[a], slots.cell_column[a], 0.0
        own = numbers(work.products + slots.row[s] * stride + slots.first[t])
        if s < data.n_lead:
            for i in range(data.n_tiles * LANES):
                total -= own[i]
        else:
            for i in range(slots.n_rows[s]):
                total -= own[i * (stride * LANES + 1)]
        for c in range(data.n_columns):
            if work.weights[c] != 0.0:
                h = work.solved + c * stride
                product = dot(slots.length[s], h + slots.first[s], h + slots.first[t])
                total += work.weights[c] * product
        work.slope[s * slots.n + t] = work.slope[t * slots.n + s] = total
    for a in range(data.n_scale):
        s, t, total = slots.cell_row[a], slots.cell_column[a], 0.0
        for f in range(t, slots.end[t]):
            total += work.slope[s * slots.n + f] * work.factor[t * slots.n + f]
        work.gradient[a] = total


@helper
def _adjust(data: Reduced, work: Work) -> None:
    q, slots, stride = data.n_lead, data.slots, data.stride
    for e in range(q):
        for f in range(e + 1):
            for tile in range(data.n_tiles):
                one, other = slots.first[e] + tile, slots.first[f] + tile
                total = 0.5 * work.products[e * stride + other]
                for c in range(data.n_columns):
                    h = work.solved + c * stride
                    total -= work.weights[c] * h[one] * h[other]
                work.adjusted[e * stride + other] = work.adjusted[f * stride + one] = total
    first = slots.first[0]
    for j in range(data.n_dense):
        for c in range(data.n_columns):
            work.spare[c] = -work.weights[c] * numbers(work.solved + c * stride)[slots.place[j]]
        row = (q + j) * stride + first
        for i in range(row, row + stride - first):
            work.adjusted[i] = work.products[i]
        out, h = work.adjusted + row, work.solved + first
        combine(stride - first, out, 0.5, data.n_columns, work.spare, h, stride)


@helper
def _block_product(data: Reduced, work: Work, s: int, t: int, u: int, v: int) -> float:
    """Of D's block between the slots s and t with the adjusted one between u and v."""
    slots, stride, total = data.slots, data.stride, lanes(0.0)
    plain = work.products + slots.row[s] * stride + slots.first[t]
    adjusted = work.adjusted + slots.row[u] * stride + slots.first[v]
    for i in range(slots.n_rows[s]):
        total += lane_dot(slots.length[t], plain + i * stride, adjusted + i * stride)
    return lane_sum(total)


@inline
def _trace(data: Reduced, work: Work, a: int, b: int) -> float:
    """The Hessian's first part. If either cell is a dense factor's, `a` must be."""
    slots = data.slots
    s, u, t, v = slots.cell_row[a], slots.cell_column[a], slots.cell_row[b], slots.cell_column[b]
    total = _block_product(data, work, s, t, u, v) + _block_product(data, work, u, v, s, t)
    return total + _block_product(data, work, s, v, u, t) + _block_product(data, work, u, t, s, v)


@helper
def _hessian_in_covariance(data: Reduced, work: Work) -> None:
    slots, stride, k = data.slots, data.stride, data.n_scale
    size, width = in_vectors(data.n_columns * (data.n_columns + 1) // 2), in_vectors(k)
    weighted = work.changes + k * size
    for a in range(k):
        s, t, n = slots.cell_row[a], slots.cell_column[a], slots.length[slots.cell_row[a]]
        one, other, i = work.solved + slots.first[s], work.solved + slots.first[t], 0
        for c in range(data.n_columns):
            for d in range(c + 1):
                total = lane_dot(n, one + c * stride, other + d * stride)
                total += total if s == t else lane_dot(n, other + c * stride, one + d * stride)
                change = lane_sum(total)
                weight = work.weights[c] * (1.0 if d < c else 0.5) if d < work.n_pivots else 0.0
                numbers(work.changes + a * size)[i], numbers(weighted)[i] = change, weight * change
                i += 1
        for b in range(a + 1):
            dense = s >= data.n_lead
            second = _trace(data, work, a if dense else b, b if dense else a)
            second += dot(size, weighted, work.changes + b * size)
            numbers(work.second + a * width)[b] = numbers(work.second + b * width)[a] = second


@helper
def _hessian_in_scale(data: Reduced, work: Work) -> None:
    """The chain rule, for a covariance ΛΛᵀ whose diagonal cells count twice."""
    slots, n, k, width = data.slots, data.slots.n, data.n_scale, in_vectors(data.n_scale)
    for a in range(k):
        row, column = slots.cell_row[a], work.factor + slots.cell_column[a] * n
        jacobian, half = numbers(work.jacobian + a * width), work.second + k * width
        for b in range(k):
            s, t = slots.cell_row[b], slots.cell_column[b]
            jacobian[b] = column[t] if s == row else column[s] if t == row else 0.0
        combine(width, half, 0.0, k, jacobian, work.second, width)
        for b in range(a + 1):
            total = dot(width, half, work.jacobian + b * width)
            if slots.cell_column[a] == slots.cell_column[b]:
                total += work.slope[row * n + slots.cell_row[b]]
            work.hessian[a * k + b] = work.hessian[b * k + a] = total


@Kernel
def evaluate(data: Reduced, work: Work, scale: Floats, order: int) -> int:
    """Write the results up to that order, and return 0 if rounding prevails.

    `value` lacks its constant. If `mix` is given, the last row of `solved` is that combination's.
    """
    slots, stride, n_dense, last = data.slots, data.stride, data.n_dense, data.n_columns - 1
    for a in range(data.n_scale):
        work.factor[slots.cell_column[a] * slots.n + slots.cell_row[a]] = scale[a]
    value = -0.5 * _integrate_lead(data, work)
    _scale_dense(data, work)
    if not eliminate(work.solved, stride, data.n_columns, work.n_pivots, work.spare):
        return 0
    for c in range(work.n_pivots):
        value -= work.weights[c] * np.log(numbers(work.solved + c * stride)[c])
    if work.n_pivots == n_dense:
        residual, x = work.solved + last * stride, work.solved + n_dense * stride
        combine(stride, residual, work.mix[last - n_dense], last - n_dense, work.mix, x, stride)
        for c in range(n_dense, data.n_columns):
            value -= 0.5 * work.mix[c - n_dense] * numbers(residual)[c]
    work.value[0] = value
    if not abs(value) < np.inf:
        return 0
    if order > 0:
        _gradient(data, work)
    if order > 1:
        _adjust(data, work)
        _hessian_in_covariance(data, work)
        _hessian_in_scale(data, work)
    return 1
