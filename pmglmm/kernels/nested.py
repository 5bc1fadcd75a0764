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
from pmglmm.kernels.product_rule import COVERED, LEAST_DEPTH, MAX_ATTEMPTS, first_step
from pmglmm.kernels.rules import _roughness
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
    inline,
    lane_max,
    lanes,
    present,
    scatter,
)

SMOOTHING = 0.7  # an inner effect blurs the link's bend, and lengthens the step by so many sds
HOPELESS = 0.25  # of the shortest step; a cluster that needs less gets a cheap rule, in doubt
# A cluster's walk, as floats: its node, direction, last node forwards, step, attempts, whether it
# was cut short, its largest log term, sums over nodes, and then the log terms themselves.
NODE, WAY, LAST, STEP, ATTEMPT, CUT, TOP, TOTAL, PULL, STRETCH, D_SD, DOUBT, TERMS = range(13)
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


@inline
def _begin(walk: Floats) -> None:
    walk[NODE], walk[WAY], walk[TOP] = 0.0, 1.0, -1e300
    for i in range(TOTAL, TERMS):
        walk[i] = 0.0


@helper
def _advance(plan: Plan, walk: Floats, width: float, depth: float, room: Vectors) -> float:
    """Choose a trapezoid's next node. Returns the depth that it needs, or 0 if there is none."""
    k, way, term = int(walk[NODE]), int(walk[WAY]), walk + (TERMS + plan.most)
    if k == 0:
        walk[NODE] = 1.0
        return depth
    while True:
        ahead = term[k] - walk[TOP] + depth
        if plan.log_concave:  # the normal density alone bends it by the step squared
            ahead += min(term[k] - term[k - way] - walk[STEP] * walk[STEP] * width * width, 0.0)
        if ahead > 0.0 and abs(k) < plan.most:
            walk[NODE], walk[WAY] = k + way, way
            return max(ahead, LEAST_DEPTH)
        if ahead > 0.0:
            walk[CUT] = 2.0
        if way < 0:
            break
        walk[LAST], k, way = k, 0, -1

    count, shortest = int(walk[LAST]) - k + 1, COVERED / plan.most
    for i in range(count):
        room[i] = term[k + i]
    rough = lane_max(_roughness(room, count, lanes(walk[TOP]), depth, True))
    walk[ATTEMPT] += 1.0
    if walk[ATTEMPT] < MAX_ATTEMPTS and walk[CUT] > 1.0:
        walk[STEP], walk[CUT] = 3.0 * walk[STEP], 1.0
    elif walk[ATTEMPT] < MAX_ATTEMPTS and rough > 1.0 and not walk[CUT] and walk[STEP] > shortest:
        walk[STEP] = max(walk[STEP] * max(0.85 / math.sqrt(rough), 0.4), shortest)
    else:
        if rough > 1.0 or walk[CUT]:
            walk[DOUBT] = walk[TOTAL]
        return 0.0
    _begin(walk)
    return depth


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
        walk, width = state.walks + c * span, sd[c] * math.sqrt(peak.variance[c])
        _begin(walk)
        blur = SMOOTHING * asked[c]
        limit = math.sqrt(plan.max_step * plan.max_step + blur * blur) / width
        skew = peak.third[c] * width * width * width
        step = lane_max(first_step(lanes(skew), lanes(limit), max(state.need[c], LEAST_DEPTH)))
        hopeless = plan.n_nodes == 0 and not step > HOPELESS * COVERED / plan.most
        walk[STEP] = 1.0 if plan.n_nodes or hopeless else max(step, COVERED / plan.most)
        walk[ATTEMPT], walk[CUT], asked[c] = 0.0, 1.0 * hopeless, state.need[c]
        state.shift[c] = peak.shift[c]
    for i in range(n_items * order):
        gradient[i] = 0.0

    busy = True
    while busy:
        for c in range(first, inner):
            if state.need[c] > 0.0:
                walk = state.walks + c * span
                k = int(walk[NODE])
                x = plan.table[k] if plan.n_nodes else (k + 0.25) * walk[STEP]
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
            walk, u = state.walks + c * span, state.u[c]
            k = int(walk[NODE])
            value = state.value[c] - 0.5 * u * u
            value += plan.table[plan.n_nodes + k] if plan.n_nodes else 0.0
            value = value if value > -1e300 else -np.inf  # NaN counts as nothing
            ratio = math.exp(-abs(value - walk[TOP]))
            keep, share = (ratio, 1.0) if value > walk[TOP] else (1.0, ratio)
            walk[TOP] = max(walk[TOP], value)
            for i in range(TOTAL, TERMS):
                walk[i] *= keep
            if share > 0.0:
                slope = sd[c] * state.score[c] - u
                walk[TOTAL] += share
                walk[PULL] += share * slope
                walk[STRETCH] += share * slope * (u - peak.u[c])
                walk[D_SD] += share * u * state.score[c]
                walk[DOUBT] += share * state.doubt[c]
            state.keep[c], state.share[c] = keep if k else 0.0, share
            if plan.n_nodes:
                walk[NODE] = k + 1
                state.need[c] *= k + 1 < plan.n_nodes
            else:
                walk[TERMS + plan.most + k] = value
                state.need[c] = _advance(plan, walk, math.sqrt(peak.variance[c]), asked[c], room)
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
