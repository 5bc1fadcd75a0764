"""The kernel that draws each cluster's intercept from its distribution given the data.

It rejects against an envelope on a few nodes, which need only find every peak. Between two nodes,
the envelope is the chord of the log-density, raised by as much as their changes of slope allow.

For the logit's products, all the even nodes move by one random share of their step, and one is
picked in proportion to its term. The terms' sum is the same at every shift, so that is exact too.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import (
    Floats,
    Kernel,
    Mask,
    Scratch,
    Vec,
    Vectors,
    any_lane,
    helper,
    inline,
    lane_sum,
    lanes,
)
from pmglmm.integration.effects.uniforms import Stream, uniform
from pmglmm.integration.intercept.nodes import Nodes, Shape, from_node, node_scratch
from pmglmm.integration.intercept.rules import Line
from pmglmm.integration.intercept.shortcuts.logit_trapezoid import logit_rule
from pmglmm.integration.intercept.stretched import PEAKS_ONLY, stretched_rule
from pmglmm.integration.intercept.tile import (
    InterceptScratch,
    InterceptTask,
    Method,
    intercept_scratch,
    load_line,
)
from pmglmm.integration.modes import ROUGH_MODE, find_mode, mixing_terms
from pmglmm.integration.sums.calls import Clusters, value_at
from pmglmm.integration.sums.logit import SUCCESSES
from pmglmm.integration.sums.tile import Tile
from pmglmm.integration.tiles.tiles import read_clusters, write_clusters

DEPTH = 11.0  # the nodes only outline the density, and leave out about 1e-5 of it at the most
# A concave function rises above a chord by at most this share of the changes of slope at its
# ends, times its length. That holds even at a kink (Gilks, 1992).
RISE = 0.25
LEAST_RISE = 0.02  # for a curvature that changes its sign
MOST_RISE = 1.0  # where more is needed, as at a cliff, the envelope is flat and this much higher
LEAST_TILT, MOST_TILT = 1e-6, 100.0  # of the envelope across a cell, for its formulas to hold
MAX_ROUNDS = 400  # each keeps about two draws in three, and one in ten at a cliff


def draw_scratch(scratch: Scratch, task: InterceptTask) -> tuple[InterceptScratch, Nodes, Vectors]:
    return intercept_scratch(scratch, task), node_scratch(scratch), scratch.vectors(1)


@helper
def _pick_logit(tile: Tile, sd: Vec, u: Vectors, count: int, shift: Vec, at: Vec, to: Nodes) -> Vec:
    """Shift the even nodes `u` by a share of their step, and pick the one at the quantile `at`."""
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
    effect = to.effect[0]
    for k in range(count):
        effect = np.where(to.term[k] < at * total, to.effect[k + 1], effect)
    return effect


class Envelope(NamedTuple):
    """Cell k lies between nodes k and k + 1."""

    n_cells: int
    u: Vectors
    start: Vectors  # the log of the envelope at node k
    tilt: Vectors  # what that gains across the cell
    mass: Vectors  # of this cell and all before it


@helper
def _fill_envelope(envelope: Envelope, height: Vectors, change: Vectors) -> None:
    """From the log-density at each node. `change` is scratch space, for that of the slope."""
    n, u, total = envelope.n_cells, envelope.u, lanes(0.0)
    slope = (height[1] - height[0]) / (u[1] - u[0])
    for k in range(1, n):
        before, slope = slope, (height[k + 1] - height[k]) / (u[k + 1] - u[k])
        change[k] = np.abs(slope - before)
    change[0], change[n] = change[1], change[n - 1]
    for k in range(n):
        gap, tilt = np.abs(u[k + 1] - u[k]), height[k + 1] - height[k]
        margin = LEAST_RISE + RISE * gap * (change[k] + change[k + 1])
        follows = (margin < MOST_RISE) & (np.abs(tilt) < MOST_TILT)
        flat = np.maximum(height[k], height[k + 1]) + MOST_RISE
        start = np.where(follows, height[k] + margin, flat)
        tilt = np.where(follows & (np.abs(tilt) > LEAST_TILT), tilt, LEAST_TILT)
        total += gap * np.exp(start) * np.expm1(tilt) / tilt
        envelope.start[k], envelope.tilt[k], envelope.mass[k] = start, tilt, total


@helper
def _propose(envelope: Envelope, at: Vec) -> tuple[Vec, Vec]:
    """The envelope's quantile `at`, and the log of its height there."""
    wanted, cell, below = at * envelope.mass[envelope.n_cells - 1], lanes(0.0), lanes(0.0)
    left = right = start = tilt = above = cell
    for k in range(envelope.n_cells):
        reached = cell <= wanted
        left, right = (
            np.where(reached, envelope.u[k], left),
            np.where(reached, envelope.u[k + 1], right),
        )
        start = np.where(reached, envelope.start[k], start)
        tilt = np.where(reached, envelope.tilt[k], tilt)
        below, above = np.where(reached, cell, below), np.where(reached, envelope.mass[k], above)
        cell = envelope.mass[k]
    gain = np.log1p((wanted - below) / (above - below) * np.expm1(tilt))
    return left + (right - left) * gain / tilt, start + gain


