"""The accurate rule's trapezoid nodes along each axis but the first."""

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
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
    USUAL_DEPTH,
    first_step,
    roughness,
)
from pmglmm.integration.intercept.stretched import WIDTHS
from pmglmm.integration.modes import LOWEST
from pmglmm.integration.multivariate.product_rule import (
    LEAST_DEPTH,
    Grid,
    accumulate,
    divide,
    integrate_line,
)
from pmglmm.integration.multivariate.task import (
    MOST_EFFECTS,
    Averages,
    Level,
)
from pmglmm.integration.tiles.tiles import fill

COVERED = 8.0  # peak widths that the shortest step still spans each way
MAX_ATTEMPTS = 4
NORMAL_REACH = 5.5  # beyond which a standard normal density is negligible
FAR = 7.0  # in u, beyond which a block of nodes ends if it can
BLURRED_STEP = 0.11  # in u


def _stretch(grid: Grid, x: Vec) -> tuple[Vec, Vec]:
    """A node's place and log weight. Without concavity they thin out, as in `stretched_rule`."""
    if grid.line.shape.jointly_concave:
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
        return integrate_line(grid, depth, moved, inner) + log_slope
    return walk(grid, levels[:-1], depth, moved, inner) + log_slope


@inline
def _still_needed(
    grid: Grid, axis: int, offset: tuple[Vec, ...], term: Vectors, end: int, way: int, step: Vec,
    floor: Vec,
) -> Vec:  # fmt: skip
    """How far above `floor` the terms after node `end` may reach."""
    gap, term = step * grid.peak.root[axis, axis], term + end
    if grid.line.shape.jointly_concave:  # the normal density alone curves them by gap squared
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
        top, total = accumulate(out.doubt, inner.doubt, grid.size, value, top, total)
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

    However sharp the link's corner, each inner integral smooths it by one order. So the error falls
    with the step to the power axis + 1, and half the nodes tell how large it is.
    """
    return np.minimum(BLURRED_STEP / width, width) * (USUAL_DEPTH / depth)


@subroutine
def walk(
    grid: Grid, levels: tuple[Level, ...], depth: float, offset: tuple[Vec, ...], out: Averages
) -> Vec:
    """Integrate over x[:len(levels) + 1], with shorter steps until the terms are smooth."""
    if not levels:
        return integrate_line(grid, depth, offset, out)
    axis, term = len(levels), levels[-1].terms + grid.most + LANES
    peak, axes, even = grid.peak, grid.axes, grid.line.shape.jointly_concave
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
        highest = top
        if not even and axis < len(offset) - 1:  # this whole plane may be negligible
            highest = np.maximum(top, grid.floor + fine)
        rough = roughness(term + first, last - first + 1, highest, fine, True, not even)[0]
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
    divide(out.doubt, grid.size, total)
    return np.maximum(lanes(-np.inf), top + np.log(total * step * peak.root[axis, axis]))
