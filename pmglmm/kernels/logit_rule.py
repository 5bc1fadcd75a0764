"""The trapezoid rule for small Bernoulli-logit clusters, with no exponential or logarithm per node.

The likelihood at effect b is exp(Σ y eta + b Σ y) / Π(1 + odds e^b). On an even grid its numerator
and the normal density both follow by multiplication. The step comes from a bound on the integrand
off the real line that holds for any data, so the rule needs neither a mode nor a check.
"""

import math

import numpy as np

from pmglmm.families.logit_sums import AT_ZERO, LOG_ROOM, SUCCESSES, TOP
from pmglmm.families.tile_sums import EXTRA_WORK, Tile
from pmglmm.kernels.rules import ALIASING, MIDDLE, Nodes
from pmglmm.simd import Vec, any_lane, helper, inline, lane_max, lanes
from pmglmm.simd.elementary import log_of_finite

MAX_ROWS = 32  # above which a step that suits any data is too short for most
MAX_SD = 4.5  # above which the stretched rule needs fewer nodes
FARTHEST = 12.0  # in u; a cluster that lies further out is better found by its mode
POLES = 1.3  # fits the bound exp(y²/2sd² - 2πy/h) / cos(y/2)^n, at its best y, for n up to 32


@inline
def _term(tile: Tile, nodes: Nodes, k: int, u: Vec, sd: Vec, factor: Vec, numerator: Vec) -> Vec:
    product = lanes(1.0)
    for j in range(tile.n_rows):
        product *= 1.0 + tile.work[EXTRA_WORK + j] * factor
    nodes.u[k], nodes.effect[k], nodes.exp_effect[k] = u, sd * u, factor
    return numerator / product


@helper
def logit_rule(tile: Tile, sd: Vec, depth: float, nodes: Nodes) -> tuple[int, int, Vec, Vec]:
    """The first node, their number, the sum of their terms, and the log of the integral.

    There are no nodes if the rule does not suit the tile.
    """
    n, zero = tile.n_rows, lanes(0.0)
    a = depth / ALIASING
    step = 1.0 / np.sqrt(a + sd * sd * (a * (0.25 * n + POLES * a)))
    # As many steps each way as keep the product of the rows, and its inverse, finite.
    room = (0.8 * LOG_ROOM / n - math.log(2) - tile.work[TOP]) / sd
    most = -lane_max(-np.minimum(lanes(FARTHEST), room) / step)
    if n > MAX_ROWS or any_lane(sd > MAX_SD) or not most > 4.0:
        return 0, 0, zero, zero

    # A quarter step off zero, the leading error of a symmetric integrand vanishes.
    origin, slope = 0.25 * step, sd * tile.work[SUCCESSES]
    start, bend = np.exp(sd * origin), np.exp(-step * step)
    growth, rise = start * start * start * start, np.exp(step * (slope - 0.75 * step))
    middle = _term(tile, nodes, MIDDLE, origin, sd, start, lanes(1.0))
    nodes.term[MIDDLE] = total = top = middle
    floor, first, last = math.exp(-depth), MIDDLE, MIDDLE
    for way in (1, -1):
        factor, numerator, before, k = start, lanes(1.0), middle, 0
        while True:
            k += way
            factor, numerator, rise = factor * growth, numerator * rise, rise * bend
            term = _term(tile, nodes, MIDDLE + k, origin + k * step, sd, factor, numerator)
            nodes.term[MIDDLE + k] = term
            total, top = total + term, np.maximum(top, term)
            # By concavity, the next term falls at least as steeply as this one did.
            if abs(k) >= 4 and not any_lane(term * (term / before) > floor * top):
                break
            if abs(k) >= most:
                return 0, 0, zero, zero
            before = term
        if way == 1:
            last = MIDDLE + k
            growth, rise = 1.0 / growth, np.exp(-step * (slope + 0.25 * step))
        else:
            first = MIDDLE + k
    level = tile.work[AT_ZERO] + origin * (slope - 0.5 * origin) - 0.5 * math.log(2 * math.pi)
    if any_lane(~(total > 0.0)):  # NaN
        return 0, 0, zero, zero
    return first, last - first + 1, total, level + log_of_finite(total * step)
