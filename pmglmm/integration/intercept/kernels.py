"""The kernels that integrate one effect out of each cluster. They keep no state and never raise.

Gradients are those of the number returned. Each kernel returns the number of clusters whose rule
is in doubt.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import (
    Floats,
    Kernel,
    Scratch,
    Vectors,
    lane_sum,
    lanes,
    present,
)
from pmglmm.integration.intercept.derivatives.hessian import (
    HessianScratch,
    add_hessian,
    hessian_scratch,
)
from pmglmm.integration.intercept.tile import (
    InterceptScratch,
    InterceptTask,
    Method,
    integrate_tile,
    intercept_scratch,
    load_line,
    posterior,
)
from pmglmm.integration.modes import EXACT_MODE, find_mode
from pmglmm.integration.sums.calls import whole
from pmglmm.integration.tiles.tiles import (
    TiledDesign,
    design_rows,
    entry,
    fill,
    read_clusters,
    store_rows,
    write_clusters,
)

N_MOMENTS = 3


@Kernel
def by_cluster(
    task: InterceptTask, eta: Floats, sd: Floats, sd_stride: int, aux: Floats, scratch: Vectors,
    loglik: Floats, d_eta: Floats, d_sd: Floats, d_aux: Floats, *, method: Method,
) -> int:  # fmt: skip
    """The kernel of `TiledIntegrator`."""
    tiles, work, n_doubtful = task.tiles, intercept_scratch(Scratch(scratch), task), lanes(0.0)
    order, n_aux = int(present(d_eta)), task.sums.n_aux
    for t in range(tiles.first_tile, tiles.end_tile):
        scale = read_clusters(tiles, t, sd, sd_stride)
        loaded = load_line(task, t, method.shape, eta, None, scale, aux, work)
        value, slope, in_doubt = integrate_tile(task, t, method, order, loaded, work)
        n_doubtful += in_doubt
        write_clusters(tiles, t, loglik, 1, value)
        if order:
            store_rows(tiles, t, task.sums.n_predictors, work.tile.d_eta, d_eta)
            write_clusters(tiles, t, d_sd, 1, slope)
            for i in range(n_aux):
                write_clusters(tiles, t, d_aux + i, n_aux, work.tile.d_aux[i])
    return int(lane_sum(n_doubtful))


def n_totals(p: int, n_aux: int, order: int) -> int:
    """The log-likelihood; the gradient in coef, sd and aux; and the Hessian's lower triangle."""
    size = p + 1 + n_aux
    return 1 + size + size * (size + 1) // 2 * (order == 2)


class TotalScratch(NamedTuple):
    intercept: InterceptScratch
    totals: Vectors
    hessian: HessianScratch


def total_scratch(scratch: Scratch, task: InterceptTask, p: int) -> TotalScratch:
    return TotalScratch(
        intercept_scratch(scratch, task),
        scratch.vectors(n_totals(p, task.sums.n_aux, 2)),
        hessian_scratch(scratch, task.tiles.max_rows, p, task.sums),
    )


@Kernel
def total(
    task: InterceptTask, order: int, offset: Floats, x: Vectors, p: int, ones: int, point: Floats,
    scratch: Vectors, out: Floats, *, method: Method, hessian: bool,
) -> int:  # fmt: skip
    """Write `n_totals` sums over the clusters, at a `point` of coef, sd and aux.

    The `hessian` variant is for order 2 and an accurate rule.
    """
    tiles, design, n_aux = task.tiles, TiledDesign(p, ones, x, point), task.sums.n_aux
    work, totals, for_hessian = total_scratch(Scratch(scratch), task, p)
    size, d_totals, n_doubtful = n_totals(p, n_aux, order), totals + 1, lanes(0.0)
    fill(totals, size, 0.0)
    for t in range(tiles.first_tile, tiles.end_tile):
        sd, aux, copies = lanes(point[p]), point + (p + 1), tiles.copies[t]
        loaded = load_line(task, t, method.shape, offset, design, sd, aux, work)
        (clusters, line, alive), rows = (
            loaded,
            TiledDesign(p, ones, design_rows(design, tiles, t), point),
        )
        if hessian:
            found = posterior(clusters, line, task.rule, method.by_products, work)
            outputs = (d_totals, d_totals + (p + 1 + n_aux))
            add_hessian(clusters, line, found, rows, copies, method.has_aux, for_hessian, *outputs)
            value = found.loglik + tiles.constant[t]
            alive &= np.abs(value) < np.inf
            value = np.where(alive, value, -np.inf)
            n_doubtful += np.where(found.doubtful & alive, copies, 0.0)
        else:
            value, slope, in_doubt = integrate_tile(task, t, method, order, loaded, work)
            n_doubtful += in_doubt
            row_copies = whole(clusters.spread, copies)
            for c in range(p * order):
                part = lanes(0.0)
                for j in range(clusters.tile.n_rows):
                    part += work.tile.d_eta[j] * entry(rows, j, c)
                d_totals[c] += row_copies * part
            d_totals[p] += copies * slope
            for i in range(n_aux * order):
                d_totals[p + 1 + i] += copies * work.tile.d_aux[i]
        totals[0] += np.where(copies > 0.0, copies * value, 0.0)
    for i in range(size):
        out[i] = lane_sum(totals[i])
    return int(lane_sum(n_doubtful))


@Kernel
def moments(
    task: InterceptTask, eta: Floats, sd: Floats, sd_stride: int, aux: Floats, scratch: Vectors,
    out: Floats, *, method: Method,
) -> None:  # fmt: skip
    """Write each effect's highest mode, its mean and its sd, given the data."""
    tiles, work = task.tiles, intercept_scratch(Scratch(scratch), task)
    for t in range(tiles.first_tile, tiles.end_tile):
        scale = read_clusters(tiles, t, sd, sd_stride)
        clusters, line, _ = load_line(task, t, method.shape, eta, None, scale, aux, work)
        _, nodes, size, _, _ = posterior(clusters, line, task.rule, method.by_products, work)
        mean = square = best = start = lanes(0.0)
        for k in range(size):
            mean += nodes.term[k] * nodes.effect[k]
            # A share over the width that it covers is a density.
            density = nodes.term[k] / np.abs(nodes.u[min(k + 1, size - 1)] - nodes.u[max(k - 1, 0)])
            best, start = np.maximum(best, density), np.where(density > best, nodes.u[k], start)
        for k in range(size):
            square += nodes.term[k] * (nodes.effect[k] - mean) * (nodes.effect[k] - mean)
        mode = find_mode(clusters, method.shape.mixing, line.sd, start, EXACT_MODE).u
        for i, value in enumerate((line.sd * mode, mean, np.sqrt(square))):
            write_clusters(tiles, t, out + i, N_MOMENTS, value)
