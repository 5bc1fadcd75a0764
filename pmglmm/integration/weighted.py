"""The pseudo-likelihood of a survey, in which each cluster's log-likelihood has a weight."""

import numpy as np

from pmglmm.core.problem import Problem, by_cluster
from pmglmm.integration.base import ClusterValues, Evaluation, Integrator, Likelihood


class PseudoLikelihood(Likelihood):
    """Its weights are the given ones over their mean, `unit`.

    So tolerances and diagnoses read it as they do a likelihood of that many clusters.
    """

    weighs_clusters = True

    def __init__(self, integrator: Integrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        of_rows = np.asarray(problem.response.cluster_weights)
        weights = by_cluster(of_rows, integrator.codes, len(integrator.labels))
        if (weights[integrator.codes] != of_rows).any():
            raise ValueError(
                "cluster_weights needs each cluster's own likelihood, but these effects are "
                "integrated for several clusters at once. Simplify the cluster terms."
            )
        self.unit = float(weights.mean())
        self.weights = weights / self.unit

    def weighted(self, found: ClusterValues, order: int) -> ClusterValues:
        found = found._replace(loglik=self.weights * found.loglik)
        if order == 0:
            return found
        return found._replace(
            d_eta=(self.weights[self.integrator.codes] * found.d_eta.T).T,
            d_scale=self.weights[:, None] * found.d_scale,
            d_aux=self.weights[:, None] * found.d_aux,
        )

    def total(self, found: ClusterValues, order: int) -> Evaluation:
        return super().total(self.weighted(found, order), order)
