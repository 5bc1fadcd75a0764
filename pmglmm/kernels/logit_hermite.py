"""The shortcut for Gauss-Hermite quadrature of small Bernoulli-logit clusters."""

import math

import numpy as np

from pmglmm.families.logit_sums import AT_ZERO, LOG_ROOM, SUCCESSES
from pmglmm.families.tile_sums import DECLINED, DONE, Tile
from pmglmm.kernels import logit_polynomial as polynomial
from pmglmm.kernels import shortcuts
from pmglmm.kernels.modes import Mode
from pmglmm.kernels.rules import NODE_VECTORS
from pmglmm.kernels.shortcuts import D_SD, SD, VALUE, Request, Scores
from pmglmm.simd import Kernel, any_lane, lanes
from pmglmm.simd.elementary import exp_in_range, log_of_finite

F, TERM, RECORD = 0, 2, 4  # places in a pair's record, each for the upper node and then the lower


@Kernel
def logit_hermite(tile: Tile, request: Request) -> int:
    n, sd, successes = tile.n_rows, request.cells[SD], tile.work[SUCCESSES]
    if n > polynomial.MAX_ROWS or any_lane(sd > shortcuts.MAX_SD):
        return DECLINED
    p0 = polynomial.expand(tile, request.room + NODE_VECTORS)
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
        mode = Mode(u, successes - mean, -spread, -skew)
        step, arrived = shortcuts.towards_mode(sd, mode)
        if arrived:
            break
        u, steps = u + step, steps + 1
        if steps == shortcuts.MAX_STEPS:
            return DECLINED
        factor = exp_in_range(sd * u)

    n_nodes, table = request.n_nodes, request.table
    width = 1.0 / np.sqrt(1.0 + sd * sd * spread)
    reach = np.maximum(sd * u, 0.0) + sd * width * table[n_nodes - 1]
    tilt, outmost = sd * successes - u, width * table[n_nodes - 1]
    lowest = table[2 * n_nodes - 1] - outmost * (0.5 * outmost + np.abs(tilt))
    if any_lane(~((reach < polynomial.largest_effect(tile)) & (lowest > -LOG_ROOM))):
        return DECLINED

    # Nodes go in mirrored pairs. A middle one is its own mirror, and each counts half.
    first = n_nodes // 2
    for k in range(first, n_nodes):
        offset, record = width * table[k], request.room + RECORD * (k - first)
        level = table[n_nodes + k] - 0.5 * offset * offset
        if 2 * k + 1 == n_nodes:
            record[F] = record[F + 1] = factor
            record[TERM] = record[TERM + 1] = 0.5 * math.exp(table[n_nodes + k])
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
        record = request.room + RECORD * (k - first)
        at_up, degree_up = polynomial.two_at(p0, p1, n, record[F])
        over_up = 1.0 / at_up
        up, score_up = record[TERM] * (at_mode * over_up), successes - degree_up * over_up
        record[TERM] = up * over_up
        at_down, degree_down = polynomial.two_at(p0, p1, n, record[F + 1])
        over_down = 1.0 / at_down
        down = record[TERM + 1] * (at_mode * over_down)
        record[TERM + 1], total = down * over_down, total + up + down
        score_down = successes - degree_down * over_down
        sums = shortcuts.add_pair(sums, width * table[k], up, down, score_up, score_down)
    level = tile.work[AT_ZERO] + u * (tilt + 0.5 * u) + shortcuts.LOG_NORMAL_PEAK
    request.cells[VALUE] = level + log_of_finite(total * width * inverse)
    if request.order == 0:
        return DONE

    for k in range(first, n_nodes):
        record = request.room + RECORD * (k - first)
        polynomial.add_moments(moments, n, record[F], record[TERM], record[F + 1], record[TERM + 1])
    scale = 1.0 / total
    request.cells[D_SD], moved = shortcuts.hermite_slope(sd, mode, sums, scale)
    # The movement of the nodes, as derivatives of the mean and the spread in each coefficient.
    by_mean, by_spread, power = sd * moved.by_score, sd * sd * moved.by_curvature, inverse
    for m in range(1, n + 1):
        power, gap = power * factor, m - mean
        movement = gap * (by_mean + by_spread * gap) - by_spread * spread
        moments[m] = scale * moments[m] + power * movement
    polynomial.to_rows(tile, p0, moments, request.d_eta)
    return DONE
