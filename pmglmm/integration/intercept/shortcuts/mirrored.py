"""The shortcut for probit and cloglog clusters, with nodes in pairs about a centre.

The rule is Gauss-Hermite's or the even trapezoid. One pass over rows and nodes gives both the value
and the gradient, with no logarithm per node.
"""

import numpy as np

from pmglmm.compiler import Vec, Vectors, any_lane, helper, inline, lanes, subroutine
from pmglmm.compiler.elementary import log_of_finite
from pmglmm.integration.intercept import rules
from pmglmm.integration.intercept.derivatives.gradient import SHARP
from pmglmm.integration.intercept.nodes import (
    LOG_ROOT_2PI,
    Rule,
    roughness,
    shortening,
)
from pmglmm.integration.intercept.shortcuts import shared
from pmglmm.integration.intercept.shortcuts.mirrored_links import Mirrored
from pmglmm.integration.intercept.shortcuts.shared import Outcome, Scores, ShortcutScratch, declined
from pmglmm.integration.modes import LineMode
from pmglmm.integration.sums.tile import Tile

MOST_PAIRS = rules.MAX_EVEN_NODES // 2
MAX_EVEN_SD = 3.0  # above which the stretched rule is the cheaper
NEAR_MODE = 0.3  # in the trapezoid's steps; its value does not move with its centre
SMALLEST_TOTAL = 1e-250  # so that the terms which underflow do not matter
# Places in a row's record: three that the link keeps, its derivatives at the mode, and its scores.
FIRST, SECOND, THIRD, UP, DOWN = range(3, 8)
RECORD = shared.ROW_VECTORS
# φ(x) / Φ(x) is within 0.04 of SCALE (EDGE - x)² for |x| < 2, and has a slope near -1 below that.
SCALE, EDGE, ROUGH_STEPS = 0.115, 2.6, 3


@helper
def _rough_mode(tile: Tile, sd: Vec) -> Vec:
    """The probit's mode under that stand-in, which saves two exact steps and suits cloglog too."""
    u = zero = lanes(0.0)
    for _ in range(ROUGH_STEPS):
        first = second = zero
        for j in range(tile.n_rows):
            sign = tile.weight[j] * (2.0 * tile.data[j] - 1.0)
            gap = np.maximum(tile.weight[j] * EDGE - sign * (tile.eta[j] + sd * u), 0.0)
            slope = np.minimum(2.0 * SCALE * gap, 1.0)
            first, second = first + sign * slope * (gap - slope * (0.25 / SCALE)), second - slope
        u += shared.towards_mode(sd, LineMode(u, first, second, zero))[0]
    return u


@inline
def _add_scores(
    work: ShortcutScratch, n: int, sums: Scores, offset: Vec, up: Vec, down: Vec
) -> Scores:
    """Add the rows' scores at a pair of nodes with these terms, to `d_eta` and to `sums`."""
    above = below = lanes(0.0)
    for j in range(n):
        record = work.by_row + RECORD * j
        above, below = above + record[UP], below + record[DOWN]
        work.d_eta[j] += up * record[UP] + down * record[DOWN]
    return shared.add_pair(sums, offset, up, down, above, below)


@inline
def _more_matters(terms: Vectors, k: int, floor: Vec) -> bool:
    """Whether a term beyond `terms[±k]` may exceed `floor`. By concavity, each falls faster."""
    up, down = terms[k] * (terms[k] / terms[k - 1]), terms[-k] * (terms[-k] / terms[1 - k])
    return k < 2 or any_lane((up > floor) | (down > floor))


@helper
def _roughness(terms: Vectors, k: int, top: Vec, depth: float) -> Vec:
    for i in range(-k, k + 1):
        terms[i] = np.log(terms[i])
    return roughness(terms - k, 2 * k + 1, np.log(top), depth, False, False)[0]


