"""Draws from many small distributions at once, given their densities and two moments."""

from collections.abc import Callable, Sequence

import numpy as np

from pmglmm.core.problem import Response
from pmglmm.families import Family

DEGREES = 5  # of the t proposal, whose tails are then heavier than any with a normal factor
# A step forgets the start with a chance of at least the least ratio of proposal to target, which
# is a third or more for a single peak. That leaves less than 1e-4 in total variation.
N_STEPS = 24


def row_log_densities(
    family: Family,
    response: Response,
    eta: np.ndarray,
    aux: np.ndarray,
    predictors: Sequence[int],
    effects: Sequence[np.ndarray],
) -> np.ndarray:
    """Weighted and less their constants, once each of `effects` is added to its predictor."""
    whole = list(np.reshape(eta, (len(response.y), family.n_predictors)).T)
    for k, effect in zip(predictors, effects, strict=True) if family.adds_effects else ():
        whole[k] = whole[k] + effect
    found = []
    for density in family.blocks:
        given = {name: response.column(name) for name in density.column_names}
        columns = {name: 1.0 if column is None else column for name, column in given.items()}
        inputs = [*whole, *effects][: len(density.predictors)]
        found.append(density.without_constant().value(inputs, aux, columns))
    if len(found) > 1:
        found = [np.choose(np.asarray(response.column("block"), dtype=np.int64), found)]
    weights = response.weights
    return found[0] if weights is None else np.where(weights > 0, found[0], 0.0) * weights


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
