"""Product rules in a few dimensions: where the nodes go. Nothing here knows about rows.

A node is `root @ x` away from the mode, and `root` is upper triangular. `walk` sums over one x,
and calls itself for those before it, down to a leaf that evaluates the integrand. Each returns a
record: the log of its integral, whether that is in doubt, and averages of whatever the leaf adds.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.kernels.matrices import fill
from pmglmm.kernels.rules import ALIASING, USUAL_DEPTH, roughness
from pmglmm.simd import Floats, Integers, Kernel, Vec, Vectors, any_lane, caller, lane_max, lanes
from pmglmm.simd.compiler import inline

VALUE, DOUBT, AVERAGES = range(3)  # places in a record
MOST_EFFECTS = 3
LEAST_DEPTH = 4.0  # of a node far out; with less, its error would pass for roughness
COVERED = 8.0  # peak widths that the shortest step still spans each way
MAX_ATTEMPTS = 4
SKEW_WEIGHT = 2.5  # how much the third derivative shortens a step


class Context(NamedTuple):
    """What a leaf needs, passed through unread."""

    words: Integers
    t: int
    order: int
    aux: Floats
    room: Vectors


class Grid(NamedTuple):
    q: int
    first: int  # the leaf integrates the dimensions before this one itself
    n_nodes: int  # of Gauss-Hermite, or 0 for the trapezoid rule
    table: Floats  # as `rules.gauss_hermite` takes it
    most: int  # trapezoid nodes each way
    relief: float  # by how much less than the depth a step may be chosen, thanks to `phase`
    log_concave: int
    size: int  # of a record
    walk: int  # an address, and so the next
    leaf: int
    root: Vectors
    phase: Vectors  # per dimension, the first node's distance from the mode, in steps
    skew: Vectors  # the third derivative in x
    limit: Vectors  # the longest step that resolves the link's bend, at the usual depth
    shrink: Vectors  # what earlier walks have learnt about the step


def leaf(context: Context, depth: float, offset: Vectors, out: Vectors) -> int:
    """Write the record at `offset` from the mode, to a relative error of exp(-depth)."""
    raise NotImplementedError


def walk_room(size: int, most: int) -> int:
    """The vectors that a walk through every dimension needs."""
    return MOST_EFFECTS * (MOST_EFFECTS + size + 2 * most + 1)


@inline
def step_depth(depth: float, relief: float) -> float:
    return max(depth - relief, LEAST_DEPTH)


@inline
def first_step(skew: Vec, limit: Vec, depth: float) -> Vec:
    """In peak widths, the step that the derivatives at the mode suggest."""
    step = np.sqrt(0.9 * ALIASING / depth / (1.0 + SKEW_WEIGHT * np.abs(skew)))
    return np.minimum(step, limit * (USUAL_DEPTH / depth))


def _walk(
    grid: Grid,
    context: Context,
    dimension: int,
    depth: float,
    offset: Vectors,
    out: Vectors,
    room: Vectors,
) -> int:
    """Integrate over x[:dimension + 1]. Trapezoid nodes go each way for as long as they matter."""
    q, most, size = grid.q, grid.most, grid.size
    moved, child, term = room, room + MOST_EFFECTS, room + (MOST_EFFECTS + size + most)
    width, shortest = grid.root[dimension * q + dimension], COVERED / most
    fine = step_depth(depth, grid.relief)
    step = first_step(grid.skew[dimension], grid.limit[dimension], fine) * grid.shrink[dimension]
    # Every lane walks its long tail the same way, so that all end together.
    step, sign = np.maximum(step, shortest), np.where(grid.skew[dimension] < 0.0, -1.0, 1.0)
    gave_up, attempt = lanes(0.0), 0
    while True:
        fill(out, size, 0.0)
        top, total, cut = lanes(-1e300), lanes(0.0), lanes(0.0)
        k, way, last, need = 0, 1, 0, depth
        while True:
            x = lanes(grid.table[k]) if grid.n_nodes else (k + grid.phase[dimension]) * sign * step
            for a in range(q):
                moved[a] = offset[a] + grid.root[a * q + dimension] * x
            if dimension > grid.first:
                _call_walk(
                    grid.walk, (grid, context, dimension - 1, need, moved, child, term + (most + 1))
                )
            else:
                _call_leaf(grid.leaf, (context, need, moved, child))
            value = child[VALUE] + (grid.table[grid.n_nodes + k] if grid.n_nodes else 0.0)
            value = np.maximum(lanes(-np.inf), value)  # NaN counts as nothing
            ratio, higher = np.exp(-np.abs(value - top)), value > top
            keep, share = np.where(higher, ratio, 1.0), np.where(higher, 1.0, ratio)
            top, total = np.maximum(top, value), total * keep + share
            for i in range(DOUBT, size):
                out[i] = out[i] * keep + np.where(share > 0.0, share * child[i], 0.0)
            if grid.n_nodes:
                k += 1
                if k == grid.n_nodes:
                    break
                continue

            term[k] = value
            if k == 0:
                k = 1
                continue
            while True:
                ahead = term[k] - top + depth
                if grid.log_concave:  # the normal density alone bends it by the step squared
                    ahead += np.minimum(term[k] - term[k - way] - step * width * step * width, 0.0)
                if any_lane(ahead > 0.0) and abs(k) < most:
                    need = max(LEAST_DEPTH, lane_max(np.where(ahead > 0.0, ahead, 0.0)))
                    break
                cut = np.where(ahead > 0.0, 1.0, cut)
                if way < 0:
                    way = 0
                    break
                k, way, last = 0, -1, k
            if way == 0:
                break
            k += way

        if grid.n_nodes:
            step = lanes(1.0)
            break
        rough = roughness(term + k, last - k + 1, top, fine, True)
        finer = (rough > 1.0) & (step > shortest) & (cut + gave_up == 0.0)
        gave_up, attempt = gave_up + cut, attempt + 1
        if attempt == MAX_ATTEMPTS or not any_lane(finer | (cut > 0.0)):
            out[DOUBT] += np.where((rough > 1.0) | (gave_up > 0.0), total, 0.0)
            break
        change = np.where(rough > 0.8, np.maximum(0.85 / np.sqrt(rough), 0.4), 1.0)
        change = np.where(cut > 0.0, 3.0, np.where(gave_up > 0.0, 1.0, change))
        step = np.maximum(step * change, shortest)
        if depth > 2 * LEAST_DEPTH:  # far out, the integrand says little about the rest
            grid.shrink[dimension] *= change

    inverse = 1.0 / total
    for i in range(DOUBT, size):
        out[i] *= inverse
    out[VALUE] = top + np.log(total * step * width)
    return 0


_call_walk, _call_leaf = caller(_walk), caller(leaf)
walk = Kernel(_walk)


@inline
def integrate_grid(grid: Grid, context: Context, depth: float, out: Vectors, room: Vectors) -> None:
    """Write the record of the whole integral. `room` is `MOST_EFFECTS` more than a walk's."""
    fill(room, grid.q, 0.0)
    if grid.first == grid.q:
        _call_leaf(grid.leaf, (context, depth, room, out))
    else:
        _call_walk(grid.walk, (grid, context, grid.q - 1, depth, room, out, room + MOST_EFFECTS))
