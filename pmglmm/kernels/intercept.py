"""The kernel that integrates one intercept out of each cluster."""

from typing import NamedTuple

import numpy as np

from pmglmm.kernels import shortcuts
from pmglmm.kernels.derivatives import aux_gradient, gradient
from pmglmm.kernels.family_calls import Clusters, FamilyCalls, slopes
from pmglmm.kernels.hessian import add_hessian, hessian_room
from pmglmm.kernels.logit_polynomial import POLYNOMIAL_VECTORS
from pmglmm.kernels.logit_rule import logit_rule
from pmglmm.kernels.modes import Mode, find_mode
from pmglmm.kernels.rules import (
    NODE_VECTORS,
    Integrand,
    Nodes,
    Placed,
    accurate_rule,
    from_node,
    gauss_hermite,
    nodes_at,
    normalize,
)
from pmglmm.kernels.tiles import Columns, Tiles, cluster_room, entry, load_clusters, store_rows
from pmglmm.simd import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Mask,
    Vec,
    Vectors,
    any_lane,
    caller,
    cast,
    gather,
    helper,
    inline,
    lane_sum,
    lanes,
    present,
    scatter,
    unpacker,
)

LARGEST_SD = 1e50  # whose cube, times a cluster's third derivative, is still finite
# Halley's method cubes these. Gauss-Hermite's value moves with the mode; a trapezoid's does not.
EXACT_MODE, ROUGH_MODE = 3e-4, 0.3
LOGLIK, DOUBTFUL, GRADIENT = range(3)  # places in `sums`; the Hessian comes last
N_MOMENTS = 3
RULE_VECTORS = NODE_VECTORS + POLYNOMIAL_VECTORS


class Plan(NamedTuple):
    """What stays the same from one call to the next."""

    tiles: Tiles
    calls: FamilyCalls
    code: int  # of the mixing distribution
    log_concave: int
    n_aux: int
    n_nodes: int  # of Gauss-Hermite, or 0 for an accurate rule
    table: Floats  # as `gauss_hermite` takes it
    depth: float  # of the accurate rule
    logit: int = 0  # 1 if `logit_rule` may stand in for that rule
    ones: int = 0  # as in `Columns`
    shortcut: int = 0  # the address of one that serves the rule, if any


read_plan, _shortcut = unpacker(Plan), caller(shortcuts.shortcut)


