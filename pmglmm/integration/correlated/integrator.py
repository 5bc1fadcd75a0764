"""The likelihood and the effects of a Gaussian response with correlated residuals."""

import math

import numpy as np
import pandas as pd
from scipy import sparse

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.integration.base import ClusterValues, Effects, Integrator
from pmglmm.integration.correlated.patterns import choleskys, find_patterns, tied_blocks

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
        self.occasions = occasions = family.occasions(response)
        self.codes = tied_blocks(occasions, terms)
        self.labels = pd.RangeIndex(self.codes.max() + 1)
        self.batches = [
            find_patterns(family, occasions, terms, rows) for rows in occasions.by_size(self.codes)
        ]

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        loglik, d_eta = np.full(len(self.labels), -np.inf), np.zeros(len(eta))
        gradient = np.zeros((len(loglik), len(scale) + len(aux)))
        for batch in self.batches:
            try:
                inverse, log_det = batch.invert(scale, aux)
            except np.linalg.LinAlgError:
                continue
            left, blocks = (
                self.response.y[batch.rows] - eta[batch.rows],
                self.codes[batch.rows[:, 0]],
            )
            inverse = batch.each(inverse)
            d_eta[batch.rows] = solved = np.einsum("mij,mj->mi", inverse, left)
            loglik[blocks] = -(batch.each(log_det) + (left * solved + LOG_2PI).sum(axis=1)) / 2
            if order > 0:
                d_covariance = (solved[:, :, None] * solved[:, None] - inverse) / 2
                for k, change in enumerate(batch.derivatives(scale, aux)):
                    gradient[blocks, k] = np.einsum("mij,mij->m", d_covariance, batch.each(change))
        return ClusterValues(loglik, d_eta, gradient[:, : len(scale)], gradient[:, len(scale) :])

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        """Their mean is GZᵀV⁻¹(y - eta), and their covariance G - GZᵀV⁻¹ZG."""
        scores = [np.zeros((term.n_clusters, term.n_effects)) for term in self.terms]
        squares = [np.zeros((*one.shape, one.shape[1])) for one in scores]
        for batch in self.batches if self.terms else ():
            inverse, left = batch.invert(scale, aux)[0], (self.response.y - eta)[batch.rows]
            solved = batch.each(inverse) @ left[:, :, None]
            for i, (term, z) in enumerate(zip(self.terms, batch.z, strict=True)):
                products = z[..., None] * (inverse * batch.together[i] @ z)[:, :, None]
                np.add.at(scores[i], term.codes[batch.rows], batch.each(z) * solved)
                np.add.at(squares[i], term.codes[batch.rows], batch.each(products))
        found = []
        for factor, score, square in zip(
            choleskys(self.terms, scale), scores, squares, strict=True
        ):
            prior = factor @ factor.T
            variance = (prior - prior @ square @ prior).diagonal(axis1=1, axis2=2)
            found.append(Effects(score @ prior, score @ prior, np.sqrt(np.maximum(variance, 0.0))))
        return found

    def residual_precision(self, aux: np.ndarray) -> sparse.csr_array:
        """R⁻¹, for all rows."""
        parts = []
        for rows in self.occasions.by_size(self.occasions.codes):
            inverse = np.linalg.inv(self.family.covariance(aux, self.occasions.time[rows]))
            cells = np.broadcast_arrays(inverse, rows[:, :, None], rows[:, None])
            parts.append([one.ravel() for one in cells])
        values, row, column = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (row, column)))
