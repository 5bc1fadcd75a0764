"""The gradient and Hessian of a cluster's log-likelihood, from the nodes of its rule.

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
def _following(sd: Vec, mode: Mode) -> Vec:
    """The mode's movement per unit of g_ut. For an accurate rule any value is valid."""
    return 1.0 / (1.0 + sd * sd * np.abs(mode.second))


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
        variance = 1.0 / curvature(f.code, sd, mode)
        b = 0.5 * variance * (1.0 + stretch)
        a = variance * (
            pull + b * (sd * sd * sd * mode.third + mixing.derivatives(f.code, mode.u)[2])
        )
    elif any_lane(sd * sd * mode.second < -SHARP):
        a, b = pull * _following(sd, mode), lanes(0.0)
    else:
        return d_sd, Movement(lanes(0.0), lanes(0.0))

    effect = sd * mode.u
    rows(clusters, effect, np.exp(effect), 3, row_room)
    first = second = third = lanes(0.0)
    for j in range(clusters.tile.n_rows):
        l2, l3 = row_room[3 * j + 1], row_room[3 * j + 2]
        d_eta[j] += sd * (a * l2 + b * sd * l3)
        first, second, third = first + row_room[3 * j], second + l2, third + l3
    moved = a * (first + effect * second) + b * sd * (2.0 * second + effect * third)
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


@helper
def add_hessian(
    clusters: Clusters,
    f: Integrand,
    mode: Mode,
    nodes: Nodes,
    count: int,
    x: Vectors,
    p: int,
    copies: Vec,
    room: Vectors,
    d_sum: Vectors,
    dd_sum: Vectors,
) -> None:
    """Add `copies` times the gradient and the Hessian's lower triangle, by Louis's identity.

    The parameters are the weights of the `p` directions `x` in `eta`, and then `sd`. The identity,
    E[g_tt] + Var[g_t], cancels badly in a cluster with much information. So u is measured from
    the moving mode, which changes no exact value. `room` has 5 n_rows + 3 (p + 1) vectors.
    """
    n, sd, spread = clusters.tile.n_rows, f.sd, clusters.spread
    at_node, bend, bend_sd = room, room + 3 * n, room + 4 * n
    drift, score, mean = room + 5 * n, room + 5 * n + (p + 1), room + 5 * n + 2 * (p + 1)
    row_copies = whole(spread, copies)

    effect = sd * mode.u
    exp_effect, following = np.exp(effect), _following(sd, mode)
    for c in range(p + 1):
        drift[c], mean[c] = 0.0, 0.0
    if any_lane(sd * sd * mode.second < -SHARP):
        rows(clusters, effect, exp_effect, 2, at_node)
        for c in range(p):
            total = lanes(0.0)
            for j in range(n):
                total += at_node[3 * j + 1] * x[j * p + c]
            drift[c] = sd * following * whole(spread, total)
        drift[p] = following * (mode.first + effect * mode.second)
    for j in range(n):
        bend[j], bend_sd[j] = 0.0, 0.0

    mean_first = mean_prior = bend_sd_sd = lanes(0.0)
    for k in range(count):
        share, u = nodes.term[k], nodes.u[k]
        counts = share > 0.0  # elsewhere the derivatives may be infinite
        here = np.where(counts, nodes.effect[k], effect)
        rows(clusters, here, np.where(counts, nodes.exp_effect[k], exp_effect), 2, at_node)
        along_sd = u + sd * drift[p]
        first = second = lanes(0.0)
        for j in range(n):
            l2 = share * at_node[3 * j + 1]
            first, second = first + at_node[3 * j], second + l2
            bend[j] += l2
            bend_sd[j] += l2 * along_sd
        first = whole(spread, first)
        prior = mixing.derivatives(f.code, u)
        slope = sd * first + prior[0]
        mean_first += share * first
        mean_prior += share * prior[1]
        bend_sd_sd += second * along_sd * along_sd
        for c in range(p):
            total = lanes(0.0)
            for j in range(n):
                total += at_node[3 * j] * x[j * p + c]
            score[c] = whole(spread, total) + drift[c] * slope
        score[p] = u * first + drift[p] * slope
        cell = 0
        for c in range(p + 1):
            part = share * score[c]
            mean[c] += part
            part *= copies
            for d in range(c + 1):
                dd_sum[cell + d] += part * score[d]
            cell += c + 1

    last = dd_sum + p * (p + 1) // 2
    for j in range(n):
        cell = 0
        for c in range(p):
            score[c] = x[j * p + c] + sd * drift[c]
            part = row_copies * score[c]
            last[c] += part * bend_sd[j]
            part *= bend[j]
            for d in range(c + 1):
                dd_sum[cell + d] += part * score[d]
            cell += c + 1
    last[p] += row_copies * bend_sd_sd + copies * drift[p] * mean_first
    cell = 0
    for c in range(p + 1):
        d_sum[c] += copies * mean[c]
        last[c] += copies * drift[c] * mean_first
        for d in range(c + 1):
            dd_sum[cell + d] += copies * (drift[c] * drift[d] * mean_prior - mean[c] * mean[d])
        cell += c + 1
