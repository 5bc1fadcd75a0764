"""Nested intercepts as a tree of clusters: the joint mode, and what its movement adds.

Clusters are numbered through all levels, the outermost first. Those of the last level are leaves,
and hold the rows. One more number stands for the parent of the outermost clusters.
"""

from typing import NamedTuple

from pmglmm.kernels.family_calls import Clusters, FamilyCalls, aux_slopes, rows, slopes
from pmglmm.kernels.modes import FIRST_REACH, MAX_STEPS, value_at
from pmglmm.kernels.slope_modes import LEAST_PIVOT, VALUE_NOISE
from pmglmm.kernels.tiles import Tiles, cluster_room, load_clusters, store_rows
from pmglmm.simd import (
    LANES,
    Floats,
    Integers,
    Vectors,
    gather,
    helper,
    inline,
    lanes,
    scatter,
    unpacker,
)


class Plan(NamedTuple):
    """What stays the same from one call to the next.

    A gradient is a list of items: one per row, `n_aux` per leaf, and one per cluster for its sd.
    """

    tiles: Tiles  # of the leaves
    calls: FamilyCalls
    n_levels: int
    n_rows: int
    n_aux: int
    n_clusters: int
    n_items: int
    start: Integers  # (n_levels + 1,) each level's first cluster
    place: Integers  # (n_levels,) of each level's sd in `scale`
    parent: Integers
    owner: Integers  # (n_levels, n_items) the cluster of that level in which an item lies
    log_concave: int
    max_step: float
    n_nodes: int  # of Gauss-Hermite, or 0 for the trapezoid rule
    table: Floats
    most: int  # trapezoid nodes each way
    depth: float
    tile_room: int  # the first vectors of the room, which any one step may use
    leaf_plans: Integers  # the addresses of an `intercept.Plan` for each whole depth
    intercept: int  # the address of `intercept.integrate`
    level: int  # and that of `nested.integrate_level`


read_plan = unpacker(Plan)


class Peak(NamedTuple):
    """Per cluster, the joint mode of the effects from some level inwards."""

    u: Floats
    shift: Floats  # of eta, by the cluster's effect and those around it
    first: Floats  # the derivatives in that shift, with inner effects following their mode
    second: Floats
    third: Floats
    variance: Floats  # of u, given the effects around it


PEAK_ARRAYS, SEARCH_ARRAYS = 6, 9


@inline
def peak_at(at: Floats, n: int) -> Peak:
    return Peak(at, at + n, at + 2 * n, at + 3 * n, at + 4 * n, at + 5 * n)


@inline
def ancestors(plan: Plan, level: int) -> Integers:
    return plan.owner + ((level + 1) * plan.n_items - plan.n_clusters)


@helper
def shift_rows(plan: Plan, eta: Floats, shift: Floats, level: int, out: Floats) -> None:
    """Add to each row the shift of its cluster in that level."""
    owner = plan.owner + level * plan.n_items
    for j in range(plan.n_rows):
        out[j] = eta[j] + shift[owner[j]]


@helper
def _load(plan: Plan, t: int, eta: Floats, aux: Floats, room: Vectors) -> Clusters:
    return load_clusters(plan.tiles, t, plan.calls, eta, room, aux, 0, aux, room)


