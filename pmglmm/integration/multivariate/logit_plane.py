"""The trapezoid rule for small Bernoulli-logit clusters with an intercept and a slope.

Each line along the intercept is one polynomial, as in `intercept/shortcuts/polynomial.py`, and
on an even grid all else follows by multiplication. The steps come from the bound of
`logit_trapezoid.py`, which holds for any data, so the rule needs no exact mode and no check.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Scratch, Vec, Vectors, any_lane, helper, inline, lane_max, lanes
from pmglmm.compiler.elementary import log_of_finite
from pmglmm.integration.intercept.nodes import ALIASING, LOG_ROOT_2PI
from pmglmm.integration.intercept.shortcuts import polynomial
from pmglmm.integration.intercept.shortcuts.logit_trapezoid import POLES
from pmglmm.integration.multivariate.matrices import Matrix
from pmglmm.integration.sums.tile import Tile
from pmglmm.integration.tiles.tiles import fill

MOST = 100  # nodes each way
COVERED = 8.0  # in u, what those must span
LARGEST_LOG = 500.0  # of a polynomial or a power, so that their inverses times a term are ordinary
LARGEST_TOTAL = 1e20  # over the origin's term; beyond it, the origin is far from the peak
NODE_SHARE = 0.4  # of its line's sum, that the highest node has
CENTERING_STEPS = 2

Pair = tuple[Vec, Vec]


class Plane(NamedTuple):
    """Node (i, k) is at u = origin + i * along + k * across, and `along` moves u[0] alone."""

    origin: Pair
    along: Vec
    across: Pair


class PlaneScratch(NamedTuple):
    odds: Vectors  # of each row at the origin
    ratio: Vectors  # by which they change from line to line
    moments: Vectors  # of the polynomial's argument over a line, and then the same times i
    products: Vectors
    powers: Vectors  # that argument, for i from -MOST
    shares: Vectors  # likewise each node's term over the polynomial


def plane_scratch(scratch: Scratch) -> PlaneScratch:
    n, nodes = polynomial.MAX_ROWS + 1, 2 * MOST + 4
    return PlaneScratch(*map(scratch.vectors, (n, n, 2 * n, polynomial.N_VECTORS, nodes, nodes)))


def _response(tile: Tile, j: int) -> Vec:
    return tile.weight[j] * tile.data[2 * j]


def _z(tile: Tile, j: int) -> Vec:
    return tile.data[2 * j + 1]


def _speed(tile: Tile, j: int, factor: Matrix) -> Vec:
    """Of row j's predictor in u[1]. That in u[0] is `factor[0, 0]`."""
    return factor[0, 1] + factor[1, 1] * _z(tile, j)


def _step(speed: Vec, depth: float) -> Vec:
    """In the least width that the integrand can have."""
    a = depth / (0.9 * ALIASING)  # as in `first_step`
    return 1.0 / np.sqrt(a * (1.0 + POLES * a * speed * speed))


@inline
def _place(tile: Tile, factor: Matrix, phase: Vectors, depth: float) -> Plane:
    """The axes are those of the greatest curvature possible, with a variance of 1/4 in each row."""
    sd, h00, h01, h11 = factor[0, 0], lanes(1.0), lanes(0.0), lanes(1.0)
    for j in range(tile.n_rows):
        variance, speed = 0.25 * tile.weight[j], _speed(tile, j, factor)
        h00, h01 = h00 + variance * sd * sd, h01 + variance * sd * speed
        h11 += variance * speed * speed
    shear, fastest = -h01 / h00, lanes(0.0)
    h11 += shear * h01
    for j in range(tile.n_rows):
        fastest = np.maximum(fastest, np.abs(_speed(tile, j, factor) + shear * sd))

    u0 = u1 = lanes(0.0)
    for _ in range(CENTERING_STEPS):
        g0, g1 = -u0, -u1
        for j in range(tile.n_rows):
            speed = _speed(tile, j, factor)
            chance = 1.0 / (1.0 + np.exp(-tile.eta[j] - sd * u0 - speed * u1))
            score = _response(tile, j) - tile.weight[j] * chance
            g0, g1 = g0 + sd * score, g1 + speed * score
        move = (g1 + shear * g0) / h11
        u0, u1 = u0 + g0 / h00 + shear * move, u1 + move

    w0, w1 = 1.0 / np.sqrt(h00), 1.0 / np.sqrt(h11)
    along, across = w0 * _step(sd * w0, depth), w1 * _step(fastest * w1, depth)
    u0 += (phase[0] - 0.5) * along + phase[1] * shear * across
    return Plane((u0, u1 + phase[1] * across), along, (shear * across, across))


