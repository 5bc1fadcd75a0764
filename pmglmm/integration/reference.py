"""The exact log-likelihood, by the best means that a structure has, to judge a rule by."""

from typing import NamedTuple

import numpy as np

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.laplace.importance import importance_loglik


class Exact(NamedTuple):
    loglik: float
    se: float = 0.0  # of importance sampling, and so the next
    pareto_k: float = -np.inf
    in_doubt: bool = False  # whether quadrature missed its accuracy


class Reference:
    def __init__(self, response: Response, terms: tuple[ClusterTerm, ...], family: Family) -> None:
        self._integrator = build_integrator(response, terms, family, "auto")
        self.closed_form = self._integrator.closed_form
        # Importance sampling needs effects that add to the predictors.
        self.is_random = family.adds_effects and not (
            self.closed_form or self._integrator.refinable
        )
        if self.is_random and family.makes_predictors:
            remedy = "Compare fits with n_nodes=1, 3 and 5, and sample with as many as they need."
            family.need_one_predictor("With five or more categories, this check", remedy)
        self.description = "importance sampling" if self.is_random else "a finer quadrature rule"
        if self.closed_form:
            self.description = "the closed form"

    def __call__(
        self, point: tuple[np.ndarray, ...], rng: np.random.Generator, n_samples: int
    ) -> Exact:
        """At `eta`, `scale` and `aux`. If it `is_random`, its exponential is unbiased."""
        eta, scale, aux = point
        if self.is_random:
            drawn = importance_loglik(self._integrator, eta, scale, aux, rng, n_draws=n_samples)
            return Exact(drawn.loglik, drawn.se, drawn.pareto_k)
        found = self._integrator.by_cluster(eta, scale, aux, order=0, level=1)
        return Exact(float(found.loglik.sum()), in_doubt=found.n_doubtful > 0)
