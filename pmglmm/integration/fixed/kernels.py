"""The kernels that solve for each cluster's intercept, and so profile it out.

They never raise. A one-sided cluster takes its limit at an infinite intercept. Where the value is
not finite, a cluster has -inf and a gradient of zero.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import (
    Floats,
    Kernel,
    Mask,
    Scratch,
    Vec,
    Vectors,
    any_lane,
    helper,
    inline,
    lane_sum,
    lanes,
    present,
    subroutine,
)
from pmglmm.integration.modes import find_mode
from pmglmm.integration.sums.calls import (
    Clusters,
    SumCalls,
    derivatives,
    finish,
    move,
    movement_on_line,
    one_node,
    rows,
    scores_at,
    value_at,
    whole,
)
from pmglmm.integration.tiles.tiles import (
    TiledDesign,
    Tiles,
    TileScratch,
    clear_dead,
    design_rows,
    fill,
    load_clusters,
    store_rows,
    tile_scratch,
    write_clusters,
)

FAR = 1e8  # an intercept at which a one-sided likelihood has reached its limit
ROOT_TOLERANCE = 2e-4  # Halley's method cubes it
# How intercepts are found: all are zero, by a search, or as log Σy - log Σexp(eta).
POOLED, SEARCH, LOG_RATIO = range(3)
LOGLIK, GRADIENT = range(2)  # places in the totals; the Hessian comes last
# Places in a tile's `state`. ANCHOR is the predictor at the cluster's centre, which hardly moves
# with the coefficients. From FALL on: minus the intercept's derivative in each coef and aux.
INTERCEPT, INFORMATION, ANCHOR, FALL = range(4)


class ProfileTask(NamedTuple):
    tiles: Tiles
    sums: SumCalls
    method: int
    unit: float  # a large change in eta
    zero_limit: int  # 1 if a one-sided cluster's likelihood is known to rise to exactly one


def n_totals(p: int, n_aux: int) -> int:
    return GRADIENT + p + n_aux + p * (p + 1) // 2


class ProfileScratch(NamedTuple):
    tile: TileScratch
    totals: Vectors
    by_row: Vectors  # as `rows` writes it
    centred: Vectors
    score: Vectors


def profile_scratch(scratch: Scratch, task: ProfileTask, p: int) -> ProfileScratch:
    n = task.tiles.max_rows
    sizes = (n_totals(p, task.sums.n_aux), 2 * n, n, 2)
    return ProfileScratch(tile_scratch(scratch, n, task.sums), *map(scratch.vectors, sizes))


@inline
def _solve(task: ProfileTask, clusters: Clusters, side: Vec, start: Vec) -> Vec:
    """The root of each two-sided cluster's score, and 0 for the others. `start` may be NaN."""
    tile = clusters.tile
    if any_lane(~(np.abs(start) < np.inf)):
        total = size = lanes(0.0)
        for j in range(tile.n_rows):
            total += tile.weight[j] * tile.eta[j * task.sums.n_predictors]
            size += tile.weight[j]
        middle = whole(clusters.spread, total) / whole(clusters.spread, size)
        start = np.where(np.abs(start) < np.inf, start, np.where(middle == middle, -middle, 0.0))
    if task.method == LOG_RATIO:  # the search then only confirms it, or mends an overflow
        first, second, _ = derivatives(clusters, start)
        step = np.log1p(-first / second)
        start += np.where(np.abs(step) < np.inf, step, 0.0)
    unit = np.where(side == 0.0, task.unit, 0.0)
    return unit * find_mode(clusters, None, unit, start * (1.0 / task.unit), ROOT_TOLERANCE).u


