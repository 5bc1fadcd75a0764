"""The shortcut for Gauss-Hermite quadrature of probit and cloglog clusters.

One pass over rows and nodes gives both the value and the gradient, with no logarithm per node.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pmglmm.families.mirrored import Mirrored
from pmglmm.families.tile_sums import DECLINED, DONE, Tile
from pmglmm.kernels import shortcuts
from pmglmm.kernels.modes import Mode
from pmglmm.kernels.shortcuts import D_SD, SD, VALUE, Request, Scores
from pmglmm.simd import Kernel, Vec, any_lane, helper, lanes
from pmglmm.simd.elementary import log_of_finite

SMALLEST_TOTAL = 1e-250  # so that the terms which underflow do not matter
# Places in a row's record: three that the link keeps, its derivatives at the mode, and its scores.
FIRST, SECOND, THIRD, UP, DOWN = range(3, 8)
RECORD = shortcuts.ROW_VECTORS
# φ(x) / Φ(x) is within 0.04 of BEND (EDGE - x)² for |x| < 2, and has a slope near -1 below that.
BEND, EDGE, ROUGH_STEPS = 0.115, 2.6, 3


@helper
def _rough_mode(tile: Tile, sd: Vec) -> Vec:
    """The probit's mode under that stand-in, which saves two exact steps and suits cloglog too."""
    u = zero = lanes(0.0)
    for _ in range(ROUGH_STEPS):
        first = second = zero
        for j in range(tile.n_rows):
            sign = tile.weight[j] * (2.0 * tile.y[j] - 1.0)
            gap = np.maximum(tile.weight[j] * EDGE - sign * (tile.eta[j] + sd * u), 0.0)
            slope = np.minimum(2.0 * BEND * gap, 1.0)
            first, second = first + sign * slope * (gap - slope * (0.25 / BEND)), second - slope
        u += shortcuts.towards_mode(sd, Mode(u, first, second, zero))[0]
    return u


@cache
def product_hermite(link: Mirrored) -> Kernel:
    at_center, at_distance, at_pair = link
    uses: tuple[Callable[..., Any], ...] = tuple(link)

    def shortcut(tile: Tile, request: Request) -> int:
        n, sd, zero = tile.n_rows, request.cells[SD], lanes(0.0)
        if any_lane(sd > shortcuts.MAX_SD):
            return DECLINED
        u, steps = _rough_mode(tile, sd), 0
        while True:
            first = second = third = zero
            at_mode, effect = lanes(1.0), sd * u
            for j in range(n):
                record = request.row_room + RECORD * j
                chance, l1, l2, l3 = at_center(
                    tile.y[j], tile.weight[j], tile.eta[j] + effect, record
                )
                record[FIRST], record[SECOND], record[THIRD] = l1, l2, l3
                at_mode, first, second, third = (
                    at_mode * chance,
                    first + l1,
                    second + l2,
                    third + l3,
                )
            mode = Mode(u, first, second, third)
            step, arrived = shortcuts.towards_mode(sd, mode)
            if arrived:
                break
            u, steps = u + step, steps + 1
            if steps == shortcuts.MAX_STEPS:
                return DECLINED

        n_nodes, table, d_eta = request.n_nodes, request.table, request.d_eta
        width = 1.0 / np.sqrt(1.0 - sd * sd * second)
        total = at_mode * (math.exp(table[n_nodes + n_nodes // 2]) if n_nodes % 2 else 0.0)
        sums = Scores(total * first, zero, zero, zero)
        for j in range(n):
            d_eta[j] = total * request.row_room[RECORD * j + FIRST]
        for k in range((n_nodes + 1) // 2, n_nodes):
            offset = width * table[k]
            level = table[n_nodes + k] - 0.5 * offset * offset
            up, down = np.exp(level - u * offset), np.exp(level + u * offset)
            distance = at_distance(sd * offset)
            for j in range(n):
                record = request.row_room + RECORD * j
                above, below, record[UP], record[DOWN] = at_pair(record, distance)
                up, down = up * above, down * below
            total += up + down
            if request.order:
                above = below = zero
                for j in range(n):
                    record = request.row_room + RECORD * j
                    above, below = above + record[UP], below + record[DOWN]
                    d_eta[j] += up * record[UP] + down * record[DOWN]
                sums = shortcuts.add_pair(sums, offset, up, down, above, below)
        if any_lane(~((total > SMALLEST_TOTAL) & (total < np.inf))):
            return DECLINED
        request.cells[VALUE] = (
            log_of_finite(total * width) - 0.5 * u * u + shortcuts.LOG_NORMAL_PEAK
        )
        if request.order == 0:
            return DONE

        scale = 1.0 / total
        d_sd, moved = shortcuts.hermite_slope(sd, mode, sums, scale)
        a, b = sd * moved.by_score, sd * sd * moved.by_curvature
        for j in range(n):
            record = request.row_room + RECORD * j
            d_eta[j] = scale * d_eta[j] + a * record[SECOND] + b * record[THIRD]
        request.cells[D_SD] = d_sd
        return DECLINED if any_lane(~(np.abs(d_sd) < np.inf)) else DONE

    return Kernel(shortcut, uses)
