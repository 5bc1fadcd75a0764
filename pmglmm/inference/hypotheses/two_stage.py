"""A regression in each cluster (Hunt, 2003, 2.15 to 2.17), and then one across the clusters."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.errors import DataWarning
from pmglmm.core.problem import INTERCEPT, Problem
from pmglmm.fitting.estimate import Doubt
from pmglmm.fitting.fixed.within import within_clusters

RANK_TOLERANCE = 1e-10  # an eigenvalue of a cluster's scaled cross-products below this is zero
NO_RESIDUAL = 1e-20  # a share of the mean sum of squares that is rounding error
LEAST_CLUSTERS = 3  # for a line and its error


class FirstStage(NamedTuple):
    used: np.ndarray  # a mask of the clusters that have a residual variance
    df: np.ndarray  # of those, and so the next
    variance: np.ndarray
    components: pd.DataFrame
    doubts: tuple[Doubt, ...]


def first_stage(problem: Problem, coef: np.ndarray) -> FirstStage:
    """Give each cluster its own intercept, and its own slope for what varies within clusters."""
    term, weights = problem.terms[0], problem.response.weights
    codes, weights = term.codes, np.ones(problem.n_rows) if weights is None else weights
    kept = within_clusters(problem, np.ones(term.n_clusters, dtype=bool)).kept
    n, p = np.bincount(codes, weights), len(kept)

    def total(columns: np.ndarray) -> np.ndarray:
        return np.transpose([np.bincount(codes, weights * column) for column in columns.T])

    both = np.column_stack([problem.x[:, kept], problem.response.y - problem.eta(coef)])
    means = total(both) / np.maximum(n, 1.0)[:, None]
    both -= means[codes]
    units = np.append(np.sqrt(np.mean(both[:, :p] ** 2, axis=0)), 1.0)
    both, means = both / units, means / units
    products = np.stack([total(both * column[:, None]) for column in both.T], axis=1)
    sizes, axes = np.linalg.eigh(products[:, :p, :p])
    spanned = sizes > RANK_TOLERANCE * n[:, None]
    inverse = (axes / np.where(spanned, sizes, np.inf)[:, None, :]) @ axes.transpose(0, 2, 1)
    slopes = np.einsum("cij,cj->ci", inverse, products[:, :p, p])
    left = both[:, p] - (both[:, :p] * slopes[codes]).sum(axis=1)
    squares, df = np.bincount(codes, weights * left**2), np.maximum(n - 1 - spanned.sum(axis=1), 0)

    used = (df > 0) & (squares > NO_RESIDUAL * products[:, p, p].mean())
    if used.sum() < LEAST_CLUSTERS:
        raise ValueError(
            f'method="two_stage" fits {p + 1} coefficient{"s" * bool(p)} in each cluster, and '
            f'needs {LEAST_CLUSTERS} clusters with a residual left, but "{term.factor}" has '
            f'{used.sum()}. Use method="score".'
        )
    message = (
        f'{np.count_nonzero(df[~used]):,} of the clusters of "{term.factor}" have a residual sd of '
        'zero, which has no logarithm, and are left out of the second stage. method="score" keeps '
        "them."
    )
    doubts = (Doubt(message, DataWarning),) * bool(df[~used].any())

    # The spread of the clusters' estimates, less what their own errors account for (2.17).
    pooled, whole, at = squares.sum() / df.sum(), spanned.all(axis=1) & (n > 0), means[:, :p]
    own = np.column_stack([means[:, p] - (at * slopes).sum(axis=1), slopes / units[:p]])[whole]
    error = 1 / np.maximum(n, 1.0) + np.einsum("ci,cij,cj->c", at, inverse, at)
    errors = np.column_stack([error, np.einsum("cii->ci", inverse) / units[:p] ** 2])[whole]
    level = 0.0 if problem.basis.intercept is None else coef[problem.basis.intercept]
    found = pd.DataFrame(own, columns=[INTERCEPT, *(problem.coef_names[j] for j in kept)])
    table = {
        "mean": found.mean() + np.append(level, coef[kept]),
        "variance": found.var() - pooled * errors.sum(axis=0) / max(len(errors), 1),
    }
    residual = pd.DataFrame({"mean": np.nan, "variance": pooled}, ["Residual"])
    components = pd.concat([pd.DataFrame(table), residual])
    return FirstStage(used, df[used], squares[used] / df[used], components, doubts)


def second_stage(stage: FirstStage, predictor: np.ndarray) -> tuple[float, float, float]:
    """The slope of log sd on a value per cluster, its standard error, and its degrees of freedom.

    The log of a χ² variable has a known bias, which is removed, and variance, which gives weights.
    """
    from scipy.special import digamma, polygamma

    half = stage.df / 2
    weights = 1 / polygamma(1, half)
    x, y = predictor[stage.used], (np.log(stage.variance * half) - digamma(half)) / 2
    x, y = (values - np.average(values, weights=weights) for values in (x, y))
    spread, df = weights @ x**2, len(x) - 2.0
    if not spread > NO_RESIDUAL * weights.sum():
        raise ValueError(
            'method="two_stage" needs clusters whose means differ, but the predictors leave them '
            "all the same. Remove any predictor that only names the clusters."
        )
    slope = weights @ (x * y) / spread
    return float(slope), float(np.sqrt(weights @ (y - slope * x) ** 2 / df / spread)), df
