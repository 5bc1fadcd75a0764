"""Tuned sums for Poisson counts under the log link.

A cluster's likelihood depends on its effect through two sums, so nodes cost nothing per row.
"""

import numpy as np

from pmglmm.compiler import Kernel, Vectors, lanes
from pmglmm.integration.sums.integrand import Integrand
from pmglmm.integration.sums.tile import Tile, weighted
from pmglmm.integration.sums.tuned import add_scores, predictor, response

COUNT, AT_ZERO, TOP, EXPOSURE = range(4)  # places in `Tile.totals`


@Kernel
def move(tile: Tile, *, integrand: Integrand) -> None:
    """Keep each row's mean relative to the cluster's largest, so that none overflows."""
    count = at_zero = exposure = lanes(0.0)
    top = lanes(-1e300)
    for j in range(tile.n_rows):
        counted = tile.weight[j] * response(tile, j, integrand, "y")[0]
        tile.kept[j] = eta = predictor(tile, j, integrand)
        count, at_zero = count + counted, at_zero + counted * eta
        top = np.where(tile.weight[j] > 0.0, np.maximum(top, eta), top)
    for j in range(tile.n_rows):
        tile.kept[j] = tile.weight[j] * np.exp(np.minimum(tile.kept[j] - top, 0.0))
        exposure += tile.kept[j]
    tile.totals[COUNT], tile.totals[AT_ZERO] = count, at_zero
    tile.totals[TOP], tile.totals[EXPOSURE] = top, exposure


@Kernel
def derivatives(tile: Tile, effect: Vectors, out: Vectors, *, integrand: Integrand) -> None:
    mean = tile.totals[EXPOSURE] * np.exp(tile.totals[TOP] + effect[0])
    out[0], out[1], out[2] = tile.totals[COUNT] - mean, -mean, -mean


@Kernel
def rows(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    for k in range(n_nodes):
        factor = np.exp(tile.totals[TOP] + effect[k])
        for j in range(tile.n_rows):
            mean, here = tile.kept[j] * factor, out + 2 * (k * tile.n_rows + j)
            here[0], here[1] = tile.weight[j] * response(tile, j, integrand, "y")[0] - mean, -mean


@Kernel
def values(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, out: Vectors,
    *, integrand: Integrand,
) -> None:  # fmt: skip
    for k in range(n_nodes):
        mean = tile.totals[EXPOSURE] * np.exp(tile.totals[TOP] + effect[k])
        out[k] = tile.totals[AT_ZERO] + tile.totals[COUNT] * effect[k] - mean


@Kernel
def scores(
    tile: Tile, n_nodes: int, effect: Vectors, exp_effect: Vectors, share: Vectors,
    moment: Vectors, adjoint: Vectors, out: Vectors, *, integrand: Integrand,
) -> None:  # fmt: skip
    average = moved = total = lanes(0.0)
    for k in range(n_nodes):
        factor = np.where(share[k] > 0.0, np.exp(tile.totals[TOP] + effect[k]), 0.0)
        average, moved = average + share[k] * factor, moved + moment[k] * factor
        total += moment[k]
    for a in range(2 * len(integrand.z)):
        out[a] = 0.0
    for j in range(tile.n_rows):
        y, mean = tile.weight[j] * response(tile, j, integrand, "y")[0], tile.kept[j]
        adjoint[j] = y - weighted(mean, average)
        add_scores(tile, j, integrand, adjoint[j], y * total - mean * moved, out)
