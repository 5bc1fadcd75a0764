"""The integrand of a cluster whose rows have q predictors, each with an effect of its own.

The effects are `factor @ u`, with u standard normal. With d the distance of u from its mode and S
the score of the effects, a record averages d, dd', Sd', and the scores of the rows.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.families.tile_sums import weighted
from pmglmm.families.vector_rows import FIRST, SAFE_MOVE, row, row_at, row_size
from pmglmm.kernels.family_calls import whole
from pmglmm.kernels.matrices import dot
from pmglmm.kernels.product_rule import AVERAGES, DOUBT, VALUE, Context
from pmglmm.kernels.slope_leaves import LOG_ROOT_2PI
from pmglmm.kernels.tiles import Tiles, responses
from pmglmm.simd import (
    Floats,
    Integers,
    Kernel,
    Vec,
    Vectors,
    any_lane,
    caller,
    helper,
    inline,
    lanes,
    unpacker,
)


class Plan(NamedTuple):
    """What stays the same from one call to the next."""

    tiles: Tiles
    q: int
    n_scale: int
    cells: Integers  # each `scale`'s place in the factor
    row: int  # the address of the family's `vector_rows.row`
    log_concave: int
    n_nodes: int  # the rest are as in `Grid`
    table: Floats
    most: int
    relief: float
    phase: Vectors  # (n_tiles, q)
    depth: float
    walk: int
    leaf: int
    first_tile: int = 0  # a thread's part is the tiles from here on


read_plan, call_row = unpacker(Plan), caller(row)


class Work(NamedTuple):
    """A tile's rows, and its scratch space."""

    n_rows: int
    spread: bool
    y: Vectors
    weight: Vectors
    peak: Vectors  # the log-likelihood at the mode
    mode: Vectors  # of q each, down to `shrink`
    u: Vectors
    push: Vectors
    step: Vectors
    effect: Vectors
    moved: Vectors
    score: Vectors  # of the effects, at the mode
    skew: Vectors  # as in `Grid`, and so the next two
    limit: Vectors
    shrink: Vectors
    factor: Vectors  # of q by q each, down to `root`
    information: Vectors  # about the effects, at the mode
    curvature: Vectors  # its Cholesky factor
    root: Vectors  # the inverse of that
    spare: Vectors  # three matrices
    eta: Vectors  # (n_rows, q)
    one_row: Vectors  # a `Row`
    by_row: Vectors  # a `Row` each, at the mode
    rest: Vectors


class Record(NamedTuple):
    mean: Vectors
    square: Vectors
    cross: Vectors
    d_eta: Vectors  # (n_rows, q)


@inline
def record_size(q: int, n_rows: int) -> int:
    return AVERAGES + q * (1 + 2 * q + n_rows)


@inline
def record_at(q: int, out: Vectors) -> Record:
    mean = out + AVERAGES
    return Record(mean, mean + q, mean + (q + q * q), mean + (q + 2 * q * q))


@inline
def work_room(q: int, max_rows: int) -> int:
    """The vectors before `Work.rest`."""
    return 1 + q * (10 + 7 * q + max_rows) + (max_rows + 1) * row_size(q)


@inline
def work_at(plan: Plan, t: int, room: Vectors) -> Work:
    tiles, q, cells = plan.tiles, plan.q, plan.q * plan.q
    first, at, matrix = tiles.start[t], room + 1, room + (1 + 10 * q)
    y, _, weight = responses(tiles, t)
    one_row = matrix + (7 * cells + tiles.max_rows * q)
    return Work(
        tiles.start[t + 1] - first, t < tiles.n_spread, y, weight,
        room, at, at + q, at + 2 * q, at + 3 * q, at + 4 * q, at + 5 * q, at + 6 * q, at + 7 * q,
        at + 8 * q, at + 9 * q, matrix, matrix + cells, matrix + 2 * cells, matrix + 3 * cells,
        matrix + 4 * cells, matrix + 7 * cells, one_row, one_row + row_size(q),
        room + work_room(q, tiles.max_rows),
    )  # fmt: skip