@inline
def _by_rejection(
    clusters: Clusters, line: Line, alive: Mask, stream: Stream, work: Nodes, cells: Nodes
) -> tuple[Vec, Mask]:
    """The effects, and the lanes in doubt."""
    mixing, sd = line.shape.mixing, line.sd
    mode = find_mode(clusters, mixing, sd, lanes(0.0), ROUGH_MODE)
    smooth = Shape(mixing, line.shape.log_concave, False)  # an outline needs no nodes at kinks
    span = stretched_rule(
        clusters, smooth, sd, mode, line.ceiling, DEPTH, work, PEAKS_ONLY, lanes(-np.inf)
    )
    nodes = from_node(work, span.first)
    for k in range(span.size):
        height = nodes.spare[k] + mixing_terms(mixing, nodes.u[k], 0)[0] - span.top
        nodes.term[k] = np.maximum(lanes(-np.inf), height)  # NaN counts as impossible
    envelope = Envelope(span.size - 1, nodes.u, cells.u, cells.effect, cells.term)
    _fill_envelope(envelope, nodes.term, cells.spare)
    waiting, drawn = alive & (np.abs(span.top) < np.inf), lanes(np.nan)
    for _ in range(MAX_ROUNDS):
        u, bound = _propose(envelope, uniform(stream))
        height = value_at(clusters, sd * u, np.exp(sd * u)) + mixing_terms(mixing, u, 0)[0]
        drawn = np.where(waiting, sd * u, drawn)
        waiting &= ~(uniform(stream) < np.exp(height - span.top - bound))
        if not any_lane(waiting):
            break
    return drawn, span.doubtful | waiting


@Kernel
def draw(
    task: InterceptTask, eta: Floats, sd: Floats, sd_stride: int, aux: Floats, scratch: Vectors,
    out: Floats, generator: int, state: int, *, method: Method,
) -> int:  # fmt: skip
    """Write one draw per cluster to `out`: NaN where the likelihood is zero or undefined.

    The task's rule must be the accurate one. `generator` and `state` are as `addresses` gives
    them. Returns the number of clusters whose draw is in doubt.
    """
    tiles, (work, spare, cell) = task.tiles, draw_scratch(Scratch(scratch), task)
    n_doubtful = lanes(0.0)
    for t in range(tiles.first_tile, tiles.end_tile):
        scale = read_clusters(tiles, t, sd, sd_stride)
        clusters, line, alive = load_line(task, t, method.shape, eta, None, scale, aux, work)
        stream, tile = Stream(generator, state, clusters.spread, cell), clusters.tile
        if method.by_products and not clusters.spread:
            first, size, _, _ = logit_rule(tile, line.sd, task.rule.depth, *work[1:3])
            if size:
                shift, at = uniform(stream), uniform(stream)
                effect = _pick_logit(tile, line.sd, work.nodes.u + first, size, shift, at, spare)
                write_clusters(tiles, t, out, 1, np.where(alive, effect, np.nan))
                continue
        effect, doubtful = _by_rejection(clusters, line, alive, stream, work.nodes, spare)
        write_clusters(tiles, t, out, 1, effect)
        n_doubtful += np.where(doubtful, tiles.copies[t], 0.0)
    return int(lane_sum(n_doubtful))
