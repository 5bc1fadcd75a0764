"""Nested intercepts as a tree of clusters: the joint mode, and what its movement adds.

Clusters are numbered through all levels, the outermost first. Those of the last level are leaves,
and hold the rows. One more number stands for the parent of the outermost clusters.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Floats, Integers, Scratch, Vectors, helper, inline, lanes, subroutine
from pmglmm.integration.intercept.nodes import Rule
from pmglmm.integration.intercept.tile import InterceptScratch, InterceptTask, intercept_scratch
from pmglmm.integration.modes import (
    BACKTRACK,
    EXACT_ASCENT,
    LEAST_PIVOT,
    MAX_STEPS,
    Ascent,
    judge,
)
from pmglmm.integration.sums.calls import (
    Clusters,
    SumCalls,
    derivatives,
    finish,
    move,
    movement_on_line,
    value_at,
)
from pmglmm.integration.tiles.tiles import (
    Tiles,
    fill,
    load_clusters,
    read_clusters,
    store_rows,
    write_clusters,
)


class NestedTask(NamedTuple):
    """A gradient is a list of items: those of `eta`, `n_aux` per leaf, and each cluster's sd."""

    tiles: Tiles  # of the leaves
    sums: SumCalls
    rule: Rule
    n_levels: int
    n_cells: int  # of `eta`
    predictor: int  # the one that the effects are added to
    n_clusters: int
    n_items: int
    start: Integers  # (n_levels + 1,) each level's first cluster
    place: Integers  # (n_levels,) of each level's sd in `scale`
    parent: Integers
    owner: Integers  # (n_levels, n_items) the cluster of that level in which an item lies
    log_concave: int
    max_step: float
    most: int  # trapezoid nodes each way


class NestedMode(NamedTuple):
    """Per cluster, the joint mode of the effects from some level inwards."""

    u: Floats
    shift: Floats  # of eta, by the cluster's effect and those around it
    first: Floats  # the derivatives in that shift, with inner effects following their mode
    second: Floats
    third: Floats
    variance: Floats  # of u, given the effects around it


class TreeSearch(NamedTuple):
    """Per cluster."""

    value: Floats
    newton: Floats
    moved: Floats  # the change of eta by the steps of the cluster and those around it
    last: Floats
    step: Floats
    decrement: Floats  # this and the rest are for the outermost of a search
    largest: Floats
    best: Floats
    reach: Floats


class Tree(NamedTuple):
    """The arguments of a call, and what all levels share."""

    eta: Floats
    aux: Floats
    sd: Floats  # per cluster, as is the next
    need: Floats  # the depth of its current node, or 0 if it is idle
    shifted: Floats  # like `eta`
    search: TreeSearch
    leaves: Vectors  # for the kernel of one intercept


def per_cluster(scratch: Scratch, task: NestedTask, n_arrays: int) -> list[Floats]:
    return [scratch.floats(task.n_clusters + 1) for _ in range(n_arrays)]


def leaf_task(task: NestedTask, t: int, depth: float) -> InterceptTask:
    """For tile t alone."""
    tiles = Tiles(t, t + 1, *(getattr(task.tiles, name) for name in Tiles._fields[2:]))
    return InterceptTask(tiles, task.sums, Rule(task.rule.n_nodes, task.rule.table, depth))


def _leaf_scratch(task: NestedTask, tree: Tree) -> InterceptScratch:
    return intercept_scratch(Scratch(tree.leaves), task)  # type: ignore[arg-type]


def ancestors(task: NestedTask, level: int) -> Integers:
    return task.owner + ((level + 1) * task.n_items - task.n_clusters)


@helper
def shift_rows(task: NestedTask, tree: Tree, shift: Floats, level: int) -> None:
    """Write `tree.shifted`, adding to each row the shift of its cluster in that level."""
    owner = task.owner + level * task.n_items
    for i in range(task.n_cells):
        tree.shifted[i] = tree.eta[i]
    for i in range(task.predictor, task.n_cells, task.sums.n_predictors):
        tree.shifted[i] += shift[owner[i]]


@inline
def _load(task: NestedTask, t: int, tree: Tree) -> Clusters:
    work = _leaf_scratch(task, tree).tile
    clusters = load_clusters(task.tiles, t, task.sums, tree.shifted, None, tree.aux, work)
    move(clusters)
    return clusters


