"""The likelihood under correlated residuals, with the coefficients at their best."""

from typing import NamedTuple

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.integration.base import NOTHING, Evaluation, Likelihood
from pmglmm.integration.correlated.integrator import LOG_2PI, CorrelatedIntegrator


class BestCoefficients(NamedTuple):
    """Generalised least squares, in the working columns."""

    loglik: float
    coef: np.ndarray
    root: np.ndarray  # of the coefficients' covariance
    inverses: list[np.ndarray]  # V⁻¹, per batch
    solved: list[np.ndarray]  # V⁻¹[X y], per batch


class ProfiledCorrelated(Likelihood):
    """It ignores the coefficients in a point. The problem has no offset."""

    integrator: CorrelatedIntegrator

    def __init__(self, integrator: CorrelatedIntegrator, problem: Problem, reml: bool) -> None:
        super().__init__(integrator, problem)
        columns = np.column_stack([self.working.x, problem.response.y])
        self._columns = [columns[batch.rows] for batch in integrator.batches]
        self._reml, self._n_coef = reml, len(problem.coef_names)

    def solve(self, scale: np.ndarray, aux: np.ndarray) -> BestCoefficients:
        p, inverses, solved = self._n_coef, [], []
        squares, deviance = np.zeros((p + 1, p + 1)), self.problem.n_rows * LOG_2PI
        for batch, columns in zip(self.integrator.batches, self._columns, strict=True):
            inverse, log_det = batch.invert(scale, aux)
            inverses.append(inverse)
            solved.append(batch.each(inverse) @ columns)
            squares += columns.reshape(-1, p + 1).T @ solved[-1].reshape(-1, p + 1)
            deviance += batch.counts @ log_det
        factor = np.linalg.cholesky(squares)
        root = np.linalg.inv(factor[:p, :p]).T
        deviance += factor[p, p] ** 2
        if self._reml:
            deviance += 2 * np.log(factor.diagonal()[:p]).sum() - p * LOG_2PI
        return BestCoefficients(-deviance / 2, root @ factor[p, :p], root, inverses, solved)

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        (_, scale, aux), gradient = self.split(point), np.zeros(len(point))
        try:
            at = self.solve(scale, aux)
        except np.linalg.LinAlgError:
            return Evaluation(-np.inf, gradient + np.nan, NOTHING)
        if order == 0:
            return Evaluation(at.loglik, np.empty(0), NOTHING)
        # These turn [X y] into the residual and, for REML, its errors from the coefficients.
        weights = np.append(-at.coef, 1.0)[:, None]
        if self._reml:
            weights = np.hstack([weights, np.pad(at.root, ((0, 1), (0, 0)))])
        for batch, inverse, solved in zip(
            self.integrator.batches, at.inverses, at.solved, strict=True
        ):
            left = solved @ weights
            twice = batch.summed(left @ left.swapaxes(1, 2)) - batch.counts[:, None, None] * inverse
            changes = batch.derivatives(scale, aux)
            gradient[self._n_coef :] += [np.vdot(twice, change) / 2 for change in changes]
        return Evaluation(at.loglik, gradient, NOTHING)

    def d_coef_cov(self, scale: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """The derivative of the working coefficients' covariance in each of `scale` and `aux`."""
        at, p = self.solve(scale, aux), self._n_coef
        total = np.zeros((len(scale) + len(aux), p, p))
        for batch, solved in zip(self.integrator.batches, at.solved, strict=True):
            gain = solved[:, :, :p] @ (at.root @ at.root.T)
            for k, change in enumerate(batch.derivatives(scale, aux)):
                total[k] += np.tensordot(gain, batch.each(change) @ gain, ((0, 1), (0, 1)))
        return total
