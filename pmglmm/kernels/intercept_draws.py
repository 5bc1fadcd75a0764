"""The kernel that draws each cluster's intercept from its distribution given the data.

Move every node of the accurate rule by the same random share s of the gap to the next, and pick
one in proportion to its term. If Z(s) is the sum of those terms, the pick has the density
f(u) / Z(s). Accepting it with a chance in proportion to Z(s) leaves exactly f, whatever its shape.
On evenly spaced nodes Z(s) is the integral for every s, so the first pick is kept.
"""

import numpy as np

from pmglmm import mixing
from pmglmm.families.logit_sums import SUCCESSES
from pmglmm.families.tile_sums import EXTRA_WORK, Tile
from pmglmm.kernels.family_calls import Clusters, values
from pmglmm.kernels.intercept import LARGEST_SD, RULE_VECTORS, place_nodes, read_plan
from pmglmm.kernels.logit_rule import logit_rule
from pmglmm.kernels.rules import MAX_NODES, NODE_VECTORS, Nodes, nodes_at, normalize
from pmglmm.kernels.tiles import cluster_room, load_clusters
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
    inline,
    lane_sum,
    lanes,
    scatter,
)

# Z(s) over the integral stays near the root of the largest ratio of neighbouring gaps, so that
# ratio bounds it. No rule has one above exp(STRETCHED_STEP); more comes only from rounding.
MOST_RATIO = 1.5
MAX_ROUNDS = 40  # each keeps a pick with a chance of at least 1 / MOST_RATIO
BITS = 52  # of a uniform number, which then lies strictly between 0 and 1


def next_integer(state: int) -> int:
    """The signature of `next_uint64` in a NumPy bit generator."""
    raise NotImplementedError


_next_integer = caller(next_integer)


def room_needed(max_rows: int) -> int:
    return RULE_VECTORS + NODE_VECTORS + 1 + cluster_room(max_rows)


@helper
def _uniform(generator: int, state: int, shared: bool, cell: Vectors, like: Floats) -> Vec:
    """A uniform number per lane, or one that is `shared` by all."""
    numbers = cast(cell, like)
    for lane in range(1 if shared else LANES):
        numbers[lane] = ((_next_integer(generator, (state,)) & (2**BITS - 1)) + 0.5) * 0.5**BITS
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
    step, slope, total = u[1] - u[0], sd * tile.work[SUCCESSES], lanes(0.0)
    start = u[0] + (shift - 1.0) * step
    factor, growth, bend = np.exp(sd * start), np.exp(sd * step), np.exp(-step * step)
    numerator = np.exp(start * (slope - 0.5 * start))
    rise = np.exp(step * (slope - start - 0.5 * step))
    for k in range(count + 1):
        product = lanes(1.0)
        for j in range(tile.n_rows):
            product *= 1.0 + tile.work[EXTRA_WORK + j] * factor
        total += numerator / product
        to.effect[k], to.term[k] = sd * (start + k * step), total
        factor, numerator, rise = factor * growth, numerator * rise, rise * bend
    return _quantile(to, count + 1, at)


@helper
def _pick(
    clusters: Clusters, code: int, sd: Vec, u: Vectors, count: int, shift: Vec, at: Vec, to: Nodes
) -> tuple[Vec, Vec]:
    """Shift the nodes `u`, and return the effect at the quantile `at` of their terms, and log Z."""
    size, top, total = min(count + 1, MAX_NODES), lanes(-np.inf), lanes(0.0)
    for k in range(size):
        gap = _gap(u, count, k)
        to.u[k] = (u[k - 1] if k else u[0] - gap) + shift * gap
        to.effect[k] = sd * to.u[k]
        to.exp_effect[k] = np.exp(to.effect[k])
    values(clusters, size, to.effect, to.exp_effect, to.term)
    for k in range(size):
        to.term[k] = np.maximum(lanes(-np.inf), to.term[k] + mixing.log_density(code, to.u[k]))
        top = np.maximum(top, to.term[k])
    for k in range(size):
        total += np.exp(to.term[k] - top) * np.abs(_gap(u, count, k))
        to.term[k] = total
    return _quantile(to, size, at), top + np.log(total)


@Kernel
def draw(
    words: Integers,
    eta: Floats,
    sd: Floats,
    sd_stride: int,
    aux: Floats,
    generator: int,
    state: int,
    room: Vectors,
    out: Floats,
) -> int:
    """Write one draw per cluster to `out`: NaN where the likelihood is zero or undefined.

    `words` is a packed `Plan` of the accurate rule, and the inputs are those of `integrate`.
    `generator` and `state` are addresses in a NumPy bit generator that no other thread uses.
    Returns the number of clusters whose rule is in doubt.
    """
    plan = read_plan(words)
    tiles, moved, cell = (
        plan.tiles,
        nodes_at(room + RULE_VECTORS),
        room + (RULE_VECTORS + NODE_VECTORS),
    )
    nodes, n_doubtful = nodes_at(room), lanes(0.0)
    for t in range(tiles.n_tiles):
        clusters = load_clusters(tiles, t, plan.calls, eta, room, eta, 0, aux, cell + 1)
        codes, shared = tiles.cluster + t * LANES, clusters.spread
        scale = gather(sd, codes, sd_stride)
        alive = (scale >= 0.0) & (scale <= LARGEST_SD)
        scale = np.where(alive, scale, 0.0)
        if plan.logit and not shared:
            first, count, _, _ = logit_rule(clusters.tile, scale, plan.depth, nodes)
            if count:
                shift = _uniform(generator, state, shared, cell, eta)
                at = _uniform(generator, state, shared, cell, eta)
                effect = _pick_logit(clusters.tile, scale, nodes.u + first, count, shift, at, moved)
                scatter(out, codes, 1, np.where(alive, effect, np.nan))
                continue
        placed = place_nodes(plan, t, clusters, scale, nodes)[2]
        u, count, log_integral = nodes.u + placed.first, placed.size, normalize(nodes, placed)
        waiting, drawn = alive & (np.abs(log_integral) < np.inf), lanes(np.nan)
        log_bound = log_integral + np.log(_bound(u, count))
        for _attempt in range(MAX_ROUNDS):
            shift = _uniform(generator, state, shared, cell, eta)
            at = _uniform(generator, state, shared, cell, eta)
            effect, log_sum = _pick(clusters, plan.code, scale, u, count, shift, at, moved)
            drawn = np.where(waiting, effect, drawn)
            kept = _uniform(generator, state, shared, cell, eta) < np.exp(log_sum - log_bound)
            waiting = waiting & ~kept
            if not any_lane(waiting):
                break
        scatter(out, codes, 1, drawn)
        n_doubtful += np.where(placed.doubtful | waiting, tiles.copies[t], 0.0)
    return int(lane_sum(n_doubtful))
