"""Quadrature rules on a line: where the nodes go, and the log of each one's term.

Gauss-Hermite has a fixed number of nodes. The trapezoid rules aim at a relative error of
exp(-depth). They walk outwards until the terms are that small, and shorten their step until the
terms change smoothly enough from node to node. docs/methods.md has the reasoning.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Vec, any_lane, helper, inline, lanes, subroutine
from pmglmm.families.mixing import NORMAL
from pmglmm.integration.intercept.nodes import (
    ALIASING,
    LOG_ROOT_2PI,
    MIDDLE,
    Nodes,
    Rule,
    Shape,
    Span,
    add_terms,
    first_step,
    shortening,
)
from pmglmm.integration.intercept.stretched import stretched_rule
from pmglmm.integration.modes import EXACT_MODE, ROUGH_MODE, LineMode, curvature_at, find_mode
from pmglmm.integration.sums.calls import Clusters, derivatives, values
from pmglmm.integration.tiles.tiles import Tiles

MAX_EVEN_NODES = 160  # beyond which the stretched rule is the cheaper
MAX_EVEN_WIDTH = 4.5  # of the peak, in the longest steps, likewise
MAX_ATTEMPTS = 6
FIRST_REACH = 0.33  # nodes each way per unit of depth, which nearly every peak needs
LARGEST_TERM = 1e9  # beyond which rounding blurs the differences of terms
ROW_CEILING = 2.0  # a guess at the highest log-density of a row


class Line(NamedTuple):
    """The integrand along the first effect, which is `sd * u`."""

    shape: Shape
    sd: Vec
    max_step: Vec  # in that effect
    ceiling: Vec  # as `stretched_rule` takes it


def ceiling_of(tiles: Tiles, t: int) -> Vec:
    return ROW_CEILING * tiles.size[t] - tiles.constant[t]


@helper
def gauss_hermite(clusters: Clusters, line: Line, mode: LineMode, rule: Rule, nodes: Nodes) -> Span:
    width = 1.0 / np.sqrt(curvature_at(line.shape.mixing, line.sd, mode))
    for k in range(rule.n_nodes):
        u = mode.u + width * rule.table[k]
        nodes.u[k], nodes.effect[k], nodes.exp_effect[k] = u, line.sd * u, np.exp(line.sd * u)
        nodes.term[k] = rule.table[rule.n_nodes + k]
    top = add_terms(clusters, line.shape.mixing, nodes, rule.n_nodes, lanes(-np.inf))
    return Span(0, rule.n_nodes, top, np.log(width), width < 0.0)


@subroutine
def even_rule(
    clusters: Clusters, sd: Vec, origin: Vec, step: Vec, depth: float, fine: float, nodes: Nodes
) -> tuple[Span, Vec]:
    """Even steps over a log-concave likelihood under normal mixing, and their roughness.

    The step is judged at the depth `fine`. The roughness is infinite if the nodes ran out.
    """
    u, term, reach = nodes.u, nodes.term, max(int(FIRST_REACH * min(depth, 2 * fine)), 1)
    first, last, top = MIDDLE - reach, MIDDLE + reach + 1, lanes(-np.inf)
    begin, end, ratio = first, last, np.exp(sd * step)
    power = np.exp(sd * (origin - reach * step))
    while last - first < MAX_EVEN_NODES:
        for k in range(begin, end):
            u[k] = origin + (k - MIDDLE) * step
            nodes.effect[k], nodes.exp_effect[k], power = sd * u[k], power, power * ratio
        values(clusters, end - begin, nodes.effect + begin, nodes.exp_effect + begin, term + begin)
        for k in range(begin, end):
            term[k] = np.maximum(lanes(-np.inf), term[k] - 0.5 * u[k] * u[k])
            top = np.maximum(top, term[k])
        floor = top - depth + step * step  # the normal density alone has that curvature
        more = 1 + (last - first) // 24
        if any_lane(2.0 * term[last - 1] - term[last - 2] > floor):
            begin, end, last, power = (
                last,
                last + more,
                last + more,
                nodes.exp_effect[last - 1] * ratio,
            )
        elif any_lane(2.0 * term[first] - term[first + 1] > floor):
            begin, end, first, power = first - more, first, first - more, nodes.exp_effect[first]
            for _ in range(more):
                power /= ratio
        else:
            worst = lanes(0.0)  # as in `roughness`
            for k in range(first + 1, last - 1):
                second = 2.0 * term[k] - term[k - 1] - term[k + 1]
                worst = np.maximum(worst, second * (term[k] - top + fine))
            blurred = (np.abs(top) > LARGEST_TERM) & (top > -np.inf)
            span = Span(first, last - first, top, np.log(np.abs(step)) - LOG_ROOT_2PI, sd < 0.0)
            return span, np.where(blurred, np.inf, worst * (1 / ALIASING))
    return Span(0, 0, top, top, sd < 0.0), lanes(np.inf)


def even_step(sd: Vec, mode: LineMode, max_step: Vec, depth: float) -> tuple[Vec, Vec]:
    """A first guess under normal mixing, and the peak's width in the longest steps."""
    width = 1.0 / np.sqrt(curvature_at(NORMAL, sd, mode))
    spread = sd * width
    skew = mode.third * spread * spread * spread
    return width * first_step(skew, max_step / spread, depth), spread / max_step


@inline
def accurate_rule(
    clusters: Clusters, line: Line, mode: LineMode, depth: float, nodes: Nodes
) -> Span:
    """Even steps about the mode where few suffice, and stretched ones elsewhere."""
    if line.shape.mixing is NORMAL and line.shape.log_concave and not line.shape.has_kinks:
        step, width = even_step(line.sd, mode, line.max_step, depth)
        # Every lane walks its long tail the same way, so that all end together.
        step = np.where(line.sd * mode.third < 0.0, -step, step)
        for _ in range(0 if any_lane(width > MAX_EVEN_WIDTH) else MAX_ATTEMPTS):
            # A quarter step off the peak, the leading error of a symmetric integrand vanishes.
            origin = mode.u + 0.25 * step
            span, rough = even_rule(clusters, line.sd, origin, step, depth, depth, nodes)
            if not any_lane(rough > 1.0):
                return span
            if any_lane(rough == np.inf):
                break
            step *= shortening(rough)
    return stretched_rule(
        clusters, line.shape, line.sd, mode, line.ceiling, depth, nodes, 0.0, lanes(-np.inf)
    )


@subroutine
def place_nodes(clusters: Clusters, line: Line, rule: Rule, nodes: Nodes) -> tuple[LineMode, Span]:
    """Find the mode, and evaluate the rule about it."""
    tolerance = EXACT_MODE if rule.n_nodes else ROUGH_MODE
    mode = find_mode(clusters, line.shape.mixing, line.sd, lanes(0.0), tolerance)
    if rule.n_nodes:
        mode = LineMode(mode.u, *derivatives(clusters, line.sd * mode.u))
        return mode, gauss_hermite(clusters, line, mode, rule, nodes)
    span = accurate_rule(clusters, line, mode, rule.depth, nodes)
    found = np.abs(mode.u) < np.inf
    return LineMode(*[np.where(found, part, 0.0) for part in mode]), span
