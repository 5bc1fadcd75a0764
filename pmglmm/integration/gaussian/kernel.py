"""A Gaussian response with one intercept per cluster, in two passes over the rows.

With n a cluster's total weight, s its sum of residuals and D = sigma² + n sd², the effect's mean
is sd² s / D, and the covariance of the rows has the determinant sigma^(2n - 2) D.
"""

import math
from typing import NamedTuple

from pmglmm.simd import Floats, Integers, Kernel, Vectors, cast, unpacker

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Data(NamedTuple):
    n_rows: int
    n_clusters: int
    codes: Integers
    y: Floats
    weight: Floats
    size: Floats  # each cluster's total weight


_read_data = unpacker(Data)


@Kernel
def by_cluster(
    words: Integers,
    eta: Floats,
    scale: Floats,
    scale_stride: int,
    aux: Floats,
    room: Vectors,
    loglik: Floats,
    d_eta: Floats,
    d_scale: Floats,
    d_aux: Floats,
) -> int:
    """A `NativeCall`, whose room has a value per cluster. What doubles cannot hold is -inf."""
    data, effect, sigma = _read_data(words), cast(room, eta), aux[0]
    variance, precision, log_sigma = sigma * sigma, 1.0 / (sigma * sigma), math.log(sigma)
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
        value = -0.5 * (misfit + effect[c] * score + math.log(total * precision))
        value -= n * (log_sigma + HALF_LOG_TWO_PI)
        loglik[c] = value if value < math.inf else -math.inf
        d_scale[c] = sd * (score * score - n / total)
        d_aux[c] = (misfit - n + n * sd * sd / total) / sigma
    return 0
