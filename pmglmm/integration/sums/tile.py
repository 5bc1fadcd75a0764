"""A tile of `LANES` clusters side by side, and the reading of its rows."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import Floats, Integers, Vec, Vectors, add_at, lanes, take
from pmglmm.compiler.expressions import Expression, evaluate
from pmglmm.integration.sums.integrand import SHIFT, Block, Integrand

N_TOTALS = 5
INVARIANT = N_TOTALS - 1  # the place of that part's sum; the others are the tuned sums'

Known = dict[Expression, Any]


class Tile(NamedTuple):
    n_rows: int
    block_ends: Integers  # the row at which each block but the last ends
    unit: int  # 1 if the response is the only column, and only padding has a weight other than 1
    data: Vectors  # (n_rows, n_columns)
    weight: Vectors  # 0 in the rows that pad a shorter cluster
    eta: Vectors  # (n_rows, n_predictors)
    aux: Floats
    base: Vectors  # the effects at which the line begins
    totals: Vectors  # for what `prepare` and `move` leave to the other sums, as is the next
    kept: Vectors  # (n_rows, n_kept)


def weighted(weight: Vec, value: Vec) -> Vec:
    """The product, in which a weight of zero also cancels an infinite value."""
    return np.where(weight > 0.0, weight * value, 0.0)


def blocks_of(tile: Tile, integrand: Integrand) -> list[tuple[Block, Any, Any]]:
    """Each block, with its first row and the one after its last."""
    ends = [tile.block_ends[i] for i in range(len(integrand.blocks) - 1)]
    return list(zip(integrand.blocks, [0, *ends], [*ends, tile.n_rows], strict=True))


def read(variables: Iterable[Expression], values: Vectors) -> Known:
    return {variable: lanes(values[i]) for i, variable in enumerate(variables)}


def shared_by_rows(tile: Tile, integrand: Integrand) -> Known:
    aux = {one: lanes(tile.aux[i]) for one, i in integrand.shared.items()}
    return aux | read(integrand.base, tile.base)


def aux_places(row: Known, integrand: Integrand) -> list[Any]:
    """Where in `aux` the row's values are: one place for a shared value, and lanes for the rest."""
    picked = [one.place(*compute([one.offset], row)) for one in integrand.picked.values()]
    return [*integrand.shared.values(), *picked]


def add_by_place(out: Vectors, stride: int, places: Sequence[Any], values: Sequence[Vec]) -> None:
    for place, value in zip(places, values, strict=True):
        if isinstance(place, int):
            out[stride * place] += value
        else:
            add_at(out, stride * place, value)


def read_row(tile: Tile, j: int, integrand: Integrand, kept: Iterable[Expression] = ()) -> Known:
    columns, predictors = integrand.columns, integrand.predictors
    found = read(columns, tile.data + j * len(columns))
    places = aux_places(found, integrand)[len(integrand.shared) :]
    found |= {one: take(tile.aux, at) for one, at in zip(integrand.picked, places, strict=True)}
    found |= read(predictors, tile.eta + j * len(predictors))
    return found | read(kept, tile.kept + j * integrand.n_kept)


def compute(outputs: Sequence[Expression], known: Known, shift: Vec = 0.0) -> tuple[Vec, ...]:
    return tuple(map(lanes, evaluate(outputs, known | {SHIFT: lanes(shift)})))
