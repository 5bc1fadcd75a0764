"""The sums for any density, derived from its expression.

`effect` is added to the first effect of the tile's `base`, and each row counts `weight` times.
A gradient is found in two stages. Its *adjoints*, (n_rows, n_inputs), are derivatives in the
values that a row keeps; they add over nodes. `finish` then takes them back to `eta` and `aux`.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from pmglmm.compiler import Kernel, Vec, Vectors, lanes
from pmglmm.compiler.expressions import Expression, constant, gradient
from pmglmm.integration.sums.integrand import Block, Integrand, numbered
from pmglmm.integration.sums.tile import (
    INVARIANT,
    Tile,
    add_by_place,
    aux_places,
    blocks_of,
    compute,
    read,
    read_row,
    shared_by_rows,
    weighted,
)

Values = tuple[Vec, ...]


def _zeros(n: int) -> Values:
    return (lanes(0.0),) * n


def _added(totals: Values, factor: Vec, values: Values) -> Values:
    return tuple(total + factor * x for total, x in zip(totals, values, strict=True))


def _where(counts: Vec, values: Values) -> Values:
    """A row or a node that does not count may have values that are not finite."""
    return tuple(np.where(counts > 0.0, x, 0.0) for x in values)


def _weighted(weight: Vec, values: Values) -> Values:
    return tuple(weighted(weight, x) for x in values)


def _write(out: Vectors, values: Sequence[Vec]) -> None:
    for i, x in enumerate(values):
        out[i] = x


def _add(out: Vectors, values: Sequence[Vec]) -> None:
    for i, x in enumerate(values):
        out[i] += x


def _in_inputs(output: Expression, block: Block, integrand: Integrand) -> list[Expression]:
    """The gradient in the block's inputs, filled up with zeros, and then that in the effects."""
    found, n = gradient(output, [*block.inputs, *block.effects]), len(block.inputs)
    return found[:n] + [constant(0.0)] * (integrand.n_inputs - n) + found[n:]


@Kernel
def prepare(tile: Tile, *, integrand: Integrand) -> None:
    """Compute what no effect changes, once `eta` is set."""
    shared, total = shared_by_rows(tile, integrand), lanes(0.0)
    for block, first, end in blocks_of(tile, integrand):
        for j in range(first, end):
            row = shared | read_row(tile, j, integrand)
            found = compute([block.invariant, *block.kept.values()], row)
            total += weighted(tile.weight[j], found[0])
            _write(tile.kept + j * integrand.n_kept, found[1:])
    tile.totals[INVARIANT] = total


@Kernel
def move(tile: Tile, *, integrand: Integrand) -> None:
    """Compute what the first effect does not change, once `base` is set."""
    shared = shared_by_rows(tile, integrand)
    for block, first, end in blocks_of(tile, integrand):
        for j in range(first, end):
            row = shared | read_row(tile, j, integrand, block.kept)
            _write(tile.kept + j * integrand.n_kept + len(block.kept), compute(block.on_line, row))


def invariant_total(tile: Tile, integrand: Integrand) -> Vec:
    return tile.totals[INVARIANT] if integrand.needs_preparing else lanes(0.0)


