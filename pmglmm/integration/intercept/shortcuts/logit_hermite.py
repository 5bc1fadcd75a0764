"""The shortcut for Gauss-Hermite quadrature of small Bernoulli-logit clusters."""

import numpy as np

from pmglmm.compiler import Vec, any_lane, lanes, subroutine
from pmglmm.compiler.elementary import exp_in_range, log_of_finite
from pmglmm.integration.intercept.nodes import (
    LOG_ROOT_2PI,
    Rule,
)
from pmglmm.integration.intercept.shortcuts import polynomial, shared
from pmglmm.integration.intercept.shortcuts.shared import Outcome, Scores, ShortcutScratch, declined
from pmglmm.integration.modes import LineMode
from pmglmm.integration.sums.logit import AT_ZERO, LARGEST_LOG, SUCCESSES
from pmglmm.integration.sums.tile import Tile

F, TERM, RECORD = 0, 2, 4  # places in a pair's record, each for the upper node and then the lower


@subroutine
def logit_hermite(
    tile: Tile, sd: Vec, max_step: Vec, rule: Rule, order: int, work: ShortcutScratch
) -> Outcome:
    n, successes = tile.n_rows, tile.totals[SUCCESSES]
    if n > polynomial.MAX_ROWS or any_lane(sd > shared.MAX_SD):
        return declined()
    p0 = polynomial.expand(tile, work.polynomial)
    p1 = polynomial.times_degree(p0, n)
    p2 = polynomial.times_degree(p1, n)
    p3 = polynomial.times_degree(p2, n)

    # The rows' summed derivatives are the cumulants of the degree, weighted by the terms of P.
    u, factor, steps = lanes(0.0), lanes(1.0), 0
    while True:
        at_mode, mean = polynomial.two_at(p0, p1, n, factor)
        square, cube = polynomial.two_at(p2, p3, n, factor)
        inverse = 1.0 / at_mode
        mean *= inverse
        spread = square * inverse - mean * mean
        skew = cube * inverse - mean * (3.0 * spread + mean * mean)
        mode = LineMode(u, successes - mean, -spread, -skew)
        step, arrived = shared.towards_mode(sd, mode)
        if arrived:
            break
        u, steps = u + step, steps + 1
        if steps == shared.MAX_STEPS:
            return declined()
        factor = exp_in_range(sd * u)

    n_nodes, table = rule.n_nodes, rule.table
    width = 1.0 / np.sqrt(1.0 + sd * sd * spread)
    reach = np.maximum(sd * u, 0.0) + sd * width * table[n_nodes - 1]
    tilt, outmost = sd * successes - u, width * table[n_nodes - 1]
    lowest = table[2 * n_nodes - 1] - outmost * (0.5 * outmost + np.abs(tilt))
    if any_lane(~((reach < polynomial.largest_effect(tile)) & (lowest > -LARGEST_LOG))):
        return declined()

    # Nodes go in mirrored pairs. A middle one is its own mirror, and each counts half.
    first = n_nodes // 2
    for k in range(first, n_nodes):
        offset, record = width * table[k], work.nodes.u + RECORD * (k - first)
        level = table[n_nodes + k] - 0.5 * offset * offset
        if 2 * k + 1 == n_nodes:
            record[F] = record[F + 1] = factor
            record[TERM] = record[TERM + 1] = 0.5 * np.exp(table[n_nodes + k])
        else:
            ratio = exp_in_range(sd * offset)
            record[F], record[F + 1] = factor * ratio, factor / ratio
            record[TERM] = exp_in_range(level + tilt * offset)
            record[TERM + 1] = exp_in_range(level - tilt * offset)

    # Terms are relative to P at the mode, so that one over P more leaves them in range.
    total = zero = lanes(0.0)
    moments, sums = p2, Scores(zero, zero, zero, zero)
    for m in range(1, n + 1):
        moments[m] = 0.0
    for k in range(first, n_nodes):
        record = work.nodes.u + RECORD * (k - first)
        at_up, degree_up = polynomial.two_at(p0, p1, n, record[F])
        over_up = 1.0 / at_up
        up, score_up = record[TERM] * (at_mode * over_up), successes - degree_up * over_up
        record[TERM] = up * over_up
        at_down, degree_down = polynomial.two_at(p0, p1, n, record[F + 1])
        over_down = 1.0 / at_down
        down = record[TERM + 1] * (at_mode * over_down)
        record[TERM + 1], total = down * over_down, total + up + down
        score_down = successes - degree_down * over_down
        sums = shared.add_pair(sums, width * table[k], up, down, score_up, score_down)
    level = tile.totals[AT_ZERO] + u * (tilt + 0.5 * u) - LOG_ROOT_2PI
    loglik = level + log_of_finite(total * width * inverse)
    if order == 0:
        return True, loglik, zero

    for k in range(first, n_nodes):
        record = work.nodes.u + RECORD * (k - first)
        polynomial.add_moments(moments, n, record[F], record[TERM], record[F + 1], record[TERM + 1])
    scale = 1.0 / total
    d_sd, moved = shared.hermite_slope(sd, mode, sums, scale)
    # The movement of the nodes, as derivatives of the mean and the spread in each coefficient.
    by_mean, by_spread, power = sd * moved.by_score, sd * sd * moved.by_curvature, inverse
    for m in range(1, n + 1):
        power, gap = power * factor, m - mean
        movement = gap * (by_mean + by_spread * gap) - by_spread * spread
        moments[m] = scale * moments[m] + power * movement
    polynomial.to_rows(tile, p0, moments, work.d_eta)
    return True, loglik, d_sd