@helper
def _finish(
    work: ShortcutScratch,
    hermite: bool,
    order: int,
    n: int,
    sd: Vec,
    mode: LineMode,
    sums: Scores,
    total: Vec,
    width: Vec,
) -> Outcome:
    scale = 1.0 / total
    if any_lane(~((total > SMALLEST_TOTAL) & (total < np.inf))):
        return declined()
    loglik = log_of_finite(total * width) - LOG_ROOT_2PI - 0.5 * mode.u * mode.u
    if order == 0:
        return True, loglik, lanes(0.0)
    d_sd, a, b = scale * (mode.u * sums.score + sums.offset_score), lanes(0.0), lanes(0.0)
    if hermite:
        d_sd, (a, b) = shared.hermite_slope(sd, mode, sums, scale)
    for j in range(n):
        record = work.by_row + RECORD * j
        moved = sd * (a * record[SECOND] + sd * b * record[THIRD])
        work.d_eta[j] = scale * work.d_eta[j] + moved
    return not any_lane(~(np.abs(d_sd) < np.inf)), loglik, d_sd


@subroutine
def mirrored(
    link: Mirrored, tile: Tile, sd: Vec, max_step: Vec, rule: Rule, order: int,
    work: ShortcutScratch,
) -> Outcome:  # fmt: skip
    at_center, at_distance, at_pair = link
    n, zero = tile.n_rows, lanes(0.0)
    n_nodes, table, depth = rule.n_nodes, rule.table, rule.depth
    if any_lane(sd > (shared.MAX_SD if n_nodes else MAX_EVEN_SD)):
        return declined()
    u, width, steps, near = _rough_mode(tile, sd), zero, 0, False
    while True:
        first = second = third = zero
        chance, effect = lanes(1.0), sd * u
        for j in range(n):
            record = work.by_row + RECORD * j
            own, l1, l2, l3 = at_center(tile.data[j], tile.weight[j], tile.eta[j] + effect, record)
            record[FIRST], record[SECOND], record[THIRD] = l1, l2, l3
            chance, first, second, third = chance * own, first + l1, second + l2, third + l3
        mode = LineMode(u, first, second, third)
        step, arrived = shared.towards_mode(sd, mode)
        if arrived if n_nodes else near:
            break
        if not n_nodes:
            width = rules.even_step(sd, mode, max_step, depth)[0]
            near = not any_lane(~(np.abs(step) < NEAR_MODE * width))
            step += 0.25 * width if near else zero  # where a symmetric peak errs least
        u, steps = u + step, steps + 1
        if steps == shared.MAX_STEPS:
            return declined()
    if n_nodes:
        width = 1.0 / np.sqrt(1.0 - sd * sd * second)
        chance *= np.exp(table[n_nodes + n_nodes // 2]) if n_nodes % 2 else 0.0
    elif any_lane(sd * sd * second < -SHARP):
        return declined()

    terms, floor = work.nodes.u + MOST_PAIRS, np.exp(-depth)
    for _ in range(rules.MAX_ATTEMPTS):
        terms[0] = total = top = chance
        sums, k = Scores(chance * first, zero, zero, zero), 0
        for j in range(n):
            work.d_eta[j] = chance * work.by_row[RECORD * j + FIRST]
        while k < n_nodes // 2 if n_nodes else k == 0 or _more_matters(terms, k, floor * top):
            place, k = (n_nodes + 1) // 2 + k, k + 1
            if k == MOST_PAIRS and not n_nodes:
                return declined()
            offset = width * (table[place] if n_nodes else k)
            level = (table[n_nodes + place] if n_nodes else 0.0) - 0.5 * offset * offset
            up, down = np.exp(level - u * offset), np.exp(level + u * offset)
            distance = at_distance(sd * offset)
            for j in range(n):
                record = work.by_row + RECORD * j
                above, below, record[UP], record[DOWN] = at_pair(record, distance)
                up, down = up * above, down * below
            total += up + down
            if order:
                sums = _add_scores(work, n, sums, offset, up, down)
            if not n_nodes:
                terms[k], terms[-k], top = up, down, np.maximum(np.maximum(top, up), down)
        rough = zero if n_nodes else _roughness(terms, k, top, depth)
        if not any_lane(rough > 1.0):
            return _finish(work, n_nodes > 0, order, n, sd, mode, sums, total, width)
        width *= shortening(rough)
    return declined()
