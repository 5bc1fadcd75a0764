"""The kernel that draws each cluster's intercept from its distribution given the data.

Move every node of the accurate rule by the same random share s of the gap to the next, and pick
one in proportion to its term. If Z(s) is the sum of those terms, the pick has the density
f(u) / Z(s). Accepting it with a chance in proportion to Z(s) leaves exactly f, whatever its shape.
On evenly spaced nodes Z(s) is the integral for every s, so the first pick is kept.
"""

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
    Kernel,
    Scratch,
    Vec,
    Vectors,
    any_lane,
    by_address,
    cast,
    helper,
    inline,
    lane_sum,
    lanes,
)
from pmglmm.families.mixing import Mixing
from pmglmm.integration.intercept.nodes import MAX_NODES, Nodes, add_terms, node_scratch
from pmglmm.integration.intercept.shortcuts.logit_trapezoid import logit_rule
from pmglmm.integration.intercept.tile import (
    InterceptScratch,
    InterceptTask,
    Method,
    intercept_scratch,
    load_line,
    posterior,
)
from pmglmm.integration.sums.calls import Clusters
from pmglmm.integration.sums.logit import SUCCESSES
from pmglmm.integration.sums.tile import Tile
from pmglmm.integration.tiles.tiles import read_clusters, write_clusters

# Z(s) over the integral stays near the root of the largest ratio of neighbouring gaps, so that
# ratio bounds it. No rule has one above exp of its step in t; more comes only from rounding.
MOST_RATIO = 1.5
MAX_ROUNDS = 40  # each keeps a pick with a chance of at least 1 / MOST_RATIO
BITS = 52  # of a uniform number, which then lies strictly between 0 and 1


def next_integer(state: int) -> int:
    """The signature of `next_uint64` in a NumPy bit generator."""
    raise NotImplementedError


_next_integer = by_address(next_integer)


def draw_scratch(scratch: Scratch, task: InterceptTask) -> tuple[InterceptScratch, Nodes, Vectors]:
    return intercept_scratch(scratch, task), node_scratch(scratch), scratch.vectors(1)


@helper
def _uniform(generator: int, state: int, shared: bool, cell: Vectors) -> Vec:
    """A uniform number per lane, or one that is `shared` by all."""
    numbers = cast(cell, Floats)
    for lane in range(1 if shared else LANES):
        numbers[lane] = ((_next_integer(generator, state) & (2**BITS - 1)) + 0.5) * 0.5**BITS
    return lanes(numbers[0]) if shared else cell[0]


@inline
def _gap(u: Vectors, count: int, k: int) -> Vec:
    """From node k - 1 to node k. The gaps beyond the ends repeat their neighbours."""
    inner = min(max(k, 1), count - 1)
    return u[inner] - u[inner - 1]


@helper
def _bound(u: Vectors, count: int) -> Vec:
    most = lanes(1.0)
    for k in range(1, count - 1):
        one, other = np.abs(u[k] - u[k - 1]), np.abs(u[k + 1] - u[k])
        most = np.maximum(most, np.maximum(one, other) / np.minimum(one, other))
    return np.minimum(lanes(MOST_RATIO), most)


@inline
def _quantile(nodes: Nodes, size: int, at: Vec) -> Vec:
    """The effect at which the running sums in `term` reach this share of their total."""
    effect, wanted = nodes.effect[0], at * nodes.term[size - 1]
    for k in range(1, size):
        effect = np.where(nodes.term[k - 1] < wanted, nodes.effect[k], effect)
    return effect


@helper
def _pick_logit(tile: Tile, sd: Vec, u: Vectors, count: int, shift: Vec, at: Vec, to: Nodes) -> Vec:
    """As `_pick`, on the even nodes of `logit_rule` and by its products."""
    step, slope, total = u[1] - u[0], sd * tile.totals[SUCCESSES], lanes(0.0)
    start = u[0] + (shift - 1.0) * step
    factor, growth, damping = np.exp(sd * start), np.exp(sd * step), np.exp(-step * step)
    numerator = np.exp(start * (slope - 0.5 * start))
    rise = np.exp(step * (slope - start - 0.5 * step))
    for k in range(count + 1):
        product = lanes(1.0)
        for j in range(tile.n_rows):
            product *= 1.0 + tile.kept[j] * factor
        total += numerator / product
        to.effect[k], to.term[k] = sd * (start + k * step), total
        factor, numerator, rise = factor * growth, numerator * rise, rise * damping
    return _quantile(to, count + 1, at)


@helper
def _pick(
    clusters: Clusters,
    mixing: Mixing,
    sd: Vec,
    u: Vectors,
    count: int,
    shift: Vec,
    at: Vec,
    to: Nodes,
) -> tuple[Vec, Vec]:
    """Shift the nodes `u`, and return the effect at the quantile `at` of their terms, and log Z."""
    size, total = min(count + 1, MAX_NODES), lanes(0.0)
    for k in range(size):
        gap = _gap(u, count, k)
        to.u[k] = (u[k - 1] if k else u[0] - gap) + shift * gap
        to.effect[k] = sd * to.u[k]
        to.exp_effect[k], to.term[k] = np.exp(to.effect[k]), 0.0
    top = add_terms(clusters, mixing, to, size, lanes(-np.inf))
    for k in range(size):
        total += np.exp(to.term[k] - top) * np.abs(_gap(u, count, k))
        to.term[k] = total
    return _quantile(to, size, at), top + np.log(total)


@Kernel
def draw(
    task: InterceptTask, eta: Floats, sd: Floats, sd_stride: int, aux: Floats, scratch: Vectors,
    out: Floats, generator: int, state: int, *, method: Method,
) -> int:  # fmt: skip
    """Write one draw per cluster to `out`: NaN where the likelihood is zero or undefined.

    The task's rule must be the accurate one. `generator` and `state` are addresses in a NumPy bit
    generator that no other thread uses. Returns the number of clusters whose rule is in doubt.
    """
    tiles, (work, moved, cell) = task.tiles, draw_scratch(Scratch(scratch), task)
    n_doubtful = lanes(0.0)
    for t in range(tiles.first_tile, tiles.end_tile):
        scale = read_clusters(tiles, t, sd, sd_stride)
        clusters, line, alive = load_line(task, t, method.shape, eta, None, scale, aux, work)
        source, tile = (generator, state, clusters.spread, cell), clusters.tile
        if method.by_products and not clusters.spread:
            first, size, _, _ = logit_rule(tile, line.sd, task.rule.depth, *work[1:3])
            if size:
                shift, at = _uniform(*source), _uniform(*source)
                effect = _pick_logit(tile, line.sd, work.nodes.u + first, size, shift, at, moved)
                write_clusters(tiles, t, out, 1, np.where(alive, effect, np.nan))
                continue
        _, nodes, size, log_integral, doubtful = posterior(clusters, line, task.rule, False, work)
        waiting, drawn = alive & (np.abs(log_integral) < np.inf), lanes(np.nan)
        log_bound, mixing = log_integral + np.log(_bound(nodes.u, size)), method.shape.mixing
        for _attempt in range(MAX_ROUNDS):
            shift, at = _uniform(*source), _uniform(*source)
            effect, log_sum = _pick(clusters, mixing, line.sd, nodes.u, size, shift, at, moved)
            drawn = np.where(waiting, effect, drawn)
            waiting &= ~(_uniform(*source) < np.exp(log_sum - log_bound))
            if not any_lane(waiting):
                break
        write_clusters(tiles, t, out, 1, drawn)
        n_doubtful += np.where(doubtful | waiting, tiles.copies[t], 0.0)
    return int(lane_sum(n_doubtful))
