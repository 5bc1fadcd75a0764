"""The likelihood under correlated residuals, with the coefficients at their best."""

from typing import NamedTuple

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.integration.base import NOTHING, Evaluation, Likelihood
from pmglmm.integration.correlated.integrator import LOG_2PI, CorrelatedIntegrator
from pmglmm.integration.correlated.marginal import MarginalCovariance, Regressed


class BestCoefficients(NamedTuple):
    """Generalised least squares, in the working columns."""

    loglik: float
    coef: np.ndarray
    root: np.ndarray  # of the coefficients' covariance
    covariance: MarginalCovariance
    columns: Regressed  # [X y]

    def d_coef_cov(self, directions: np.ndarray) -> np.ndarray:
        """The change of the coefficients' covariance along each row, of the scale and `aux`."""
        gain = self.columns.solved[:, :-1] @ (self.root @ self.root.T)
        changes = self.covariance.changes(np.eye(directions.shape[1]))
        return np.tensordot(directions, [gain.T @ change(gain) for change in changes], 1)


class ProfiledCorrelated(Likelihood):
    """It ignores the coefficients in a point. The problem has no offset."""

    integrator: CorrelatedIntegrator

    def __init__(self, integrator: CorrelatedIntegrator, problem: Problem, reml: bool) -> None:
        super().__init__(integrator, problem)
        self._columns = np.ascontiguousarray(np.column_stack([self.working.x, problem.response.y]))
        self._reml, self._n_coef = reml, len(problem.coef_names)

    def solve(self, point: np.ndarray) -> BestCoefficients:
        p, first_aux = self._n_coef, len(point) - self.integrator.family.structure.size
        covariance = self.integrator.covariance(point[p:first_aux], point[first_aux:])
        columns = covariance.regress(self._columns)
        factor = np.linalg.cholesky(columns.squares())
        root = np.linalg.inv(factor[:p, :p]).T
        deviance = self.problem.n_rows * LOG_2PI + covariance.log_det.sum() + factor[p, p] ** 2
        if self._reml:
            deviance += 2 * np.log(factor.diagonal()[:p]).sum() - p * LOG_2PI
        return BestCoefficients(-deviance / 2, root @ factor[p, :p], root, covariance, columns)

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        try:
            at = self.solve(point)
        except np.linalg.LinAlgError:
            return Evaluation(-np.inf, np.full(len(point), np.nan), NOTHING)
        if order == 0:
            return Evaluation(at.loglik, np.empty(0), NOTHING)
        # These turn [X y] into the residual and, for REML, its errors from the coefficients.
        weights = np.append(-at.coef, 1.0)[:, None]
        if self._reml:
            weights = np.hstack([weights, np.vstack([at.root, np.zeros(self._n_coef)])])
        parts = at.covariance.gradient(Regressed(*(part @ weights for part in at.columns)))
        gradient = np.concatenate([np.zeros(self._n_coef), *(one.sum(axis=0) for one in parts)])
        return Evaluation(at.loglik, gradient, NOTHING)

    def average_information(self, point: np.ndarray) -> np.ndarray:
        """In the scale and `aux`: near the curvature at a peak, for the price of a few values."""
        at = self.solve(point)
        solved = at.columns.solved @ np.append(-at.coef, 1.0)[:, None]
        changes = at.covariance.changes(np.eye(len(point) - self._n_coef))
        return at.covariance.regress(np.hstack([one(solved) for one in changes])).squares() / 2