@helper
def apply(q: int, matrix: Vectors, values: Vectors, out: Vectors) -> None:
    for a in range(q):
        out[a] = dot(q, matrix + a * q, values)


@inline
def evaluate_row(plan: Plan, work: Work, j: int, order: int, out: Vectors) -> None:
    """Row j given `work.effect`. The third order takes the first of `work.spare` as its form."""
    for a in range(plan.q):
        work.moved[a] = work.eta[j * plan.q + a] + work.effect[a]
    call_row(plan.row, (plan.q, work.y + j, work.moved, order, work.spare, out))


@helper
def _row_by_row(plan: Plan, work: Work, d_eta: Vectors) -> Vec:
    """The log-likelihood at `work.u`, and the scores of the rows."""
    q, total, found = plan.q, lanes(0.0), row_at(plan.q, work.one_row)
    apply(q, work.factor, work.u, work.effect)
    for j in range(work.n_rows):
        evaluate_row(plan, work, j, FIRST, work.one_row)
        total += weighted(work.weight[j], found.value[0])
        for a in range(q):
            d_eta[j * q + a] = weighted(work.weight[j], found.first[a])
    return whole(work.spread, total)


@inline
def _enter(context: Context, offset: Vectors) -> tuple[Plan, Work]:
    plan = read_plan(context.words)
    work = work_at(plan, context.t, context.room)
    for a in range(plan.q):
        work.u[a] = work.mode[a] + offset[a]
    return plan, work


@inline
def _finish(q: int, work: Work, loglik: Vec, offset: Vectors, out: Vectors) -> None:
    record = record_at(q, out)
    out[VALUE], out[DOUBT] = loglik - 0.5 * dot(q, work.u, work.u) - q * LOG_ROOT_2PI, 0.0
    for a in range(q):
        score = lanes(0.0)
        for j in range(work.n_rows):
            score += record.d_eta[j * q + a]
        record.mean[a], score = offset[a], whole(work.spread, score)
        for b in range(q):
            record.square[a * q + b] = offset[a] * offset[b]
            record.cross[a * q + b] = score * offset[b]


@Kernel
def point(context: Context, depth: float, offset: Vectors, out: Vectors) -> int:
    plan, work = _enter(context, offset)
    _finish(plan.q, work, _row_by_row(plan, work, record_at(plan.q, out).d_eta), offset, out)
    return 0


@Kernel
def softmax_point(context: Context, depth: float, offset: Vectors, out: Vectors) -> int:
    """A node multiplies the probabilities at the mode by factors that all rows share."""
    plan, work = _enter(context, offset)
    q, move, ratio, furthest = plan.q, work.step, work.push, lanes(0.0)
    d_eta = record_at(q, out).d_eta
    for a in range(q):
        move[a] = dot(q, work.factor + a * q, offset)
        ratio[a], furthest = np.exp(move[a]), np.maximum(furthest, np.abs(move[a]))
    if any_lane(furthest > SAFE_MOVE):
        _finish(q, work, _row_by_row(plan, work, d_eta), offset, out)
        return 0
    gain = lanes(0.0)
    for j in range(work.n_rows):
        chance, weight = row_at(q, work.by_row + j * row_size(q)).kept, work.weight[j]
        total = chance[0] + dot(q, chance + 1, ratio)
        share, own = weight / total, lanes(0.0)
        for a in range(q):
            chosen = work.y[j] == a + 1
            own = np.where(chosen, move[a], own)
            d_eta[j * q + a] = np.where(chosen, weight, 0.0) - share * chance[a + 1] * ratio[a]
        gain += weight * (own - np.log(total))
    _finish(q, work, work.peak[0] + whole(work.spread, gain), offset, out)
    return 0
