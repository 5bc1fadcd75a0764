"""Product rules: a node is `root @ x` away from the mode, and `root` is upper triangular.

Gauss-Hermite visits points. The accurate rule walks along each x but the first, and leaves that
one to the rules for a line. Its factor is upper triangular too, so that u[0] moves one effect.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import (
    Known,
    Vec,
    Vectors,
    any_lane,
    helper,
    inline,
    lane_dot,
    lanes,
)
from pmglmm.integration.intercept.nodes import (
    LOG_ROOT_2PI,
    Nodes,
    Rule,
    Span,
    first_step,
    from_node,
    normalize,
)
from pmglmm.integration.intercept.rules import MAX_EVEN_WIDTH, Line, accurate_rule, even_rule
from pmglmm.integration.intercept.stretched import stretched_rule
from pmglmm.integration.modes import LOWEST, ROUGH_MODE, find_mode
from pmglmm.integration.multivariate.matrices import apply
from pmglmm.integration.multivariate.task import (
    MOST_EFFECTS,
    Averages,
    Axes,
    MultivariateScratch,
    Peak,
    n_averages,
)
from pmglmm.integration.sums.calls import Clusters, move, scores, scores_at, value_at
from pmglmm.integration.tiles.tiles import fill

LEAST_DEPTH = 4.0  # of a node far out; with less, its error would pass for roughness
TRIM_MARGIN = 2.0  # of depth, for the nodes at which a gradient is taken
NODE_MARGIN = 2.0  # of depth, by which a negligible node lies below a negligible line
LONG_LINE_STEP = 0.07  # in u


class Grid(NamedTuple):
    """What a walk needs to know of its tile."""

    clusters: Clusters
    line: Line
    peak: Peak
    axes: Axes
    phase: Vectors
    allowance: float
    most: int
    order: int
    size: int  # of the averages
    nodes: Nodes
    spare: Vectors
    lane: Vec  # each one's number
    lone: bool  # whether the lanes can share a cluster's nodes
    floor: Vec  # the log integral along a line below which that line is negligible
    blur: float = 0.0  # the share of the blurred step below which no step goes


@helper
def accumulate(out: Vectors, new: Vectors, size: int, value: Vec, top: Vec, total: Vec) -> tuple:
    """Add averages whose log weight is `value`, to sums that are relative to exp(top)."""
    ratio, higher = np.exp(-np.abs(value - top)), value > top
    keep, share = np.where(higher, ratio, 1.0), np.where(higher, 1.0, ratio)
    for i in range(size):
        out[i] = out[i] * keep + np.where(share > 0.0, share * new[i], 0.0)
    return np.maximum(top, value), total * keep + share


@helper
def divide(out: Vectors, size: int, total: Vec) -> None:
    inverse = 1.0 / total
    for i in range(size):
        out[i] *= inverse


@inline
def _outer_products(q: Known, score: Vectors, out: Averages) -> None:
    """Fill in the averages of one point, whose `mean` is set."""
    for a in range(q):
        out.score[a] = score[a]
        for b in range(q):
            out.square[a, b], out.cross[a, b] = out.mean[a] * out.mean[b], score[a] * out.mean[b]


@inline
def gauss_hermite(clusters: Clusters, rule: Rule, order: int, work: MultivariateScratch) -> Vec:
    """In any number of dimensions. Writes `work.averages`, and returns the log of the integral."""
    peak, point, out, (x, u, _, _), n = (
        work.peak,
        work.point,
        work.averages,
        work.vectors,
        rule.n_nodes,
    )
    q, top, total, n_points = peak.factor.q, lanes(LOWEST), lanes(0.0), 1
    size = n_averages(q, clusters.tile.n_rows * clusters.sums.n_inputs, order)
    fill(out.doubt, size, 0.0)
    point.doubt[0], point.error[0], log_volume = 0.0, 0.0, lanes(-q * LOG_ROOT_2PI)
    for a in range(q):
        n_points, log_volume = n_points * n, log_volume + np.log(peak.root[a, a])
    for node in range(n_points):
        digits, log_weight = node, 0.0
        for a in range(q):
            x[a], log_weight = rule.table[digits % n], log_weight + rule.table[n + digits % n]
            digits //= n
        apply(peak.root, x, point.mean)
        for a in range(q):
            u[a] = peak.mode[a] + point.mean[a]
        apply(peak.factor, u, clusters.tile.base)
        move(clusters)
        value = value_at(clusters, 0.0, 1.0) - 0.5 * lane_dot(q, u, u) + log_weight
        if order:
            scores_at(clusters, q, 0.0, 1.0, point.adjoint, work.factors)
        _outer_products(q, work.factors, point)
        value = np.maximum(lanes(-np.inf), value)  # NaN counts as nothing
        top, total = accumulate(out.doubt, point.doubt, size, value, top, total)
    divide(out.doubt, size, total)
    return top + np.log(total) + log_volume


@inline
def _rule_on_line(grid: Grid, center: Vec, depth: float, prior: Vec) -> Span:
    """If the whole is log-concave, a line first trusts the joint mode for its place and step."""
    clusters, line, axes = grid.clusters, grid.line, grid.axes
    widest = MAX_EVEN_WIDTH * (grid.peak.factor.q - 1) ** 2
    if line.shape.jointly_concave and not any_lane(axes.limit[0] * widest < 1.0):
        fine = max(depth - grid.allowance, LEAST_DEPTH)
        limit, width = axes.limit[0], grid.peak.root[0, 0]
        if grid.peak.factor.q == MOST_EFFECTS:  # the errors of so many long lines mostly cancel
            limit = np.minimum(np.maximum(limit, LONG_LINE_STEP / width), 2.0 * limit)
        step = first_step(axes.skew[0], limit, fine) * width
        step = np.where(axes.skew[0] < 0.0, -step, step)
        origin = center + grid.phase[0] * step
        span, rough = even_rule(clusters, line.sd, origin, step, depth, fine, grid.nodes)
        if not any_lane(rough > 1.0):
            return span
    mode = find_mode(clusters, line.shape.mixing, line.sd, center, ROUGH_MODE)
    if grid.peak.factor.q == MOST_EFFECTS and not line.shape.log_concave:
        given = (clusters, line.shape, line.sd, mode, line.ceiling, depth, grid.nodes)
        return stretched_rule(*given, 0.0, grid.floor - prior - NODE_MARGIN)
    return accurate_rule(clusters, line, mode, depth, grid.nodes)


@inline
def _trimmed(nodes: Nodes, span: Span, least: float) -> Span:
    """Without the nodes at its ends that only looked for further peaks, and found none."""
    first, last = span.first, span.first + span.size - 1
    while first < last and not any_lane(nodes.term[first] > least):
        first += 1
    while first < last and not any_lane(nodes.term[last] > least):
        last -= 1
    return span._replace(first=first, size=last - first + 1)


@inline
def integrate_line(grid: Grid, depth: float, offset: tuple[Vec, ...], out: Averages) -> Vec:
    clusters, peak, q = grid.clusters, grid.peak, grid.peak.factor.q
    u, prior = [peak.mode[a] + offset[a] for a in range(q)], -(q - 1) * LOG_ROOT_2PI
    for a in range(q):
        effect = lanes(0.0)
        for b in range(max(a, 1), q):
            effect += peak.factor[a, b] * u[b]
        clusters.tile.base[a], out.mean[a] = effect, offset[a]
        prior -= 0.5 * u[a] * u[a] if a else 0.0
    move(clusters)
    span = _rule_on_line(grid, u[0], depth, prior)
    value = prior + normalize(grid.nodes, span)
    if not grid.line.shape.log_concave:
        span = _trimmed(grid.nodes, span, np.exp(-depth - TRIM_MARGIN))
    nodes = from_node(grid.nodes, span.first)
    mean = square = lanes(0.0)
    for k in range(span.size):
        away = nodes.u[k] - peak.mode[0]
        nodes.spare[k] = nodes.term[k] * away
        mean, square = mean + nodes.spare[k], square + nodes.spare[k] * away
    if grid.order:
        scores(clusters, q, span.size, *nodes[1:], out.adjoint, grid.spare)
    out.doubt[0], out.error[0], out.mean[0] = np.where(span.doubtful, 1.0, 0.0), 0.0, mean
    _outer_products(q, grid.spare, out)
    out.square[0, 0] = square
    for a in range(q):
        out.cross[a, 0] = grid.spare[q + a]
    return np.maximum(lanes(-np.inf), value)  # NaN counts as nothing
