"""The pseudo-likelihood of a survey, in which each cluster's log-likelihood has a weight."""

from functools import partial

import numpy as np

from pmglmm.core.problem import Problem, by_cluster
from pmglmm.families import Family
from pmglmm.integration.base import ClusterValues, Evaluation, Integrator, Likelihood
from pmglmm.integration.choice import NodeChoice, build_integrator
from pmglmm.integration.partitions.problem import (
    Outline,
    Part,
    Parts,
    SummedIntegrator,
    SummedLikelihood,
    added,
    parts_of,
)


class PseudoLikelihood(Likelihood):
    """Its weights are the given ones over their mean, `unit`.

    So tolerances and diagnoses read it as they do a likelihood of that many clusters.
    """

    weighs_clusters = True

    def __init__(self, integrator: Integrator, problem: Problem, unit: float) -> None:
        super().__init__(integrator, problem)
        of_rows = np.asarray(problem.response.cluster_weights)
        weights = by_cluster(of_rows, integrator.codes, len(integrator.labels))
        if (weights[integrator.codes] != of_rows).any():
            raise ValueError(
                "cluster_weights needs each cluster's own likelihood, but these effects are "
                "integrated for several clusters at once. Simplify the cluster terms."
            )
        self.weights = weights / unit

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


class SummedPseudoLikelihood(SummedLikelihood):
    weighs_clusters = True


def _sum_and_count(part: Part) -> tuple[float, int]:
    codes, labels = min((term.groups for term in part.problem.terms), key=lambda one: len(one[1]))
    of_rows = np.asarray(part.problem.response.cluster_weights)
    return float(by_cluster(of_rows, codes, len(labels)).sum()), len(labels)


def mean_weight(parts: Parts) -> float:
    """That of the outermost clusters."""
    total, count = added(parts.map(_sum_and_count))
    return total / count


def _of_part(n_nodes: NodeChoice, unit: float, part: Part) -> Likelihood:
    def make() -> Likelihood:
        problem = part.problem
        integrator = build_integrator(problem.response, problem.terms, part.family, n_nodes)
        return PseudoLikelihood(integrator, problem, unit)

    return part.keep((n_nodes, unit), make)


def pseudo_likelihood(
    problem: Problem, family: Family, n_nodes: NodeChoice
) -> tuple[Likelihood, float]:
    """For a problem in memory or in partitions, with the unit of its weights."""
    parts = parts_of(problem, family)
    unit = mean_weight(parts)
    prepare = partial(_of_part, n_nodes, unit)
    if not isinstance(problem, Outline):
        return parts.map(prepare)[0], unit
    return SummedPseudoLikelihood(SummedIntegrator(problem, family, parts, prepare), problem), unit
