"""The Hessian of a cluster's log-likelihood, from the nodes of an accurate rule."""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Scratch, Vec, Vectors, any_lane, inline, lanes, subroutine
from pmglmm.integration.intercept.gradient import SHARP, following
from pmglmm.integration.intercept.rules import Line
from pmglmm.integration.intercept.tile import Posterior
from pmglmm.integration.modes import mixing_terms
from pmglmm.integration.sums.calls import Clusters, make_whole, one_node, rows, whole
from pmglmm.integration.tiles.tiles import TiledDesign

BLOCK = 4  # nodes at a time, which share each visit to a sum in memory
IN_BLOCK = tuple(range(BLOCK))


class HessianScratch(NamedTuple):
    share: Vectors  # per node of a block, down to `part`
    u: Vectors
    effect: Vectors
    exp_effect: Vectors
    along: Vectors
    part: Vectors
    drift: Vectors  # per parameter, and so the next two
    mean: Vectors
    origin: Vectors
    score: Vectors  # per parameter and node
    curvature: Vectors  # per row, and so the next
    curvature_sd: Vectors
    at_node: Vectors  # as `rows` writes it


def hessian_scratch(scratch: Scratch, n: int, p: int) -> HessianScratch:
    sizes = (*[BLOCK] * 6, *[p + 1] * 3, BLOCK * (p + 1), n, n, 2 * BLOCK * n)
    return HessianScratch(*map(scratch.vectors, sizes))


@inline
def entry(design: TiledDesign, j: int, c: int) -> Vec:
    p, ones = design.p, design.ones
    return lanes(1.0) if c < ones else design.x[j * (p - ones) + c - ones]


@inline
def _project(design: TiledDesign, c: int, n: int, at_nodes: Vectors) -> tuple[Vec, Vec]:
    """A stored column times the rows' first derivatives, at two nodes."""
    one = other = lanes(0.0)
    for j in range(n):
        x = design.x[j * (design.p - design.ones) + c - design.ones]
        one, other = one + x * at_nodes[2 * j], other + x * at_nodes[2 * (n + j)]
    return one, other


@subroutine
def add_hessian(
    clusters: Clusters, line: Line, found: Posterior, design: TiledDesign, copies: Vec,
    work: HessianScratch, d_sum: Vectors, dd_sum: Vectors,
) -> None:  # fmt: skip
    """Add `copies` times the gradient and the Hessian's lower triangle, by Louis's identity.

    The parameters are the weights of the design's columns in `eta`, and then `sd`. The identity,
    E[g_tt] + Var[g_t], cancels badly in a cluster with much information. So u is measured from
    the moving mode, and each score from its value there, which changes no exact value.
    """
    n, p, sd, spread = clusters.tile.n_rows, design.p, line.sd, clusters.spread
    (mode, nodes, count, _, _), mixing = found, line.shape.mixing
    drift, mean, origin, score, curvature, curvature_sd, at_node = work[6:]
    row_copies = whole(spread, copies)

    effect = sd * mode.u
    exp_effect, follows = np.exp(effect), following(sd, mode)
    for c in range(p + 1):
        drift[c], mean[c], origin[c] = 0.0, 0.0, 0.0
    peaked = sd * sd * mode.second < -SHARP
    sharp = any_lane(peaked)
    if sharp:
        rows(clusters, *one_node(clusters, effect, exp_effect), at_node)
        for c in range(p):
            total = lanes(0.0)
            for j in range(n):
                total += at_node[2 * j + 1] * entry(design, j, c)
            drift[c] = sd * follows * whole(spread, total)
            total = lanes(0.0)
            for j in range(n):
                total += at_node[2 * j] * (entry(design, j, c) + sd * drift[c])
            origin[c] = whole(spread, total)
        drift[p] = follows * (mode.first + effect * mode.second)
    for j in range(n):
        curvature[j], curvature_sd[j] = 0.0, 0.0

    mean_first = mean_prior = curvature_sd_sd = lanes(0.0)
    for begin in range(0, count, BLOCK):
        for b in IN_BLOCK:
            k = min(begin + b, count - 1)
            share = nodes.term[k] if begin + b < count else lanes(0.0)
            counts = share > 0.0  # elsewhere the derivatives may be infinite
            work.share[b], work.u[b] = share, nodes.u[k]
            work.effect[b] = np.where(counts, nodes.effect[k], effect)
            work.exp_effect[b] = np.where(counts, nodes.exp_effect[k], exp_effect)
            work.along[b] = nodes.u[k] + sd * drift[p]
        rows(clusters, BLOCK, work.effect, work.exp_effect, at_node)
        for j in range(n):
            plain, by_sd = curvature[j], curvature_sd[j]
            for b in IN_BLOCK:
                l2 = work.share[b] * at_node[2 * (b * n + j) + 1]
                plain, l2 = plain + l2, l2 * work.along[b]
                by_sd, curvature_sd_sd = by_sd + l2, curvature_sd_sd + l2 * work.along[b]
            curvature[j], curvature_sd[j] = plain, by_sd
        for b in range(0, BLOCK, 2):
            here, one, other = at_node + 2 * b * n, lanes(0.0), lanes(0.0)
            for j in range(n):
                one, other = one + here[2 * j], other + here[2 * (n + j)]
            score[BLOCK * p + b], score[BLOCK * p + b + 1] = one, other
            score[b], score[b + 1] = one, other  # stands if the first column is of ones
            for c in range(design.ones, p):
                score[BLOCK * c + b], score[BLOCK * c + b + 1] = _project(design, c, n, here)
        make_whole(spread, score, BLOCK * (p + 1))
        for b in IN_BLOCK:
            first, u = score[BLOCK * p + b], work.u[b]
            score[BLOCK * p + b] = u * first
            if sharp:
                prior = mixing_terms(mixing, u, 1, 2)
                # E[g_u] = 0 gives the mean of `first`, which sways too widely to be averaged.
                mean_first += work.share[b] * np.where(peaked, -prior[0] / sd, first)
                mean_prior += work.share[b] * prior[1]
                for c in range(p + 1):
                    score[BLOCK * c + b] += drift[c] * (sd * first + prior[0]) - origin[c]
        cell = 0
        for c in range(p + 1):
            total = mean[c]
            for b in IN_BLOCK:
                part = work.share[b] * score[BLOCK * c + b]
                total, work.part[b] = total + part, copies * part
            mean[c] = total
            for d in range(c + 1):
                total = dd_sum[cell + d]
                for b in IN_BLOCK:
                    total += work.part[b] * score[BLOCK * d + b]
                dd_sum[cell + d] = total
            cell += c + 1

    last = dd_sum + p * (p + 1) // 2
    for j in range(n):
        cell = 0
        for c in range(p):
            score[c] = entry(design, j, c) + sd * drift[c]
            part = row_copies * score[c]
            last[c] += part * curvature_sd[j]
            part *= curvature[j]
            for d in range(c + 1):
                dd_sum[cell + d] += part * score[d]
            cell += c + 1
    last[p] += row_copies * curvature_sd_sd + copies * drift[p] * mean_first
    cell = 0
    for c in range(p + 1):
        d_sum[c] += copies * (mean[c] + origin[c])
        last[c] += copies * drift[c] * mean_first
        for d in range(c + 1):
            dd_sum[cell + d] += copies * (drift[c] * drift[d] * mean_prior - mean[c] * mean[d])
        cell += c + 1
