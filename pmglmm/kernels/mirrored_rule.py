"""The shortcut for probit and cloglog clusters, with nodes in pairs about a centre.

The rule is Gauss-Hermite's or the even trapezoid. One pass over rows and nodes gives both the value
and the gradient, with no logarithm per node.
"""

import math
from functools import cache

import numpy as np

from pmglmm.families.mirrored import Mirrored
from pmglmm.families.tile_sums import DECLINED, DONE, Tile
from pmglmm.kernels import rules, shortcuts
from pmglmm.kernels.derivatives import SHARP
from pmglmm.kernels.modes import Mode
from pmglmm.kernels.shortcuts import D_SD, MAX_STEP, SD, VALUE, Request, Scores
from pmglmm.simd import Kernel, Vec, Vectors, any_lane, helper, inline, lanes
from pmglmm.simd.elementary import log_of_finite

MOST_PAIRS = rules.MAX_EVEN_NODES // 2
MAX_EVEN_SD = 3.0  # above which the stretched rule is the cheaper
NEAR_MODE = 0.3  # in the trapezoid's steps; its value does not move with its centre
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


@inline
def _add_scores(request: Request, n: int, sums: Scores, offset: Vec, up: Vec, down: Vec) -> Scores:
    """Add the rows' scores at a pair of nodes with these terms, to `d_eta` and to `sums`."""
    above = below = lanes(0.0)
    for j in range(n):
        record = request.row_room + RECORD * j
        above, below = above + record[UP], below + record[DOWN]
        request.d_eta[j] += up * record[UP] + down * record[DOWN]
    return shortcuts.add_pair(sums, offset, up, down, above, below)


@inline
def _more_matters(terms: Vectors, k: int, floor: Vec) -> bool:
    """Whether a term beyond `terms[±k]` may exceed `floor`. By concavity, each falls faster."""
    up, down = terms[k] * (terms[k] / terms[k - 1]), terms[-k] * (terms[-k] / terms[1 - k])
    return k < 2 or any_lane((up > floor) | (down > floor))


@helper
def _roughness(terms: Vectors, k: int, top: Vec, depth: float) -> Vec:
    for i in range(-k, k + 1):
        terms[i] = np.log(terms[i])
    return rules.roughness(terms + -k, 2 * k + 1, np.log(top), depth, False)


@helper
def _finish(request: Request, n: int, mode: Mode, sums: Scores, total: Vec, width: Vec) -> int:
    sd, scale = request.cells[SD], 1.0 / total
    if any_lane(~((total > SMALLEST_TOTAL) & (total < np.inf))):
        return DECLINED
    level = shortcuts.LOG_NORMAL_PEAK - 0.5 * mode.u * mode.u
    request.cells[VALUE] = level + log_of_finite(total * width)
    if request.order == 0:
        return DONE
    d_sd, a, b = scale * (mode.u * sums.score + sums.offset_score), lanes(0.0), lanes(0.0)
    if request.n_nodes:
        d_sd, (a, b) = shortcuts.hermite_slope(sd, mode, sums, scale)
    for j in range(n):
        record = request.row_room + RECORD * j
        moved = sd * (a * record[SECOND] + sd * b * record[THIRD])
        request.d_eta[j] = scale * request.d_eta[j] + moved
    request.cells[D_SD] = d_sd
    return DECLINED if any_lane(~(np.abs(d_sd) < np.inf)) else DONE


@cache
def mirrored_rule(link: Mirrored) -> Kernel:
    at_center, at_distance, at_pair = link

    def shortcut(tile: Tile, request: Request) -> int:
        n, sd, zero = tile.n_rows, request.cells[SD], lanes(0.0)
        n_nodes, table, depth = request.n_nodes, request.table, request.depth
        if any_lane(sd > (shortcuts.MAX_SD if n_nodes else MAX_EVEN_SD)):
            return DECLINED
        u, width, steps, near = _rough_mode(tile, sd), zero, 0, False
        while True:
            first = second = third = zero
            chance, effect = lanes(1.0), sd * u
            for j in range(n):
                record = request.row_room + RECORD * j
                own, l1, l2, l3 = at_center(tile.y[j], tile.weight[j], tile.eta[j] + effect, record)
                record[FIRST], record[SECOND], record[THIRD] = l1, l2, l3
                chance, first, second, third = chance * own, first + l1, second + l2, third + l3
            mode = Mode(u, first, second, third)
            step, arrived = shortcuts.towards_mode(sd, mode)
            if arrived if n_nodes else near:
                break
            if not n_nodes:
                width = rules.even_step(sd, mode, request.cells[MAX_STEP], depth)
                near = not any_lane(~(np.abs(step) < NEAR_MODE * width))
                step += 0.25 * width if near else zero  # where a symmetric peak errs least
            u, steps = u + step, steps + 1
            if steps == shortcuts.MAX_STEPS:
                return DECLINED
        if n_nodes:
            width = 1.0 / np.sqrt(1.0 - sd * sd * second)
            chance *= math.exp(table[n_nodes + n_nodes // 2]) if n_nodes % 2 else 0.0
        elif any_lane(sd * sd * second < -SHARP):
            return DECLINED

        terms, floor = request.room + MOST_PAIRS, math.exp(-depth)
        for _ in range(rules.MAX_ATTEMPTS):
            terms[0] = total = top = chance
            sums, k = Scores(chance * first, zero, zero, zero), 0
            for j in range(n):
                request.d_eta[j] = chance * request.row_room[RECORD * j + FIRST]
            while k < n_nodes // 2 if n_nodes else k == 0 or _more_matters(terms, k, floor * top):
                place, k = (n_nodes + 1) // 2 + k, k + 1
                if k == MOST_PAIRS and not n_nodes:
                    return DECLINED
                offset = width * (table[place] if n_nodes else k)
                level = (table[n_nodes + place] if n_nodes else 0.0) - 0.5 * offset * offset
                up, down = np.exp(level - u * offset), np.exp(level + u * offset)
                distance = at_distance(sd * offset)
                for j in range(n):
                    record = request.row_room + RECORD * j
                    above, below, record[UP], record[DOWN] = at_pair(record, distance)
                    up, down = up * above, down * below
                total += up + down
                if request.order:
                    sums = _add_scores(request, n, sums, offset, up, down)
                if not n_nodes:
                    terms[k], terms[-k], top = up, down, np.maximum(np.maximum(top, up), down)
            rough = zero if n_nodes else _roughness(terms, k, top, depth)
            if not any_lane(rough > 1.0):
                return _finish(request, n, mode, sums, total, width)
            width = rules.shortened(width, rough)
        return DECLINED

    return Kernel(shortcut, tuple(link))
