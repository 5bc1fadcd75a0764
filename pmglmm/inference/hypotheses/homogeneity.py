"""Tests of kappa = 0 in the mean-variance model, from a Gaussian fit (Hunt, 2003, chapter 2)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.errors import AccuracyWarning, DegenerateFitWarning, check_choice, warn
from pmglmm.core.problem import Problem
from pmglmm.families import get_family
from pmglmm.fitting.dispatch import estimate
from pmglmm.fitting.estimate import Doubt, Options
from pmglmm.inference.fitted import two_sided
from pmglmm.inference.hypotheses.ratio import serious_doubts
from pmglmm.inference.hypotheses.two_stage import LEAST_CLUSTERS, first_stage, second_stage
from pmglmm.inference.hypotheses.verdict import Verdict

METHODS = {
    "score": "Efficient score test",
    "mevar1": "Hunt's score test mevar1",
    "mevar2": "Hunt's score test mevar2",
    "mevar2a": "Hunt's score test mevar2a",
    "two_stage": "Two-stage regression test",
}
# Gauss-Hermite with four nodes is exact for the polynomials of degree six in `_observed`.
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(4)


@dataclass(frozen=True, repr=False, eq=False)
class MeanVarianceTest(Verdict):
    """What `test_mean_variance` returns.

    Attributes
    ----------
    statistic
        Positive if clusters with higher means vary more.
    p_value
        Two-sided.
    method
        As it was asked for.
    df
        The degrees of freedom of the statistic's t distribution; infinite for a score test.
    kappa, kappa_se
        The slope of the two-stage regression, and its standard error; NaN for a score test.
    """

    method: str
    df: float = math.inf
    kappa: float = math.nan
    kappa_se: float = math.nan
    _components: pd.DataFrame | None = None

    @property
    def components(self) -> pd.DataFrame | None:
        """The `mean` and `variance` of the clusters' own coefficients; None for a score test.

        A last row has their pooled residual variance.
        """
        return None if self._components is None else self._components.copy()

    def _facts(self) -> list[str]:
        reference = "z" if math.isinf(self.df) else f"t, {self.df:,.0f} degrees of freedom"
        facts = [f"Statistic: {self.statistic:.4f} ({reference})", f"  p-value: {self.p_value:.4g}"]
        if self.components is not None:
            table = self.components.to_string(float_format="{:.5g}".format, na_rep="")
            facts += [f"    kappa: {self.kappa:.4g} (standard error {self.kappa_se:.2g})", ""]
            facts += table.splitlines()
        return facts


class Null(NamedTuple):
    """A Gaussian fit in units of its `sigma`. Arrays are per cluster, but for the last three."""

    variance: float  # of the effects
    n: np.ndarray
    mean: np.ndarray  # of the residuals
    within: np.ndarray  # their sum of squares about it
    residuals: np.ndarray
    weights: np.ndarray
    codes: np.ndarray

    @classmethod
    def of(cls, problem: Problem, coef: np.ndarray, sd: float, sigma: float) -> "Null":
        codes, weights = problem.terms[0].codes, problem.response.weights
        weights = np.ones(problem.n_rows) if weights is None else weights
        residuals, n = (problem.response.y - problem.eta(coef)) / sigma, np.bincount(codes, weights)
        mean = np.bincount(codes, weights * residuals) / np.maximum(n, 1.0)
        within = np.bincount(codes, weights * (residuals - mean[codes]) ** 2)
        return cls((sd / sigma) ** 2, n, mean, within, residuals, weights, codes)

    @property
    def inflation(self) -> np.ndarray:
        """The variance of a cluster's mean over what it would be without the effect."""
        return 1 + self.n * self.variance

    @property
    def scaled_effect(self) -> np.ndarray:
        """The predicted effect over `variance`, which stays finite where that is zero."""
        return self.n * self.mean / self.inflation


def score(null: Null) -> tuple[np.ndarray, np.ndarray]:
    """Per cluster, the score in kappa over `variance`, and the expected square of that.

    With z the standardised mean, a cluster adds a multiple of z (W - (n - 1)) and one of z³ - 3z.
    Both are uncorrelated with the scores of all other parameters, so projecting those out changes
    nothing: this is the efficient score.
    """
    n, inflation, scaled = null.n, null.inflation, null.scaled_effect
    terms = scaled * (null.within - (n - 1) + (scaled * null.mean - 3) / inflation)
    return terms, n / inflation * (2 * (n - 1) + 6 / inflation**2)


def _observed(null: Null) -> float:
    """The exact observed information on kappa, by Louis's identity."""
    sd = np.sqrt(null.variance / null.inflation)
    effect = null.variance * null.scaled_effect + np.outer(NODES, sd)
    q, share = null.within + null.n * (null.mean - effect) ** 2, NODE_WEIGHTS / NODE_WEIGHTS.sum()
    node_score = effect * (q - null.n)
    return float((share @ (2 * effect**2 * q - (node_score - share @ node_score) ** 2)).sum())