def _goes_on(term: Vec, before: Vec, floor: Vec) -> bool:
    """By concavity, the next term falls at least as steeply as this one did."""
    return any_lane(term * term > np.minimum(floor, term) * before)


@inline
def _walk_line(
    n: int, coefficients: Vectors, start: Vec, rise: Vec, damping: Vec, floor: Vec, most: int,
    work: PlaneScratch,
) -> tuple[int, int, Vec, Vec]:  # fmt: skip
    """The first node, the one after the last, the terms' sum (NaN if unsafe), and that times i.

    The numerator is `start` at node 0 and `rise` times that at node 1. Each further such ratio is
    `damping` times the one before.
    """
    powers, shares = work.powers + MOST, work.shares + MOST
    total = in_i = smallest = lanes(0.0)
    numerator, ratio, i, end = start, rise, 0, 0
    for way in (1, -1):
        if way == -1:
            end, i, ratio = i, -1, damping / rise
            numerator, ratio = start * ratio, ratio * damping
        while True:
            one, other = polynomial.at_two(coefficients, n, powers[i], powers[i + way])
            one, other = 1.0 / one, 1.0 / other
            before, numerator, ratio = numerator * one, numerator * ratio, ratio * damping
            term, numerator, ratio = numerator * other, numerator * ratio, ratio * damping
            shares[i], shares[i + way] = before * one, term * other
            total, in_i = total + before + term, in_i + i * before + (i + way) * term
            i += 2 * way
            smallest = other if way == 1 else smallest
            if not _goes_on(term, before, floor):
                break
            if abs(i) + 2 > most:
                return 0, 0, lanes(np.nan), total
    return i + 1, end, np.where(smallest > math.exp(-LARGEST_LOG), total, np.nan), in_i


@helper
def _add_line(
    tile: Tile, coefficients: Vectors, first: int, end: int, work: PlaneScratch, expected: Vectors
) -> tuple[Vec, Vec, Vec, Vec]:
    """Add to `expected` each row's chance times the terms, summed over the line.

    Returns the total of that over the rows, and of that times z; then both with i as a factor.
    """
    n, powers, shares = tile.n_rows, work.powers + MOST, work.shares + MOST
    plain, tilted = work.moments, work.moments + (polynomial.MAX_ROWS + 1)
    for m in range(1, n + 1):
        moment = in_i = lanes(0.0)
        for i in range(first, end):
            share = shares[i] * powers[i]
            shares[i], moment = share, moment + share
            in_i += moment
        plain[m], tilted[m] = moment, end * moment - in_i

    before, sums = coefficients, (lanes(0.0),) * 4
    for j in range(n - 1, -1, -1):
        odds, before = tile.kept[j], before - (j + 1)
        chance = odds * _undo_row(plain, before, j, odds)
        in_i = odds * _undo_row(tilted, before, j, odds)
        expected[j] += chance
        parts = (chance, chance * _z(tile, j), in_i, in_i * _z(tile, j))
        sums = tuple(total + part for total, part in zip(sums, parts, strict=True))
    return sums


@inline
def _undo_row(moments: Vectors, before: Vectors, j: int, odds: Vec) -> Vec:
    """The derivative in row j's odds. The moments become those for the product without it."""
    total = moments[1]
    for m in range(1, j + 1):
        higher = moments[m + 1]
        total += higher * before[m]
        moments[m] += odds * higher
    return total


