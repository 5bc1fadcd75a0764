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
    lane_max,
    lanes,
    subroutine,
)
from pmglmm.integration.intercept.nodes import (
    LOG_ROOT_2PI,
    Nodes,
    Rule,
    Span,
    first_step,
    from_node,
    normalize,
    roughness,
)
from pmglmm.integration.intercept.rules import MAX_EVEN_WIDTH, Line, accurate_rule, even_rule
from pmglmm.integration.intercept.stretched import WIDTHS
from pmglmm.integration.modes import LOWEST, ROUGH_MODE, find_mode
from pmglmm.integration.multivariate.matrices import apply, dot
from pmglmm.integration.multivariate.task import (
    Averages,
    Axes,
    Level,
    MultivariateScratch,
    Peak,
    n_averages,
)
from pmglmm.integration.sums.calls import Clusters, move, scores, scores_at, value_at
from pmglmm.integration.tiles.tiles import fill

LEAST_DEPTH = 4.0  # of a node far out; with less, its error would pass for roughness
COVERED = 8.0  # peak widths that the shortest step still spans each way
MAX_ATTEMPTS = 4
NORMAL_REACH = 5.5  # beyond which a standard normal density is negligible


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


@helper
def _accumulate(out: Vectors, new: Vectors, size: int, value: Vec, top: Vec, total: Vec) -> tuple:
    """Add averages whose log weight is `value`, to sums that are relative to exp(top)."""
    ratio, higher = np.exp(-np.abs(value - top)), value > top
    keep, share = np.where(higher, ratio, 1.0), np.where(higher, 1.0, ratio)
    for i in range(size):
        out[i] = out[i] * keep + np.where(share > 0.0, share * new[i], 0.0)
    return np.maximum(top, value), total * keep + share


@helper
def _divide(out: Vectors, size: int, total: Vec) -> None:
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
    point.doubt[0], log_volume = 0.0, lanes(-q * LOG_ROOT_2PI)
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
        value = value_at(clusters, 0.0, 1.0) - 0.5 * dot(q, u, u) + log_weight
        if order:
            scores_at(clusters, q, 0.0, 1.0, point.adjoint, work.factors)
        _outer_products(q, work.factors, point)
        value = np.maximum(lanes(-np.inf), value)  # NaN counts as nothing
        top, total = _accumulate(out.doubt, point.doubt, size, value, top, total)
    _divide(out.doubt, size, total)
    return top + np.log(total) + log_volume


@inline
def _rule_on_line(grid: Grid, center: Vec, depth: float) -> Span:
    """A log-concave line first trusts the joint mode for its place and step."""
    clusters, line, axes = grid.clusters, grid.line, grid.axes
    if line.shape.log_concave and not any_lane(axes.limit[0] * MAX_EVEN_WIDTH < 1.0):
        fine = max(depth - grid.allowance, LEAST_DEPTH)
        step = first_step(axes.skew[0], axes.limit[0], fine) * grid.peak.root[0, 0]
        step = np.where(axes.skew[0] < 0.0, -step, step)
        origin = center + grid.phase[0] * step
        span, rough = even_rule(clusters, line.sd, origin, step, depth, fine, grid.nodes)
        if not any_lane(rough > 1.0):
            return span
    mode = find_mode(clusters, line.shape.mixing, line.sd, center, ROUGH_MODE)
    return accurate_rule(clusters, line, mode, depth, grid.nodes)


@inline
def _integrate_line(grid: Grid, depth: float, offset: tuple[Vec, ...], out: Averages) -> Vec:
    clusters, peak, q = grid.clusters, grid.peak, grid.peak.factor.q
    u, prior = [peak.mode[a] + offset[a] for a in range(q)], -(q - 1) * LOG_ROOT_2PI
    for a in range(q):
        effect = lanes(0.0)
        for b in range(max(a, 1), q):
            effect += peak.factor[a, b] * u[b]
        clusters.tile.base[a], out.mean[a] = effect, offset[a]
        prior -= 0.5 * u[a] * u[a] if a else 0.0
    move(clusters)
    span = _rule_on_line(grid, u[0], depth)
    value, nodes = prior + normalize(grid.nodes, span), from_node(grid.nodes, span.first)
    mean = square = lanes(0.0)
    for k in range(span.size):
        away = nodes.u[k] - peak.mode[0]
        nodes.spare[k] = nodes.term[k] * away
        mean, square = mean + nodes.spare[k], square + nodes.spare[k] * away
    if grid.order:
        scores(clusters, q, span.size, *nodes[1:], out.adjoint, grid.spare)
    out.doubt[0], out.mean[0] = np.where(span.doubtful, 1.0, 0.0), mean
    _outer_products(q, grid.spare, out)
    out.square[0, 0] = square
    for a in range(q):
        out.cross[a, 0] = grid.spare[q + a]
    return np.maximum(lanes(-np.inf), value)  # NaN counts as nothing


