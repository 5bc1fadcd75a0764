"""Product rules: a node is `root @ x` away from the mode, and `root` is upper triangular.

Gauss-Hermite visits points. The accurate rule walks along each x but the first, and leaves that
one to the rules for a line. Its factor is upper triangular too, so that u[0] moves one effect.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
    Known,
    Mask,
    Vec,
    Vectors,
    any_lane,
    cast,
    helper,
    inline,
    lane_max,
    lane_sum,
    lanes,
    subroutine,
)
from pmglmm.integration.intercept.nodes import (
    LOG_ROOT_2PI,
    USUAL_DEPTH,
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
    MOST_EFFECTS,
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
TRIM_MARGIN = 2.0  # of depth, for the nodes at which a gradient is taken
BLURRED_STEP, LONG_LINE_STEP = 0.11, 0.07  # in u
NORMAL_REACH = 5.5  # beyond which a standard normal density is negligible
FAR = 7.0  # in u, beyond which a block of nodes ends if it can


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
    blur: float = 0.0  # the share of `_blurred_step` below which no step goes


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
    widest = MAX_EVEN_WIDTH * (grid.peak.factor.q - 1) ** 2
    if line.shape.log_concave and not any_lane(axes.limit[0] * widest < 1.0):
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


def _stretch(grid: Grid, x: Vec) -> tuple[Vec, Vec]:
    """A node's place and log weight. Without concavity they thin out, as in `stretched_rule`."""
    if grid.line.shape.log_concave:
        return x, 0.0
    power = np.exp(x * (1 / WIDTHS))
    return 0.5 * WIDTHS * (power - 1.0 / power), np.log(0.5 * (power + 1.0 / power))


def _place(grid: Grid, axis: int, offset: tuple[Vec, ...], k: Vec, step: Vec) -> Vec:
    """Node k's value of u[axis]."""
    x = _stretch(grid, (k + grid.phase[axis]) * step)[0]
    return grid.peak.mode[axis] + offset[axis] + grid.peak.root[axis, axis] * x


@inline
def _inner_term(
    grid: Grid, levels: tuple[Level, ...], depth: float, offset: tuple[Vec, ...], x: Vec
) -> Vec:
    """The log integral over the axes before this one, whose averages go to `levels[-1].inner`."""
    axis, inner, (x, log_slope) = len(levels), levels[-1].inner, _stretch(grid, x)
    moved = tuple(offset[a] + grid.peak.root[a, axis] * x for a in range(len(offset)))
    if axis == 1:
        return _integrate_line(grid, depth, moved, inner) + log_slope
    return walk(grid, levels[:-1], depth, moved, inner) + log_slope


@inline
def _still_needed(
    grid: Grid, axis: int, offset: tuple[Vec, ...], term: Vectors, end: int, way: int, step: Vec,
    floor: Vec,
) -> Vec:  # fmt: skip
    """How far above `floor` the terms after node `end` may reach."""
    gap, term = step * grid.peak.root[axis, axis], term + end
    if grid.line.shape.log_concave:  # the normal density alone bends them by the step squared
        return term[0] - floor + np.minimum(term[0] - term[-way] - gap * gap, 0.0)
    # Another peak may stand wherever the normal density is not negligible.
    u = _place(grid, axis, offset, end, step)
    nearest = np.where(u * gap * way > 0.0, u * u, 0.0)
    for a in range(axis + 1, len(offset)):
        outer = grid.peak.mode[a] + offset[a]
        nearest += outer * outer
    return np.maximum(term[0] - floor, np.where(nearest < NORMAL_REACH**2, 1.0, 0.0))


@helper
def _merge_lanes(out: Vectors, size: int, top: Vec, total: Vec) -> tuple[Vec, Vec]:
    """Give every lane the sums of all, which are relative to exp(top)."""
    highest = lanes(lane_max(top))
    share = np.exp(top - highest)
    for i in range(size):
        out[i] = lane_sum(share * out[i])
    return highest, lanes(lane_sum(share * total))


@inline
def _next_block(grid: Grid, end: int, way: int, step: Vec, offset: tuple[Vec, ...]) -> int:
    """How many nodes of the last axis to take after `end`. Those far out would be dear."""
    axis = len(offset) - 1
    here = _place(grid, axis, offset, end, step)
    beyond = np.abs(_place(grid, axis, offset, end + way * (grid.lane + 1.0), step))
    return max(int(lane_sum(np.where(beyond < np.maximum(np.abs(here) + 1.0, FAR), 1.0, 0.0))), 1)


