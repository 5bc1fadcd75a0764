"""The kernel that integrates out of each cluster one effect for each of its rows' predictors."""

import numpy as np

from pmglmm.kernels.intercept import LARGEST_SD
from pmglmm.kernels.matrices import RIGHT_TURNED, dot, fill, multiply
from pmglmm.kernels.product_rule import (
    COVERED,
    DOUBT,
    MOST_EFFECTS,
    VALUE,
    Context,
    Grid,
    integrate_grid,
    leaf,
    walk_room,
)
from pmglmm.kernels.slope_leaves import LARGEST_TERM
from pmglmm.kernels.slopes import DOUBT_MARGIN
from pmglmm.kernels.tiles import LARGEST_ETA
from pmglmm.kernels.vector_leaves import (
    Plan,
    Work,
    apply,
    read_plan,
    record_at,
    record_size,
    work_at,
    work_room,
)
from pmglmm.kernels.vector_modes import find_peak, finish_gradient, third_derivatives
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
    gather,
    helper,
    lane_sum,
    lanes,
    present,
    scatter,
)

HOPELESS_NODES = 3  # of Gauss-Hermite, for a tile that is beyond the accurate rule

_call_leaf = caller(leaf)


def room_needed(plan: Plan) -> int:
    q, size = plan.q, record_size(plan.q, plan.tiles.max_rows)
    rule = size + 2 * q if plan.n_nodes else MOST_EFFECTS + walk_room(size, plan.most)
    return work_room(q, plan.tiles.max_rows) + size + rule


