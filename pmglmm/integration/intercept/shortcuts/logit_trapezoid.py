"""The trapezoid rule for small Bernoulli-logit clusters, with no exponential or logarithm per node.

The likelihood at effect b is exp(Σ y eta + b Σ y) / Π(1 + odds e^b). On an even grid its numerator
and the normal density both follow by multiplication. The step comes from a bound on the integrand
off the real line that holds for any data, so the rule needs neither a mode nor a check.
"""

import numpy as np

from pmglmm.compiler import Vec, Vectors, any_lane, lane_max, lanes, subroutine
from pmglmm.compiler.elementary import log_of_finite
from pmglmm.integration.intercept.nodes import (
    ALIASING,
    LOG_ROOT_2PI,
    MIDDLE,
    Nodes,
    Rule,
    from_node,
)
from pmglmm.integration.intercept.shortcuts import polynomial
from pmglmm.integration.intercept.shortcuts.shared import Outcome, ShortcutScratch, declined
from pmglmm.integration.sums.logit import AT_ZERO, SUCCESSES
from pmglmm.integration.sums.tile import Tile

MAX_SD = 4.5  # above which the stretched rule needs fewer nodes
FARTHEST = 12.0  # in u; a cluster that lies further out is better found by its mode
POLES = 1.3  # fits the bound exp(y²/2sd² - 2πy/h) / cos(y/2)^n, at its best y, for n up to 32


def _store(nodes: Nodes, k: int, u: Vec, factor: Vec, numerator: Vec, product: Vec) -> Vec:
    nodes.u[k], nodes.exp_effect[k], nodes.spare[k] = u, factor, 1.0 / product
    nodes.term[k] = numerator * nodes.spare[k]
    return nodes.term[k]


@subroutine
def logit_rule(
    tile: Tile, sd: Vec, depth: float, nodes: Nodes, scratch: Vectors
) -> tuple[int, int, Vec, Vec]:
    """The first node, their even number, the sum of their terms, and the log of the integral.

    It leaves 1 / P in `nodes.spare`, P in `scratch`, and `nodes.effect` unset. There are
    no nodes if the rule does not suit the tile.
    """
    n, zero = tile.n_rows, lanes(0.0)
    a = depth / ALIASING
    step = 1.0 / np.sqrt(a + sd * sd * (a * (0.25 * n + POLES * a)))
    most = -lane_max(-np.minimum(lanes(FARTHEST), polynomial.largest_effect(tile) / sd) / step)
    if n > polynomial.MAX_ROWS or any_lane(sd > MAX_SD) or not most > 6.0:
        return 0, 0, zero, zero
    coefficients = polynomial.expand(tile, scratch)

    # A quarter step off zero, the leading error of a symmetric integrand vanishes.
    origin, slope = 0.25 * step, sd * tile.totals[SUCCESSES]
    start, damping = np.exp(sd * origin), np.exp(-step * step)
    growth, rise = start * start * start * start, np.exp(step * (slope - 0.75 * step))
    factor, numerator, total, top = start, lanes(1.0), zero, zero
    floor, k, last = np.exp(-depth), 0, 0
    for way in (1, -1):
        if way == -1:
            last, k = k, -1
            growth, numerator = 1.0 / growth, np.exp(-step * (slope + 0.25 * step))
            factor, rise = start * growth, numerator * damping
        while True:
            further, u = factor * growth, origin + k * step
            product, next_product = polynomial.at_two(coefficients, n, factor, further)
            before = _store(nodes, MIDDLE + k, u, factor, numerator, product)
            numerator, rise, u = numerator * rise, rise * damping, u + way * step
            term = _store(nodes, MIDDLE + k + way, u, further, numerator, next_product)
            factor, numerator, rise, k = (
                further * growth,
                numerator * rise,
                rise * damping,
                k + 2 * way,
            )
            total, top = total + before + term, np.maximum(np.maximum(top, before), term)
            # By concavity, the next term falls at least as steeply as this one did.
            if abs(k) >= 4 and not any_lane(term * (term / before) > floor * top):
                break
            if abs(k) + 2 >= most:
                return 0, 0, zero, zero
    level = tile.totals[AT_ZERO] + origin * (slope - 0.5 * origin) - LOG_ROOT_2PI
    if any_lane(~(total > 0.0)):  # NaN
        return 0, 0, zero, zero
    return MIDDLE + k + 1, last - k - 1, total, level + log_of_finite(total * step)


@subroutine
def logit_trapezoid(
    tile: Tile, sd: Vec, max_step: Vec, rule: Rule, order: int, work: ShortcutScratch
) -> Outcome:
    """The shortcut that takes this rule."""
    if rule.n_nodes:
        return declined()
    n, nodes = tile.n_rows, work.nodes
    first, count, total, value = logit_rule(tile, sd, rule.depth, nodes, work.polynomial)
    if count == 0 or order == 0:
        return count > 0, value, lanes(0.0)
    coefficients = work.polynomial + n * (n + 1) // 2
    derivative = polynomial.times_degree(coefficients, n)
    moments, nodes, scale = derivative + (n + 1), from_node(nodes, first), 1.0 / total
    for m in range(1, n + 1):
        moments[m] = 0.0
    d_sd, successes = lanes(0.0), tile.totals[SUCCESSES]
    for k in range(0, count, 2):
        f, g = nodes.exp_effect[k], nodes.exp_effect[k + 1]
        at_f, at_g = polynomial.at_two(derivative, n, f, g)
        d_sd += nodes.term[k] * nodes.u[k] * (successes - at_f * nodes.spare[k])
        d_sd += nodes.term[k + 1] * nodes.u[k + 1] * (successes - at_g * nodes.spare[k + 1])
    for k in range(0, count, 2):
        of_f, of_g = scale * nodes.term[k], scale * nodes.term[k + 1]
        of_f, of_g = of_f * nodes.spare[k], of_g * nodes.spare[k + 1]
        polynomial.add_moments(moments, n, nodes.exp_effect[k], of_f, nodes.exp_effect[k + 1], of_g)
    polynomial.to_rows(tile, coefficients, moments, work.d_eta)
    return True, value, scale * d_sd
