"""One cluster's walk along its nodes, as in `multivariate/`, but resumed a node at a time."""

import numpy as np

from pmglmm.compiler import Floats, Vectors, helper, inline, lane_max, lanes
from pmglmm.integration.intercept.nodes import first_step, roughness
from pmglmm.integration.multivariate.product_rule import LEAST_DEPTH
from pmglmm.integration.multivariate.walk import COVERED, MAX_ATTEMPTS
from pmglmm.integration.nested.tree import NestedTask

SMOOTHING = 0.7  # an inner effect blurs the link's curve, and lengthens the step by so many sds
HOPELESS = 0.25  # of the shortest step; a cluster that needs less gets a cheap rule, in doubt
# A cluster's walk, as floats: its node, direction, last node forwards, step, attempts, whether it
# was cut short, its largest log term, sums over nodes, and then the log terms themselves.
NODE, WAY, LAST, STEP, ATTEMPT, CUT, TOP, TOTAL, MEAN, MOMENT, D_SD, DOUBT, TERMS = range(13)


def walk_size(task: NestedTask) -> int:
    return TERMS + 2 * task.most + 1


@inline
def _begin(walk: Floats) -> None:
    walk[NODE], walk[WAY], walk[TOP] = 0.0, 1.0, -1e300
    for i in range(TOTAL, TERMS):
        walk[i] = 0.0


@helper
def start_walk(
    task: NestedTask, walk: Floats, width: float, third: float, inner_sd: float, depth: float
) -> None:
    """The peak's `width` and `third` derivative are on the scale of eta."""
    _begin(walk)
    blur, shortest = SMOOTHING * inner_sd, COVERED / max(task.most, 1)
    limit = np.sqrt(task.max_step * task.max_step + blur * blur) / width
    skew = third * width * width * width
    step = lane_max(first_step(lanes(skew), lanes(limit), max(depth, LEAST_DEPTH)))
    hopeless = task.rule.n_nodes == 0 and not step > HOPELESS * shortest
    walk[STEP] = 1.0 if task.rule.n_nodes or hopeless else max(step, shortest)
    walk[ATTEMPT], walk[CUT] = 0.0, 1.0 * hopeless


@inline
def abscissa(task: NestedTask, walk: Floats) -> float:
    """The current node, in peak widths from the mode."""
    return (
        task.rule.table[int(walk[NODE])] if task.rule.n_nodes else (walk[NODE] + 0.25) * walk[STEP]
    )


@helper
def add_node(task: NestedTask, walk: Floats, value: float) -> tuple[float, float]:
    """Count the current node's log integrand. Returns the factors of the old sums and of it."""
    k = int(walk[NODE])
    value += task.rule.table[task.rule.n_nodes + k] if task.rule.n_nodes else 0.0
    value = value if value > -1e300 else -np.inf  # NaN counts as nothing
    ratio = np.exp(-abs(value - walk[TOP]))
    keep, share = (ratio, 1.0) if value > walk[TOP] else (1.0, ratio)
    walk[TOP] = max(walk[TOP], value)
    for i in range(TOTAL, TERMS):
        walk[i] *= keep
    walk[TOTAL] += share
    if task.rule.n_nodes == 0:
        walk[TERMS + task.most + k] = value
    return keep if k else 0.0, share


@helper
def advance(task: NestedTask, walk: Floats, width: float, depth: float, spare: Vectors) -> float:
    """Choose the next node. Returns the depth that it needs, or 0 if there is none."""
    k, way, term = int(walk[NODE]), int(walk[WAY]), walk + (TERMS + task.most)
    if task.rule.n_nodes:
        walk[NODE] = k + 1
        return depth if k + 1 < task.rule.n_nodes else 0.0
    if k == 0:
        walk[NODE] = 1.0
        return depth
    while True:
        ahead = term[k] - walk[TOP] + depth
        if task.log_concave:  # the normal density alone curves it by the step squared
            ahead += min(term[k] - term[k - way] - walk[STEP] * walk[STEP] * width * width, 0.0)
        if ahead > 0.0 and abs(k) < task.most:
            walk[NODE], walk[WAY] = k + way, way
            return max(ahead, LEAST_DEPTH)
        if ahead > 0.0:
            walk[CUT] = 2.0
        if way < 0:
            break
        walk[LAST], k, way = k, 0, -1

    count, shortest = int(walk[LAST]) - k + 1, COVERED / task.most
    for i in range(count):
        spare[i] = term[k + i]
    rough = lane_max(roughness(spare, count, lanes(walk[TOP]), depth, True, False)[0])
    walk[ATTEMPT] += 1.0
    if walk[ATTEMPT] < MAX_ATTEMPTS and walk[CUT] > 1.0:
        walk[STEP], walk[CUT] = 3.0 * walk[STEP], 1.0
    elif walk[ATTEMPT] < MAX_ATTEMPTS and rough > 1.0 and not walk[CUT] and walk[STEP] > shortest:
        walk[STEP] = max(walk[STEP] * max(0.85 / np.sqrt(rough), 0.4), shortest)
    else:
        if rough > 1.0 or walk[CUT]:
            walk[DOUBT] = walk[TOTAL]
        return 0.0
    _begin(walk)
    return depth
