"""The kernel of the mean-variance model. `mean_variance_rule` has the notation.

A cluster's rows enter through n, m and W alone, so its quadrature costs nothing per row.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.kernels.mean_variance_rule import (
    LARGEST_LOG,
    MAX_NODES,
    Cluster,
    Peak,
    accurate_rule,
    find_peaks,
    height,
    parts,
    slopes,
)
from pmglmm.simd import LANES, Floats, Integers, Kernel, Vectors, cast, helper, present, unpacker

ROOM = 2 * MAX_NODES // LANES
N_MOMENTS = 4
LOG_2PI = math.log(2 * math.pi)
# The rows' precision over the prior's, beyond which sums of m - s u lose digits by cancelling.
SHARP = 100.0
FARTHEST_ORIGIN = 1e3  # from there, u near 0 still has 13 digits

Four = tuple[float, float, float, float]  # derivatives in m, W, s and k


class Plan(NamedTuple):
    n_clusters: int
    start: Integers  # where each cluster begins in the next three, and where the last one ends
    row: Integers  # each place's row in `eta`
    y: Floats
    weight: Floats
    n_nodes: int  # of Gauss-Hermite, or 0 for the accurate rule
    table: Floats  # its abscissae x, and then the logs of their weights plus x²/2
    depth: float
    uniforms: Floats  # two per cluster, if effects are to be drawn


read_plan = unpacker(Plan)


@helper
def _sums(plan: Plan, c: int, eta: Floats) -> tuple[float, float, float]:
    """n, m and W in the response's units. Equal residuals give a W of exactly zero."""
    n = first = mean = within = 0.0
    for j in range(plan.start[c], plan.start[c + 1]):
        weight = plan.weight[j]
        if weight > 0.0:
            residual = plan.y[j] - eta[plan.row[j]]
            first = first if n > 0.0 else residual
            gap, share = residual - first - mean, weight / (n + weight)
            n, mean, within = n + weight, mean + share * gap, within + n * share * gap * gap
    return n, first + mean, within


@helper
def _normalize(term: Floats, count: int) -> float:
    """Turn log terms into shares of their sum, and return the log of that."""
    top, total = -np.inf, 0.0
    for i in range(count):
        top = max(top, term[i])
    for i in range(count):
        term[i] = math.exp(term[i] - top)
        total += term[i]
    for i in range(count):
        term[i] /= total
    return top + np.log(total)


@helper
def _gradient(f: Cluster, t: Floats, share: Floats, count: int, exact: bool) -> Four:
    """The mean over the nodes of g's derivatives."""
    d_m = mean_p = d_s = d_k = mean_u = square = excess = 0.0
    for i in range(count):
        if share[i] > 0.0:
            u, gap, q, p = parts(f, t[i])
            pull, more = share[i] * f.n * gap * p, share[i] * (q * p - f.n)
            d_m, mean_p, d_s, d_k = (
                d_m - pull,
                mean_p + share[i] * p,
                d_s + u * pull,
                d_k + u * more,
            )
            mean_u, square, excess = mean_u + share[i] * u, square + share[i] * u * u, excess + more
    if exact and f.n * f.s * f.s * mean_p > SHARP:  # by parts, g' has mean 0 and u g' has mean -1
        d_m, d_s = (f.k * excess - mean_u) / f.s, (square - 1.0 - f.k * d_k) / f.s
    return d_m, -0.5 * mean_p, d_s, d_k


@helper
def _movement(f: Cluster, peak: Peak, t: Floats, share: Floats, count: int) -> Four:
    """What Gauss-Hermite's gradient gains from the movement of the peak and of its width."""
    by_place, by_log_width, variance = 0.0, 1.0, peak.width * peak.width
    for i in range(count):
        if share[i] > 0.0:
            push = share[i] * slopes(f, t[i])[0]
            by_place, by_log_width = by_place + push, by_log_width + push * (t[i] - peak.t)
    by_bend = 0.5 * variance * by_log_width
    by_slope = variance * (by_place + by_bend * slopes(f, peak.t)[2])
    # Each derivative of g is p times a polynomial in u. These weigh it and its own two derivatives.
    u, gap, q, p = parts(f, peak.t)
    n, s, k = f.n, f.s, f.k
    a, b, c = 2.0 * k * (2.0 * k * by_bend - by_slope), by_slope - 4.0 * k * by_bend, by_bend
    return (
        p * n * (b * s - a * gap),
        -0.5 * p * a,
        p * n * (a * gap * u + b * (gap - s * u) - 2.0 * c * s),
        p * (q * (a * u + b) + 2.0 * n * s * (c * s * u - gap * (b * u + 2.0 * c))) - n * by_slope,
    )


