"""The kernel that solves for each cluster's intercept, and so profiles it out."""

from typing import NamedTuple

import numpy as np

from pmglmm.kernels.family_calls import Clusters, FamilyCalls, aux_slopes, rows, slopes, whole
from pmglmm.kernels.modes import FAR, FLAT, find_mode, value_at
from pmglmm.kernels.tiles import Tiles, cluster_room, load_clusters, store_rows
from pmglmm.simd import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Vec,
    Vectors,
    any_lane,
    caller,
    cast,
    helper,
    inline,
    lane_sum,
    lanes,
    present,
    scatter,
    unpacker,
)

ROOT_TOLERANCE = 2e-4  # Halley's method cubes it
# How intercepts are found: all are zero, by a search, or as log Σy - log Σexp(eta).
POOLED, SEARCH, LOG_RATIO = range(3)
LOGLIK, GRADIENT = range(2)  # places in `sums`; the Hessian comes last
# Places in a tile's `state`. ANCHOR is the predictor at the cluster's centre, which hardly moves
# with the coefficients. From FALL on: minus the intercept's derivative in each coef and aux.
INTERCEPT, INFORMATION, ANCHOR, FALL = range(4)


class Plan(NamedTuple):
    """What stays the same from one call to the next."""

    tiles: Tiles
    calls: FamilyCalls
    n_aux: int
    method: int
    unit: float  # a large change in eta
    zero_limit: int  # 1 if a one-sided cluster's likelihood is known to rise to exactly one
    first_tile: int = 0  # a thread's part is the tiles from here on


read_plan = unpacker(Plan)


@inline
def n_sums(p: int, n_aux: int) -> int:
    return GRADIENT + p + n_aux + p * (p + 1) // 2


def room_needed(max_rows: int, p: int, n_aux: int) -> int:
    """The vectors of scratch space that `profile` needs."""
    return n_sums(p, n_aux) + (FALL + p + n_aux) + cluster_room(max_rows) + 3 * max_rows


@helper
def _solve(plan: Plan, clusters: Clusters, side: Vec, start: Vec) -> Vec:
    """The root of each two-sided cluster's score, and 0 for the others. `start` may be NaN."""
    tile = clusters.tile
    if any_lane(~(np.abs(start) < np.inf)):
        total = size = lanes(0.0)
        for j in range(tile.n_rows):
            total += tile.weight[j] * tile.eta[j]
            size += tile.weight[j]
        middle = whole(clusters.spread, total) / whole(clusters.spread, size)
        start = np.where(np.abs(start) < np.inf, start, np.where(middle == middle, -middle, 0.0))
    if plan.method == LOG_RATIO:  # the search then only confirms it, or mends an overflow
        first, second, _ = slopes(clusters, start)
        step = np.log1p(-first / second)
        start += np.where(np.abs(step) < np.inf, step, 0.0)
    unit = np.where(side == 0.0, plan.unit, 0.0)
    return unit * find_mode(clusters, FLAT, unit, start * (1.0 / plan.unit), ROOT_TOLERANCE).u


