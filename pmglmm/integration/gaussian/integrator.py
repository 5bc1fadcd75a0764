"""A Gaussian response with the identity link and normal effects, in closed form."""

import numpy as np

from pmglmm.compiler import Packed, aligned, pack, scratch_size
from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families import Family
from pmglmm.integration.base import ClusterValues, Likelihood, NativeCall
from pmglmm.integration.gaussian import kernel
from pmglmm.integration.gaussian.profiled import CentredRows, regression_rows
from pmglmm.integration.gaussian.sums.likelihoods import LikelihoodFromSums
from pmglmm.integration.gaussian.sums.reduction import plan_reduction
from pmglmm.integration.laplace.integrator import LaplaceIntegrator


class GaussianIntegrator(LaplaceIntegrator):
    """The integrand is a normal density, so Laplace's formula is its integral.

    A lone intercept has a shorter kernel of its own.
    """

    description = "exact, in closed form"
    closed_form = True

    def __init__(self, response: Response, terms: tuple[ClusterTerm, ...], family: Family) -> None:
        super().__init__(response, terms, family)
        self._clusters: Packed | None = None
        if len(terms) == 1 and terms[0].z is None:
            weights = np.ones(len(response.y)) if response.weights is None else response.weights
            y, weights = (np.ascontiguousarray(a, dtype=float) for a in (response.y, weights))
            codes, size = np.ascontiguousarray(self.codes), np.bincount(self.codes, weights)
            self._clusters = pack(kernel.NormalClusters(len(y), len(size), codes, y, weights, size))
            self._n_scratch, self.has_coarse = scratch_size(kernel.lay_out, len(size)), False

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        if self._clusters is None:
            return super().by_cluster(eta, scale, aux, order=order)
        loglik, d_scale, d_aux = np.empty((3, len(self.labels)))
        gradients = (np.empty(len(self.codes)), d_scale[:, None], d_aux[:, None])
        inputs, scratch = self.checked(eta, scale, aux), aligned(self._n_scratch)
        kernel.by_cluster(self._clusters, *inputs, scratch, loglik, *gradients)
        d_eta, d_scale, d_aux = (part[: None if order else 0] for part in gradients)
        return ClusterValues(loglik, d_eta, d_scale, d_aux)

    def native(self) -> NativeCall | None:
        if (clusters := self._clusters) is None:
            return super().native()
        return NativeCall(kernel.by_cluster.address, clusters.words, self._n_scratch, clusters)

    def over(self, problem: Problem) -> Likelihood:
        rows = CentredRows(*regression_rows(problem))
        if reduction := plan_reduction(self.terms, rows):
            reduction.take(rows)
            if reduction.always_keeps_digits(rows):
                return LikelihoodFromSums(self, problem, reduction, rows)
        return super().over(problem) if self._clusters is None else Likelihood(self, problem)
