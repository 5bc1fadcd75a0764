"""Residuals, given the clusters' modes or among simulated responses."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from pmglmm.core.errors import check_choice
from pmglmm.families import Family
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.rows import locate
from pmglmm.inference.simulation.responses import Responses
from pmglmm.parallel.workers import Workers, check_replicates, generator

Kind = Literal["deviance", "pearson", "response", "quantile"]

# The best eta for one row lies within this of zero, or is infinite and gains nothing beyond it.
WIDEST_ETA = 256.0
N_BISECTIONS = 50


def find_residuals(
    fitted: Fitted,
    kind: str,
    n_replicates: int = 1,
    random_seed: Any = None,
    *,
    n_threads: int | None = None,
    executor: Any = None,
) -> np.ndarray:
    """Of one copy of each row, whatever its weight."""
    workers = Workers(n_threads, executor)
    check_choice("kind", kind, get_args(Kind))
    if fitted.family.has_categories and not fitted.family.ordered:
        raise ValueError(
            "Unordered categories have no residuals, since none lies above another. Compare the "
            "data with predict() or simulate()."
        )
    if kind == "quantile":
        return _quantile(fitted, check_replicates(n_replicates), random_seed, workers)
    response, values = fitted.problem.response, fitted.estimate.values
    eta = locate(fitted, fitted.problem, "cluster", values)[0]
    columns = fitted.family.columns_given(response, eta - fitted.eta(values))
    family, eta, aux = fitted.family.by_row(eta, fitted.aux(values), response)
    family.need_one_predictor(f'kind="{kind}"', 'Use kind="quantile".')
    if kind == "deviance":
        return _deviance(family, response.y, eta, aux, columns)
    if family.has_categories:
        raise ValueError(
            f'Categories have no mean, so they have no {kind} residuals. Use kind="quantile" or '
            '"deviance".'
        )
    family.need_whole(f'kind="{kind}"', 'Use kind="quantile" or "deviance".')
    size = family.size(**response.columns)
    gap = response.y / size - family.mean(eta, aux)
    if kind == "response":
        return gap
    with np.errstate(all="ignore"):
        return np.where(gap == 0, 0.0, gap / np.sqrt(family.variance(eta, aux, **columns) / size))


def _deviance(
    family: Family, y: np.ndarray, eta: np.ndarray, aux: Any, columns: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The signed root of twice what a row would gain from an `eta` of its own."""
    best = y if family.linear else _best_eta(family, y, eta, aux, columns)
    gain = family.log_density(y, best, aux, **columns) - family.log_density(y, eta, aux, **columns)
    return np.copysign(np.sqrt(2 * np.maximum(gain, 0.0)), best - eta)


def _best_eta(
    family: Family, y: np.ndarray, eta: np.ndarray, aux: Any, columns: Mapping[str, np.ndarray]
) -> np.ndarray:
    """By bisection, on a scale that has neither ends nor units."""
    (low, high), gap = family.eta_range, np.abs(y - eta).max() or 1.0

    def at(free: np.ndarray) -> np.ndarray:
        if low > -np.inf or high < np.inf:
            return low + np.exp(free / 4) if low > -np.inf else high - np.exp(-free / 4)
        return y + gap * free if family.link == "identity" else free

    free = np.zeros(len(y))
    for halving in range(1, N_BISECTIONS):
        slope = family.derivatives(y, at(free), aux, **columns)[0]
        free += np.sign(slope) * WIDEST_ETA / 2**halving
    return at(free)


def _quantile(fitted: Fitted, count: int, random_seed: Any, workers: Workers) -> np.ndarray:
    """Each row's rank among simulated ones, with ties broken at random, as a normal score.

    A censored row ties with every draw in its range.
    """
    from scipy.special import ndtri

    rng, y = generator(random_seed), fitted.problem.response.y
    ends = fitted.family.ends(y, **fitted.problem.response.columns)
    responses = Responses(fitted, fitted.problem, "cluster" if fitted.fixed else "population")
    draw, size = partial(responses.compare, *ends), responses.batch_size
    counts = workers.replicate(draw, count, size, rng, "", n_cells=2 * len(y))
    below, ties = sum(counts, np.zeros((2, len(y))))
    return ndtri((below + rng.random(len(y)) * (ties + 1)) / (count + 1))