@helper
def _add_information(
    n: int, by_row: Vectors, x: Vectors, p: int, centre: Vectors, copies: Vec, hessian: Vectors
) -> None:
    """Subtract Σ v x̃ x̃ᵀ from a lower triangle, for the rows x̃ of `x` less `centre`."""
    for c in range(p):
        for j in range(n):
            by_row[3 * j + 2] = by_row[3 * j + 1] * (x[j * p + c] - centre[c])
        for d in range(c + 1):
            total, middle = lanes(0.0), centre[d]
            for j in range(n):
                total += by_row[3 * j + 2] * (x[j * p + d] - middle)
            hessian[c * (c + 1) // 2 + d] += copies * total


@Kernel
def profile(
    words: Integers,
    order: int,
    eta: Floats,
    x: Vectors,
    p: int,
    coef: Floats,
    aux: Floats,
    room: Vectors,
    state: Vectors,
    sums: Floats,
    loglik: Floats,
    d_eta: Floats,
    d_aux: Floats,
) -> int:
    """Maximise each cluster's log-likelihood over its intercept, with derivatives up to `order`.

    `words` is a packed `Plan`. The predictor is `eta`, (n_rows,), plus `x`, (n_slots, p), times
    `coef`; either part may be absent. A one-sided cluster takes its limit at an infinite intercept.

    Every output is optional. `sums` has totals over clusters: the log-likelihood, the gradient in
    coef and aux, and the Hessian's lower triangle in coef. `d_eta` is per row, and `loglik` and
    `d_aux` are per cluster. `state`, (n_tiles, FALL + p + n_aux), is read for where to start the
    searches, unless it is NaN, and is overwritten if `order` is above 0.

    Never raises. Where the value is not finite, a cluster has -inf and a gradient of zero.
    """
    plan = read_plan(words)
    tiles, n_aux, pooled = plan.tiles, plan.n_aux, plan.method == POOLED
    width, totals = FALL + p + n_aux, room
    scratch = totals + n_sums(p, n_aux)
    by_row = scratch + (width + cluster_room(tiles.max_rows))
    for i in range(n_sums(p, n_aux)):
        totals[i] = 0.0

    for t in range(plan.first_tile, tiles.n_tiles):
        clusters = load_clusters(tiles, t, plan.calls, eta, x, coef, p, aux, scratch + width)
        codes, copies, n = tiles.cluster + t * LANES, tiles.copies[t], clusters.tile.n_rows
        x_here, kept = x + tiles.start[t] * p, state + t * width if present(state) else scratch
        side = intercept = lanes(0.0)
        if not pooled:
            side, start = tiles.side[t], kept[ANCHOR] if present(state) else lanes(np.nan)
            for c in range(p):
                start -= kept[FALL + c] * coef[c]
            intercept = _solve(plan, clusters, side, start)
        finite = side == 0.0
        if not plan.zero_limit:
            intercept = np.where(finite, intercept, side * FAR)
        value = value_at(clusters, intercept) + tiles.constant[t]
        if plan.zero_limit:
            value = np.where(finite, value, 0.0)
        alive = np.abs(value) < np.inf
        value = np.where(alive, value, -np.inf)
        totals[LOGLIK] += np.where(copies > 0.0, copies * value, 0.0)
        if present(loglik):
            scatter(loglik, codes, 1, value)
        if order == 0:
            continue

        # The score in the intercept is zero, so its movement adds nothing to the gradient.
        rows(clusters, intercept, np.exp(intercept), 2, by_row)
        counted, bend = alive & finite, lanes(0.0)
        for j in range(n):
            by_row[3 * j] = np.where(counted, by_row[3 * j], 0.0)
            by_row[3 * j + 1] = np.where(counted, by_row[3 * j + 1], 0.0)
            bend += by_row[3 * j + 1]
        bend = whole(clusters.spread, bend)
        inverse = lanes(0.0) if pooled else np.where(bend < -1e-300, 1.0 / bend, 0.0)
        row_copies = lanes(lane_sum(copies)) if clusters.spread else copies
        anchor = np.where(counted, intercept, np.nan) if any_lane(~alive) else intercept
        for c in range(p):
            score = centre = lanes(0.0)
            for j in range(n):
                score += by_row[3 * j] * x_here[j * p + c]
                centre += by_row[3 * j + 1] * x_here[j * p + c]
            totals[GRADIENT + c] += row_copies * score
            kept[FALL + c] = whole(clusters.spread, centre) * inverse
            anchor += kept[FALL + c] * coef[c]
        kept[INTERCEPT], kept[INFORMATION], kept[ANCHOR] = intercept, -bend, anchor
        for i in range(n_aux):
            slope, cross, _ = aux_slopes(clusters, intercept, i)
            slope = np.where(alive & (finite | (np.abs(slope) < np.inf)), slope, 0.0)
            totals[GRADIENT + p + i] += copies * slope
            kept[FALL + p + i] = np.where(counted, cross * inverse, 0.0)
            if present(d_aux):
                scatter(d_aux + i, codes, n_aux, slope)
        if order == 2:
            hessian = totals + (GRADIENT + p + n_aux)
            _add_information(n, by_row, x_here, p, kept + FALL, row_copies, hessian)
        if present(d_eta):
            for j in range(n):
                by_row[j] = by_row[3 * j]
            store_rows(tiles, t, by_row, d_eta)

    if present(sums):
        for i in range(n_sums(p, n_aux)):
            sums[i] = lane_sum(totals[i])
    return 0


class Entry(NamedTuple):
    """What `by_cluster` needs in order to call `profile`."""

    address: int
    plan: Integers


call_profile, _read_entry = caller(profile.function), unpacker(Entry)


@Kernel
def by_cluster(
    words: Integers,
    eta: Floats,
    scale: Floats,
    scale_stride: int,
    aux: Floats,
    room: Vectors,
    loglik: Floats,
    d_eta: Floats,
    d_scale: Floats,
    d_aux: Floats,
) -> int:
    """`profile` in the form that every structure shares. It touches neither scale argument."""
    entry, none = _read_entry(words), cast(0, eta)
    return call_profile(
        entry.address,
        (entry.plan, 1, eta, room, 0, none, aux, room, cast(0, room), none, loglik, d_eta, d_aux),
    )
