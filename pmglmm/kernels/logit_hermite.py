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

# Places in a pair's record, each for the upper node and then the lower: f, the term, 1 / P,
# and the rows' summed score.
F, TERM, INVERSE, SCORE, RECORD = range(0, 10, 2)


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
    variance = 1.0 / (1.0 + sd * sd * spread)
    width = np.sqrt(variance)
    reach = np.maximum(sd * u, 0.0) + sd * width * table[n_nodes - 1]
    tilt, outmost = sd * successes - u, width * table[n_nodes - 1]
    lowest = table[2 * n_nodes - 1] - outmost * (0.5 * outmost + np.abs(tilt))
    if any_lane(~((reach < polynomial.largest_effect(tile)) & (lowest > -LOG_ROOM))):
        return DECLINED

    # Nodes go in mirrored pairs. A middle one is its own mirror, and each counts half.
    first, total = n_nodes // 2, lanes(0.0)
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
    for k in range(first, n_nodes):
        for side in range(2):
            record = request.room + (RECORD * (k - first) + side)
            product, degree = polynomial.two_at(p0, p1, n, record[F])
            record[INVERSE] = 1.0 / product
            record[SCORE] = successes - degree * record[INVERSE]
            record[TERM] *= record[INVERSE]
            total += record[TERM]
    level = tile.work[AT_ZERO] + u * (tilt + 0.5 * u) + shortcuts.LOG_NORMAL_PEAK
    request.cells[VALUE] = level + log_of_finite(total * width)
    if request.order == 0:
        return DONE

    moments, scale, zero = p3 + (n + 1), 1.0 / total, lanes(0.0)
    sums = Scores(zero, zero, zero, zero)
    for k in range(first, n_nodes):
        record = request.room + RECORD * (k - first)
        up, down = record[SCORE], record[SCORE + 1]
        sums = shortcuts.add_pair(sums, width * table[k], record[TERM], record[TERM + 1], up, down)
    request.cells[D_SD], moved = shortcuts.hermite_slope(sd, mode, sums, scale)

    # The movement of the nodes, as derivatives of the mean and the spread in each coefficient.
    by_mean, by_spread, power = sd * moved.by_score, sd * sd * moved.by_curvature, inverse
    for m in range(1, n + 1):
        power, gap = power * factor, m - mean
        moments[m] = power * (gap * (by_mean + by_spread * gap) - by_spread * spread)
    for k in range(first, n_nodes):
        record = request.room + RECORD * (k - first)
        up, down = scale * record[TERM], scale * record[TERM + 1]
        up, down = up * record[INVERSE], down * record[INVERSE + 1]
        polynomial.add_moments(moments, n, record[F], up, record[F + 1], down)
    polynomial.to_rows(tile, p0, moments, request.d_eta)
    return DONE
