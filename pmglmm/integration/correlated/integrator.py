"""The likelihood and the effects of a Gaussian response with correlated residuals."""

import math

import numpy as np
import pandas as pd

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.integration.base import ClusterValues, Effects, Integrator
from pmglmm.integration.correlated.layout import TiedEffects
from pmglmm.integration.correlated.marginal import MarginalCovariance, Regressed

LOG_2PI = math.log(2 * math.pi)


class CorrelatedIntegrator(Integrator):
    """Its independent clusters are the blocks."""

    family: CorrelatedGaussian
    description = "exact, in closed form"
    refinable = has_coarse = False
    closed_form = True

    def __init__(
        self, response: Response, terms: tuple[ClusterTerm, ...], family: CorrelatedGaussian
    ) -> None:
        self.response, self.terms, self.family = response, terms, family
        self.layout = TiedEffects(family.occasions(response), terms)
        self.residuals = family.residuals(response)
        self.codes, self.labels = self.layout.codes, pd.RangeIndex(self.layout.n_blocks)

    def covariance(self, scale: np.ndarray, aux: np.ndarray) -> MarginalCovariance:
        return MarginalCovariance(self.layout, self.residuals, scale, aux)

    def _regress(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray
    ) -> tuple[MarginalCovariance, Regressed]:
        covariance = self.covariance(scale, aux)
        return covariance, covariance.regress((self.response.y - eta)[:, None])

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        try:
            covariance, found = self._regress(eta, scale, aux)
        except np.linalg.LinAlgError:
            n = len(self.labels)
            d_scale, d_aux = np.zeros((n, len(scale))), np.zeros((n, len(aux)))
            return ClusterValues(np.full(n, -np.inf), np.zeros(len(eta)), d_scale, d_aux)
        deviance = np.bincount(self.codes, (found.left * found.solved)[:, 0] + LOG_2PI)
        loglik = -(deviance + np.sum(found.u**2, axis=(1, 2)) + covariance.log_det) / 2
        if order == 0:
            return ClusterValues(loglik, *np.empty((3, 0)))
        return ClusterValues(loglik, found.solved[:, 0], *covariance.gradient(found))

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        covariance, found = self._regress(eta, scale, aux)
        means = self.layout.by_term(found.u[:, :, 0] @ covariance.cholesky.T)
        sds = self.layout.by_term(np.linalg.norm(covariance.cholesky @ covariance.spread, axis=2))
        return list(map(Effects, means, means, sds))

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        covariance, found = self._regress(eta, scale, aux)
        u = found.u + covariance.spread @ rng.standard_normal(found.u.shape)
        return self.layout.by_term(u[:, :, 0] @ covariance.cholesky.T)

    def given_other_rows(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        covariance, found = self._regress(eta, scale, aux)
        variance = 1 / covariance.inverse_diagonal()
        return self.response.y - variance * found.solved[:, 0], np.sqrt(variance)