@inline
def _sweep(
    grid: Grid, levels: tuple[Level, ...], depth: float, offset: tuple[Vec, ...], step: Vec,
    term: Vectors, out: Averages,
) -> tuple[int, int, Vec, Vec, Mask]:  # fmt: skip
    """Add nodes each way for as long as they matter.

    Returns the first and the last, the top term, the sum relative to that, and the lanes that ran
    out of nodes. If the lanes hold one cluster, they take the last axis in blocks.
    """
    axis, inner = len(levels), levels[-1].inner
    in_blocks = axis == len(offset) - 1 and grid.lone
    fill(out.doubt, grid.size, 0.0)
    top, total, cut, way, need = lanes(LOWEST), lanes(0.0), step == 0.0, 1, depth
    count = LANES if in_blocks else 1
    first = k = -(count // 2)
    last = first + count - 1
    while way:
        node = k + grid.phase[axis] + np.minimum(grid.lane, count - 1.0)
        term[k] = value = _inner_term(grid, levels, need, offset, node * step)
        if in_blocks:
            for i in range(count - 1, -1, -1):
                term[k + i] = cast(term + k, Floats)[i]
            value = np.where(grid.lane < count, value, -np.inf)
        top, total = _accumulate(out.doubt, inner.doubt, grid.size, value, top, total)
        floor = (lanes(lane_max(top)) if in_blocks else top) - depth
        while way and first < last:
            end = last if way > 0 else first
            ahead = _still_needed(grid, axis, offset, term, end, way, step, floor)
            if any_lane(ahead > 0.0) and abs(end) < grid.most:
                need = max(LEAST_DEPTH, lane_max(np.where(ahead > 0.0, ahead, 0.0)))
                count = _next_block(grid, end, way, step, offset) if in_blocks else 1
                break
            cut, way = cut | (ahead > 0.0), -1 if way > 0 else 0
        if way > 0:
            k, last = last + 1, last + count
        elif way < 0:
            first = k = first - count
    if in_blocks:
        top, total = _merge_lanes(out.doubt, grid.size, top, total)
    return first, last, top, total, cut


@helper
def _alternating_sum(term: Vectors, first: int, last: int, top: Vec) -> Vec:
    """By how much a rule of every other node misses the sum, relative to exp(top)."""
    total = lanes(0.0)
    for k in range(first, last + 1):
        total += (1 - 2 * (k & 1)) * np.exp(term[k] - top)
    return total


def _blurred_step(width: Vec, depth: float) -> Vec:
    """The shortest step that three effects pay for, in a peak of this width.

    However sharp the link's bend, each inner integral smooths it by one order. So the error falls
    with the step to the power axis + 1, and half the nodes tell how large it is.
    """
    return np.minimum(BLURRED_STEP / width, width) * (USUAL_DEPTH / depth)


@subroutine
def walk(
    grid: Grid, levels: tuple[Level, ...], depth: float, offset: tuple[Vec, ...], out: Averages
) -> Vec:
    """Integrate over x[:len(levels) + 1], with shorter steps until the terms are smooth."""
    if not levels:
        return _integrate_line(grid, depth, offset, out)
    axis, term = len(levels), levels[-1].terms + grid.most + LANES
    peak, axes, even = grid.peak, grid.axes, grid.line.shape.log_concave
    fine, shortest = max(depth - grid.allowance, LEAST_DEPTH), COVERED / grid.most
    step = first_step(axes.skew[axis], axes.limit[axis], fine) * axes.shrink[axis]
    blurred = even and peak.factor.q == MOST_EFFECTS
    if blurred:
        shortest = np.maximum(shortest, grid.blur * _blurred_step(peak.root[axis, axis], fine))
    if axis == len(offset) - 1 and grid.lone:  # so that the first block has no lane far out
        step = np.minimum(step, np.sqrt(2.0 * depth) / (0.5 * LANES - 1.5))
    # Every lane walks its long tail the same way, so that all end together.
    sign = np.where(axes.skew[axis] < 0.0, -1.0, 1.0)
    step, gave_up, attempt = np.maximum(step * (1.0 if even else 0.8), shortest), sign == 0.0, 0
    while True:
        first, last, top, total, cut = _sweep(grid, levels, depth, offset, sign * step, term, out)
        rough = roughness(term + first, last - first + 1, top, fine, True, not even)[0]
        finer = (rough > 1.0) & (step > shortest) & ~cut & ~gave_up
        gave_up, attempt = gave_up | cut, attempt + 1
        if attempt == MAX_ATTEMPTS or not any_lane(finer | cut):
            break
        change = np.where(rough > 0.8, np.maximum(0.85 / np.sqrt(rough), 0.4), 1.0)
        change = np.where(cut, 3.0, np.where(gave_up, 1.0, change))
        step = np.maximum(step * change, shortest)
        if depth > 2 * LEAST_DEPTH:  # far out, the integrand says little about the rest
            axes.shrink[axis] *= change
    unsure = (rough > 1.0) | gave_up
    if blurred:
        unsure |= step <= shortest
        if any_lane(unsure):
            halves = _alternating_sum(term, first, last, top)
            out.error[0] += np.where(unsure, halves / 2 ** (axis + 1), 0.0)
        unsure = cut
    out.doubt[0] += np.where(unsure, total, 0.0)
    _divide(out.doubt, grid.size, total)
    return np.maximum(lanes(-np.inf), top + np.log(total * step * peak.root[axis, axis]))
