"""The kernel that integrates nested intercepts out, a level at a time.

All clusters of a level step through their own nodes together. At each step the level inside is
integrated with `eta` shifted by those nodes, and the leaves by the kernel for one intercept.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Floats, Kernel, Scratch, Vectors, inline, lane_max, lanes, present
from pmglmm.integration.intercept import kernels as intercept
from pmglmm.integration.intercept.nodes import LOG_ROOT_2PI
from pmglmm.integration.intercept.tile import LARGEST_SD, Method, intercept_scratch
from pmglmm.integration.modes import EXACT_ASCENT, ROUGH_ASCENT
from pmglmm.integration.multivariate.kernels import DOUBT_MARGIN
from pmglmm.integration.nested.tree import (
    NestedMode,
    NestedTask,
    Tree,
    TreeSearch,
    add_movement,
    ancestors,
    find_joint_mode,
    leaf_task,
    per_cluster,
    shift_rows,
)
from pmglmm.integration.nested.walks import (
    D_SD,
    DOUBT,
    MEAN,
    MOMENT,
    STEP,
    TOP,
    TOTAL,
    abscissa,
    add_node,
    advance,
    start_walk,
    walk_size,
)
from pmglmm.integration.tiles.tiles import read_clusters, write_clusters


class WalkState(NamedTuple):
    """Per cluster."""

    asked: Floats  # the depth of its whole walk
    shift: Floats  # of eta, at the current nodes of it and the clusters around it
    value: Floats
    doubt: Floats
    u: Floats
    score: Floats
    keep: Floats  # the factors of its running sums and of the current node
    share: Floats
    by_first: Floats  # the movement of its nodes
    by_second: Floats


class NestedScratch(NamedTuple):
    tree: Tree
    state: WalkState
    peaks: NestedMode  # each array has a row per level
    gradients: Floats  # (n_levels, n_items)
    walks: Floats


def nested_scratch(scratch: Scratch, task: NestedTask, eta: Floats, aux: Floats) -> NestedScratch:
    leaves = scratch.vectors(0)
    intercept_scratch(scratch, task)  # type: ignore[arg-type]
    search = TreeSearch(*per_cluster(scratch, task, len(TreeSearch._fields)))
    shifted, n_peaks = scratch.floats(task.n_cells), task.n_levels * (task.n_clusters + 1)
    one, other = per_cluster(scratch, task, 2)
    return NestedScratch(
        Tree(eta, aux, one, other, shifted, search, leaves),
        WalkState(*per_cluster(scratch, task, len(WalkState._fields))),
        NestedMode(*(scratch.floats(n_peaks) for _ in NestedMode._fields)),
        scratch.floats(task.n_levels * task.n_items),
        scratch.floats(task.start[task.n_levels - 1] * walk_size(task)),
    )


@inline
def _integrate_leaves(
    task: NestedTask, order: int, tree: Tree, state: WalkState, gradient: Floats, method: Method
) -> None:
    first, integrate = task.start[task.n_levels - 1], intercept.by_cluster.given(method=method)
    inputs = (tree.shifted, tree.sd + first, 1, tree.aux, tree.leaves)
    d_sd = gradient + (task.n_items - task.n_clusters + first)
    outputs = (state.value + first, gradient if order else None, d_sd, gradient + task.n_cells)
    shift_rows(task, tree, state.shift, task.n_levels - 2)
    for t in range(task.tiles.end_tile):
        need = lane_max(read_clusters(task.tiles, t, tree.need + first, 1))
        if need > 0.0:
            own = leaf_task(task, t, np.floor(min(need, task.rule.depth) + 0.5))
            doubt = lanes(integrate(own, *inputs, *outputs) > 0)
            write_clusters(task.tiles, t, state.doubt + first, 1, doubt)


@Kernel
def integrate_level(
    task: NestedTask, level: int, order: int, eta: Floats, aux: Floats, scratch: Vectors,
    *, method: Method,
) -> None:  # fmt: skip
    """Write the value, doubt and gradient of each cluster of the level whose `need` is not 0."""
    tree, state, peaks, gradients, walks = nested_scratch(Scratch(scratch), task, eta, aux)
    n, n_items, sd, span = task.n_clusters, task.n_items, tree.sd, walk_size(task)
    first, inner, end = task.start[level], task.start[level + 1], task.start[level + 2]
    peak = NestedMode(*[part + level * (n + 1) for part in peaks])
    gradient, owner = gradients + level * n_items, task.owner + level * n_items
    child = gradient + n_items
    for c in range(first, inner):
        peak.shift[task.parent[c]] = state.shift[task.parent[c]]
    tolerance = EXACT_ASCENT if task.rule.n_nodes else ROUGH_ASCENT
    found = find_joint_mode(task, level, tolerance, tree, peak)

    asked = state.asked
    for c in range(inner, end):
        asked[task.parent[c]] = sd[c]  # which is the same for all of a cluster's children
    for c in range(first, inner):
        width = sd[c] * np.sqrt(peak.variance[c])
        start_walk(task, walks + c * span, width, peak.third[c], asked[c], tree.need[c])
        asked[c] = tree.need[c]
        state.shift[c] = peak.shift[c]
    for i in range(n_items * order):
        gradient[i] = 0.0

    busy = True
    while busy:
        for c in range(first, inner):
            if tree.need[c] > 0.0:
                x = abscissa(task, walks + c * span)
                state.u[c] = peak.u[c] + np.sqrt(peak.variance[c]) * x
                state.shift[c] = state.shift[task.parent[c]] + sd[c] * state.u[c]
            state.value[c] = state.doubt[c] = state.score[c] = 0.0
        for c in range(inner, end):
            tree.need[c] = tree.need[task.parent[c]]
        if end == n:
            _integrate_leaves(task, order, tree, state, child, method)
        else:
            integrate_level.given(method=method)(task, level + 1, order, eta, aux, scratch)
        for c in range(inner, end):
            state.value[task.parent[c]] += state.value[c]
            state.doubt[task.parent[c]] = max(state.doubt[task.parent[c]], state.doubt[c])
        for j in range(task.predictor, task.n_cells * order, task.sums.n_predictors):
            state.score[owner[j]] += child[j]

        busy = False
        for c in range(first, inner):
            state.keep[c], state.share[c] = 1.0, 0.0
            if not tree.need[c] > 0.0:
                continue
            walk, u, width = walks + c * span, state.u[c], np.sqrt(peak.variance[c])
            keep, share = add_node(task, walk, state.value[c] - 0.5 * u * u)
            if share > 0.0:
                slope = sd[c] * state.score[c] - u
                walk[MEAN] += share * slope
                walk[MOMENT] += share * slope * (u - peak.u[c])
                walk[D_SD] += share * u * state.score[c]
                walk[DOUBT] += share * state.doubt[c]
            state.keep[c], state.share[c] = keep, share
            tree.need[c] = advance(task, walk, width, asked[c], tree.leaves)
            busy = busy or tree.need[c] > 0.0
        for i in range(n_items * order):
            c = owner[i]
            part = state.share[c] * child[i] if state.share[c] > 0.0 else 0.0
            gradient[i] = gradient[i] * state.keep[c] + part

    for c in range(first, inner):
        walk, variance = walks + c * span, peak.variance[c]
        inverse, effect = 1.0 / walk[TOTAL], sd[c] * peak.u[c]
        weight = walk[TOTAL] * walk[STEP] * np.sqrt(variance)
        state.value[c] = walk[TOP] - LOG_ROOT_2PI + (np.log(weight) if weight > 0.0 else -np.inf)
        state.doubt[c] = walk[DOUBT] * inverse if found else 1.0
        # The nodes move as in `intercept`: an accurate rule follows the mode only.
        b = 0.5 * variance * (1.0 + walk[MOMENT] * inverse) if task.rule.n_nodes else 0.0
        a = variance * (walk[MEAN] * inverse + b * sd[c] * sd[c] * sd[c] * peak.third[c])
        moved = a * (peak.first[c] + effect * peak.second[c])
        moved += b * sd[c] * (2.0 * peak.second[c] + effect * peak.third[c])
        gradient[n_items - n + c] = walk[D_SD] + moved * walk[TOTAL]
        state.keep[c], state.by_first[c], state.by_second[c] = inverse, a * sd[c], b * sd[c] * sd[c]
    if order:
        for i in range(n_items):
            gradient[i] *= state.keep[owner[i]]
        add_movement(task, level, tree, peak, state.by_first, state.by_second, gradient)


@Kernel
def by_cluster(
    task: NestedTask, eta: Floats, scale: Floats, stride: int, aux: Floats, scratch: Vectors,
    loglik: Floats, d_eta: Floats, d_scale: Floats, d_aux: Floats, *, method: Method,
) -> int:  # fmt: skip
    """The kernel of `TiledIntegrator`. Its clusters are the outermost ones."""
    tree, state, _, gradient, _ = nested_scratch(Scratch(scratch), task, eta, aux)
    n, n_outer, n_levels, n_aux = task.n_clusters, task.start[1], task.n_levels, task.sums.n_aux
    top, order = ancestors(task, 0), int(present(d_eta))
    state.shift[n] = state.keep[n] = state.share[n] = 0.0
    for c in range(n_outer):
        loglik[c], tree.need[c] = 0.0, task.rule.depth
    for level in range(n_levels):
        for c in range(task.start[level], task.start[level + 1]):
            tree.sd[c] = scale[top[c] * stride + task.place[level]]
            if not 0.0 <= tree.sd[c] <= LARGEST_SD:
                tree.sd[c], loglik[top[c]] = 0.0, -np.inf
    integrate_level.given(method=method)(task, 0, order, eta, aux, scratch)

    for i in range(task.n_items * order):
        if not abs(gradient[i]) < np.inf:
            loglik[task.owner[i]] = -np.inf
    n_doubtful = 0
    for c in range(n_outer):
        alive = abs(loglik[c] + state.value[c]) < np.inf
        loglik[c] = state.value[c] if alive else -np.inf
        n_doubtful += alive and state.doubt[c] > np.exp(DOUBT_MARGIN - task.rule.depth)
    if not order:
        return n_doubtful

    for i in range(task.n_items):
        gradient[i] = gradient[i] if loglik[task.owner[i]] > -np.inf else 0.0
    for j in range(task.n_cells):
        d_eta[j] = gradient[j]
    for i in range(n_outer * n_aux):
        d_aux[i] = 0.0
    for i in range(task.n_items - n - task.n_cells):
        d_aux[task.owner[task.n_cells + i] * n_aux + i % n_aux] += gradient[task.n_cells + i]
    for i in range(n_outer * n_levels):
        d_scale[i] = 0.0
    for level in range(n_levels):
        for c in range(task.start[level], task.start[level + 1]):
            d_scale[top[c] * n_levels + task.place[level]] += gradient[task.n_items - n + c]
    return n_doubtful