@helper
def find_joint_mode(
    plan: Plan,
    level: int,
    tolerance: float,
    inputs: tuple[Floats, Floats, Floats, Floats],
    peak: Peak,
    scratch: tuple[Floats, Floats, Vectors],
) -> bool:
    """Newton's method by elimination along the tree, halving any step that loses.

    `inputs` are eta, aux, and per cluster its sd and the depth that it needs, which is 0 if it is
    idle. `peak.shift` must hold the shifts of the level outside. `scratch` is `SEARCH_ARRAYS` per
    cluster, one per row, and a tile's room. Returns whether all got there.
    """
    (eta, aux, sd, need), (at, shifted, room) = inputs, scratch
    n, parent, top = plan.n_clusters, plan.parent, ancestors(plan, level)
    first, inner, leaves = plan.start[level], plan.start[level + 1], plan.start[plan.n_levels - 1]
    m = n + 1
    value, newton, moved, far, mode = at, at + m, at + 2 * m, at + 3 * m, at + 4 * m
    step, best, reach, fraction = at + 5 * m, at + 6 * m, at + 7 * m, at + 8 * m
    for c in range(first, n):
        mode[c], step[c], best[c], reach[c] = 0.0, 0.0, -1e300, FIRST_REACH
    settled = tolerance > 1e-4  # an exact search takes one more step
    for _ in range(MAX_STEPS):
        for c in range(first, n):
            peak.u[c] = mode[c] + step[c]
            peak.shift[c] = peak.shift[parent[c]] + sd[c] * peak.u[c]
            value[c] = peak.first[c] = peak.second[c] = peak.third[c] = far[c] = 0.0
        shift_rows(plan, eta, peak.shift, plan.n_levels - 1, shifted)
        for t in range(plan.tiles.n_tiles):
            clusters, codes = _load(plan, t, shifted, aux, room), plan.tiles.cluster + t * LANES
            scatter(value + leaves, codes, 1, value_at(clusters, lanes(0.0)))
            l1, l2, l3 = slopes(clusters, lanes(0.0))
            scatter(peak.first + leaves, codes, 1, l1)
            scatter(peak.second + leaves, codes, 1, l2)
            scatter(peak.third + leaves, codes, 1, l3)

        for c in range(n - 1, first - 1, -1):
            if sd[c] * sd[c] * peak.second[c] > 1.0:  # a valley, where Newton's step would descend
                peak.second[c] = -peak.second[c]
            k = 1.0 / max(1.0 - sd[c] * sd[c] * peak.second[c], LEAST_PIVOT)
            peak.variance[c], newton[c] = k, k * (sd[c] * peak.first[c] - peak.u[c])
            value[c] -= 0.5 * peak.u[c] * peak.u[c]
            if c >= inner:
                p = parent[c]
                value[p] += value[c]
                peak.first[p] += k * (peak.first[c] - peak.second[c] * sd[c] * peak.u[c])
                peak.second[p] += k * peak.second[c]
                peak.third[p] += k * k * k * peak.third[c]
        for c in range(first, n):
            outside = moved[parent[c]] if c >= inner else 0.0
            newton[c] += peak.variance[c] * sd[c] * peak.second[c] * outside
            moved[c] = outside + sd[c] * newton[c]
            fraction[c] = 0.0
            fraction[top[c]] = max(fraction[top[c]], abs(moved[c]))
            far[top[c]] = max(far[top[c]], newton[c] * newton[c] / peak.variance[c])

        moving = False
        for c in range(first, inner):
            move = fraction[c]
            gains = value[c] >= best[c] - VALUE_NOISE * (1.0 + abs(best[c]))
            near = max(far[c], move * move) < tolerance and value[c] > -1e300
            if gains or near:
                best[c], fraction[c] = value[c], min(reach[c] / move, 1.0)
                reach[c] *= 2.0 if move > reach[c] else 1.0
            else:
                fraction[c], reach[c] = -1.0, 0.5 * reach[c]
            moving = moving or (need[c] > 0.0 and best[c] > -1e300 and not near)
        if not moving:
            if settled:
                return True
            settled = True
        for c in range(first, n):
            if fraction[top[c]] < 0.0:
                step[c] *= 0.3
            else:
                mode[c], step[c] = peak.u[c], fraction[top[c]] * newton[c]
    return False


@helper
def add_movement(
    plan: Plan,
    level: int,
    inputs: tuple[Floats, Floats, Floats, Floats],
    peak: Peak,
    scratch: tuple[Floats, Floats, Vectors],
    gradient: Floats,
) -> None:
    """Add the gradient of a `peak.first` + b `peak.second`, for each cluster of the level.

    a and b are the first two arrays of `scratch`. Inner effects follow their mode: with x a
    cluster's shift and t its parent's, x = t + sd² first(x).
    """
    (eta, aux, sd, _), (a, shifted, room) = inputs, scratch
    n, tiles, leaves = plan.n_clusters, plan.tiles, plan.start[plan.n_levels - 1]
    b, d_aux, d_sd = a + (n + 1), gradient + plan.n_rows, gradient + (plan.n_items - n)
    for c in range(plan.start[level + 1], n):
        k, p = peak.variance[c], plan.parent[c]
        b[c] = b[p] * k * k
        by_shift = k * (a[p] * peak.second[c] + b[c] * peak.third[c])
        a[c] = a[p] + by_shift * sd[c] * sd[c]
        d_sd[c] += 2.0 * sd[c] * (by_shift * peak.first[c] + b[c] * peak.second[c] * peak.second[c])

    shift_rows(plan, eta, peak.shift, plan.n_levels - 1, shifted)
    by_row = room + cluster_room(tiles.max_rows)
    for t in range(tiles.n_tiles):
        clusters, codes = _load(plan, t, shifted, aux, room), tiles.cluster + t * LANES
        by_first, by_second = gather(a + leaves, codes, 1), gather(b + leaves, codes, 1)
        rows(clusters, lanes(0.0), lanes(1.0), 3, by_row)
        for j in range(clusters.tile.n_rows):
            by_row[j] = by_first * by_row[3 * j + 1] + by_second * by_row[3 * j + 2]
        store_rows(tiles, t, by_row, shifted)
        for i in range(plan.n_aux):
            _, first, second = aux_slopes(clusters, lanes(0.0), i)
            total = gather(d_aux + i, codes, plan.n_aux) + by_first * first + by_second * second
            scatter(d_aux + i, codes, plan.n_aux, total)
    for j in range(plan.n_rows):
        gradient[j] += shifted[j]
