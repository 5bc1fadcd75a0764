"""The integrand of a cluster with slopes: at one node, or integrated along its intercept.

The effects are `factor @ u`, with u standard normal. With d the distance of u from its mode and S
the score of the effects, a record averages d, dd', Sd', the scores of `aux`, and those of the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.families.tile_sums import EXTRA_WORK, Tile, weighted
from pmglmm.kernels.family_calls import Clusters, FamilyCalls, aux_slopes, prepare, scores, whole
from pmglmm.kernels.intercept import ROUGH_MODE
from pmglmm.kernels.matrices import dot
from pmglmm.kernels.modes import find_mode, value_at
from pmglmm.kernels.product_rule import AVERAGES, DOUBT, VALUE, Context
from pmglmm.kernels.rules import (
    NODE_VECTORS,
    Integrand,
    accurate_rule,
    from_node,
    nodes_at,
    normalize,
)
from pmglmm.kernels.tiles import Tiles
from pmglmm.mixing import normal
from pmglmm.simd import Floats, Kernel, Vec, Vectors, helper, inline, lanes, unpacker

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# Orders of a leaf. With `FULL`, a line also finds the part of Sd' that symmetry would give.
NO_GRADIENT, GRADIENT, FULL = range(3)
SMALL_ROOM = 112  # for the vectors and matrices of `Work`


class Plan(NamedTuple):
    """What stays the same from one call to the next."""

    tiles: Tiles
    calls: FamilyCalls
    z: Vectors  # (n_slots, q)
    q: int
    n_scale: int
    to_factor: Floats  # (n_scale, q, q), the factor per unit of each `scale`
    n_aux: int
    log_concave: int
    along_lines: int  # 1 if the leaf is `line`, for which z[:, 0] must be one
    n_nodes: int  # the rest are as in `Grid`
    table: Floats
    most: int
    depth: float
    walk: int
    leaf: int


read_plan = unpacker(Plan)


class Work(NamedTuple):
    """A tile's scratch space."""

    mode: Vectors
    u: Vectors
    push: Vectors
    step: Vectors
    factor: Vectors  # followed by the rotation that it has undergone
    curvature: Vectors  # its Cholesky factor
    root: Vectors  # the inverse of that
    spare: Vectors  # five matrices
    eta: Vectors
    loading: Vectors  # (n_rows, q), z @ factor
    by_row: Vectors  # three per row
    tile: Vectors
    rest: Vectors


class Record(NamedTuple):
    mean: Vectors
    square: Vectors
    cross: Vectors
    d_aux: Vectors
    d_eta: Vectors


@inline
def record_size(q: int, n_aux: int, n_rows: int) -> int:
    return AVERAGES + q + 2 * q * q + n_aux + n_rows


@inline
def record_at(plan: Plan, out: Vectors) -> Record:
    q, mean = plan.q, out + AVERAGES
    d_aux = mean + (q + 2 * q * q)
    return Record(mean, mean + q, mean + (q + q * q), d_aux, d_aux + plan.n_aux)


def work_room(max_rows: int) -> int:
    """The vectors before `Work.rest`."""
    return NODE_VECTORS + SMALL_ROOM + 10 * max_rows + 4 + EXTRA_WORK


@inline
def work_at(n: int, room: Vectors) -> Work:
    at, eta = room + NODE_VECTORS, room + (NODE_VECTORS + SMALL_ROOM)
    tile = eta + 7 * n
    return Work(
        at, at + 3, at + 6, at + 9, at + 12, at + 30, at + 39, at + 48,
        eta, eta + n, eta + 4 * n, tile, tile + (3 * n + 4 + EXTRA_WORK),
    )  # fmt: skip


@inline
def clusters_at(plan: Plan, t: int, aux: Floats, work: Work) -> Clusters:
    tiles, eta = plan.tiles, work.tile + 4
    first, n = tiles.start[t], tiles.start[t + 1] - tiles.start[t]
    y, trials, weight = tiles.y + first, tiles.trials + first, tiles.weight + first
    tile = Tile(n, y, trials, weight, eta, eta + n, aux, tiles.unit)
    return Clusters(tile, plan.calls, t < tiles.n_spread, work.tile)


@helper
def move_to(clusters: Clusters, work: Work, q: int, first: int) -> Vec:
    """Add the effects of `work.u[first:]` to the predictor, and return their log-density."""
    count, u = q - first, work.u + first
    for j in range(clusters.tile.n_rows):
        clusters.tile.eta[j] = work.eta[j] + dot(count, work.loading + (j * q + first), u)
    prepare(clusters)
    return -0.5 * dot(count, u, u) - count * LOG_ROOT_2PI