@inline
def _lay_powers(n: int, step: Vec, work: PlaneScratch) -> int:
    """For this step in the intercept. Returns the nodes each way whose n-th powers are ordinary."""
    most = int(min(LARGEST_LOG / (n * lane_max(step) + 1.0), MOST))
    growth, shrinking, powers = np.exp(step), np.exp(-step), work.powers + MOST
    powers[0] = 1.0
    for i in range(most):
        powers[i + 1], powers[-i - 1] = powers[i] * growth, powers[-i] * shrinking
    return most


@inline
def logit_plane(
    tile: Tile, factor: Matrix, phase: Vectors, depth: float, fine: float, order: int,
    work: PlaneScratch, d_eta: Vectors, d_factor: Matrix,
) -> tuple[bool, Vec]:  # fmt: skip
    """Whether the rule suits the tile, and the log of the integral.

    `factor` is upper triangular. Nodes reach down to `depth`, and steps are those for `fine`.
    """
    n, sd = tile.n_rows, factor[0, 0]
    if n > polynomial.MAX_ROWS:
        return False, sd
    (u0, u1), along, (shear, across) = _place(tile, factor, phase, fine)
    if any_lane(~(np.minimum(along, across) * MOST > COVERED)):
        return False, sd
    most = _lay_powers(n, sd * along, work)
    if most < 4:
        return False, sd

    # A term's numerator is exp(Σ y eta - u'u / 2), in a unit that makes the origin's term one.
    level, unit = -0.5 * (u0 * u0 + u1 * u1), lanes(1.0)
    gain, successes, in_z = -u0 * shear - u1 * across, lanes(0.0), lanes(0.0)
    for j in range(n):
        y, speed = _response(tile, j), _speed(tile, j, factor)
        eta, move = tile.eta[j] + sd * u0 + speed * u1, sd * shear + speed * across
        tile.kept[j] = work.odds[j] = tile.weight[j] * np.exp(eta)
        work.ratio[j], d_eta[j], unit = np.exp(move), 0.0, unit * (1.0 + work.odds[j])
        level, gain = level + y * eta, gain + y * move
        successes, in_z = successes + y, in_z + y * _z(tile, j)
    quadratic, damping = 0.5 * (shear * shear + across * across), np.exp(-along * along)
    least_in_line, least = NODE_SHARE * np.exp(-depth) / damping, np.exp(across * across - depth)

    fill(d_factor.cells, 4, 0.0)
    total = middle = before = lanes(0.0)
    top, k, way = lanes(1.0), 0, 1
    while True:
        coefficients, u = polynomial.expand(tile, work.products), (u0 + k * shear, u1 + k * across)
        start = unit * np.exp(k * (gain - k * quadratic))
        rise = np.exp(along * (sd * successes - u[0] - 0.5 * along))
        first, end, line, line_in_i = _walk_line(
            n, coefficients, start, rise, damping, least_in_line * top, most, work
        )
        total, top = total + line, np.maximum(top, line)
        if any_lane(~(total < LARGEST_TOTAL)) or abs(k) > MOST:
            return False, sd
        if order:
            expected = _add_line(tile, coefficients, first, end, work, d_eta)
            for a, observed in ((0, successes), (1, in_z)):
                score = observed * line - expected[a]
                d_factor[a, 0] += u[0] * score + along * (observed * line_in_i - expected[2 + a])
                d_factor[a, 1] += u[1] * score
        if k == 0:
            middle = line
        elif not _goes_on(line, before, least * top):
            if way < 0:
                break
            k, way, line = 0, -1, middle
            for j in range(n):
                tile.kept[j], work.ratio[j] = work.odds[j], 1.0 / work.ratio[j]
        k, before = k + way, line
        for j in range(n):
            tile.kept[j] *= work.ratio[j]

    inverse = 1.0 / total
    for j in range(n):
        d_eta[j] = _response(tile, j) - d_eta[j] * inverse
    for i in range(4):
        d_factor.cells[i] *= inverse
    return True, level + log_of_finite(total * along * across / unit) - 2 * LOG_ROOT_2PI
