"""Products with the design of all the effects, Z̃ = ZΛ, which has a few values in each row.

A row has a value, an *entry*, for each of its effects and each predictor that this moves. Arrays
like `zt` are (n_entries, n_rows). Those with a value per row and predictor, or per row and pair of
predictors, hold one after the other, `stride` apart. Pairs run (0, 0), (1, 0), (1, 1), (2, 0), ...
A kernel with `first` and `end` takes only those rows.
"""

from typing import Any, NamedTuple

from pmglmm.compiler import Floats, Integers, Kernel
from pmglmm.integration.laplace.passes.loops import add_multiple, fill, scatter_products


class SparseDesign(NamedTuple):
    n_rows: int
    n_all: int  # effects, over all clusters
    n_sets: int
    n_entries: int
    n_predictors: int  # that have effects
    n_scale: int
    n_cells: int
    z: Floats  # the entries under Λ = I
    effect: Integers  # of each entry, among a row's effects
    predictor: Integers  # of each entry
    scale_entries: Integers  # (n_scale, 2): each value takes an entry of `z` to one of `zt`
    place: Integers  # (n_effects, n_rows): where a row's effects are among all
    cell: Integers  # (n_pairs, n_rows): where the solver keeps H for each pair of a row's effects
    diagonal: Integers  # each effect's own cell
    codes: Integers  # each row's set
    owner: Integers  # each effect's set

    def places(self, entry: int) -> Integers:
        return self.place + self.effect[entry] * self.n_rows

    def cells(self, s: int, t: int) -> Integers:
        return self.cell + pair(self.effect[s], self.effect[t]) * self.n_rows


def pair(a: Any, b: Any) -> Any:
    """Where a cell of a symmetric matrix is in its lower triangle, by rows."""
    high = (a + b + abs(a - b)) // 2
    return high * (high + 1) // 2 + (a + b - high)


@Kernel
def scale_design(d: SparseDesign, scale: Floats, scale_stride: int, zt: Floats) -> None:
    """Overwrite `zt`. Set c reads its scale from `scale + c * scale_stride`."""
    n = d.n_rows
    fill(zt, d.n_entries * n, 0.0)
    for s in range(d.n_scale):
        z, out = d.z + d.scale_entries[2 * s] * n, zt + d.scale_entries[2 * s + 1] * n
        if scale_stride:
            for j in range(n):
                out[j] += z[j] * scale[d.codes[j] * scale_stride + s]
        else:
            add_multiple(out, z, n, scale[s])


@Kernel
def spread(
    d: SparseDesign,
    zt: Floats,
    u: Floats,
    out: Floats,
    stride: int,
    count: int,
    first: int,
    end: int,
) -> None:
    """Add Z̃u to `out`, for each of `count` vectors."""
    for i in range(count):
        for s in range(d.n_entries):
            z, place, effects = zt + s * d.n_rows, d.places(s), u + i * d.n_all
            rows = out + (i * d.n_predictors + d.predictor[s]) * stride
            for j in range(first, end):
                rows[j] += z[j] * effects[place[j]]


@Kernel
def collect(
    d: SparseDesign,
    zt: Floats,
    v: Floats,
    stride: int,
    count: int,
    first: int,
    end: int,
    out: Floats,
) -> None:
    """Add Z̃ᵀv to `out`, for each of `count` vectors."""
    for i in range(count):
        for s in range(d.n_entries):
            z, place, effects = zt + s * d.n_rows, d.places(s), out + i * d.n_all
            rows = v + (i * d.n_predictors + d.predictor[s]) * stride
            scatter_products(effects, place, (z, rows), first, end)


@Kernel
def assemble(d: SparseDesign, zt: Floats, second: Floats, stride: int, cells: Floats) -> None:
    """Overwrite `cells` with H = I + Z̃ᵀWZ̃, for W = -`second`."""
    n = d.n_rows
    fill(cells, d.n_cells, 0.0)
    for s in range(d.n_entries):
        for t in range(s + 1):
            cell, rows = d.cells(s, t), second + pair(d.predictor[s], d.predictor[t]) * stride
            times = 2.0 if s != t and d.effect[s] == d.effect[t] else 1.0
            scatter_products(cells, cell, (rows, zt + s * n, zt + t * n), 0, n, -times)
    for i in range(d.n_all):
        cells[d.diagonal[i]] += 1.0


@Kernel
def differentiate_determinant(
    d: SparseDesign,
    zt: Floats,
    second: Floats,
    stride: int,
    inverse: Floats,
    d_zt: Floats,
    d_second: Floats,
    first: int,
    end: int,
) -> None:
    """Overwrite `d_zt` and `d_second` with the gradient of -log det H / 2, given the cells of H⁻¹.

    With one predictor, `d_second` is half the variance of a row's sum of effects.
    """
    n = d.n_rows
    for k in range(pair(d.n_predictors, 0)):
        fill(d_second + k * stride + first, end - first, 0.0)
    for s in range(d.n_entries):
        own, cell, at = zt + s * n, d.cells(s, s), pair(d.predictor[s], d.predictor[s]) * stride
        for j in range(first, end):
            value = inverse[cell[j]] * own[j]
            d_second[at + j] += 0.5 * value * own[j]
            d_zt[s * n + j] = value * second[at + j]
        for t in range(s):
            cell, at = d.cells(s, t), pair(d.predictor[s], d.predictor[t]) * stride
            for j in range(first, end):
                value, one, other = inverse[cell[j]], own[j], zt[t * n + j]
                weighted = value * second[at + j]
                d_second[at + j] += value * one * other
                d_zt[s * n + j] += weighted * other
                d_zt[t * n + j] += weighted * one
