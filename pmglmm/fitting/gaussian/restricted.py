"""REML for normal rows whose spread has a formula, so that `sigma` cannot be profiled out.

The log-likelihood is quadratic in the mean's coefficients, so differences in those are exact. They
give the information A, and the gradient of the -log|A| / 2 that integrating them out adds.
"""

import math
from dataclasses import replace

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate
from pmglmm.fitting.marginal import fit_marginal
from pmglmm.integration.base import NOTHING, Evaluation, Likelihood
from pmglmm.integration.partitions.problem import integrator_of


class RestrictedLikelihood(Likelihood):
    """Its maximum over the mean's coefficients is the restricted log-likelihood."""

    def __init__(self, full: Likelihood) -> None:
        super().__init__(full.integrator, full.problem)
        self._full, self._to_coef = full, full.problem.predictors[0].basis.to_coef
        self._n = len(self._to_coef)
        self._unit = full.integrator.family.eta_scale(full.problem.response)

    def _gradients(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A row for each step in the mean's coefficients."""
        moved = point + np.pad(steps, ((0, 0), (0, len(point) - self._n)))
        return np.reshape([self._full(one, 1).gradient for one in moved], moved.shape)

    def _root(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Rows whose outer products add up to the inverse of A."""
        changes = self._gradients(point, self._unit * np.eye(self._n)) - gradient
        information = -changes[:, : self._n] / self._unit
        return np.linalg.inv(np.linalg.cholesky((information + information.T) / 2))

    def coef_covariance(self, point: np.ndarray) -> np.ndarray:
        root = self._root(point, self._full(point, 1).gradient) @ self._to_coef.T
        return root.T @ root

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        value, gradient, _, _ = self._full(point, 1)
        try:
            root = self._root(point, gradient)
        except np.linalg.LinAlgError:
            return Evaluation(-np.inf, np.full(len(point), np.nan), NOTHING)
        # The determinant is that for the design's own columns, as in lme4.
        value += np.linalg.slogdet(root @ self._to_coef.T)[1] + self._n * math.log(2 * math.pi) / 2
        if order > 0:
            ends = self._gradients(point, np.vstack([root, -root]))
            gradient = gradient + (ends - gradient).sum(axis=0) / 2
        return Evaluation(value, gradient, NOTHING)


def fit_restricted(problem: Problem, family: Family, on_ridge: bool) -> Estimate:
    """The errors of the mean's coefficients take the variances as known, as in lme4."""
    likelihood = RestrictedLikelihood(integrator_of(problem, family, "auto").over(problem))
    found = fit_marginal(problem, family, "auto", likelihood=likelihood, on_ridge=on_ridge)
    own, covariance = problem.coef_slices[0], found.covariance.copy()
    if found.converged:
        coef = problem.basis.from_coef @ found.part("coef")
        scale = found.parameters.scale(found.values)
        covariance[own] *= 0.0  # which keeps the marks of values that have no error
        covariance[:, own] *= 0.0
        covariance[own, own] += likelihood.coef_covariance(np.concatenate([coef, scale]))
    return replace(found, method="REML", covariance=covariance)