@helper
def _store_moments(
    f: Cluster, sd: float, t: Floats, share: Floats, count: int, uniform: float, out: Floats
) -> None:
    """The mean, the sd and a draw. A node picked from a randomly shifted rule is an exact draw."""
    mean = square = drawn = 0.0
    for i in range(count):
        mean += share[i] * t[i]
        if uniform >= 0.0:
            drawn = t[i]
        uniform -= share[i]
    for i in range(count):
        square += share[i] * (t[i] - mean) * (t[i] - mean)
    out[0], out[1], out[2] = sd * (f.origin + mean), sd * np.sqrt(square), sd * (f.origin + drawn)


@Kernel
def integrate(
    words: Integers,
    order: int,
    eta: Floats,
    scale: Floats,
    scale_stride: int,
    aux: Floats,
    room: Vectors,
    loglik: Floats,
    d_eta: Floats,
    d_scale: Floats,
    d_aux: Floats,
    moments: Floats,
) -> int:
    """Integrate out each cluster's effect. `words` is a packed `Plan`; `aux` is sigma and kappa.

    Overwrites `loglik` per cluster and, at order 1, `d_eta` per row and `d_scale` and `d_aux` per
    cluster. The optional `moments` gets each effect's highest mode, its mean, its sd and, if the
    plan has uniforms, a draw. Gradients are those of the number returned.

    Keeps no state and never raises. Where the value or the gradient is not finite, a cluster has
    -inf and a gradient of zero. Returns the number of clusters whose rule is in doubt.
    """
    plan, sigma, kappa, n_doubtful = read_plan(words), aux[0], aux[1], 0
    t = cast(room, eta)
    term, log_sigma = t + MAX_NODES, np.log(sigma)
    for c in range(plan.n_clusters):
        sd = scale[c * scale_stride]
        n, mean, within = _sums(plan, c, eta)
        m, s, k = mean / sigma, sd / sigma, kappa * sd if n > 0.0 else 0.0
        origin, gap = (m / s, 0.0) if abs(m) < FARTHEST_ORIGIN * s else (0.0, m)
        f = Cluster(n, within / sigma / sigma, s, k, origin, gap)
        shift = uniform = np.nan
        if present(plan.uniforms):
            shift, uniform = plan.uniforms[2 * c], plan.uniforms[2 * c + 1]

        peaks, count, doubtful = find_peaks(f), plan.n_nodes, False
        peak = peaks[0]
        for i in range(count):
            t[i] = peak.t + peak.width * plan.table[i]
            term[i] = height(f, t[i]) + plan.table[count + i] + np.log(peak.width)
        if plan.n_nodes == 0:
            count, doubtful = accurate_rule(f, peaks, plan.depth, shift, t, term)
        value = _normalize(term, count) - n * log_sigma - 0.5 * (n + 1.0) * LOG_2PI
        alive = sd >= 0.0 and abs(value) < np.inf

        if order > 0:
            d_m, d_w, d_s, d_k = _gradient(f, t, term, count, plan.n_nodes == 0)
            if plan.n_nodes > 0:
                more = _movement(f, peak, t, term, count)
                d_m, d_w, d_s, d_k = d_m + more[0], d_w + more[1], d_s + more[2], d_k + more[3]
            d_sigma = -(n + m * d_m + 2.0 * f.within * d_w + s * d_s) / sigma
            alive = alive and abs(d_sigma + d_k) < np.inf
            moves = alive and n > 0.0
            d_scale[c] = d_s / sigma + kappa * d_k if moves else 0.0
            d_aux[2 * c], d_aux[2 * c + 1] = (d_sigma, sd * d_k) if moves else (0.0, 0.0)
            for j in range(plan.start[c], plan.start[c + 1]):
                row, weight = plan.row[j], plan.weight[j]
                slope = d_m / n + 2.0 * d_w * (plan.y[j] - eta[row] - mean) / sigma
                d_eta[row] = -weight * slope / sigma if moves and weight > 0.0 else 0.0

        loglik[c] = value if alive else -np.inf
        if alive and (doubtful or -2.0 * k * (origin + peak.t) > LARGEST_LOG):
            n_doubtful += 1
        if present(moments):
            known = sd if alive else np.nan
            moments[N_MOMENTS * c] = known * (origin + peak.t)
            _store_moments(f, known, t, term, count, uniform, moments + (N_MOMENTS * c + 1))
    return n_doubtful