@Kernel
def values(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    """Write the sum of log-densities at `effect[k]` to `out[k]`, for each node k."""
    shared = shared_by_rows(tile, integrand)
    for k in range(n_nodes):
        out[k] = invariant_total(tile, integrand)
    for block, first, end in blocks_of(tile, integrand):
        for j in range(first, end):
            row, weight = shared | read_row(tile, j, integrand, block.all_kept), tile.weight[j]
            for k in range(n_nodes):
                out[k] += weighted(weight, compute([block.varying], row, effect[k])[0])


@Kernel
def derivatives(tile: Tile, effect: Vectors, out: Vectors, *, integrand: Integrand) -> None:
    """Write the sums of the first three derivatives along the line, at `effect[0]`."""
    shared, shift, totals = shared_by_rows(tile, integrand), effect[0], _zeros(3)
    for block, first, end in blocks_of(tile, integrand):
        for j in range(first, end):
            row, weight = shared | read_row(tile, j, integrand, block.all_kept), tile.weight[j]
            totals = _added(totals, weight, _where(weight, compute(block.along_line, row, shift)))
    _write(out, totals)


@Kernel
def rows(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    """Write each row's first two derivatives along the line to `out`, (n_nodes, n_rows, 2)."""
    shared = shared_by_rows(tile, integrand)
    for block, first, end in blocks_of(tile, integrand):
        for j in range(first, end):
            row, weight = shared | read_row(tile, j, integrand, block.all_kept), tile.weight[j]
            for k in range(n_nodes):
                found = compute(block.along_line[:2], row, effect[k])
                _write(out + 2 * (k * tile.n_rows + j), _weighted(weight, found))


@Kernel
def scores(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, share: Vectors,
    moment: Vectors, adjoint: Vectors, out: Vectors, *, integrand: Integrand,
) -> None:  # fmt: skip
    """Write the adjoints, averaged over the nodes by `share`.

    `out` gets the gradient in the q effects averaged likewise, and then summed by `moment`.
    """
    shared, q, n = shared_by_rows(tile, integrand), len(integrand.loadings), integrand.n_inputs
    _write(out, _zeros(2 * q))
    for block, first, end in blocks_of(tile, integrand):
        outputs = _in_inputs(block.varying, block, integrand)
        for j in range(first, end):
            row = shared | read_row(tile, j, integrand, block.all_kept)
            means, moments = _zeros(n + q), _zeros(q)
            for k in range(n_nodes):
                found = _where(share[k], compute(outputs, row, effect[k]))
                means = _added(means, share[k], found)
                moments = _added(moments, moment[k], found[n:])
            found = _weighted(tile.weight[j], means + moments)
            _write(adjoint + j * n, found[:n])
            _add(out, found[n:])


@Kernel
def expand(tile: Tile, out: Vectors, *, integrand: Integrand) -> None:
    """Write the value at `base`, its gradient in the effects, and the Hessian's upper triangle."""
    shared, q = shared_by_rows(tile, integrand), len(integrand.loadings)
    _write(out, (invariant_total(tile, integrand), *_zeros(q + q * (q + 1) // 2)))
    for block, first, end in blocks_of(tile, integrand):
        for j in range(first, end):
            row = shared | read_row(tile, j, integrand, block.kept)
            found = compute([block.varying, *block.score, *block.hessian], row)
            _add(out, _weighted(tile.weight[j], found))


@lru_cache(maxsize=16)
def _blend(block: Block) -> tuple[tuple[Expression, ...], Expression]:
    """Variables for a and for B's upper triangle, and a'∇l + tr(B ∇²l)."""
    q = len(block.effects)
    twice = [1.0] * q + [2.0 - (a == b) for a, b in combinations_with_replacement(range(q), 2)]
    factors = numbered("factor", len(twice))
    terms = zip(twice, factors, block.score + block.hessian, strict=True)
    return factors, sum((n * factor * part for n, factor, part in terms), constant(0.0))


@Kernel
def movement(
    tile: Tile, effect: Vectors, factors: Vectors, adjoint: Vectors, out: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    """Differentiate a'∇l + tr(B ∇²l), which is how nodes that follow the mode move a value.

    `factors` holds a and then B's upper triangle. Adds to `adjoint`, and writes the gradient in
    the effects to `out`.
    """
    shared, shift, n = shared_by_rows(tile, integrand), effect[0], integrand.n_inputs
    _write(out, _zeros(len(integrand.loadings)))
    for block, first, end in blocks_of(tile, integrand):
        names, blend = _blend(block)
        for j in range(first, end):
            row = shared | read(names, factors) | read_row(tile, j, integrand, block.kept)
            found = compute(_in_inputs(blend, block, integrand), row, shift)
            found = _weighted(tile.weight[j], found)
            _add(adjoint + j * n, found[:n])
            _add(out, found[n:])


def _backwards(block: Block, integrand: Integrand) -> tuple[tuple[Expression, ...], list]:
    """Variables for the weight of the invariant part and for the adjoints, and their gradient."""
    names, parts = numbered("adjoint", 1 + len(block.inputs)), block.inputs.values()
    total: Any = sum(a * b for a, b in zip(names, [block.invariant, *parts], strict=True))
    return names, gradient(total, [*integrand.predictors, *integrand.row_aux])


@Kernel
def finish(
    tile: Tile, adjoint: Vectors, whole: float, d_eta: Vectors, d_aux: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    """Write the gradient that the adjoints make, plus `whole` times that of the invariant part."""
    shared, n = shared_by_rows(tile, integrand), len(integrand.predictors)
    for i in range(len(integrand.aux)):
        d_aux[i] = 0.0
    for block, first, end in blocks_of(tile, integrand):
        names, outputs = _backwards(block, integrand)
        for j in range(first, end):
            row = shared | read(names[1:], adjoint + j * integrand.n_inputs)
            row |= read(names[:1], [whole * tile.weight[j]]) | read_row(tile, j, integrand)
            found = _where(tile.weight[j], compute(outputs, row))
            _write(d_eta + j * n, found[:n])
            add_by_place(d_aux, 1, aux_places(row, integrand), found[n:])


@Kernel
def speed(tile: Tile, direction: Vectors, out: Vectors, *, integrand: Integrand) -> None:
    """Write the most that a move of the effects changes a predictor, or the gap between two."""
    names, fastest = numbered("direction", len(integrand.loadings)), lanes(0.0)
    along, curved = read(names, direction), integrand.curved_moves(names)
    for j in range(tile.n_rows):
        moves = compute(curved, along | read_row(tile, j, integrand))
        spread = max(lanes(0.0), *moves) - min(lanes(0.0), *moves)
        fastest = np.maximum(fastest, np.where(tile.weight[j] > 0.0, spread, 0.0))
    out[0] = fastest