@helper
def _load(plan: Plan, t: int, eta: Floats, scale: Floats, stride: int, work: Work) -> Mask:
    """Fill in `factor` and `eta`. Returns the lanes whose factor can be computed with."""
    tiles, q = plan.tiles, plan.q
    fill(work.factor, q * q, 0.0)
    usable = work.factor[0] == 0.0
    for s in range(plan.n_scale):
        value = gather(scale + s, tiles.cluster + t * LANES, stride)
        usable = usable & (np.abs(value) <= LARGEST_SD)
        work.factor[plan.cells[s]] = np.where(usable, value, 0.0)
    for i in range(work.n_rows * q):
        value = gather(eta + i % q, tiles.row + (tiles.start[t] + i // q) * LANES, q)
        work.eta[i] = np.minimum(np.maximum(value, -LARGEST_ETA), LARGEST_ETA)
    return usable


@helper
def _describe_axes(plan: Plan, work: Work, max_step: Vec) -> bool:
    """Fill in `skew`, `limit` and `shrink`. Returns whether no step here would be short enough."""
    q, speed, hopeless = plan.q, work.step, any_lane(work.peak[0] < -LARGEST_TERM)
    for b in range(q):
        for a in range(q):
            work.u[a] = work.root[a * q + b]
        apply(q, work.factor, work.u, speed)
        lowest = highest = lanes(0.0)  # log odds between any two categories bend the integrand
        for a in range(q):
            lowest, highest = np.minimum(lowest, speed[a]), np.maximum(highest, speed[a])
            for c in range(q):
                work.spare[a * q + c] = speed[a] * speed[c]
        third_derivatives(plan, work, work.push)
        work.skew[b], work.shrink[b] = dot(q, work.push, speed), 1.0
        work.limit[b] = max_step / (highest - lowest)
        hopeless = hopeless or any_lane(work.limit[b] * plan.most < 0.5 * COVERED)
    return hopeless


@helper
def _gauss_hermite(plan: Plan, work: Work, context: Context, out: Vectors) -> None:
    """The product rule in any number of dimensions. No node is higher than the mode."""
    q, n, size = plan.q, plan.n_nodes or HOPELESS_NODES, record_size(plan.q, work.n_rows)
    x, offset, child = out + size, out + (size + q), out + (size + 2 * q)
    top, total, volume = work.peak[0] - 0.5 * dot(q, work.mode, work.mode), lanes(0.0), lanes(0.0)
    fill(out, size, 0.0)
    for node in range(n**q):
        digits, log_weight = node, 0.0
        for a in range(q):
            x[a], log_weight = plan.table[digits % n], log_weight + plan.table[n + digits % n]
            digits //= n
        apply(q, work.root, x, offset)
        _call_leaf(plan.leaf, (context, plan.depth, offset, child))
        share = np.exp(child[VALUE] - top + log_weight)
        total += share
        for i in range(DOUBT, size):
            out[i] += np.where(share > 0.0, share * child[i], 0.0)
    for i in range(DOUBT, size):
        out[i] /= total
    for a in range(q):
        volume += np.log(work.root[a * q + a])
    out[VALUE] = top + np.log(total) + volume


@Kernel
def integrate(
    words: Integers,
    order: int,
    eta: Floats,
    scale: Floats,
    scale_stride: int,
    aux: Floats,
    room: Vectors,
    loglik: Floats,
    d_eta: Floats,
    d_scale: Floats,
    d_aux: Floats,
    moments: Floats,
) -> int:
    """As `slopes.integrate`, but `eta` and `d_eta` are (n_rows, q), and there is no `aux`.

    `moments` is optional, (n_clusters, 2 + 2 q, q): the mode of u, the mean and the mean square of
    u less that mode, and the inverse of the curvature.
    """
    plan = read_plan(words)
    tiles, q, n_doubtful = plan.tiles, plan.q, 0.0
    for t in range(plan.first_tile, tiles.n_tiles):
        work, codes = work_at(plan, t, room), tiles.cluster + t * LANES
        out, context, depth = work.rest, Context(words, t, order, aux, room), plan.depth
        record, size = record_at(q, out), record_size(q, work.n_rows)
        alive = _load(plan, t, eta, scale, scale_stride, work)
        lost = find_peak(plan, work)
        hopeless = plan.n_nodes == 0 and _describe_axes(plan, work, tiles.max_step[t])
        if plan.n_nodes or hopeless:
            _gauss_hermite(plan, work, context, out)
            lost = alive if hopeless else lost
        else:
            grid = Grid(
                q, 0, 0, plan.table, plan.most, plan.relief, plan.log_concave, size, plan.walk,
                plan.leaf, work.root, plan.phase + t * q, work.skew, work.limit, work.shrink,
            )  # fmt: skip
            integrate_grid(grid, context, depth, out, out + size)
        alive = alive & (np.abs(out[VALUE]) < np.inf)

        if present(moments):
            multiply(q, work.root, work.root, RIGHT_TURNED, work.spare)
            width, known = (2 + 2 * q) * q, 2 * q + q * q
            for i in range(width):
                averaged = record.mean + (i - q) if i < known else work.spare + (i - known)
                scatter(moments + i, codes, width, work.mode[i] if i < q else averaged[0])
        if order:
            finish_gradient(plan, work, record, plan.n_nodes > 0 or hopeless)
            for i in range(q * q):
                alive = alive & (np.abs(record.cross[i]) < np.inf)
            for i in range(work.n_rows * q - 1, -1, -1):  # so that padding is overwritten
                rows = tiles.row + (tiles.start[t] + i // q) * LANES
                scatter(d_eta + i % q, rows, q, np.where(alive, record.d_eta[i], 0.0))
            for s in range(plan.n_scale):
                slope = np.where(alive, record.cross[plan.cells[s]], 0.0)
                scatter(d_scale + s, codes, plan.n_scale, slope)
        scatter(loglik, codes, 1, np.where(alive, out[VALUE], -np.inf))
        doubtful = lost | (out[DOUBT] > np.exp(DOUBT_MARGIN - depth))
        n_doubtful += lane_sum(np.where(doubtful & alive, tiles.copies[t], 0.0))
    return int(n_doubtful)
