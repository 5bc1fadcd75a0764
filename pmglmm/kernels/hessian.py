"""The Hessian of a cluster's log-likelihood, from the nodes of an accurate rule."""

import numpy as np

from pmglmm import mixing
from pmglmm.kernels.derivatives import SHARP, following
from pmglmm.kernels.family_calls import Clusters, rows, rows_at_nodes, whole
from pmglmm.kernels.modes import Mode
from pmglmm.kernels.rules import Integrand, Nodes
from pmglmm.kernels.tiles import Columns, entry
from pmglmm.simd import Vec, Vectors, any_lane, helper, inline, keep_rolled, lanes

BLOCK = 4  # nodes at a time, which share each visit to a sum in memory
SHARE, U, EFFECT, EXP_EFFECT, ALONG, PART, PER_BLOCK = range(0, 7 * BLOCK, BLOCK)


def hessian_room(max_rows: int, p: int) -> int:
    """The vectors that `add_hessian` needs."""
    return PER_BLOCK + (2 + 3 * BLOCK) * max_rows + (3 + BLOCK) * (p + 1)


@inline
def _project(columns: Columns, c: int, n: int, at_nodes: Vectors) -> tuple[Vec, Vec]:
    """Column c times the rows' first derivatives, at two nodes."""
    one = other = lanes(0.0)
    for j in range(n):
        keep_rolled()
        one += entry(columns, j, c) * at_nodes[3 * j]
        other += entry(columns, j, c) * at_nodes[3 * (n + j)]
    return one, other


@helper
def add_hessian(
    clusters: Clusters,
    f: Integrand,
    mode: Mode,
    nodes: Nodes,
    count: int,
    columns: Columns,
    copies: Vec,
    room: Vectors,
    d_sum: Vectors,
    dd_sum: Vectors,
) -> None:
    """Add `copies` times the gradient and the Hessian's lower triangle, by Louis's identity.

    The parameters are the weights of the `columns` in `eta`, and then `sd`. The identity,
    E[g_tt] + Var[g_t], cancels badly in a cluster with much information. So u is measured from
    the moving mode, and each score from its value there, which changes no exact value.
    """
    n, p, sd, spread = clusters.tile.n_rows, columns.p, f.sd, clusters.spread
    block, drift = room, room + PER_BLOCK
    mean, origin, score = drift + (p + 1), drift + 2 * (p + 1), drift + 3 * (p + 1)
    bend = score + BLOCK * (p + 1)
    bend_sd, at_node = bend + n, bend + 2 * n
    row_copies = whole(spread, copies)

    effect = sd * mode.u
    exp_effect, follows = np.exp(effect), following(sd, mode)
    for c in range(p + 1):
        drift[c], mean[c], origin[c] = 0.0, 0.0, 0.0
    peaked = sd * sd * mode.second < -SHARP
    sharp = any_lane(peaked)
    if sharp:
        rows(clusters, effect, exp_effect, 2, at_node)
        for c in range(p):
            total = lanes(0.0)
            for j in range(n):
                total += at_node[3 * j + 1] * entry(columns, j, c)
            drift[c] = sd * follows * whole(spread, total)
            total = lanes(0.0)
            for j in range(n):
                total += at_node[3 * j] * (entry(columns, j, c) + sd * drift[c])
            origin[c] = whole(spread, total)
        drift[p] = follows * (mode.first + effect * mode.second)
    for j in range(n):
        bend[j], bend_sd[j] = 0.0, 0.0

    mean_first = mean_prior = bend_sd_sd = lanes(0.0)
    for begin in range(0, count, BLOCK):
        for b in range(BLOCK):
            k = min(begin + b, count - 1)
            share = nodes.term[k] if begin + b < count else lanes(0.0)
            counts = share > 0.0  # elsewhere the derivatives may be infinite
            block[SHARE + b], block[U + b] = share, nodes.u[k]
            block[EFFECT + b] = np.where(counts, nodes.effect[k], effect)
            block[EXP_EFFECT + b] = np.where(counts, nodes.exp_effect[k], exp_effect)
            block[ALONG + b] = nodes.u[k] + sd * drift[p]
        rows_at_nodes(clusters, BLOCK, block + EFFECT, block + EXP_EFFECT, 2, at_node)
        for j in range(n):
            plain, by_sd = bend[j], bend_sd[j]
            for b in range(BLOCK):
                l2 = block[SHARE + b] * at_node[3 * (b * n + j) + 1]
                plain, l2 = plain + l2, l2 * block[ALONG + b]
                by_sd, bend_sd_sd = by_sd + l2, bend_sd_sd + l2 * block[ALONG + b]
            bend[j], bend_sd[j] = plain, by_sd
        for b in range(0, BLOCK, 2):
            here, one, other = at_node + 3 * b * n, lanes(0.0), lanes(0.0)
            for j in range(n):
                keep_rolled()
                one, other = one + here[3 * j], other + here[3 * (n + j)]
            score[BLOCK * p + b], score[BLOCK * p + b + 1] = one, other
            score[b], score[b + 1] = one, other  # stands if the first column is of ones
            for c in range(columns.ones, p):
                score[BLOCK * c + b], score[BLOCK * c + b + 1] = _project(columns, c, n, here)
        for i in range(BLOCK * (p + 1) if spread else 0):
            score[i] = whole(spread, score[i])
        for b in range(BLOCK):
            first, u = score[BLOCK * p + b], block[U + b]
            score[BLOCK * p + b] = u * first
            if sharp:
                prior = mixing.derivatives(f.code, u)
                # E[g_u] = 0 gives the mean of `first`, which sways too widely to be averaged.
                mean_first += block[SHARE + b] * np.where(peaked, -prior[0] / sd, first)
                mean_prior += block[SHARE + b] * prior[1]
                for c in range(p + 1):
                    score[BLOCK * c + b] += drift[c] * (sd * first + prior[0]) - origin[c]
        cell = 0
        for c in range(p + 1):
            total = mean[c]
            for b in range(BLOCK):
                part = block[SHARE + b] * score[BLOCK * c + b]
                total, block[PART + b] = total + part, copies * part
            mean[c] = total
            for d in range(c + 1):
                keep_rolled()
                total = dd_sum[cell + d]
                for b in range(BLOCK):
                    total += block[PART + b] * score[BLOCK * d + b]
                dd_sum[cell + d] = total
            cell += c + 1

    last = dd_sum + p * (p + 1) // 2
    for j in range(n):
        cell = 0
        for c in range(p):
            score[c] = entry(columns, j, c) + sd * drift[c]
            part = row_copies * score[c]
            last[c] += part * bend_sd[j]
            part *= bend[j]
            for d in range(c + 1):
                keep_rolled()
                dd_sum[cell + d] += part * score[d]
            cell += c + 1
    last[p] += row_copies * bend_sd_sd + copies * drift[p] * mean_first
    cell = 0
    for c in range(p + 1):
        d_sum[c] += copies * (mean[c] + origin[c])
        last[c] += copies * drift[c] * mean_first
        for d in range(c + 1):
            keep_rolled()
            dd_sum[cell + d] += copies * (drift[c] * drift[d] * mean_prior - mean[c] * mean[d])
        cell += c + 1
