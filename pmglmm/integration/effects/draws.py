"""Draws from many small distributions at once, given their densities and two moments."""

from collections.abc import Callable, Sequence

import numpy as np

from pmglmm.core.problem import Response
from pmglmm.families import Family

DEGREES = 5  # of the t proposal, whose tails are then heavier than any with a normal factor
# A step forgets the start with a chance of at least the least ratio of proposal to target, which
# is a third or more for a single peak. That leaves less than 1e-4 in total variation.
N_STEPS = 24
BATCH_ROWS = 2**14  # from which a call of NumPy costs little beside its arithmetic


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
    batch: int = 1,
) -> np.ndarray:
    """Independence Metropolis steps from `mean`, which is (n, q).

    No proposal depends on the state, so `log_density` gets up to `batch` of them in one call. It
    maps (steps, n, q) to (steps, n).
    """
    n, q = mean.shape
    if not np.isfinite(covariance).all():
        raise ValueError(
            "The data have no likelihood at these parameters, so the effects have no distribution "
            "given them. Look for missing or extreme values among the parameters."
        )
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.abs(variances))[:, None, :]
    state, weight = mean.copy(), np.full(n, -np.inf)
    for first in range(0, N_STEPS, batch):
        size = (min(batch, N_STEPS - first), n)
        x = rng.standard_normal((*size, q)) / np.sqrt(rng.chisquare(DEGREES, (*size, 1)) / DEGREES)
        proposals = mean + np.einsum("nab,snb->sna", root, x)
        with np.errstate(all="ignore"):
            log_proposal = -0.5 * (DEGREES + q) * np.log1p((x * x).sum(axis=-1) / DEGREES)
            weights = log_density(proposals) - log_proposal
            bids = weights + rng.standard_exponential(size)
        for proposal, proposed, bid in zip(proposals, weights, bids, strict=True):
            accept = bid > weight
            np.copyto(state, proposal, where=accept[:, None])
            np.copyto(weight, proposed, where=accept)
    return state
