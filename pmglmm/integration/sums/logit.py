"""Tuned sums for successes under the logit link.

The odds exp(eta + effect) split into a factor per row and one per node, so no row needs an
exponential at a node. Probabilities are multiplied, so few need a logarithm. Values that could
overflow go to the derived sums.
"""

import math

import numpy as np

from pmglmm.compiler import Kernel, Vectors, any_lane, lane_max, lanes
from pmglmm.compiler.elementary import log_of_finite
from pmglmm.integration.sums import derived
from pmglmm.integration.sums.integrand import Integrand
from pmglmm.integration.sums.tile import Tile
from pmglmm.integration.sums.tuned import add_scores, predictor, response

LARGEST = 80.0  # of eta, and of an effect: a product of four odds then stays finite
LARGEST_LOG = 700.0  # of a product that is still finite
SUCCESSES, AT_ZERO, TOP = range(3)  # places in `Tile.totals`


@Kernel
def move(tile: Tile, *, integrand: Integrand) -> None:
    """Keep each row's odds."""
    successes = at_zero = top = lanes(0.0)
    for j in range(tile.n_rows):
        counted = tile.weight[j] * response(tile, j, integrand, "y")[0]
        eta = predictor(tile, j, integrand)
        successes, at_zero, top = successes + counted, at_zero + counted * eta, np.maximum(top, eta)
        tile.kept[j] = np.where(tile.weight[j] > 0.0, np.exp(eta), 0.0)
    tile.totals[SUCCESSES], tile.totals[AT_ZERO], tile.totals[TOP] = successes, at_zero, top


def _out_of_range(tile: Tile, n_nodes: int, effect: Vectors) -> bool:
    """Nodes are in order, rising or falling, so the ends are the extremes."""
    top = np.maximum(np.maximum(tile.totals[TOP], effect[0]), effect[n_nodes - 1])
    return any_lane(top > LARGEST)


@Kernel
def derivatives(tile: Tile, effect: Vectors, out: Vectors, *, integrand: Integrand) -> None:
    if _out_of_range(tile, 1, effect):
        derived.derivatives.given(integrand=integrand)(tile, effect, out)
        return
    factor = np.exp(effect[0])
    first = second = third = lanes(0.0)
    for j in range(tile.n_rows):
        (y, trials), odds = response(tile, j, integrand, "y", "trials"), tile.kept[j] * factor
        q = 1.0 / (1.0 + odds)
        p = odds * q
        variance = tile.weight[j] * trials * p * q
        first += tile.weight[j] * (y * q - (trials - y) * p)
        second, third = second - variance, third + variance * (p - q)
    out[0], out[1], out[2] = first, second, third


@Kernel
def rows(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    top = tile.totals[TOP]
    for k in range(n_nodes):
        top = np.maximum(top, effect[k])
    if any_lane(top > LARGEST):
        derived.rows.given(integrand=integrand)(tile, n_nodes, effect, exp_effect, out)
        return
    for j in range(tile.n_rows):
        y, trials = response(tile, j, integrand, "y", "trials")
        y, trials, own = tile.weight[j] * y, tile.weight[j] * trials, tile.kept[j]
        for k in range(n_nodes):
            odds, here = own * exp_effect[k], out + 2 * (k * tile.n_rows + j)
            q = 1.0 / (1.0 + odds)
            expected = trials * (odds * q)
            here[0], here[1] = y - expected, -expected * q


@Kernel
def values(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    if _out_of_range(tile, n_nodes, effect):
        derived.values.given(integrand=integrand)(tile, n_nodes, effect, exp_effect, out)
        return
    for k in range(n_nodes):
        out[k] = tile.totals[AT_ZERO] + tile.totals[SUCCESSES] * effect[k]
    if not tile.unit:
        for j in range(tile.n_rows):
            trials = tile.weight[j] * response(tile, j, integrand, "trials")[0]
            for k in range(n_nodes):
                out[k] -= trials * np.log1p(tile.kept[j] * exp_effect[k])
        return
    reach = np.maximum(np.maximum(effect[0], effect[n_nodes - 1]), 0.0) + tile.totals[TOP]
    reach = min(2 * LARGEST, lane_max(np.where(reach > 0.0, reach, 0.0)))
    run = int(LARGEST_LOG / (reach + math.log(2)))
    for first in range(0, tile.n_rows, run):
        last = min(first + run, tile.n_rows)
        for k in range(n_nodes):
            product, factor = lanes(1.0), exp_effect[k]
            for j in range(first, last):
                product *= 1.0 + tile.kept[j] * factor
            out[k] -= log_of_finite(product)


@Kernel
def scores(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, share: Vectors,
    moment: Vectors, adjoint: Vectors, out: Vectors, *, integrand: Integrand,
) -> None:  # fmt: skip
    """Nodes go in pairs that share a division: 1/a = b/(ab)."""
    if _out_of_range(tile, n_nodes, effect):
        general = derived.scores.given(integrand=integrand)
        general(tile, n_nodes, effect, exp_effect, share, moment, adjoint, out)
        return
    for a in range(2 * len(integrand.z)):
        out[a] = 0.0
    total = lanes(0.0)
    for k in range(n_nodes):
        total += moment[k]
    for j in range(tile.n_rows):
        odds, chance, moved = tile.kept[j], lanes(0.0), lanes(0.0)
        for k in range(0, n_nodes - 1, 2):
            f, g = exp_effect[k], exp_effect[k + 1]
            one, other = 1.0 + odds * f, 1.0 + odds * g
            both = 1.0 / (one * other)
            one, other = f * other * both, g * one * both  # probabilities over the row's odds
            chance = chance + share[k] * one + share[k + 1] * other
            moved = moved + moment[k] * one + moment[k + 1] * other
        if n_nodes % 2:
            last = exp_effect[n_nodes - 1] / (1.0 + odds * exp_effect[n_nodes - 1])
            chance, moved = chance + share[n_nodes - 1] * last, moved + moment[n_nodes - 1] * last
        chance, moved = odds * chance, odds * moved
        (y, trials), weight = response(tile, j, integrand, "y", "trials"), tile.weight[j]
        mean, moved = weight * (y - trials * chance), weight * (y * total - trials * moved)
        add_scores(tile, j, integrand, mean, moved, adjoint, out)
