"""Fast sums for the logit link.

The odds exp(eta + effect) split into a factor per row and one per node, so no row needs an
exponential at a node. Probabilities are multiplied, so few need a logarithm.
"""

import math

import numpy as np

from pmglmm.families.tile_sums import DECLINED, DONE, EXTRA_WORK, Tile
from pmglmm.simd import Vectors, any_lane, inline, lane_max, lanes
from pmglmm.simd.elementary import log_of_finite

LARGEST = 80.0  # of eta, and of an effect: a product of four odds then stays finite
LOG_ROOM = 700.0  # the logarithm of a product that is still finite
SUCCESSES, AT_ZERO, TOP = range(3)  # places in `Tile.work`


def prepare(tile: Tile) -> int:
    odds = tile.work + EXTRA_WORK
    successes = at_zero = top = lanes(0.0)
    for j in range(tile.n_rows):
        counted, eta = tile.weight[j] * tile.y[j], tile.eta[j]
        successes += counted
        at_zero += counted * eta
        top = np.maximum(top, eta)
        odds[j] = np.where(tile.weight[j] > 0.0, np.exp(eta), 0.0)
    tile.work[SUCCESSES], tile.work[AT_ZERO], tile.work[TOP] = successes, at_zero, top
    return DONE


@inline
def _out_of_range(tile: Tile, n_nodes: int, effect: Vectors) -> bool:
    """Nodes are in order, rising or falling, so the ends are the extremes."""
    return any_lane(
        np.maximum(np.maximum(tile.work[TOP], effect[0]), effect[n_nodes - 1]) > LARGEST
    )


def slopes(tile: Tile, effect: Vectors, out: Vectors) -> int:
    if _out_of_range(tile, 1, effect):
        return DECLINED
    factor = np.exp(effect[0])
    first = second = third = lanes(0.0)
    for j in range(tile.n_rows):
        odds = tile.work[EXTRA_WORK + j] * factor
        q = 1.0 / (1.0 + odds)
        p = odds * q
        first += tile.weight[j] * (tile.y[j] * q - (tile.trials[j] - tile.y[j]) * p)
        variance = tile.weight[j] * tile.trials[j] * p * q
        second -= variance
        third += variance * (p - q)
    out[0], out[1], out[2] = first, second, third
    return DONE


def rows(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, order: int, out: Vectors
) -> int:
    top = tile.work[TOP]
    for k in range(n_nodes):
        top = np.maximum(top, effect[k])
    if any_lane(top > LARGEST):
        return DECLINED
    for j in range(tile.n_rows):
        for k in range(n_nodes):
            odds, here = tile.work[EXTRA_WORK + j] * exp_effect[k], out + 3 * (k * tile.n_rows + j)
            q = 1.0 / (1.0 + odds)
            p = odds * q
            expected = tile.weight[j] * tile.trials[j] * p
            here[0], here[1] = tile.weight[j] * tile.y[j] - expected, -expected * q
            if order > 2:
                here[2] = expected * q * (p - q)
    return DONE


def values(tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors) -> int:
    if _out_of_range(tile, n_nodes, effect):
        return DECLINED
    odds = tile.work + EXTRA_WORK
    for k in range(n_nodes):
        out[k] = tile.work[AT_ZERO] + tile.work[SUCCESSES] * effect[k]
    if not tile.unit:
        for j in range(tile.n_rows):
            trials = tile.weight[j] * tile.trials[j]
            for k in range(n_nodes):
                out[k] -= trials * np.log1p(odds[j] * exp_effect[k])
        return DONE
    reach = np.maximum(np.maximum(effect[0], effect[n_nodes - 1]), 0.0) + tile.work[TOP]
    run = int(
        LOG_ROOM / (min(2 * LARGEST, lane_max(np.where(reach > 0.0, reach, 0.0))) + math.log(2))
    )
    for first in range(0, tile.n_rows, run):
        last = min(first + run, tile.n_rows)
        for k in range(n_nodes):
            product, factor = lanes(1.0), exp_effect[k]
            for j in range(first, last):
                product *= 1.0 + odds[j] * factor
            out[k] -= log_of_finite(product)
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
    """Rows go in pairs that share a division: 1/a = b/(ab)."""
    if not tile.unit or _out_of_range(tile, n_nodes, effect):
        return DECLINED
    odds = tile.work + EXTRA_WORK
    for k in range(n_nodes):
        by_node[k] = tile.work[SUCCESSES]
    for j in range(0, tile.n_rows - 1, 2):
        mean_a = mean_b = lanes(0.0)
        for k in range(n_nodes):
            factor = exp_effect[k]
            a, b = 1.0 + odds[j] * factor, 1.0 + odds[j + 1] * factor
            both = factor / (a * b)
            a, b = b * both, a * both  # each row's probability over its odds
            mean_a += share[k] * a
            mean_b += share[k] * b
            by_node[k] = by_node[k] - odds[j] * a - odds[j + 1] * b
        by_row[j] = tile.weight[j] * tile.y[j] - odds[j] * mean_a
        by_row[j + 1] = tile.weight[j + 1] * tile.y[j + 1] - odds[j + 1] * mean_b
    if tile.n_rows % 2:
        j, mean_a = tile.n_rows - 1, lanes(0.0)
        for k in range(n_nodes):
            a = odds[j] * exp_effect[k]
            a = a / (1.0 + a)
            mean_a += share[k] * a
            by_node[k] -= a
        by_row[j] = tile.weight[j] * tile.y[j] - mean_a
    return DONE


FAST_SUMS = {f.__name__: f for f in (prepare, slopes, rows, values, scores)}
