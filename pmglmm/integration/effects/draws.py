"""Draws from many small distributions at once, given their densities and two moments."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from pmglmm.core.problem import Response
from pmglmm.families import Family

DEGREES = 5  # of the t proposal, whose tails are then heavier than any with a normal factor
# A step forgets the start with a chance of at least the least ratio of proposal to target, which
# is a third or more for a single peak. That leaves less than 1e-4 in total variation.
N_STEPS = 24


def check_drawn(draws: np.ndarray, labels: pd.Index) -> None:
    """A kernel's draws, (n_clusters, n_effects), are NaN where there is nothing to draw from."""
    if np.isnan(draws).any():
        raise ValueError(
            f'Cluster "{labels[np.isnan(draws).any(axis=1).argmax()]}" has no likelihood at one of '
            "the draws, so its effect has no distribution. Look for missing or extreme values in "
            "the posterior."
        )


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
    variance: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Independence Metropolis steps from `mean`, for one effect in each cluster."""
    if not np.isfinite(variance).all():
        raise ValueError(
            "The data have no likelihood at these parameters, so the effects have no distribution "
            "given them. Look for missing or extreme values among the parameters."
        )
    n, sd = len(mean), np.sqrt(np.abs(variance))
    state, weight = mean, np.full(n, -np.inf)
    for _ in range(N_STEPS):
        x = rng.standard_t(DEGREES, n)
        with np.errstate(all="ignore"):
            proposed = log_density(mean + sd * x) + 0.5 * (DEGREES + 1) * np.log1p(x * x / DEGREES)
            accept = proposed + rng.standard_exponential(n) > weight
        state, weight = np.where(accept, mean + sd * x, state), np.where(accept, proposed, weight)
    return state
