"""Tests that hold their size with few clusters, for any family.

A coefficient that compares whole clusters has as many degrees of freedom as there are clusters,
less the coefficients of that kind. ML divides the clusters' variance by their number and not by
those degrees of freedom, so the standard error is enlarged to match. In a balanced Gaussian design
the result would be the t test of the clusters' means.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pmglmm.core.problem import ClusterTerm
from pmglmm.fitting import dispatch
from pmglmm.fitting.gaussian.linear import LinearEstimate
from pmglmm.inference.fitted import Fitted, critical_value, two_sided
from pmglmm.inference.terms.joint import JointTest, joint_test

MOSTLY_BETWEEN = 0.1  # a column with less of its variation within clusters compares clusters
NO_VARIATION = 1e-12  # as a share of a column's sum of squares: rounding error


def _between(x: np.ndarray, z: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Which columns of `x` are, in each cluster, nearly a multiple of the effect's column `z`."""
    size, found = np.bincount(codes, z * z), []
    for column in x.T:
        left = column - z * (z @ column) / (z @ z)
        slopes = np.bincount(codes, z * left) / np.where(size > 0, size, 1.0)
        within = np.sum((left - z * slopes[codes]) ** 2)
        found.append(within <= MOSTLY_BETWEEN * (left @ left) + NO_VARIATION * (column @ column))
    return np.array(found, dtype=bool)


def _varying(term: ClusterTerm) -> Iterator[tuple[np.ndarray, int]]:
    """The columns whose coefficients vary by cluster, each with its predictor."""
    owners = np.array(term.predictor_of_effects)
    yield from zip(term.columns.T, owners, strict=True)
    for i in np.unique(owners):
        if ((total := term.columns[:, owners == i].sum(axis=1)) == 1).all():
            yield total, i  # effects for all levels of a factor move the intercept too


def _units(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """For each coefficient, the divisor of the clusters' variance, and their degrees of freedom.

    Both are infinite if it compares rows within clusters.
    """
    problem = fitted.problem
    units, df = np.full((2, len(problem.coef_names)), np.inf)
    for term in problem.terms:
        codes = term.groups[0]
        n_clusters = np.count_nonzero(np.bincount(codes))
        for z, i in _varying(term):
            between = np.zeros(len(df), dtype=bool)
            between[problem.coef_slices[i]] = _between(problem.predictors[i].x, z, codes)
            thresholds = fitted.family.ordered and bool((z == 1).all())
            left = n_clusters - between.sum() - thresholds
            fewer = between & (left < df)
            units[fewer], df[fewer] = n_clusters, left
    return (df if fitted.estimate.options.reml else units), df


def small_sample_test(fitted: Fitted) -> Callable[[np.ndarray], JointTest]:
    """A test of any rows of weights on `coef`. That of a Gaussian fit is REML's own."""
    fitted.need_random('method="small_sample"', 'Use method="wald".')
    fitted.problem.response.need_true_likelihood('method="small_sample"')
    if fitted.robust:
        raise ValueError(
            'method="small_sample" relies on the model, which robust() does not. Use the fit from '
            "before robust()."
        )
    if isinstance(estimate := fitted.estimate, LinearEstimate):
        if estimate.method != "REML":
            options = replace(estimate.options, reml=True)
            estimate = dispatch.estimate(fitted.problem, fitted.family, options)
        return partial(joint_test, replace(fitted, estimate=estimate))
    units, df = _units(fitted)

    def test(weights: np.ndarray) -> JointTest:
        wald = joint_test(fitted, weights)
        between = np.flatnonzero(weights.any(axis=0) & np.isfinite(df))
        if not len(between):
            return wald
        fewest = between[df[between].argmin()]
        return JointTest.f(wald.statistic * df[fewest] / units[fewest], wald.df, df[fewest])

    return test


def wald_size(fitted: Fitted, alpha: float) -> np.ndarray:
    """About how often each coefficient's own test rejects a true null, if the clusters differ."""
    units, df = _units(fitted)
    size, few = np.full(len(df), alpha), np.isfinite(df) & (df > 0)
    own_df = units[few] if fitted.family.linear else np.inf
    reach = critical_value(1 - alpha, own_df) * np.sqrt(df[few] / units[few])
    size[few] = two_sided(reach, df[few])
    return size
