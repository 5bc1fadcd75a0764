"""What the shortcuts share: kernels that take a whole tile of Bernoulli clusters in one go.

They need normal mixing and no weights. They multiply probabilities where the general path adds
logarithms, so they decline a tile whose numbers leave a safe range, and it takes that path.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.families.tile_sums import Tile
from pmglmm.kernels.derivatives import Movement, hermite_movement, moved_by_sd
from pmglmm.kernels.modes import Mode
from pmglmm.mixing import normal
from pmglmm.simd import Floats, Vec, Vectors, any_lane, inline

SD, MAX_STEP, VALUE, D_SD = range(4)  # places in `Request.cells`
ROW_VECTORS = 8
LOG_NORMAL_PEAK = -0.5 * math.log(2 * math.pi)
MAX_SD = 16.0  # whose square, times the rounding of a curvature, is still negligible
MAX_STEPS = 12
LONGEST_STEP = 2.5  # on the scale of eta
AT_MODE = 1e-9  # a step in u this short is not taken


class Request(NamedTuple):
    order: int  # 0 or 1
    n_nodes: int
    table: Floats  # as `gauss_hermite` takes it
    depth: float
    cells: Vectors  # holds `SD` and `MAX_STEP`, and receives `VALUE` and `D_SD`
    d_eta: Vectors
    room: Vectors  # as much as `nodes_at` takes, and then the polynomial's
    row_room: Vectors  # `ROW_VECTORS` per row


def shortcut(tile: Tile, request: Request) -> int:
    """Returns DONE or DECLINED."""
    raise NotImplementedError


@inline
def towards_mode(sd: Vec, here: Mode) -> tuple[Vec, bool]:
    """Halley's step in u, with no bracket, and whether every lane has arrived."""
    push, bend = sd * here.first - here.u, 1.0 - sd * sd * here.second
    turn = np.maximum(bend * bend - 0.5 * push * sd * sd * sd * here.third, 0.5 * bend * bend)
    step, limit = push * bend / turn, LONGEST_STEP / sd
    return np.minimum(np.maximum(step, -limit), limit), not any_lane(~(np.abs(step) < AT_MODE))


class Scores(NamedTuple):
    """Sums over nodes, each weighted by its term. `offset` is u less the mode."""

    score: Vec  # the rows' summed first derivative
    offset_score: Vec
    offset: Vec
    offset_squared: Vec


@inline
def add_pair(sums: Scores, offset: Vec, up: Vec, down: Vec, at_up: Vec, at_down: Vec) -> Scores:
    """Add the nodes at plus and minus `offset`, given their terms and then their scores."""
    return Scores(
        sums.score + up * at_up + down * at_down,
        sums.offset_score + offset * (up * at_up - down * at_down),
        sums.offset + offset * (up - down),
        sums.offset_squared + offset * offset * (up + down),
    )


@inline
def hermite_slope(sd: Vec, mode: Mode, sums: Scores, inverse: Vec) -> tuple[Vec, Movement]:
    """`d_sd` and the movement of the nodes, given the inverse of the sum of the terms."""
    pull = inverse * (sd * sums.score - sums.offset) - mode.u
    stretch = inverse * (sd * sums.offset_score - mode.u * sums.offset - sums.offset_squared)
    moved = hermite_movement(normal.CODE, sd, mode, pull, stretch)
    return inverse * (mode.u * sums.score + sums.offset_score) + moved_by_sd(sd, mode, moved), moved
