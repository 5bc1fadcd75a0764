"""The Wald test that several combinations of the coefficients are all zero."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmglmm.fitting.gaussian.linear import LinearEstimate
from pmglmm.inference.fitted import Fitted

NO_RANK = 1e-7  # a row is implied by the others if they leave less than this share of it
SINGULAR = 1e-13  # an eigenvalue of the rows' correlations below this is rounding error


class JointTest(NamedTuple):
    statistic: float  # F, or χ² if `df_denominator` is infinite
    df: int
    df_denominator: float
    p_value: float

    @classmethod
    def chi_squared(cls, statistic: float, df: int) -> "JointTest":
        from scipy.special import chdtrc

        return cls(statistic, df, math.inf, float(chdtrc(df, statistic)))

    @classmethod
    def f(cls, scaled_wald: float, df: int, denominator: float) -> "JointTest":
        from scipy.special import fdtrc

        if not (denominator > 0 and scaled_wald >= 0):  # too few clusters for the approximation
            return cls.unknown(df)
        statistic = float(scaled_wald / df)
        return cls(statistic, df, float(denominator), float(fdtrc(df, denominator, statistic)))

    @classmethod
    def unknown(cls, df: int) -> "JointTest":
        return cls(math.nan, df, math.nan, math.nan)


def tests_table(tests: Iterable[JointTest], labels: Iterable[str]) -> pd.DataFrame:
    return pd.DataFrame(list(tests), list(labels), list(JointTest._fields))


def need_likelihood(fitted: Fitted, what: str) -> None:
    if fitted.estimate.prior is not None:
        raise ValueError(f"{what} is a test, and a MAP fit has none. Use fit_ml().")


def _independent(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The rows that earlier ones do not imply, judged in units of the standard errors."""
    se = np.sqrt(covariance.diagonal())
    kept, span = [], np.empty((0, len(se)))
    for i, row in enumerate(weights * np.where(se > 0, se, 1.0)):
        left = row - span @ row @ span
        if np.linalg.norm(left) > NO_RANK * np.linalg.norm(row):
            kept.append(i)
            span = np.vstack([span, left / np.linalg.norm(left)])
    return weights[kept]


def joint_test(fitted: Fitted, weights: np.ndarray, *, as_chi_squared: bool = False) -> JointTest:
    """It is an F test if the fit has degrees of freedom. `weights` is (n_rows, n_coef)."""
    estimate, coef = fitted.estimate, fitted.estimate.parameters.slices["coef"]
    if np.isnan(weights).any():
        return JointTest.unknown(len(weights))
    weights = _independent(weights, estimate.covariance[coef, coef])
    q, (value, se, df) = len(weights), fitted.combine(weights)
    if not (q and (se > 0).all()):
        return JointTest.unknown(q)
    scaled = weights / se[:, None]
    correlation = scaled @ np.nan_to_num(estimate.covariance[coef, coef]) @ scaled.T
    if np.linalg.eigvalsh(correlation)[0] < SINGULAR:  # as a sandwich of few clusters can be
        return JointTest.unknown(q)
    wald = float((value / se) @ np.linalg.solve(correlation, value / se))
    denominator, scale = float(df.min()), 1.0
    if as_chi_squared or math.isinf(denominator):
        return JointTest.chi_squared(wald, q)
    if isinstance(estimate, LinearEstimate) and not fitted.robust:
        denominator, scale = estimate.joint_df(weights)
    return JointTest.f(scale * wald, q, denominator)
