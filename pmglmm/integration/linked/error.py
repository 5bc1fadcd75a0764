"""The error of Laplace's approximation where no factor's clusters can be integrated alone.

Each row's density is integrated over the normal approximation to its own predictor. To that is
added what pairs of rows give through their skewness, to the first order.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pmglmm.integration.laplace.importance import importance_loglik
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from pmglmm.integration.laplace.passes.rows import expansion
from pmglmm.integration.laplace.workspace import JointMode

N_NODES = 11
N_SAMPLES = 200  # of the effects, where they move several predictors


def linked_error(
    laplace: LaplaceIntegrator, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, mode: JointMode
) -> float:
    """Roughly the exact log-likelihood less Laplace's. It is smooth in the parameters.

    `mode` is that at these parameters, of order 1.
    """
    if laplace.rows.n_moved > 1:
        rng = np.random.default_rng(0)
        drawn = importance_loglik(laplace, eta, scale, aux, rng, n_draws=N_SAMPLES)
        return drawn.loglik - drawn.laplace
    (nodes, weights), variance = hermegauss(N_NODES), np.maximum(mode.variance, 0.0)
    moves, at = np.outer(nodes, np.sqrt(variance)), np.repeat(mode.eta[None], N_NODES, axis=0)
    at[:, 0] += moves
    values = laplace.rows.evaluate(expansion, at, aux)[:, 0]
    rest = values - values[N_NODES // 2] - moves * (mode.first[0] + mode.second[0] * moves / 2)
    alone = np.log(weights @ np.exp(np.where(np.isnan(rest), -np.inf, rest)) / weights.sum())
    skew = mode.skew[0]
    pairs = skew @ (laplace.structure.spread(mode.zt, mode.shift) - skew * variance) / 2
    return float(alone.sum() + pairs)
