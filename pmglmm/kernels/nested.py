"""The kernel that integrates nested intercepts out, a level at a time.

All clusters of a level step through their own nodes together. At each step the level inside is
integrated with `eta` shifted by those nodes, and the leaves by the kernel for one intercept.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.kernels import intercept
from pmglmm.kernels.nested_modes import (
    PEAK_ARRAYS,
    SEARCH_ARRAYS,
    Plan,
    add_movement,
    ancestors,
    find_joint_mode,
    peak_at,
    read_plan,
    shift_rows,
)
from pmglmm.kernels.nested_walks import (
    D_SD,
    DOUBT,
    PULL,
    STEP,
    STRETCH,
    TERMS,
    TOP,
    TOTAL,
    abscissa,
    add_node,
    advance,
    start_walk,
)
from pmglmm.kernels.slope_leaves import LOG_ROOT_2PI
from pmglmm.kernels.slopes import DOUBT_MARGIN, EXACT_PEAK, ROUGH_PEAK
from pmglmm.simd import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Vectors,
    caller,
    cast,
    gather,
    helper,
    lane_max,
    lanes,
    present,
    scatter,
)

STATE_ARRAYS = 10


class State(NamedTuple):
    """Per cluster, up to `search`."""

    sd: Floats
    need: Floats  # the depth of its current node, or 0 if it is idle
    asked: Floats  # that of its whole walk
    shift: Floats  # of eta, at the current nodes of it and the clusters around it
    value: Floats
    doubt: Floats
    u: Floats
    score: Floats
    keep: Floats  # the factors of its running sums and of the current node
    share: Floats
    search: Floats
    peaks: Floats  # per level, and so the next
    gradients: Floats
    shifted: Floats  # per row
    walks: Floats


def room_needed(plan: Plan) -> int:
    arrays = STATE_ARRAYS + SEARCH_ARRAYS + PEAK_ARRAYS * plan.n_levels
    walks = int(plan.start[-2]) * (TERMS + 2 * plan.most + 1)
    floats = arrays * (plan.n_clusters + 1) + plan.n_levels * plan.n_items + plan.n_rows + walks
    return plan.tile_room + floats // LANES + 1


@helper
def _state_at(plan: Plan, room: Vectors) -> State:
    at, n = cast(room + plan.tile_room, plan.table), plan.n_clusters + 1
    peaks = at + (STATE_ARRAYS + SEARCH_ARRAYS) * n
    gradients = peaks + PEAK_ARRAYS * plan.n_levels * n
    shifted = gradients + plan.n_levels * plan.n_items
    return State(
        at, at + n, at + 2 * n, at + 3 * n, at + 4 * n, at + 5 * n, at + 6 * n, at + 7 * n,
        at + 8 * n, at + 9 * n, at + 10 * n, peaks, gradients, shifted, shifted + plan.n_rows,
    )  # fmt: skip


_intercepts = caller(intercept.integrate.function)


@helper
def _integrate_leaves(
    plan: Plan, state: State, order: int, eta: Floats, aux: Floats, room: Vectors
) -> None:
    level, none = plan.n_levels - 1, cast(0, eta)
    first, d_eta = plan.start[level], state.gradients + level * plan.n_items
    d_sd = d_eta + (plan.n_items - plan.n_clusters + first)
    shift_rows(plan, eta, state.shift, level - 1, state.shifted)
    for t in range(plan.tiles.n_tiles):
        codes = plan.tiles.cluster + t * LANES
        need = lane_max(gather(state.need + first, codes, 1))
        if need > 0.0:
            words = cast(plan.leaf_plans[int(min(need, plan.depth) + 0.5)], codes)
            n_doubtful = _intercepts(
                plan.intercept,
                (words, t, t + 1, order, state.shifted, room, 0, none, state.sd + first, 1, aux,
                 room, none, state.value + first, d_eta, d_sd, d_eta + plan.n_rows, none),
            )  # fmt: skip
            scatter(state.doubt + first, codes, 1, lanes(1.0 if n_doubtful else 0.0))


def _integrate_level(
    words: Integers, level: int, order: int, eta: Floats, aux: Floats, room: Vectors
) -> int:
    """Write the value, doubt and gradient of each cluster of the level whose `need` is not 0."""
    plan = read_plan(words)
    state, n, n_items = _state_at(plan, room), plan.n_clusters, plan.n_items
    first, inner, end = plan.start[level], plan.start[level + 1], plan.start[level + 2]
    peak = peak_at(state.peaks + level * PEAK_ARRAYS * (n + 1), n + 1)
    gradient, owner = state.gradients + level * n_items, plan.owner + level * n_items
    inputs, scratch = (eta, aux, state.sd, state.need), (state.search, state.shifted, room)
    sd, child, span = state.sd, gradient + n_items, TERMS + 2 * plan.most + 1
    for c in range(first, inner):
        peak.shift[plan.parent[c]] = state.shift[plan.parent[c]]
    tolerance = EXACT_PEAK if plan.n_nodes else ROUGH_PEAK
    found = find_joint_mode(plan, level, tolerance, inputs, peak, scratch)

    asked = state.asked
    for c in range(inner, end):
        asked[plan.parent[c]] = sd[c]  # which is the same for all of a cluster's children
    for c in range(first, inner):
        width = sd[c] * math.sqrt(peak.variance[c])
        start_walk(plan, state.walks + c * span, width, peak.third[c], asked[c], state.need[c])
        asked[c] = state.need[c]
        state.shift[c] = peak.shift[c]
    for i in range(n_items * order):
        gradient[i] = 0.0

    busy = True
    while busy:
        for c in range(first, inner):
            if state.need[c] > 0.0:
                x = abscissa(plan, state.walks + c * span)
                state.u[c] = peak.u[c] + math.sqrt(peak.variance[c]) * x
                state.shift[c] = state.shift[plan.parent[c]] + sd[c] * state.u[c]
            state.value[c] = state.doubt[c] = state.score[c] = 0.0
        for c in range(inner, end):
            state.need[c] = state.need[plan.parent[c]]
        if end == n:
            _integrate_leaves(plan, state, order, eta, aux, room)
        else:
            _call_level(plan.level, (words, level + 1, order, eta, aux, room))
        for c in range(inner, end):
            state.value[plan.parent[c]] += state.value[c]
            state.doubt[plan.parent[c]] = max(state.doubt[plan.parent[c]], state.doubt[c])
        for j in range(plan.n_rows * order):
            state.score[owner[j]] += child[j]

        busy = False
        for c in range(first, inner):
            state.keep[c], state.share[c] = 1.0, 0.0
            if not state.need[c] > 0.0:
                continue
            walk, u, width = state.walks + c * span, state.u[c], math.sqrt(peak.variance[c])
            keep, share = add_node(plan, walk, state.value[c] - 0.5 * u * u)
            if share > 0.0:
                slope = sd[c] * state.score[c] - u
                walk[PULL] += share * slope
                walk[STRETCH] += share * slope * (u - peak.u[c])
                walk[D_SD] += share * u * state.score[c]
                walk[DOUBT] += share * state.doubt[c]
            state.keep[c], state.share[c] = keep, share
            state.need[c] = advance(plan, walk, width, asked[c], room)
            busy = busy or state.need[c] > 0.0
        for i in range(n_items * order):
            c = owner[i]
            part = state.share[c] * child[i] if state.share[c] > 0.0 else 0.0
            gradient[i] = gradient[i] * state.keep[c] + part

    for c in range(first, inner):
        walk, variance = state.walks + c * span, peak.variance[c]
        inverse, effect = 1.0 / walk[TOTAL], sd[c] * peak.u[c]
        weight = walk[TOTAL] * walk[STEP] * math.sqrt(variance)
        state.value[c] = walk[TOP] - LOG_ROOT_2PI + (math.log(weight) if weight > 0.0 else -np.inf)
        state.doubt[c] = walk[DOUBT] * inverse if found else 1.0
        # The nodes move as in `derivatives.gradient`: an accurate rule follows the mode only.
        b = 0.5 * variance * (1.0 + walk[STRETCH] * inverse) if plan.n_nodes else 0.0
        a = variance * (walk[PULL] * inverse + b * sd[c] * sd[c] * sd[c] * peak.third[c])
        moved = a * (peak.first[c] + effect * peak.second[c])
        moved += b * sd[c] * (2.0 * peak.second[c] + effect * peak.third[c])
        gradient[n_items - n + c] = walk[D_SD] + moved * walk[TOTAL]
        state.keep[c], state.search[c], state.search[n + 1 + c] = (
            inverse,
            a * sd[c],
            b * sd[c] * sd[c],
        )
    if order:
        for i in range(n_items):
            gradient[i] *= state.keep[owner[i]]
        add_movement(plan, level, inputs, peak, scratch, gradient)
    return 0


_call_level = caller(_integrate_level)
integrate_level = Kernel(_integrate_level)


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
    """Integrate out every level, as `slopes.integrate` does; outputs are per outermost cluster.

    `moments` is optional and needs order 1. It has two values for each cluster of every level: u at
    the joint mode, and the gradient in the cluster's own sd.
    """
    plan = read_plan(words)
    state, n, n_outer = _state_at(plan, room), plan.n_clusters, plan.start[1]
    top, n_levels, n_aux, gradient = ancestors(plan, 0), plan.n_levels, plan.n_aux, state.gradients
    state.shift[n] = state.keep[n] = state.share[n] = 0.0
    for c in range(n_outer):
        loglik[c], state.need[c] = 0.0, plan.depth
    for level in range(n_levels):
        for c in range(plan.start[level], plan.start[level + 1]):
            state.sd[c] = scale[top[c] * scale_stride + plan.place[level]]
            if not 0.0 <= state.sd[c] <= intercept.LARGEST_SD:
                state.sd[c], loglik[top[c]] = 0.0, -np.inf
    _call_level(plan.level, (words, 0, order, eta, aux, room))

    for i in range(plan.n_items * order):
        if not abs(gradient[i]) < np.inf:
            loglik[plan.owner[i]] = -np.inf
    n_doubtful = 0
    for c in range(n_outer):
        alive = abs(loglik[c] + state.value[c]) < np.inf
        loglik[c] = state.value[c] if alive else -np.inf
        n_doubtful += alive and state.doubt[c] > math.exp(DOUBT_MARGIN - plan.depth)
    if not order:
        return n_doubtful

    for i in range(plan.n_items):
        gradient[i] = gradient[i] if loglik[plan.owner[i]] > -np.inf else 0.0
    for j in range(plan.n_rows):
        d_eta[j] = gradient[j]
    for i in range(n_outer * n_aux):
        d_aux[i] = 0.0
    for i in range(plan.n_items - n - plan.n_rows):
        d_aux[plan.owner[plan.n_rows + i] * n_aux + i % n_aux] += gradient[plan.n_rows + i]
    for i in range(n_outer * n_levels):
        d_scale[i] = 0.0
    for level in range(n_levels):
        for c in range(plan.start[level], plan.start[level + 1]):
            d_scale[top[c] * n_levels + plan.place[level]] += gradient[plan.n_items - n + c]
            if present(moments):
                moments[2 * c], moments[2 * c + 1] = state.peaks[c], gradient[plan.n_items - n + c]
    return n_doubtful
