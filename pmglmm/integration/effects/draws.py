"""Draws from many small distributions at once, given their densities and two moments."""

from collections.abc import Callable

import numpy as np

from pmglmm.core.problem import Response
from pmglmm.families import Family

DEGREES = 5  # of the t proposal, whose tails are then heavier than any with a normal factor
# A step forgets the start with a chance of at least the least ratio of proposal to target, which
# is a third or more for a single peak. That leaves less than 1e-4 in total variation.
N_STEPS = 24


def conditional_loglik(
    response: Response, family: Family, codes: np.ndarray, eta: np.ndarray, aux: np.ndarray
) -> np.ndarray:
    """Per cluster and less its constant, at a predictor that includes every effect."""
    trials = 1.0 if response.trials is None else response.trials
    by_row = family.formulas.log_density(response.y, trials, eta, aux)
    if response.weights is not None:
        by_row = np.where(response.weights > 0, response.weights * by_row, 0.0)
    return np.bincount(codes, by_row)


def draw_by_metropolis(
    log_density: Callable[[np.ndarray], np.ndarray],
    mean: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Independence Metropolis steps. `mean` is (n, q), and `log_density` maps such to (n,)."""
    n, q = mean.shape
    if not np.isfinite(covariance).all():
        raise ValueError(
            "The data have no likelihood at these parameters, so the effects have no distribution "
            "given them. Look for missing or extreme values among the parameters."
        )
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.abs(variances))[:, None, :]
    state, weight = mean.copy(), np.full(n, -np.inf)
    for _ in range(N_STEPS):
        x = rng.standard_normal((n, q)) / np.sqrt(rng.chisquare(DEGREES, (n, 1)) / DEGREES)
        proposal = mean + np.einsum("nab,nb->na", root, x)
        with np.errstate(all="ignore"):
            log_proposal = -0.5 * (DEGREES + q) * np.log1p((x * x).sum(axis=1) / DEGREES)
            proposed = log_density(proposal) - log_proposal
            accept = proposed + rng.standard_exponential(n) > weight
        state[accept], weight[accept] = proposal[accept], proposed[accept]
    return state
