"""The likelihood of a model without cluster terms, in which every row is independent."""

import numpy as np
import pandas as pd

from pmglmm.core.problem import Problem, Response
from pmglmm.families import Family
from pmglmm.integration.base import (
    NOTHING,
    ClusterValues,
    Effects,
    Evaluation,
    Integrator,
    Likelihood,
)


class RowIntegrator(Integrator):
    """Each row counts as a cluster, and `scale` is empty."""

    description = "none: there are no effects"
    refinable = has_coarse = False
    closed_form = True

    def __init__(self, response: Response, family: Family) -> None:
        self.response, self.terms, self.family = response, (), family
        self.codes, self.labels = np.arange(len(response.y)), pd.RangeIndex(len(response.y))

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """A row of weight zero counts for nothing, even where its density is zero."""
        if (weights := self.response.weights) is None:
            return values
        return (np.where(weights > 0, values.T, 0.0) * weights).T

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        # Compiled callers give several predictors as one flat vector.
        shape = (len(self.codes), -1) if self.family.n_predictors > 1 else eta.shape
        rows, columns = (self.response.y, eta.reshape(shape), aux), self.response.columns
        loglik = self.weighted(self.family.log_density(*rows, **columns))
        if order == 0:
            return ClusterValues(loglik, np.empty(0), NOTHING, NOTHING)
        d_eta, d_aux = map(self.weighted, self.family.scores(*rows, **columns))
        return ClusterValues(loglik, d_eta.reshape(eta.shape), np.empty((len(loglik), 0)), d_aux)

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        return []

    def over(self, problem: Problem) -> Likelihood:
        return _RowLikelihood(self, problem)


class _RowLikelihood(Likelihood):
    """Where rows have one predictor, it has the coefficients' Hessian."""

    integrator: RowIntegrator

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        (eta, scale, aux), own = self.split(point), self.integrator
        found = self.total(own.by_cluster(eta, scale, aux, order=min(order, 1)), order)
        if order < 2 or eta.ndim > 1:
            return found
        x, response = self.working.x, own.response
        second = own.family.derivatives(response.y, eta, aux, **response.columns)[1]
        return found._replace(hessian=x.T * own.weighted(second) @ x)
