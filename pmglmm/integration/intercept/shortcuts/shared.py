"""What the shortcuts share.

Each takes `(tile, sd, max_step, rule, order, work)`, writes `work.d_eta` at order 1, and returns
whether it served the tile, the log-likelihood and `d_sd`.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Vec, Vectors, any_lane, lanes
from pmglmm.families.mixing import NORMAL
from pmglmm.integration.intercept.derivatives.gradient import (
    Movement,
    hermite_movement,
    moved_by_sd,
)
from pmglmm.integration.intercept.nodes import Nodes
from pmglmm.integration.modes import LineMode

ROW_VECTORS = 8
MAX_SD = 16.0  # whose square, times the rounding of a curvature, is still negligible
MAX_STEPS = 12
LONGEST_STEP = 2.5  # on the scale of eta
AT_MODE = 1e-9  # a step in u this short is not taken


Outcome = tuple[bool, Vec, Vec]


class ShortcutScratch(NamedTuple):
    nodes: Nodes
    polynomial: Vectors
    by_row: Vectors  # `ROW_VECTORS` each
    d_eta: Vectors


def declined() -> Outcome:
    return False, lanes(0.0), lanes(0.0)


def towards_mode(sd: Vec, here: LineMode) -> tuple[Vec, bool]:
    """Halley's step in u, with no bracket, and whether every lane has arrived."""
    gradient, curvature = sd * here.first - here.u, 1.0 - sd * sd * here.second
    halley = np.maximum(
        curvature * curvature - 0.5 * gradient * sd * sd * sd * here.third,
        0.5 * curvature * curvature,
    )
    step, limit = gradient * curvature / halley, LONGEST_STEP / sd
    return np.minimum(np.maximum(step, -limit), limit), ~any_lane(~(np.abs(step) < AT_MODE))


class Scores(NamedTuple):
    """Sums over nodes, each weighted by its term. `offset` is u less the mode."""

    score: Vec  # the rows' summed first derivative
    offset_score: Vec
    offset: Vec
    offset_squared: Vec


def add_pair(sums: Scores, offset: Vec, up: Vec, down: Vec, at_up: Vec, at_down: Vec) -> Scores:
    """Add the nodes at plus and minus `offset`, given their terms and then their scores."""
    return Scores(
        sums.score + up * at_up + down * at_down,
        sums.offset_score + offset * (up * at_up - down * at_down),
        sums.offset + offset * (up - down),
        sums.offset_squared + offset * offset * (up + down),
    )


def hermite_slope(sd: Vec, mode: LineMode, sums: Scores, inverse: Vec) -> tuple[Vec, Movement]:
    """`d_sd` and the movement of the nodes, given the inverse of the sum of the terms."""
    mean = inverse * (sd * sums.score - sums.offset) - mode.u
    moment = inverse * (sd * sums.offset_score - mode.u * sums.offset - sums.offset_squared)
    moved = hermite_movement(NORMAL, sd, mode, mean, moment)
    return inverse * (mode.u * sums.score + sums.offset_score) + moved_by_sd(sd, mode, moved), moved
