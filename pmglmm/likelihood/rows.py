"""The likelihood of a model without cluster terms, in which every row is independent."""

import numpy as np
import pandas as pd

from pmglmm.families import Family
from pmglmm.likelihood.base import NOTHING, ClusterValues, Effects, Integrator
from pmglmm.problem import Response


class RowIntegrator(Integrator):
    """Each row counts as a cluster, and `scale` is empty."""

    description = "none: there are no effects"
    refinable = has_coarse = False

    def __init__(self, response: Response, family: Family) -> None:
        self.response, self.terms, self.family = response, (), family
        self.codes, self.labels = np.arange(len(response.y)), pd.RangeIndex(len(response.y))

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        """A row of weight zero counts for nothing, even where its density is zero."""
        if (weights := self.response.weights) is None:
            return values
        return (np.where(weights > 0, values.T, 0.0) * weights).T

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        rows = (self.response.y, self.response.trials, eta, aux)
        loglik = self._weighted(self.family.log_density(*rows))
        if order == 0:
            return ClusterValues(loglik, np.empty(0), NOTHING, NOTHING)
        d_eta, d_aux = map(self._weighted, self.family.scores(*rows))
        return ClusterValues(loglik, d_eta, np.empty((len(loglik), 0)), d_aux)

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        return []
