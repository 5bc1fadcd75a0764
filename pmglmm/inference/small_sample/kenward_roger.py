"""Kenward and Roger's (1997) covariance and degrees of freedom for a Gaussian fit.

The term in V's second derivatives is left out. It is zero where V is linear in the variances, and
elsewhere it would make the result depend on how those are parametrised.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pmglmm.fitting.estimate import Estimate
from pmglmm.fitting.gaussian.linear import LinearEstimate
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.small_sample.blocks import BlockSums, Sums
from pmglmm.inference.small_sample.correlated import CorrelatedSums
from pmglmm.inference.small_sample.marginal_covariance import marginal_blocks

NO_INFORMATION = 1e-10  # a share of the information below which a direction is not identified
NOTE = "Standard errors and degrees of freedom are Kenward and Roger's."
SAME_DF = 1e-8  # relative; rows whose degrees of freedom agree so closely have an exact F test


@dataclass(frozen=True, eq=False)
class KenwardRogerEstimate(LinearEstimate):
    plain_coef_cov: np.ndarray = field(kw_only=True)

    kenward_roger = True

    @property
    def _plain_coef_cov(self) -> np.ndarray:
        return self.plain_coef_cov

    def joint_df(self, contrasts: np.ndarray) -> tuple[float, float]:
        """They match the mean and the variance of the scaled statistic to those of an F."""
        q = len(contrasts)
        variance = contrasts @ np.nan_to_num(self.plain_coef_cov) @ contrasts.T
        whitened = np.linalg.solve(np.linalg.cholesky(variance), contrasts)
        moves = whitened @ np.nan_to_num(self.d_coef_cov) @ whitened.T
        a1, a2 = np.sum(np.trace(moves, axis1=1, axis2=2) ** 2), np.sum(moves**2)
        if a1 > (1 - SAME_DF) * q * a2:  # the limit of what follows, which is 0 / 0 at df = 2
            return float(2 * q / a2), 1.0
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean = 1 / (1 - a2 / q)
        spread = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * spread / (2 * mean**2) - 1)
        return float(df), float(df / (mean * (df - 2)))


def _variance_errors(sums: Sums) -> np.ndarray:
    """A root of the variance parameters' covariance, in the directions that are identified."""
    unit = np.sqrt(np.where(sums.traces.diagonal() > 0, sums.traces.diagonal(), 1.0))
    sizes, axes = np.linalg.eigh(sums.information / np.outer(unit, unit))
    known = sizes > NO_INFORMATION
    return axes[:, known] / np.sqrt(sizes[known]) / unit[:, None]


def _check(fitted: Fitted) -> None:
    if not isinstance(fitted.estimate, LinearEstimate):
        raise ValueError(
            'kenward_roger() needs fit_ml(reml=True) of family="gaussian" with the identity link, '
            "one sigma and normal effects. For other models with few clusters, use "
            'test_terms(method="small_sample") or confint(method="bootstrap").'
        )
    if fitted.robust:
        raise ValueError(
            "kenward_roger() relies on the model, which robust() does not. Use the fit from before "
            "robust()."
        )
    if fitted.estimate.method != "REML":
        raise ValueError("kenward_roger() is derived for REML. Fit with fit_ml(reml=True).")
    if not fitted.estimate.converged:
        raise ValueError("kenward_roger() needs a fit that converged. See the fit's summary.")


def kenward_roger(fitted: Fitted) -> Estimate:
    fitted.problem.response.need_true_likelihood("kenward_roger()")
    _check(fitted)
    if fitted.estimate.kenward_roger:
        return fitted.estimate
    sums = CorrelatedSums(fitted) if fitted.family.residual else BlockSums(marginal_blocks(fitted))
    root, plain, to_coef = _variance_errors(sums), sums.coef_cov, fitted.problem.basis.to_coef
    first = np.tensordot(root.T, sums.first, 1)
    excess = sums.second_by_coefficients(root) - np.sum(first @ plain @ first, axis=0)

    coef, covariance = fitted.estimate.parameters.slices["coef"], fitted.estimate.covariance.copy()
    plain_coef_cov = covariance[coef, coef].copy()
    covariance[coef, coef] += 2 * to_coef @ plain @ excess @ plain @ to_coef.T
    changed = {
        "covariance": covariance,
        "d_coef_cov": to_coef @ sums.d_coef_cov(root) @ to_coef.T,
        "notes": (*fitted.estimate.notes, NOTE),
    }
    found = KenwardRogerEstimate(**vars(fitted.estimate) | changed, plain_coef_cov=plain_coef_cov)
    return replace(found, df=found.contrast_df(np.eye(coef.stop)))
