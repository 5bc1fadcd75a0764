"""The integrand of a cluster with slopes: at one node, or integrated along its intercept.

The effects are `factor @ u`, with u standard normal. With d the distance of u from its mode and S
the score of the effects, a record averages d, dd', Sd', the scores of `aux`, and those of the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.families.tile_sums import EXTRA_WORK, Tile, weighted
from pmglmm.kernels.family_calls import (
    Clusters,
    FamilyCalls,
    aux_slopes,
    prepare,
    scores,
    values,
    whole,
)
from pmglmm.kernels.intercept import ROUGH_MODE
from pmglmm.kernels.matrices import dot
from pmglmm.kernels.modes import find_mode, value_at
from pmglmm.kernels.product_rule import AVERAGES, DOUBT, VALUE, Context, first_step, step_depth
from pmglmm.kernels.rules import (
    ALIASING,
    MAX_EVEN_NODES,
    MAX_EVEN_REACH,
    MIDDLE,
    NODE_VECTORS,
    Integrand,
    Nodes,
    Placed,
    accurate_rule,
    from_node,
    nodes_at,
    normalize,
)
from pmglmm.kernels.tiles import Tiles, responses
from pmglmm.mixing import normal
from pmglmm.simd import Floats, Kernel, Vec, Vectors, any_lane, helper, inline, lanes, unpacker

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# Orders of a leaf. With `FULL`, a line also finds the part of Sd' that symmetry would give.
NO_GRADIENT, GRADIENT, FULL = range(3)
FIRST_REACH = 0.36  # nodes each way per unit of depth, which nearly every line needs
LARGEST_TERM = 1e9  # beyond which rounding blurs the differences of terms
SMALL_ROOM = 102  # for the vectors and matrices of `Work`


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
    relief: float
    phase: Vectors  # (n_tiles, q)
    depth: float
    walk: int
    leaf: int
    first_tile: int = 0  # a thread's part is the tiles from here on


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
    skew: Vectors  # as in `Grid`, and so the next two
    limit: Vectors
    shrink: Vectors
    spare: Vectors  # four matrices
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
        at, at + 3, at + 6, at + 9, at + 12, at + 30, at + 39, at + 48, at + 51, at + 54,
        at + 57, eta, eta + n, eta + 4 * n, tile, tile + (3 * n + 4 + EXTRA_WORK),
    )  # fmt: skip


@inline
def clusters_at(plan: Plan, t: int, aux: Floats, work: Work) -> Clusters:
    tiles, eta = plan.tiles, work.tile + 4
    n, (y, trials, weight) = tiles.start[t + 1] - tiles.start[t], responses(tiles, t)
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


@inline
def _even_rule(
    clusters: Clusters, sd: Vec, origin: Vec, step: Vec, depth: float, fine: float, nodes: Nodes
) -> Placed:
    """A trapezoid rule that trusts the joint mode for its centre and step, which spares a search.

    The integrand must be log-concave. If the terms show that trust was wrong, it has no nodes.
    """
    u, term, reach = nodes.u, nodes.term, max(int(FIRST_REACH * min(depth, 2 * fine)), 1)
    first, last, top = MIDDLE - reach, MIDDLE + reach + 1, lanes(-np.inf)
    begin, end, ratio, bend = first, last, np.exp(sd * step), step * step
    power = np.exp(sd * (origin - reach * step))
    while last - first < MAX_EVEN_NODES // 2:
        for k in range(begin, end):
            u[k] = origin + (k - MIDDLE) * step
            nodes.effect[k], nodes.exp_effect[k] = sd * u[k], power
            power *= ratio
        values(clusters, end - begin, nodes.effect + begin, nodes.exp_effect + begin, term + begin)
        for k in range(begin, end):
            term[k] -= 0.5 * u[k] * u[k]
            top = np.maximum(top, term[k])
        floor = top - depth + bend  # the normal density alone bends the terms by so much
        if any_lane(2.0 * term[last - 1] - term[last - 2] > floor):
            begin, end, power = last, last + 1, nodes.exp_effect[last - 1] * ratio
            last += 1
        elif any_lane(2.0 * term[first] - term[first + 1] > floor):
            begin, end, power = first - 1, first, nodes.exp_effect[first] / ratio
            first -= 1
        else:
            worst = lanes(0.0)  # as in `rules.roughness`
            for k in range(first + 1, last - 1):
                second = 2.0 * term[k] - term[k - 1] - term[k + 1]
                worst = np.maximum(worst, second * (term[k] - top + fine))
            if any_lane((worst > ALIASING) | ~(np.abs(top) < LARGEST_TERM)):
                break
            return Placed(first, last - first, top, np.log(np.abs(step)) - LOG_ROOT_2PI, sd < 0.0)
    return Placed(0, 0, top, top, sd < 0.0)


@Kernel
def line(context: Context, depth: float, offset: Vectors, out: Vectors) -> int:
    """u[0] only shifts the predictor, so the rules and fast sums for one intercept serve it."""
    plan, work, clusters, z = _enter(context, offset)
    record, q, t, sd = record_at(plan, out), plan.q, context.t, work.factor[0]
    prior = move_to(clusters, work, q, 1)
    f = Integrand(normal.CODE, plan.log_concave, sd, plan.tiles.side[t], plan.tiles.max_step[t])
    quick = plan.log_concave and not any_lane(np.abs(f.side) * sd > MAX_EVEN_REACH * f.max_step)
    placed = Placed(0, 0, sd, sd, sd < 0.0)
    if quick:
        fine = step_depth(depth, plan.relief)
        step = first_step(work.skew[0], work.limit[0], fine) * work.root[0]
        step = np.where(work.skew[0] < 0.0, -step, step)
        origin = work.u[0] + plan.phase[t * q] * step
        placed = _even_rule(clusters, sd, origin, step, depth, fine, nodes_at(context.room))
    if placed.size == 0:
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
        lowest = np.minimum(nodes.u[0], nodes.u[count - 1])
        above = np.maximum(mean + work.mode[0] - lowest, 1e-300)
        for k in range(count):  # shares must be positive and sum to one
            share[k] *= (nodes.u[k] - lowest) / above
        scores(clusters, count, effect, nodes.exp_effect, share, work.by_row, nodes.spare)
        for j in range(clusters.tile.n_rows):
            work.by_row[j] = above * work.by_row[j] + (lowest - work.mode[0]) * record.d_eta[j]
        for a in range(1, q):
            record.cross[a * q] = column_sum(clusters, work.by_row, z + a, q)
    return 0
