"""The sums that a Hessian in `aux` needs, for a lone intercept in a single block."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from pmglmm.compiler import Kernel, Vec, Vectors, lanes
from pmglmm.compiler.expressions import Expression, derivative, gradient, hoisted, separated
from pmglmm.integration.sums.integrand import SHIFT, Integrand
from pmglmm.integration.sums.tile import (
    Tile,
    add_by_place,
    aux_places,
    compute,
    read_row,
    shared_by_rows,
    weighted,
)

BLOCK = 4  # nodes at a time, which share each visit to a sum in memory


class AuxRow(NamedTuple):
    """Of the m values of `aux` that a row reads. The last three are means over the nodes."""

    place: Vectors  # of each in `aux`
    gradient: Vectors  # of the part that no effect changes
    mixed: Vectors  # the second derivative in each and in `eta`
    mixed_along: Vectors  # the same, times the node's `along`
    square: Vectors  # the lower triangle of the Hessian in them, by rows


def aux_row_size(m: int) -> int:
    return 4 * m + m * (m + 1) // 2


def aux_row(by_row: Vectors, j: int, m: int) -> AuxRow:
    return AuxRow(*(by_row + (j * aux_row_size(m) + i * m) for i in range(len(AuxRow._fields))))


def _in_aux(output: Expression, integrand: Integrand) -> tuple[list[Expression], list[Expression]]:
    """The gradient, and the Hessian's lower triangle."""
    aux = integrand.row_aux
    first = gradient(output, aux)
    return first, [derivative(one, b) for a, one in enumerate(first) for b in aux[: a + 1]]


def expansion(varying: Expression, integrand: Integrand) -> list[Expression]:
    """The first two derivatives along the line, the gradient in `aux`, `mixed`, and `square`."""
    slope, (first, square) = derivative(varying, SHIFT), _in_aux(varying, integrand)
    return [slope, derivative(slope, SHIFT), *first, *gradient(slope, integrand.row_aux), *square]


@lru_cache(maxsize=16)
def _derived_expansion(integrand: Integrand) -> list[Expression]:
    varying = separated(integrand.log_densities[0], [SHIFT])[1]
    return hoisted(expansion(varying, integrand), [SHIFT])


def record(
    found: Sequence[Vec], weight: Vec, share: Vec, along: Vec, places: Sequence[Vec],
    out: Vectors, d_aux: Vectors, own: AuxRow,
) -> None:  # fmt: skip
    """Put a row's `expansion` at one node where `rows_with_aux` promises it."""
    m, (out[0], out[1], *rest) = len(places), (weighted(weight, x) for x in found)
    add_by_place(d_aux, BLOCK, places, rest[:m])
    for a, mixed in enumerate(rest[m : 2 * m]):
        own.mixed[a] += share * mixed
        own.mixed_along[a] += share * mixed * along
    for i, second in enumerate(rest[2 * m :]):
        own.square[i] += share * second


@Kernel
def begin_aux(tile: Tile, by_row: Vectors, *, integrand: Integrand) -> None:
    """Write each `AuxRow` of the part that no effect changes."""
    shared, m = shared_by_rows(tile, integrand), len(integrand.row_aux)
    first, square = _in_aux(integrand.blocks[0].invariant, integrand)
    for j in range(tile.n_rows):
        row, own = shared | read_row(tile, j, integrand), aux_row(by_row, j, m)
        found = [weighted(tile.weight[j], x) for x in compute(first + square, row)]
        for a, place in enumerate(aux_places(row, integrand)):
            own.place[a], own.gradient[a] = lanes(place), found[a]
            own.mixed[a] = own.mixed_along[a] = 0.0
        for i, second in enumerate(found[m:]):
            own.square[i] = second


@Kernel
def rows_with_aux(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, share: Vectors, along: Vectors,
    out: Vectors, d_aux: Vectors, by_row: Vectors, *, integrand: Integrand,
) -> None:  # fmt: skip
    """As `rows`. It also adds the scores to `d_aux`, (n_aux, BLOCK), and adds to each `AuxRow`."""
    shared, outputs = shared_by_rows(tile, integrand), _derived_expansion(integrand)
    for j in range(tile.n_rows):
        row, weight = shared | read_row(tile, j, integrand), tile.weight[j]
        places, own = aux_places(row, integrand), aux_row(by_row, j, len(integrand.row_aux))
        for k in range(n_nodes):
            found, here = compute(outputs, row, effect[k]), out + 2 * (k * tile.n_rows + j)
            record(found, weight, share[k], along[k], places, here, d_aux + k, own)