@inline
def n_sums(p: int, n_aux: int, order: int) -> int:
    return GRADIENT + (p + 1 + n_aux) + ((p + 1) * (p + 2) // 2 if order == 2 else 0)


def room_needed(max_rows: int, p: int, n_aux: int, order: int) -> int:
    """The vectors of scratch space that `integrate` needs, for this order or a lower one."""
    derivatives = max(
        (1 + shortcuts.ROW_VECTORS) * max_rows, hessian_room(max_rows, p) * (order == 2)
    )
    return RULE_VECTORS + cluster_room(max_rows) + derivatives + n_sums(p, n_aux, order)


@helper
def place_nodes(
    plan: Plan, t: int, clusters: Clusters, sd: Vec, nodes: Nodes
) -> tuple[Integrand, Mode, Placed]:
    """Find the mode in tile t, and evaluate the plan's rule about it."""
    f = Integrand(plan.code, plan.log_concave, sd, plan.tiles.side[t], plan.tiles.max_step[t])
    exact_mode = plan.n_nodes > 0
    mode = find_mode(clusters, f.code, sd, lanes(0.0), EXACT_MODE if exact_mode else ROUGH_MODE)
    if exact_mode:
        first, second, third = slopes(clusters, sd * mode.u)
        mode = Mode(mode.u, first, second, third)
    if plan.n_nodes > 0:
        return f, mode, gauss_hermite(clusters, f, mode, plan.n_nodes, plan.table, nodes)
    return f, mode, accurate_rule(clusters, f, mode, plan.depth, nodes)


@inline
def integrate_tile(
    plan: Plan, t: int, clusters: Clusters, sd: Vec, shares: bool, nodes: Nodes
) -> tuple[Integrand, Mode, Nodes, int, Vec, Mask]:
    """Also the nodes, their number, the log-likelihood, and the lanes in doubt."""
    if plan.logit and not clusters.spread:
        first, count, total, value = logit_rule(clusters.tile, sd, plan.depth, nodes)
        if count:
            nodes, inverse, zero = from_node(nodes, first), 1.0 / total, lanes(0.0)
            for k in range(count if shares else 0):
                nodes.term[k], nodes.effect[k] = nodes.term[k] * inverse, sd * nodes.u[k]
            f = Integrand(plan.code, plan.log_concave, sd, zero, zero)
            return f, Mode(zero, zero, zero, zero), nodes, count, value, zero < 0.0
    f, mode, placed = place_nodes(plan, t, clusters, sd, nodes)
    value = normalize(nodes, placed) + plan.tiles.constant[t]
    return f, mode, from_node(nodes, placed.first), placed.size, value, placed.doubtful


@helper
def _store_moments(
    clusters: Clusters, f: Integrand, nodes: Nodes, count: int, codes: Integers, out: Floats
) -> None:
    mean = square = best = start = lanes(0.0)
    for k in range(count):
        mean += nodes.term[k] * nodes.effect[k]
        # A share over the width that it covers is a density, whose highest peak is the mode.
        gap = np.abs(nodes.u[min(k + 1, count - 1)] - nodes.u[max(k - 1, 0)])
        higher = nodes.term[k] / gap > best
        best, start = (
            np.where(higher, nodes.term[k] / gap, best),
            np.where(higher, nodes.u[k], start),
        )
    for k in range(count):
        square += nodes.term[k] * (nodes.effect[k] - mean) * (nodes.effect[k] - mean)
    scatter(out, codes, N_MOMENTS, f.sd * find_mode(clusters, f.code, f.sd, start, EXACT_MODE).u)
    scatter(out + 1, codes, N_MOMENTS, mean)
    scatter(out + 2, codes, N_MOMENTS, np.sqrt(square))


@Kernel
def integrate(
    words: Integers,
    first_tile: int,
    last_tile: int,
    order: int,
    eta: Floats,
    x: Vectors,
    p: int,
    coef: Floats,
    sd: Floats,
    sd_stride: int,
    aux: Floats,
    room: Vectors,
    sums: Floats,
    loglik: Floats,
    d_eta: Floats,
    d_sd: Floats,
    d_aux: Floats,
    moments: Floats,
) -> int:
    """Integrate out the intercepts of a range of tiles, with derivatives up to `order`.

    `words` is a packed `Plan`. The predictor is `eta`, (n_rows,), plus the tiled design `x` times
    `coef`; either part may be absent. Cluster c has the scale `sd[c * sd_stride]`.

    Every output is optional. `sums` has totals over clusters: the log-likelihood, the clusters
    whose rule is in doubt, the gradient in coef, sd and aux, and the Hessian's lower
    triangle in coef and sd. At order 2 it is the only output with derivatives, and has none in aux.
    `d_eta` is per row. `loglik`, `d_sd`, `d_aux` and `moments` (the effect's conditional mode, mean
    and sd) are per cluster. Gradients are those of the number returned.

    Keeps no state and never raises. Where the value or the gradient is not finite, a cluster has
    -inf and a gradient of zero. Returns the number of clusters whose rule is in doubt.
    """
    plan = read_plan(words)
    tiles, n_aux = plan.tiles, plan.n_aux
    all_nodes, totals = nodes_at(room), room + RULE_VECTORS
    tile_room = totals + n_sums(p, n_aux, order)
    by_row = tile_room + cluster_room(tiles.max_rows)
    d_totals, hessian = totals + GRADIENT, totals + (GRADIENT + p + 1 + n_aux)
    for i in range(n_sums(p, n_aux, order)):
        totals[i] = 0.0
    ones, intercept = plan.ones, coef[0] if plan.ones else 0.0
    quick = plan.shortcut != 0 and order < 2 and not present(moments)

    for t in range(first_tile, last_tile):
        clusters = load_clusters(
            tiles, t, plan.calls, eta, x, coef + ones, p - ones, aux, tile_room, intercept
        )
        codes, copies, n = tiles.cluster + t * LANES, tiles.copies[t], clusters.tile.n_rows
        columns, scale = (
            Columns(x + tiles.start[t] * (p - ones), p, ones),
            gather(sd, codes, sd_stride),
        )
        alive = (scale >= 0.0) & (scale <= LARGEST_SD)
        scale = np.where(alive, scale, 0.0)
        cells, slope, doubtful = clusters.spare, lanes(0.0), scale < 0.0
        cells[shortcuts.SD], cells[shortcuts.MAX_STEP] = scale, tiles.max_step[t]
        request = shortcuts.Request(
            order, plan.n_nodes, plan.table, plan.depth, cells, by_row, room, by_row + n
        )
        if quick and not clusters.spread and _shortcut(plan.shortcut, (clusters.tile, request)):
            value = cells[shortcuts.VALUE]
            slope = cells[shortcuts.D_SD] if order else slope
            alive = alive & (np.abs(value) < np.inf) & (np.abs(slope) < np.inf)
        else:
            f, mode, nodes, count, value, doubtful = integrate_tile(
                plan, t, clusters, scale, order > 0 or present(moments), all_nodes
            )
            alive = alive & (np.abs(value) < np.inf)
            if order == 2:
                add_hessian(
                    clusters, f, mode, nodes, count, columns, copies, by_row, d_totals, hessian
                )
            elif order == 1:
                hermite = plan.n_nodes > 0
                slope, moved = gradient(
                    clusters, f, mode, nodes, count, hermite, by_row + n, by_row
                )
                alive = alive & (np.abs(slope) < np.inf)
                for i in range(n_aux):
                    by_aux = aux_gradient(clusters, scale, mode, nodes, count, moved, i)
                    by_aux = np.where(alive, by_aux, 0.0)
                    d_totals[p + 1 + i] += copies * by_aux
                    if present(d_eta):
                        scatter(d_aux + i, codes, n_aux, by_aux)
            if present(moments):
                _store_moments(clusters, f, nodes, count, codes, moments)

        if order == 1:
            if any_lane(~alive):
                slope = np.where(alive, slope, 0.0)
                for j in range(n):
                    by_row[j] = np.where(alive, by_row[j], 0.0)
            row_copies = lanes(lane_sum(copies)) if clusters.spread else copies
            for c in range(p):
                total = lanes(0.0)
                for j in range(n):
                    total += by_row[j] * entry(columns, j, c)
                d_totals[c] += row_copies * total
            d_totals[p] += copies * slope
            if present(d_eta):
                store_rows(tiles, t, by_row, d_eta)
                scatter(d_sd, codes, 1, slope)

        value = np.where(alive, value, -np.inf)
        totals[LOGLIK] += np.where(copies > 0.0, copies * value, 0.0)
        totals[DOUBTFUL] += np.where(doubtful & alive, copies, 0.0)
        if present(loglik):
            scatter(loglik, codes, 1, value)

    if present(sums):
        for i in range(n_sums(p, n_aux, order)):
            sums[i] = lane_sum(totals[i])
    return int(lane_sum(totals[DOUBTFUL]))


class Entry(NamedTuple):
    """What `by_cluster` needs in order to call `integrate`."""

    address: int
    plan: Integers
    n_tiles: int


_integrate, _read_entry = caller(integrate.function), unpacker(Entry)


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
    """`integrate` in the form that every structure shares; `NativeCall` describes it."""
    call, none = _read_entry(words), cast(0, eta)
    return _integrate(
        call.address,
        (call.plan, 0, call.n_tiles, 1, eta, room, 0, none, scale, scale_stride, aux, room,
         none, loglik, d_eta, d_scale, d_aux, none),
    )  # fmt: skip
