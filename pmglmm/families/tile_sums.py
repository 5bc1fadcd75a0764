"""Sums over the rows of a tile's clusters, which is all that a kernel asks of a family.

A tile holds `LANES` clusters side by side. `plain_sums` derives every sum from a family's row
formulas. A family may replace any of them, under the same name and signature, with a faster one.
Such a form returns DECLINED for values outside its range, and the plain one is called instead.

Throughout, `effect` is added to `eta`, and each row counts `weight` times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmglmm.families.base import RowFormulas
from pmglmm.simd import Floats, Vec, Vectors, inline, lane_max, lanes

DONE, DECLINED = 1, 0
EXTRA_WORK = 8  # `Tile.work` has this many vectors, and then two per row
N_AUX = EXTRA_WORK - 1  # the place in `Tile.work` where `prepare` finds the length of `aux`
PART, D_PART = range(2)  # places in `Tile.work`, for a family that has `Stages`


class Tile(NamedTuple):
    n_rows: int
    y: Vectors
    trials: Vectors
    weight: Vectors  # 0 in the rows that pad a shorter cluster
    eta: Vectors
    work: Vectors  # for what `prepare` leaves to the fast forms
    aux: Floats
    unit: int  # 1 if there are no trials and no weights but the padding's


def prepare(tile: Tile) -> int:
    """Called once after `tile.eta` is set, before any other sum."""
    return DONE


def slopes(tile: Tile, effect: Vectors, out: Vectors) -> int:
    """Write the sums of the first three derivatives at `effect[0]` to `out[:3]`."""
    raise NotImplementedError


def rows(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, order: int, out: Vectors
) -> int:
    """Write row j's first three derivatives at `effect[k]` to `out[3 * (k * n_rows + j):][:3]`.

    If `order` is 2, the third may be left out.
    """
    raise NotImplementedError


def values(tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors) -> int:
    """Write the sum of log-densities at `effect[k]` to `out[k]`, for each node k."""
    raise NotImplementedError


def scores(
    tile: Tile,
    n_nodes: int,
    effect: Vectors,
    exp_effect: Vectors,
    share: Vectors,
    by_row: Vectors,
    by_node: Vectors,
) -> int:
    """Write first derivatives, averaged over nodes (shares sum to 1), and summed over rows."""
    raise NotImplementedError


def aux_slopes(tile: Tile, effect: Vectors, i: int, out: Vectors) -> int:
    """Write the sums of `RowFormulas.aux_derivatives` at `effect[0]` to `out[:3]`."""
    raise NotImplementedError


@inline
def weighted(weight: Vec, value: Vec) -> Vec:
    """The product, in which a weight of zero also cancels an infinite value."""
    return np.where(weight > 0.0, weight * value, 0.0)


@inline
def _trials(tile: Tile, j: int) -> Vec:
    return tile.trials[j]


@inline
def _prepared_pair(tile: Tile, j: int) -> tuple[Vec, Vec]:
    return tile.work[EXTRA_WORK + 2 * j], tile.work[EXTRA_WORK + 2 * j + 1]


def plain_sums(formulas: RowFormulas) -> dict[str, Callable[..., int]]:
    """The sums for any family, by name."""
    staged = formulas.stages is not None
    given: Callable[..., Any] = _prepared_pair if staged else _trials
    if formulas.stages is not None:
        prepare_row, formulas = formulas.stages.prepare, formulas.stages.rest
    log_density, derivatives = formulas.log_density, formulas.derivatives
    aux_derivatives = formulas.aux_derivatives

    def prepare(tile: Tile) -> int:
        n_aux = int(lane_max(tile.work[N_AUX]))
        total = d_total = lanes(0.0)
        for j in range(tile.n_rows):
            part, d_part, pair = prepare_row(tile.y[j], tile.aux, n_aux)
            total += weighted(tile.weight[j], lanes(part))
            d_total += weighted(tile.weight[j], lanes(d_part))
            tile.work[EXTRA_WORK + 2 * j], tile.work[EXTRA_WORK + 2 * j + 1] = pair
        tile.work[PART], tile.work[D_PART] = total, d_total
        return DONE

    def slopes(tile: Tile, effect: Vectors, out: Vectors) -> int:
        first = second = third = lanes(0.0)
        for j in range(tile.n_rows):
            l1, l2, l3 = derivatives(tile.y[j], given(tile, j), tile.eta[j] + effect[0], tile.aux)
            first += weighted(tile.weight[j], l1)
            second += weighted(tile.weight[j], l2)
            third += weighted(tile.weight[j], l3)
        out[0], out[1], out[2] = first, second, third
        return DONE

    def rows(
        tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, order: int, out: Vectors
    ) -> int:
        for k in range(n_nodes):
            for j in range(tile.n_rows):
                l1, l2, l3 = derivatives(
                    tile.y[j], given(tile, j), tile.eta[j] + effect[k], tile.aux
                )
                here = out + 3 * (k * tile.n_rows + j)
                here[0] = weighted(tile.weight[j], l1)
                here[1] = weighted(tile.weight[j], l2)
                here[2] = weighted(tile.weight[j], l3)
        return DONE

    def values(tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors) -> int:
        for k in range(n_nodes):
            total = tile.work[PART] if staged else lanes(0.0)
            for j in range(tile.n_rows):
                value = log_density(tile.y[j], given(tile, j), tile.eta[j] + effect[k], tile.aux)
                total += weighted(tile.weight[j], value)
            out[k] = total
        return DONE

    def scores(
        tile: Tile,
        n_nodes: int,
        effect: Vectors,
        exp_effect: Vectors,
        share: Vectors,
        by_row: Vectors,
        by_node: Vectors,
    ) -> int:
        for k in range(n_nodes):
            by_node[k] = 0.0
        for j in range(tile.n_rows):
            total = lanes(0.0)
            for k in range(n_nodes):
                l1 = derivatives(tile.y[j], given(tile, j), tile.eta[j] + effect[k], tile.aux)[0]
                l1 = weighted(tile.weight[j], l1)
                total += weighted(share[k], l1)
                by_node[k] += l1
            by_row[j] = total
        return DONE

    def aux_slopes(tile: Tile, effect: Vectors, i: int, out: Vectors) -> int:
        first = second = lanes(0.0)
        value = tile.work[D_PART] if staged and i == 0 else lanes(0.0)
        for j in range(tile.n_rows):
            eta = tile.eta[j] + effect[0]
            a0, a1, a2 = aux_derivatives(tile.y[j], given(tile, j), eta, tile.aux, i)  # type: ignore
            value += weighted(tile.weight[j], a0)
            first += weighted(tile.weight[j], a1)
            second += weighted(tile.weight[j], a2)
        out[0], out[1], out[2] = value, first, second
        return DONE

    sums: list[Callable[..., int]] = [slopes, rows, values, scores]
    sums += [aux_slopes] * (aux_derivatives is not None) + [prepare] * staged
    return {f.__name__: f for f in sums}
