"""The Hessian of a cluster's log-likelihood, from the nodes of an accurate rule."""

from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Scratch, Vec, Vectors, any_lane, inline, lanes, subroutine
from pmglmm.integration.intercept.derivatives.gradient import SHARP, following
from pmglmm.integration.intercept.derivatives.hessian_aux import add_aux_curvature, sum_mixed
from pmglmm.integration.intercept.rules import Line
from pmglmm.integration.intercept.tile import Posterior
from pmglmm.integration.modes import mixing_terms
from pmglmm.integration.sums.aux_rows import BLOCK, aux_row_size
from pmglmm.integration.sums.calls import (
    Clusters,
    SumCalls,
    begin_aux,
    make_whole,
    rows,
    rows_with_aux,
    whole,
)
from pmglmm.integration.tiles.tiles import TiledDesign, entry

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
    aux_rows: Vectors


def hessian_scratch(scratch: Scratch, n: int, p: int, sums: SumCalls) -> HessianScratch:
    size, by_row = p + 1 + sums.n_aux, (1, 1, 2 * BLOCK, aux_row_size(sums.n_row_aux))
    sizes = (*[BLOCK] * 6, *[size] * 3, BLOCK * size, *(n * one for one in by_row))
    return HessianScratch(*map(scratch.vectors, sizes))


@inline
def _project(design: TiledDesign, c: int, n: int, at_nodes: Vectors) -> tuple[Vec, Vec]:
    """A stored column times the rows' first derivatives, at two nodes."""
    one = other = lanes(0.0)
    for j in range(n):
        x = design.x[j * (design.p - design.ones) + c - design.ones]
        one, other = one + x * at_nodes[2 * j], other + x * at_nodes[2 * (n + j)]
    return one, other


@inline
def _expand_rows(
    clusters: Clusters, n_nodes: int, p: int, has_aux: bool, work: HessianScratch
) -> None:
    """At the block's first nodes. It writes the scores in `aux` too."""
    if has_aux:
        d_aux = work.score + BLOCK * (p + 1)
        for i in range(BLOCK * clusters.sums.n_aux):
            d_aux[i] = 0.0
        nodes = (n_nodes, work.effect, work.exp_effect, work.share, work.along)
        rows_with_aux(clusters, *nodes, work.at_node, d_aux, work.aux_rows)
    else:
        rows(clusters, n_nodes, work.effect, work.exp_effect, work.at_node)


@subroutine
def add_hessian(
    clusters: Clusters, line: Line, found: Posterior, design: TiledDesign, copies: Vec,
    has_aux: bool, work: HessianScratch, d_sum: Vectors, dd_sum: Vectors,
) -> None:  # fmt: skip
    """Add `copies` times the gradient and the Hessian's lower triangle, by Louis's identity.

    The parameters are the weights of the design's columns in `eta`, `sd`, and then `aux`. The
    identity, E[g_tt] + Var[g_t], cancels badly in a cluster with much information. So u is measured
    from the moving mode, and each score from its value there, which changes no exact value.
    """
    n, p, sd, spread = clusters.tile.n_rows, design.p, line.sd, clusters.spread
    (mode, nodes, count, _, _), mixing = found, line.shape.mixing
    drift, mean, origin, score, curvature, curvature_sd, at_node, aux_rows = work[6:]
    row_copies, size = whole(spread, copies), p + 1 + clusters.sums.n_aux

    effect = sd * mode.u
    exp_effect, follows = np.exp(effect), following(sd, mode)
    for c in range(size):
        drift[c], mean[c], origin[c] = 0.0, 0.0, 0.0
    peaked = sd * sd * mode.second < -SHARP
    sharp = any_lane(peaked)
    if sharp:
        work.effect[0], work.exp_effect[0] = effect, exp_effect
        work.share[0], work.along[0] = 1.0, 0.0
        if has_aux:
            begin_aux(clusters, aux_rows)
        _expand_rows(clusters, 1, p, has_aux, work)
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
        if has_aux:
            sum_mixed(clusters, aux_rows, drift + (p + 1))
            for c in range(p + 1, size):
                drift[c] *= sd * follows
                origin[c] = whole(spread, score[BLOCK * c]) + sd * drift[c] * mode.first
    if has_aux:
        begin_aux(clusters, aux_rows)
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
        _expand_rows(clusters, BLOCK, p, has_aux, work)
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
        make_whole(spread, score, BLOCK * size)
        if not sharp:  # a score in `aux` lacks the part that no effect changes, and may be vast
            for c in range(p + 1, size):
                origin[c] = origin[c] if begin else score[BLOCK * c + BLOCK - 1]
                for b in IN_BLOCK:
                    score[BLOCK * c + b] -= origin[c]
        for b in IN_BLOCK:
            first, u = score[BLOCK * p + b], work.u[b]
            score[BLOCK * p + b] = u * first
            if sharp:
                prior = mixing_terms(mixing, u, 1, 2)
                # E[g_u] = 0 gives the mean of `first`, which sways too widely to be averaged.
                mean_first += work.share[b] * np.where(peaked, -prior[0] / sd, first)
                mean_prior += work.share[b] * prior[1]
                for c in range(size):
                    score[BLOCK * c + b] += drift[c] * (sd * first + prior[0]) - origin[c]
        cell = 0
        for c in range(size):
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
    if has_aux:
        by_row = (aux_rows, curvature, curvature_sd)
        add_aux_curvature(clusters, design, sd, drift, row_copies, *by_row, score, d_sum, dd_sum)
    cell = 0
    for c in range(size):
        d_sum[c] += copies * (mean[c] + origin[c])
        dd_sum[cell + p if c > p else p * (p + 1) // 2 + c] += copies * drift[c] * mean_first
        for d in range(c + 1):
            dd_sum[cell + d] += copies * (drift[c] * drift[d] * mean_prior - mean[c] * mean[d])
        cell += c + 1
