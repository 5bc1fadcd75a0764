"""The kernel that integrates up to three effects out of each cluster."""

from typing import NamedTuple

import numpy as np

from pmglmm.kernels.family_calls import Clusters, whole
from pmglmm.kernels.intercept import LARGEST_SD
from pmglmm.kernels.matrices import RIGHT_TURNED, fill, multiply, turn_upper
from pmglmm.kernels.product_rule import (
    DOUBT,
    MOST_EFFECTS,
    VALUE,
    Context,
    Grid,
    integrate_grid,
    walk_room,
)
from pmglmm.kernels.slope_leaves import (
    FULL,
    Plan,
    Work,
    clusters_at,
    read_plan,
    record_at,
    record_size,
    work_at,
    work_room,
)
from pmglmm.kernels.slope_modes import find_peak, finish_gradient, largest
from pmglmm.kernels.tiles import LARGEST_ETA, store_rows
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
    gather,
    helper,
    lane_sum,
    lanes,
    present,
    scatter,
    unpacker,
)

# Squared steps at which the search for the mode ends. Only Gauss-Hermite's value moves with it.
EXACT_PEAK, ROUGH_PEAK = 1e-9, 0.1
# One row's bend needs fewer nodes than all rows' together, for which a family's `max_step` holds.
STEP_ALLOWANCE = 1.25
# A slope whose sd spans this many of a family's steps would take seconds per tile. It gets a cheap
# rule, in doubt. The bound is a quarter of this if several dimensions are walked.
HOPELESS, HOPELESS_NODES, HOPELESS_DEPTH = 48.0, 3, 6.0
SMALL_PIVOT = 0.1  # relative to the factor; dividing by less would magnify the rule's error
DOUBT_MARGIN = 3.0  # nodes in doubt may hold exp(DOUBT_MARGIN - depth) of an integral


def room_needed(plan: Plan) -> int:
    size = record_size(plan.q, plan.n_aux, plan.tiles.max_rows)
    return work_room(plan.tiles.max_rows) + size + MOST_EFFECTS + walk_room(size, plan.most)


@helper
def _load(plan: Plan, t: int, eta: Floats, scale: Floats, stride: int, work: Work) -> Vec:
    """Fill in `factor`, `eta` and `loading`. Returns the size of the factor."""
    tiles, q, factor, size = plan.tiles, plan.q, work.factor, lanes(0.0)
    fill(factor, 2 * q * q, 0.0)
    for s in range(plan.n_scale):
        value = gather(scale + s, tiles.cluster + t * LANES, stride)
        for i in range(q * q):
            factor[i] += plan.to_factor[s * q * q + i] * value
    for i in range(q * q):
        size += np.abs(factor[i])
    for i in range(q * q):
        factor[i] = np.where(size <= LARGEST_SD, factor[i], 0.0)
    for a in range(q):
        factor[q * q + a * q + a] = 1.0
    if plan.along_lines:
        turn_upper(q, factor)
    first = tiles.start[t]
    for j in range(tiles.start[t + 1] - first):
        value = gather(eta, tiles.row + (first + j) * LANES, 1)
        work.eta[j] = np.minimum(np.maximum(value, -LARGEST_ETA), LARGEST_ETA)
        for b in range(q):
            total = lanes(0.0)
            for a in range(q):
                total += plan.z[(first + j) * q + a] * factor[a * q + b]
            work.loading[j * q + b] = total
    return size


@helper
def _describe_axes(clusters: Clusters, work: Work, max_step: Vec, grid: Grid) -> None:
    """Fill in the grid's `skew`, `limit` and `shrink`."""
    q = grid.q
    for b in range(q):
        skew = fastest = lanes(0.0)
        for j in range(clusters.tile.n_rows):
            speed = lanes(0.0)
            for a in range(b + 1):
                speed += work.loading[j * q + a] * work.root[a * q + b]
            skew += work.by_row[3 * j + 2] * speed * speed * speed
            fastest = np.maximum(fastest, np.where(clusters.tile.weight[j] > 0.0, abs(speed), 0.0))
        grid.skew[b], grid.shrink[b] = whole(clusters.spread, skew), 1.0
        allowance = STEP_ALLOWANCE if b >= grid.first else 1.0
        grid.limit[b] = allowance * max_step / largest(clusters.spread, fastest)


