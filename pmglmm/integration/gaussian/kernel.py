"""A Gaussian response with one intercept per cluster, in two passes over the rows.

With n a cluster's total weight, s its sum of residuals and D = sigma² + n sd², the effect's mean
is sd² s / D, and the covariance of the rows has the determinant sigma^(2n - 2) D.
"""

import math
from typing import NamedTuple

import numpy as np

from pmglmm.compiler import Floats, Integers, Kernel, Scratch, Vectors

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class NormalClusters(NamedTuple):
    n_rows: int
    n_clusters: int
    codes: Integers
    y: Floats
    weight: Floats
    size: Floats  # each cluster's total weight


def lay_out(scratch: Scratch, n_clusters: int) -> Floats:
    return scratch.floats(n_clusters)


@Kernel
def by_cluster(
    data: NormalClusters,
    eta: Floats,
    scale: Floats,
    scale_stride: int,
    aux: Floats,
    scratch: Vectors,
    loglik: Floats,
    d_eta: Floats,
    d_scale: Floats,
    d_aux: Floats,
) -> None:
    """A `NativeCall`. What doubles cannot hold is -inf."""
    effect, sigma = lay_out(Scratch(scratch), data.n_clusters), aux[0]
    variance, precision, log_sigma = sigma * sigma, 1.0 / (sigma * sigma), np.log(sigma)
    for c in range(data.n_clusters):
        effect[c] = d_aux[c] = 0.0
    for j in range(data.n_rows):
        effect[data.codes[j]] += data.weight[j] * (data.y[j] - eta[j])
    for c in range(data.n_clusters):
        sd = scale[c * scale_stride]
        d_scale[c] = effect[c] / (variance + data.size[c] * sd * sd)
        effect[c] = sd * sd * d_scale[c]
    for j in range(data.n_rows):
        residual = data.y[j] - eta[j] - effect[data.codes[j]]
        d_eta[j] = data.weight[j] * residual * precision
        d_aux[data.codes[j]] += d_eta[j] * residual
    for c in range(data.n_clusters):
        sd, n, score, misfit = scale[c * scale_stride], data.size[c], d_scale[c], d_aux[c]
        total = variance + n * sd * sd
        value = -0.5 * (misfit + effect[c] * score + np.log(total * precision))
        value -= n * (log_sigma + HALF_LOG_TWO_PI)
        loglik[c] = value if value < math.inf else -math.inf
        d_scale[c] = sd * (score * score - n / total)
        d_aux[c] = (misfit - n + n * sd * sd / total) / sigma
