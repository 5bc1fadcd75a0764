"""The gradient of a cluster's log-likelihood, from the nodes of its rule.

With g the log integrand, the gradient in a parameter t is E[g_t] + a g_ut + b g_uut, where E
averages over nodes and the last two terms, taken at the mode, carry the movement of the nodes.
"""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Vec, Vectors, any_lane, helper, lanes
from pmglmm.families.mixing import Mixing
from pmglmm.integration.intercept.nodes import Nodes
from pmglmm.integration.modes import LineMode, curvature_at, mixing_terms
from pmglmm.integration.sums.calls import Clusters, derivatives, movement_on_line, scores

# Above this curvature, a small error of the rule times the wide spread of the score is no longer
# small, and an accurate rule too lets its nodes follow the mode.
SHARP = 30.0


class Movement(NamedTuple):
    by_score: Vec  # a
    by_curvature: Vec  # b


def following(sd: Vec, mode: LineMode) -> Vec:
    """The mode's movement per unit of g_ut. For an accurate rule any value is valid."""
    return 1.0 / (1.0 + sd * sd * np.abs(mode.second))


def hermite_movement(mixing: Mixing, sd: Vec, mode: LineMode, mean: Vec, moment: Vec) -> Movement:
    """`mean` is E[g_u], and `moment` is E[(u - mode) g_u]."""
    variance = 1.0 / curvature_at(mixing, sd, mode)
    b = 0.5 * variance * (1.0 + moment)
    skew = sd * sd * sd * mode.third + mixing_terms(mixing, mode.u, 3)[0]
    return Movement(variance * (mean + b * skew), b)


def moved_by_sd(sd: Vec, mode: LineMode, moved: Movement) -> Vec:
    """What the movement of the nodes adds to `d_sd`."""
    effect = sd * mode.u
    by_score = mode.first + effect * mode.second
    by_curvature = 2.0 * mode.second + effect * mode.third
    return moved.by_score * by_score + moved.by_curvature * sd * by_curvature


@helper
def gradient(
    clusters: Clusters, mixing: Mixing, sd: Vec, mode: LineMode, nodes: Nodes, count: int,
    hermite: bool, flux: Vec, adjoint: Vectors,
) -> Vec:  # fmt: skip
    """Write the adjoints, and return `d_sd`. `flux` is the exact E[g_u]."""
    mean = moment = lanes(0.0)
    for k in range(count):
        prior = mixing_terms(mixing, nodes.u[k], 1)[0]
        nodes.spare[k] = nodes.term[k] * (nodes.u[k] - mode.u)
        mean, moment = mean + nodes.term[k] * prior, moment + nodes.spare[k] * prior
    out = clusters.cells
    scores(clusters, 1, count, *nodes[1:], adjoint, out)
    d_sd, mean, moment = out[1] + mode.u * out[0], mean + sd * out[0], moment + sd * out[1]
    sharp = sd * sd * mode.second < -SHARP
    if hermite:
        moved = hermite_movement(mixing, sd, mode, mean, moment)
    elif any_lane(sharp):
        moved = Movement((mean - flux) * following(sd, mode), lanes(0.0))
        mode = LineMode(mode.u, *derivatives(clusters, sd * mode.u))
    else:
        return d_sd
    movement_on_line(clusters, sd * mode.u, sd * moved[0], sd * sd * moved[1], adjoint)
    return d_sd + moved_by_sd(sd, mode, moved)