@helper
def _add_information(
    n: int, work: ProfileScratch, x: Vectors, p: int, centre: Vectors, copies: Vec, hessian: Vectors
) -> None:
    """Subtract Σ v x̃ x̃ᵀ from a lower triangle, for the rows x̃ of `x` less `centre`."""
    for c in range(p):
        for j in range(n):
            work.centred[j] = work.by_row[2 * j + 1] * (x[j * p + c] - centre[c])
        for d in range(c + 1):
            total, middle = lanes(0.0), centre[d]
            for j in range(n):
                total += work.centred[j] * (x[j * p + d] - middle)
            hessian[c * (c + 1) // 2 + d] += copies * total


@subroutine
def _maximise(task: ProfileTask, t: int, clusters: Clusters, start: Vec) -> tuple[Vec, Vec, Mask]:
    """Each cluster's intercept, its log-likelihood there, and whether the intercept is finite."""
    move(clusters)
    side = intercept = lanes(0.0)
    if task.method != POOLED:
        side = task.tiles.side[t]
        intercept = _solve(task, clusters, side, start)
    finite = side == 0.0
    if not task.zero_limit:
        intercept = np.where(finite, intercept, side * FAR)
    value = value_at(clusters, intercept, np.exp(intercept)) + task.tiles.constant[t]
    if task.zero_limit:
        value = np.where(finite, value, 0.0)
    return intercept, np.where(np.abs(value) < np.inf, value, -np.inf), finite


@helper
def _gradient(
    clusters: Clusters, intercept: Vec, alive: Mask, finite: Mask, work: ProfileScratch
) -> None:
    """Write the tile's `d_eta` and `d_aux`. The score in the intercept is zero, so its movement
    adds nothing.
    """
    tile, sums = work.tile, clusters.sums
    scores_at(clusters, 1, intercept, np.exp(intercept), tile.adjoint, work.score)
    finish(clusters, tile.adjoint, 1.0, tile.d_eta, tile.d_aux)
    clear_dead(alive & finite, tile.d_eta, clusters.tile.n_rows * sums.n_predictors)
    for i in range(sums.n_aux):
        tile.d_aux[i] = np.where(
            alive & (finite | (np.abs(tile.d_aux[i]) < np.inf)), tile.d_aux[i], 0.0
        )


@Kernel
def by_cluster(
    task: ProfileTask, eta: Floats, scale: Floats, stride: int, aux: Floats, scratch: Vectors,
    loglik: Floats, d_eta: Floats, d_scale: Floats, d_aux: Floats,
) -> None:  # fmt: skip
    """The kernel of `TiledIntegrator`. It touches neither `scale` nor `d_scale`."""
    tiles, work, n_aux = task.tiles, profile_scratch(Scratch(scratch), task, 0), task.sums.n_aux
    for t in range(tiles.first_tile, tiles.end_tile):
        clusters = load_clusters(tiles, t, task.sums, eta, None, aux, work.tile)
        intercept, value, finite = _maximise(task, t, clusters, lanes(np.nan))
        write_clusters(tiles, t, loglik, 1, value)
        if present(d_eta):
            _gradient(clusters, intercept, value > -np.inf, finite, work)
            store_rows(tiles, t, task.sums.n_predictors, work.tile.d_eta, d_eta)
            for i in range(n_aux):
                write_clusters(tiles, t, d_aux + i, n_aux, work.tile.d_aux[i])


@Kernel
def total(
    task: ProfileTask, order: int, offset: Floats, x: Vectors, p: int, point: Floats,
    scratch: Vectors, state: Vectors, out: Floats,
) -> None:  # fmt: skip
    """Write `n_totals` sums over the clusters at a `point` of coef and aux: the log-likelihood, its
    gradient, and the Hessian's lower triangle in coef.

    `state`, (n_tiles, FALL + p + n_aux), is read for where to start the searches, unless it is NaN,
    and is overwritten if `order` is above 0.
    """
    tiles, n_aux, design = task.tiles, task.sums.n_aux, TiledDesign(p, 0, x, point)
    work = profile_scratch(Scratch(scratch), task, p)
    totals, by_row, tile = work.totals, work.by_row, work.tile
    fill(totals, n_totals(p, n_aux), 0.0)
    for t in range(tiles.first_tile, tiles.end_tile):
        clusters = load_clusters(tiles, t, task.sums, offset, design, point + p, tile)
        copies, n, kept = tiles.copies[t], clusters.tile.n_rows, state + t * (FALL + p + n_aux)
        start, x_here = kept[ANCHOR], design_rows(design, tiles, t)
        for c in range(p):
            start -= kept[FALL + c] * point[c]
        intercept, value, finite = _maximise(task, t, clusters, start)
        totals[LOGLIK] += np.where(copies > 0.0, copies * value, 0.0)
        if order == 0:
            continue
        rows(clusters, *one_node(clusters, intercept, np.exp(intercept)), by_row)
        alive, second = value > -np.inf, lanes(0.0)
        counted = alive & finite
        for j in range(n):
            by_row[2 * j] = np.where(counted, by_row[2 * j], 0.0)
            by_row[2 * j + 1] = np.where(counted, by_row[2 * j + 1], 0.0)
            second += by_row[2 * j + 1]
        second, row_copies = whole(clusters.spread, second), whole(clusters.spread, copies)
        inverse = np.where((second < -1e-300) & (task.method != POOLED), 1.0 / second, 0.0)
        anchor = np.where(counted, intercept, np.nan) if any_lane(~alive) else intercept
        for c in range(p):
            score = centre = lanes(0.0)
            for j in range(n):
                score += by_row[2 * j] * x_here[j * p + c]
                centre += by_row[2 * j + 1] * x_here[j * p + c]
            totals[GRADIENT + c] += row_copies * score
            kept[FALL + c] = whole(clusters.spread, centre) * inverse
            anchor += kept[FALL + c] * point[c]
        kept[INTERCEPT], kept[INFORMATION], kept[ANCHOR] = intercept, -second, anchor
        if n_aux:
            _gradient(clusters, intercept, alive, finite, work)
            for i in range(n_aux):
                totals[GRADIENT + p + i] += copies * tile.d_aux[i]
            fill(tile.adjoint, n * task.sums.n_inputs, 0.0)
            movement_on_line(clusters, intercept, lanes(1.0), lanes(0.0), tile.adjoint)
            finish(clusters, tile.adjoint, 0.0, tile.d_eta, tile.d_aux)
            for i in range(n_aux):
                kept[FALL + p + i] = np.where(counted, tile.d_aux[i] * inverse, 0.0)
        if order == 2:
            hessian = totals + (GRADIENT + p + n_aux)
            _add_information(n, work, x_here, p, kept + FALL, row_copies, hessian)
    for i in range(n_totals(p, n_aux)):
        out[i] = lane_sum(totals[i])