@inline
def _eliminate(task: NestedTask, level: int, tree: Tree, peak: NestedMode) -> None:
    """From the leaves outwards, the value and derivatives of each cluster, and its own step."""
    sd, search, leaves = tree.sd, tree.search, task.start[task.n_levels - 1]
    shift_rows(task, tree, peak.shift, task.n_levels - 1)
    for t in range(task.tiles.end_tile):
        clusters = _load(task, t, tree)
        found = (value_at(clusters, 0.0, 1.0), *derivatives(clusters, lanes(0.0)))
        for out, value in zip((search.value, *peak[2:5]), found, strict=True):
            write_clusters(task.tiles, t, out + leaves, 1, value)
    for c in range(task.n_clusters - 1, task.start[level] - 1, -1):
        if sd[c] * sd[c] * peak.second[c] > 1.0:  # a valley, where Newton's step would descend
            peak.second[c] = -peak.second[c]
        k = 1.0 / max(1.0 - sd[c] * sd[c] * peak.second[c], LEAST_PIVOT)
        peak.variance[c], search.newton[c] = k, k * (sd[c] * peak.first[c] - peak.u[c])
        search.value[c] -= 0.5 * peak.u[c] * peak.u[c]
        if c >= task.start[level + 1]:
            p = task.parent[c]
            search.value[p] += search.value[c]
            peak.first[p] += k * (peak.first[c] - peak.second[c] * sd[c] * peak.u[c])
            peak.second[p] += k * peak.second[c]
            peak.third[p] += k * k * k * peak.third[c]


@subroutine
def find_joint_mode(
    task: NestedTask, level: int, tolerance: float, tree: Tree, peak: NestedMode
) -> bool:
    """Newton's method by elimination along the tree. Returns whether all got there.

    `peak.shift` must hold the shifts of the level outside.
    """
    sd, (value, newton, moved, last, step, decrement, largest, best, reach) = tree.sd, tree.search
    n, parent, top = task.n_clusters, task.parent, ancestors(task, level)
    first, inner, settled = task.start[level], task.start[level + 1], tolerance > EXACT_ASCENT
    for c in range(first, n):
        last[c], step[c], (best[c], reach[c]) = 0.0, 0.0, Ascent()
    for _ in range(MAX_STEPS):
        for c in range(first, n):
            peak.u[c] = last[c] + step[c]
            peak.shift[c] = peak.shift[parent[c]] + sd[c] * peak.u[c]
            value[c] = peak.first[c] = peak.second[c] = peak.third[c] = 0.0
            decrement[c] = largest[c] = 0.0
        _eliminate(task, level, tree, peak)
        for c in range(first, n):
            outside = moved[parent[c]] if c >= inner else 0.0
            newton[c] += peak.variance[c] * sd[c] * peak.second[c] * outside
            moved[c] = outside + sd[c] * newton[c]
            largest[top[c]] = max(largest[top[c]], abs(moved[c]))
            decrement[top[c]] = max(decrement[top[c]], newton[c] * newton[c] / peak.variance[c])
        moving, share = False, largest
        for c in range(first, inner):
            (best[c], reach[c]), kept, own, goes_on = judge(
                Ascent(best[c], reach[c]), value[c], decrement[c], largest[c], tolerance
            )
            share[c], moving = np.where(kept, own, -1.0), moving | (goes_on & (tree.need[c] > 0.0))
        if settled and not moving:
            return True
        settled = settled or not moving
        for c in range(first, n):
            if share[top[c]] < 0.0:
                step[c] *= BACKTRACK
            else:
                last[c], step[c] = peak.u[c], share[top[c]] * newton[c]
    return False


@helper
def add_movement(
    task: NestedTask, level: int, tree: Tree, peak: NestedMode, a: Floats, b: Floats,
    gradient: Floats,
) -> None:  # fmt: skip
    """Add the gradient of a `peak.first` + b `peak.second`, for each cluster of the level.

    Inner effects follow their mode: with x a cluster's shift and t its parent's,
    x = t + sd² first(x).
    """
    n, tiles, sd, leaves = task.n_clusters, task.tiles, tree.sd, task.start[task.n_levels - 1]
    d_aux, d_sd, n_aux = gradient + task.n_cells, gradient + (task.n_items - n), task.sums.n_aux
    for c in range(task.start[level + 1], n):
        k, p = peak.variance[c], task.parent[c]
        b[c] = b[p] * k * k
        by_shift = k * (a[p] * peak.second[c] + b[c] * peak.third[c])
        a[c] = a[p] + by_shift * sd[c] * sd[c]
        d_sd[c] += 2.0 * sd[c] * (by_shift * peak.first[c] + b[c] * peak.second[c] * peak.second[c])

    shift_rows(task, tree, peak.shift, task.n_levels - 1)
    work = _leaf_scratch(task, tree).tile
    for t in range(tiles.end_tile):
        clusters = _load(task, t, tree)
        of_a, of_b = (read_clusters(tiles, t, factor + leaves, 1) for factor in (a, b))
        fill(work.adjoint, clusters.tile.n_rows * task.sums.n_inputs, 0.0)
        movement_on_line(clusters, lanes(0.0), of_a, of_b, work.adjoint)
        finish(clusters, work.adjoint, 0.0, work.d_eta, work.d_aux)
        store_rows(tiles, t, task.sums.n_predictors, work.d_eta, tree.shifted)
        for i in range(n_aux):
            total = read_clusters(tiles, t, d_aux + i, n_aux) + work.d_aux[i]
            write_clusters(tiles, t, d_aux + i, n_aux, total)
    for i in range(task.n_cells):
        gradient[i] += tree.shifted[i]
