"""A test of each term of the formula: the table of an analysis of variance or of deviance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pmglmm.core.errors import ConvergenceWarning, DegenerateFitWarning, check_choice, warn
from pmglmm.design import Design
from pmglmm.design.frames.text import listed
from pmglmm.fitting import dispatch
from pmglmm.fitting.estimate import Estimate
from pmglmm.fitting.gaussian.linear import LinearEstimate
from pmglmm.inference.altered import constrain
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.small_sample.between_within import small_sample_test
from pmglmm.inference.terms.hypotheses import FormulaTerms, formula_terms, type_2
from pmglmm.inference.terms.joint import JointTest, joint_test, need_likelihood, tests_table
from pmglmm.integration.base import TOTAL_TOLERANCE

TermsMethod = Literal["auto", "wald", "lrt", "small_sample"]


def _estimable(fitted: Fitted, weights: np.ndarray) -> np.ndarray:
    """The rows that need no column which fixed effects have absorbed."""
    counts = [np.count_nonzero(part, axis=1) for part in (weights, fitted.columns(weights))]
    return weights[counts[0] == counts[1]]


def _zero(fitted: Fitted, formula: FormulaTerms, terms: list[str]) -> np.ndarray:
    """The hypothesis that all coefficients of these terms are zero."""
    rows = np.eye(formula.x.shape[1])[formula.columns(terms)]
    return _estimable(fitted, formula.on_design(rows, len(fitted.problem.coef_names)))


def _type_3(fitted: Fitted, formula: FormulaTerms, term: str) -> np.ndarray:
    weights = formula.on_design(formula.type_3(term), len(fitted.problem.coef_names))
    return _estimable(fitted, weights)


def _least_squares_cov(fitted: Fitted) -> np.ndarray:
    problem, weights = fitted.problem, fitted.problem.response.weights
    x, to_coef = problem.basis.apply(problem.x), problem.basis.to_coef
    gram = x.T @ (x if weights is None else x * weights[:, None])
    return to_coef @ np.linalg.solve(gram, to_coef.T)


def _weights(
    fitted: Fitted, formula: FormulaTerms, term: str, kind: int, method: str
) -> np.ndarray:
    """An F test of a Gaussian fit has lmerTest's hypotheses of type 2. The others have car's."""
    as_anova = isinstance(fitted.estimate, LinearEstimate) and method != "wald"
    lone, coef = len(formula.parts) == 1, fitted.estimate.parameters.slices["coef"]
    if kind == 3 and not lone:
        return fitted.columns(_type_3(fitted, formula, term))
    own, above = (
        np.nonzero(fitted.columns(_zero(fitted, formula, terms)))[1].tolist()
        for terms in ([term], formula.containing(term, by_factors=as_anova))
    )
    if not (above or lone):
        return np.eye(coef.stop)[own]
    cov = _least_squares_cov(fitted) if as_anova else fitted.estimate.covariance[coef, coef]
    return type_2(cov, own, above)


class _LikelihoodRatios:
    """Keeps the fits by ML under each hypothesis, since terms of type 2 share them."""

    def __init__(self, fitted: Fitted) -> None:
        options = fitted.estimate.options
        fitted.problem.response.need_true_likelihood('method="lrt"')
        if fitted.robust or options.bias_correction:
            raise ValueError(
                'method="lrt" compares maxima of the likelihood, so it takes no fit from robust() '
                'or with a bias_correction. Use method="wald".'
            )
        self._fitted, self._options = fitted, replace(options, reml=False)
        self._fits = {} if options.reml else {b"": fitted.estimate}

    def _under(self, weights: np.ndarray) -> Estimate:
        if (key := weights.tobytes()) not in self._fits:
            problem = constrain(self._fitted.problem, self._fitted.family, weights)
            self._fits[key] = dispatch.estimate(problem, self._fitted.family, self._options)
        return self._fits[key]

    def __call__(self, formula: FormulaTerms, term: str, kind: int) -> JointTest:
        fitted = self._fitted
        above = formula.containing(term, by_factors=False) if kind == 2 else []
        own = _zero(fitted, formula, [term]) if kind == 2 else _type_3(fitted, formula, term)
        if not len(own):
            return JointTest.unknown(0)
        without = _zero(fitted, formula, above)
        large, small = self._under(without), self._under(np.vstack([own, without]))
        statistic = 2 * (large.loglik - small.loglik)
        doubts = [doubt.category for doubt in (*large.doubts, *small.doubts)]
        if statistic < -4 * TOTAL_TOLERANCE or ConvergenceWarning in doubts:
            warn(
                f'A fit with or without "{term}" did not converge, so its test is '
                "in doubt. Simplify the model.",
                ConvergenceWarning,
            )
        return JointTest.chi_squared(max(statistic, 0.0), len(own))


def _doubt_empty_cells(formula: FormulaTerms) -> None:
    aliased = {recipe.term for recipe in formula.aliased}
    doubtful = [t for t in formula.parts if aliased & {*formula.containing(t, by_factors=True)}]
    if doubtful:
        warn(
            f"Some cells are empty, so the tests of type 3 of {listed(doubtful)} do not compare "
            "plain averages over the other factors. Use type=2, or contrast().",
            DegenerateFitWarning,
        )


def terms_table(fitted: Fitted, design: Design, kind: int, method: str) -> pd.DataFrame:
    check_choice("method", method, get_args(TermsMethod))
    if not (isinstance(kind, int | np.integer) and kind in (2, 3)):
        raise ValueError(f"type must be 2 or 3, not {kind!r}. For a sequence of fits, use anova().")
    need_likelihood(fitted, "test_terms()")
    test: Callable[[np.ndarray], JointTest]
    if method == "small_sample":
        test = small_sample_test(fitted)
    else:
        test = partial(joint_test, fitted, as_chi_squared=method == "wald")
    ratios = _LikelihoodRatios(fitted) if method == "lrt" else None
    tests = {}
    for formula in formula_terms(design, fitted.family):
        if kind == 3:
            _doubt_empty_cells(formula)
        for term in formula.parts:
            if ratios is None:
                tests[term] = test(_weights(fitted, formula, term, kind, method))
            else:
                tests[term] = ratios(formula, term, kind)
    return tests_table(tests.values(), tests)