def _approximate(null: Null, x: np.ndarray) -> np.ndarray:
    """The information of Hunt's likelihood 2.10 in kappa, sigma², sd² and the coefficients of `x`.

    As in the thesis, it holds the effects at their modes.
    """
    n, v, a, effect = null.n, null.variance, null.inflation, null.variance * null.scaled_effect
    s, q = n * (null.mean - effect), null.within + n * (null.mean - effect) ** 2
    g, left = effect + 2 * v * s, null.residuals - effect[null.codes]
    upper = np.zeros((3 + x.shape[1],) * 2)
    upper[0, 0] = np.sum(
        2 * effect**2 * q + 2 * (effect**2 + v * q) / a + (6 * n * v**2 - 2 * g**2) / a**2
    )
    upper[0, 1] = np.sum(effect * q + effect / a - g / a**2)
    upper[0, 2] = np.sum(2 * s / a - n * g / a**2)
    upper[1, 1] = np.sum(q - (n - 1) / 2 - 0.5 / a**2)
    upper[1, 2] = np.sum(-0.5 * n / a**2)
    upper[2, 2] = np.sum(effect**2 / v**3 - 0.5 * (n / a) ** 2)
    upper[0, 3:] = 2 * null.weights * (effect[null.codes] * left - (v / a)[null.codes]) @ x
    upper[1, 3:] = null.weights * left @ x
    upper[3:, 3:] = (x.T * null.weights) @ x
    return np.triu(upper) + np.triu(upper, 1).T


def hunts_statistic(null: Null, x: np.ndarray, method: str) -> tuple[float, tuple[Doubt, ...]]:
    """All three have the exact score, since that of likelihood 2.10 equals it."""
    if null.variance == 0:
        message = (
            f'sd is zero, on its boundary, where method="{method}" is 0 / 0. Use method="score", '
            "which has a limit there."
        )
        return math.nan, (Doubt(message, DegenerateFitWarning),)
    if method == "mevar1":
        information = _observed(null)
    else:
        whole = _approximate(null, x)
        information = whole[0, 0]
        if method == "mevar2a":
            information -= whole[0, 1:] @ np.linalg.solve(whole[1:, 1:], whole[0, 1:])
    message = (
        f'The observed information of method="{method}" is negative. The statistic uses its size, '
        'as Hunt does, but the p-value cannot be trusted. Use method="score".'
    )
    doubts = (Doubt(message, AccuracyWarning),) * bool(information < 0)
    return float(null.variance * score(null)[0].sum()) / math.sqrt(abs(information)), doubts


def _check(problem: Problem) -> None:
    term, weights = problem.terms[0], problem.response.weights
    if weights is not None and (weights % 1).any():
        raise ValueError(
            "test_mean_variance needs weights that count rows, but some are not whole numbers. "
            'Fit family="mean_variance", and see robust() for the error of kappa.'
        )
    sizes = np.bincount(term.codes, weights)
    if (count := np.count_nonzero(sizes > 1)) < LEAST_CLUSTERS:
        raise ValueError(
            f"test_mean_variance needs at least {LEAST_CLUSTERS} clusters with two rows or more, "
            f'but "{term.factor}" has {count}. Check that it names the right column.'
        )


def mean_variance_test(problem: Problem, method: str) -> MeanVarianceTest:
    """`problem` has one normal intercept."""
    check_choice("method", method, METHODS)
    _check(problem)
    # Hunt takes the variances from the analysis of variance, which REML extends to any design.
    fit = estimate(problem, get_family("gaussian"), Options(reml=method != "score"))
    coef, (sd,), (sigma,) = fit.part("coef"), fit.part("sd"), fit.part("aux")
    doubts = serious_doubts(fit)
    if not fit.converged:
        causes = " ".join(doubt.message for doubt in doubts)
        raise ValueError(f"test_mean_variance needs a Gaussian fit, and that failed. {causes}")
    null, df, notes, more = Null.of(problem, coef, sd, sigma), math.inf, [], {}
    if method == "score":
        total, information = (float(part.sum()) for part in score(null))
        statistic = total / math.sqrt(information)
    elif method == "two_stage":
        stage = first_stage(problem, coef)
        slope, se, df = second_stage(stage, null.scaled_effect)
        statistic, doubts = slope / se, doubts + stage.doubts
        unit = sigma / sd**2 if sd > 0 else math.nan
        more = {"kappa": slope * unit, "kappa_se": se * unit, "_components": stage.components}
        notes += ["sd is zero, so kappa has no estimate; the test holds."] * bool(sd == 0)
    else:
        statistic, own = hunts_statistic(null, problem.basis.apply(problem.x), method)
        doubts += own
        notes += ['Its level can be far from nominal where sigma exceeds sd; see method="score".']
    for doubt in doubts:
        warn(*doubt)
    return MeanVarianceTest(
        statistic,
        float(two_sided(statistic, df)),
        f"{METHODS[method]} of kappa = 0: the variance within a cluster of "
        f"{problem.terms[0].factor} is free of its mean",
        (*notes, *(f"Warning: {doubt.message}" for doubt in doubts)),
        method,
        df,
        **more,
    )