@inline
def _still_needed(grid: Grid, term: Vectors, way: int, gap: Vec, u: Vec, floor: Vec) -> Vec:
    """How far above `floor` the terms after this one may reach. `gap` is the step in u."""
    if grid.line.shape.log_concave:  # the normal density alone bends them by the step squared
        return term[0] - floor + np.minimum(term[0] - term[-way] - gap * gap, 0.0)
    # Another peak may stand wherever the normal density is not negligible.
    nearest = np.where(u * gap * way > 0.0, u, 0.0)
    return np.maximum(term[0] - floor, np.where(np.abs(nearest) < NORMAL_REACH, 1.0, 0.0))


@subroutine
def walk(
    grid: Grid, levels: tuple[Level, ...], depth: float, offset: tuple[Vec, ...], out: Averages
) -> Vec:
    """Integrate over x[:len(levels) + 1]. Trapezoid nodes go each way for as long as they matter.

    Without concavity they thin out towards the tails, as those of `stretched_rule` do.
    """
    if not levels:
        return _integrate_line(grid, depth, offset, out)
    axis, inner, term = len(levels), levels[-1].inner, levels[-1].terms + grid.most
    peak, axes, even = grid.peak, grid.axes, grid.line.shape.log_concave
    fine, shortest = max(depth - grid.allowance, LEAST_DEPTH), COVERED / grid.most
    step = first_step(axes.skew[axis], axes.limit[axis], fine) * axes.shrink[axis]
    # Every lane walks its long tail the same way, so that all end together.
    sign = np.where(axes.skew[axis] < 0.0, -1.0, 1.0)
    step, gave_up, attempt = np.maximum(step * (1.0 if even else 0.8), shortest), sign == 0.0, 0
    while True:
        fill(out.doubt, grid.size, 0.0)
        top, total, cut, k, way, last, need = lanes(LOWEST), lanes(0.0), sign == 0.0, 0, 1, 0, depth
        while way:
            x, log_slope = (k + grid.phase[axis]) * sign * step, 0.0
            if not even:
                power = np.exp(x * (1 / WIDTHS))
                x, log_slope = (
                    0.5 * WIDTHS * (power - 1.0 / power),
                    np.log(0.5 * (power + 1.0 / power)),
                )
            moved = tuple(offset[a] + peak.root[a, axis] * x for a in range(len(offset)))
            if axis == 1:
                term[k] = _integrate_line(grid, need, moved, inner) + log_slope
            else:
                term[k] = walk(grid, levels[:-1], need, moved, inner) + log_slope
            top, total = _accumulate(out.doubt, inner.doubt, grid.size, term[k], top, total)
            gap, u = sign * step * peak.root[axis, axis], peak.mode[axis] + moved[axis]
            while k:
                ahead = _still_needed(grid, term + k, way, gap, u, top - depth)
                if any_lane(ahead > 0.0) and abs(k) < grid.most:
                    need = max(LEAST_DEPTH, lane_max(np.where(ahead > 0.0, ahead, 0.0)))
                    break
                cut |= ahead > 0.0
                if way < 0:
                    way = 0
                    break
                k, way, last, need = 0, -1, k, depth
            k += way
        rough = roughness(term + k, last - k + 1, top, fine, True, not even)[0]
        finer = (rough > 1.0) & (step > shortest) & ~cut & ~gave_up
        gave_up, attempt = gave_up | cut, attempt + 1
        if attempt == MAX_ATTEMPTS or not any_lane(finer | cut):
            break
        change = np.where(rough > 0.8, np.maximum(0.85 / np.sqrt(rough), 0.4), 1.0)
        change = np.where(cut, 3.0, np.where(gave_up, 1.0, change))
        step = np.maximum(step * change, shortest)
        if depth > 2 * LEAST_DEPTH:  # far out, the integrand says little about the rest
            axes.shrink[axis] *= change
    out.doubt[0] += np.where((rough > 1.0) | gave_up, total, 0.0)
    _divide(out.doubt, grid.size, total)
    return np.maximum(lanes(-np.inf), top + np.log(total * step * peak.root[axis, axis]))