@helper
def column_sum(clusters: Clusters, by_row: Vectors, column: Vectors, q: int) -> Vec:
    """The sum over a cluster's rows of `by_row` times one of q columns."""
    total = lanes(0.0)
    for j in range(clusters.tile.n_rows):
        total += by_row[j] * column[j * q]
    return whole(clusters.spread, total)


@helper
def _outer_products(
    clusters: Clusters, q: int, z: Vectors, offset: Vectors, order: int, record: Record
) -> None:
    for a in range(q):
        record.mean[a] = offset[a]
        score = column_sum(clusters, record.d_eta, z + a, q) if order else lanes(0.0)
        for b in range(q):
            record.square[a * q + b] = offset[a] * offset[b]
            record.cross[a * q + b] = score * offset[b]


@inline
def _enter(context: Context, offset: Vectors) -> tuple[Plan, Work, Clusters, Vectors]:
    plan = read_plan(context.words)
    work = work_at(plan.tiles.max_rows, context.room)
    for a in range(plan.q):
        work.u[a] = work.mode[a] + offset[a]
    z = plan.z + plan.tiles.start[context.t] * plan.q
    return plan, work, clusters_at(plan, context.t, context.aux, work), z


@Kernel
def point(context: Context, depth: float, offset: Vectors, out: Vectors) -> int:
    plan, work, clusters, z = _enter(context, offset)
    record, one = record_at(plan, out), context.room
    prior = move_to(clusters, work, plan.q, 0)
    out[VALUE], out[DOUBT] = prior + value_at(clusters, lanes(0.0)), 0.0
    if context.order:
        one[0], one[1] = 0.0, 1.0
        scores(clusters, 1, one, one + 1, one + 1, record.d_eta, one + 2)
        for i in range(plan.n_aux):
            record.d_aux[i] = aux_slopes(clusters, lanes(0.0), i)[0]
    _outer_products(clusters, plan.q, z, offset, context.order, record)
    return 0


@Kernel
def line(context: Context, depth: float, offset: Vectors, out: Vectors) -> int:
    """u[0] only shifts the predictor, so the rules and fast sums for one intercept serve it."""
    plan, work, clusters, z = _enter(context, offset)
    record, q, t, sd = record_at(plan, out), plan.q, context.t, work.factor[0]
    prior = move_to(clusters, work, q, 1)
    f = Integrand(normal.CODE, plan.log_concave, sd, plan.tiles.side[t], plan.tiles.max_step[t])
    mode = find_mode(clusters, f.code, sd, work.u[0], ROUGH_MODE)
    placed = accurate_rule(clusters, f, mode, depth, nodes_at(context.room))
    out[VALUE] = prior + normalize(nodes_at(context.room), placed)
    out[DOUBT] = np.where(placed.doubtful, 1.0, 0.0)
    nodes, count = from_node(nodes_at(context.room), placed.first), placed.size
    effect, share = nodes.effect, nodes.term
    if context.order:
        scores(clusters, count, effect, nodes.exp_effect, share, record.d_eta, nodes.spare)

    mean = square = cross = lanes(0.0)
    for k in range(count):
        away = nodes.u[k] - work.mode[0]
        mean += share[k] * away
        square += share[k] * away * away
        cross += weighted(share[k], nodes.spare[k]) * away
    for a in range(q):
        work.step[a] = offset[a] if a else mean
    _outer_products(clusters, q, z, work.step, context.order, record)
    record.square[0], record.cross[0] = square, cross

    for i in range(plan.n_aux if context.order else 0):
        total = lanes(0.0)
        for k in range(count):
            total += weighted(share[k], aux_slopes(clusters, effect[k], i)[0])
        record.d_aux[i] = total
    if context.order == FULL:
        lowest = np.minimum(nodes.u[0], nodes.u[count - 1])  # shares may not be negative
        for k in range(count):
            share[k] *= nodes.u[k] - lowest
        scores(clusters, count, effect, nodes.exp_effect, share, work.by_row, nodes.spare)
        for j in range(clusters.tile.n_rows):
            work.by_row[j] += (lowest - work.mode[0]) * record.d_eta[j]
        for a in range(1, q):
            record.cross[a * q] = column_sum(clusters, work.by_row, z + a, q)
    return 0