@helper
def _complete(q: int, factor: Vectors, gradient: Vectors) -> None:
    """Fill in the gradient's first column: rotating changes nothing, so factor' G is symmetric."""
    for b in range(1, q):
        rest = factor[0] * gradient[b]
        for a in range(b):
            rest -= factor[a * q + b] * gradient[a * q]
        gradient[b * q] = rest / factor[b * q + b]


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
    """Integrate out every cluster's effects, with the gradient if `order` is 1.

    `words` is a packed `Plan`. Cluster c reads its scale from `scale + c * scale_stride`. `d_eta`
    is per row and the other outputs per cluster. `moments` is optional, (n_clusters, 2 + 2 q, q):
    the mode of the rotated u, the mean and the mean square of u less that mode, and the rotation.

    Keeps no state and never raises. Where the value or the gradient is not finite, a cluster has
    -inf and a gradient of zero. Returns the number of clusters whose rule is in doubt.
    """
    plan = read_plan(words)
    tiles, q, n_aux = plan.tiles, plan.q, plan.n_aux
    work, n_doubtful = work_at(tiles.max_rows, room), 0.0
    out, rotation = work.rest, work.factor + q * q
    record = record_at(plan, out)
    for t in range(plan.first_tile, tiles.n_tiles):
        clusters, codes = clusters_at(plan, t, aux, work), tiles.cluster + t * LANES
        n, size = clusters.tile.n_rows, _load(plan, t, eta, scale, scale_stride, work)
        lost = find_peak(clusters, work, q, EXACT_PEAK if plan.n_nodes else ROUGH_PEAK)

        n_nodes, depth, leaf_order = plan.n_nodes, plan.depth, order
        walked = min(q - plan.along_lines, 2)
        for b in range(plan.along_lines, q if plan.n_nodes == 0 else 0):
            pivot = np.abs(work.factor[b * q + b])
            if order and plan.along_lines and any_lane(pivot <= SMALL_PIVOT * size):
                leaf_order = FULL
            if any_lane(pivot * (walked * walked) > HOPELESS * tiles.max_step[t]):
                n_nodes, depth, lost = HOPELESS_NODES, HOPELESS_DEPTH, size == size
        length = record_size(q, n_aux, n)
        grid = Grid(
            q, plan.along_lines, n_nodes, plan.table, plan.most, plan.relief, plan.log_concave,
            length, plan.walk, plan.leaf, work.root, plan.phase + t * q, work.skew, work.limit,
            work.shrink,
        )  # fmt: skip
        if plan.n_nodes == 0:
            _describe_axes(clusters, work, tiles.max_step[t], grid)
        integrate_grid(grid, Context(words, t, leaf_order, aux, room), depth, out, out + length)
        value = out[VALUE] + tiles.constant[t]
        alive = (size <= LARGEST_SD) & (np.abs(value) < np.inf)

        if present(moments):
            width = (2 + 2 * q) * q
            for i in range(q):
                scatter(moments + i, codes, width, work.mode[i])
            for i in range(q + q * q):
                scatter(moments + (q + i), codes, width, record.mean[i])
            for i in range(q * q):
                scatter(moments + (2 * q + q * q + i), codes, width, rotation[i])
        if order:
            z = plan.z + tiles.start[t] * q
            finish_gradient(plan, clusters, z, work, record, leaf_order != FULL)
            if plan.along_lines and leaf_order != FULL:
                _complete(q, work.factor, record.cross)
            multiply(q, record.cross, rotation, RIGHT_TURNED, work.spare)
            for i in range(q * q + n_aux):  # `d_aux` follows `cross`
                alive = alive & (np.abs(record.cross[i]) < np.inf)
            for j in range(n):
                record.d_eta[j] = np.where(alive, record.d_eta[j], 0.0)
            store_rows(tiles, t, record.d_eta, d_eta)
            for s in range(plan.n_scale):
                total = lanes(0.0)
                for i in range(q * q):
                    total += plan.to_factor[s * q * q + i] * work.spare[i]
                scatter(d_scale + s, codes, plan.n_scale, np.where(alive, total, 0.0))
            for i in range(n_aux):
                scatter(d_aux + i, codes, n_aux, np.where(alive, record.d_aux[i], 0.0))
        scatter(loglik, codes, 1, np.where(alive, value, -np.inf))
        doubtful = lost | (out[DOUBT] > np.exp(DOUBT_MARGIN - depth))
        n_doubtful += lane_sum(np.where(doubtful & alive, tiles.copies[t], 0.0))
    return int(n_doubtful)


class Entry(NamedTuple):
    """A kernel that is annotated like `integrate`, and its first argument."""

    address: int
    plan: Integers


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
    """An `Entry` in the form that every structure shares; `NativeCall` describes it."""
    entry = _read_entry(words)
    return _integrate(
        entry.address,
        (entry.plan, 1, eta, scale, scale_stride, aux, room, loglik, d_eta, d_scale, d_aux,
         cast(0, eta)),
    )  # fmt: skip
