"""The gradient of a cluster's log-likelihood, from the nodes of its rule.

With g the log integrand, the gradient in a parameter t is E[g_t] + a g_ut + b g_uut, where E
averages over nodes and the last two terms, taken at the mode, carry the movement of the nodes.
"""

from typing import NamedTuple

import numpy as np

from pmglmm import mixing
from pmglmm.families.tile_sums import weighted
from pmglmm.kernels.family_calls import Clusters, aux_slopes, rows, scores, whole
from pmglmm.kernels.modes import Mode
from pmglmm.kernels.rules import Integrand, Nodes, curvature
from pmglmm.simd import Vec, Vectors, any_lane, helper, inline, lanes

# Above this curvature, a small error of the rule times the wide spread of the score is no longer
# small, and an accurate rule too lets its nodes follow the mode.
SHARP = 30.0


class Movement(NamedTuple):
    by_score: Vec  # a
    by_curvature: Vec  # b


@inline
def following(sd: Vec, mode: Mode) -> Vec:
    """The mode's movement per unit of g_ut. For an accurate rule any value is valid."""
    return 1.0 / (1.0 + sd * sd * np.abs(mode.second))


@inline
def hermite_movement(code: int, sd: Vec, mode: Mode, pull: Vec, stretch: Vec) -> Movement:
    """`pull` is E[g_u], and `stretch` is E[(u - mode) g_u]."""
    variance = 1.0 / curvature(code, sd, mode)
    b = 0.5 * variance * (1.0 + stretch)
    skew = sd * sd * sd * mode.third + mixing.derivatives(code, mode.u)[2]
    return Movement(variance * (pull + b * skew), b)


@inline
def moved_by_sd(sd: Vec, mode: Mode, moved: Movement) -> Vec:
    """What the movement of the nodes adds to `d_sd`."""
    effect = sd * mode.u
    by_score, by_curvature = (
        mode.first + effect * mode.second,
        2.0 * mode.second + effect * mode.third,
    )
    return moved.by_score * by_score + moved.by_curvature * sd * by_curvature


@helper
def gradient(
    clusters: Clusters,
    f: Integrand,
    mode: Mode,
    nodes: Nodes,
    count: int,
    hermite: bool,
    row_room: Vectors,
    d_eta: Vectors,
) -> tuple[Vec, Movement]:
    """Write `d_eta`, and return `d_sd`. `row_room` has three vectors per row."""
    sd = f.sd
    scores(clusters, count, nodes.effect, nodes.exp_effect, nodes.term, d_eta, nodes.spare)
    d_sd = pull = stretch = lanes(0.0)
    for k in range(count):
        u, score = nodes.u[k], weighted(nodes.term[k], nodes.spare[k])
        slope = sd * score + nodes.term[k] * mixing.derivatives(f.code, u)[0]
        d_sd += u * score
        pull += slope
        stretch += (u - mode.u) * slope
    if hermite:
        a, b = hermite_movement(f.code, sd, mode, pull, stretch)
    elif any_lane(sd * sd * mode.second < -SHARP):
        a, b = pull * following(sd, mode), lanes(0.0)
    else:
        return d_sd, Movement(lanes(0.0), lanes(0.0))

    effect = sd * mode.u
    rows(clusters, effect, np.exp(effect), 3, row_room)
    first = second = third = lanes(0.0)
    for j in range(clusters.tile.n_rows):
        l2, l3 = row_room[3 * j + 1], row_room[3 * j + 2]
        d_eta[j] += sd * (a * l2 + b * sd * l3)
        first, second, third = first + row_room[3 * j], second + l2, third + l3
    moved = moved_by_sd(sd, Mode(mode.u, first, second, third), Movement(a, b))
    return d_sd + whole(clusters.spread, moved), Movement(a, b)


@helper
def aux_gradient(
    clusters: Clusters, sd: Vec, mode: Mode, nodes: Nodes, count: int, moved: Movement, i: int
) -> Vec:
    _, first, second = aux_slopes(clusters, sd * mode.u, i)
    total = sd * (moved.by_score * first + moved.by_curvature * sd * second)
    for k in range(count):
        total += weighted(nodes.term[k], aux_slopes(clusters, nodes.effect[k], i)[0])
    return total
