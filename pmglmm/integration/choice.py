"""Which way of integrating serves which structure of effects."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Literal

import numpy as np

from pmglmm.core.errors import check_count
from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families import Family
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.integration.base import Integrator, Likelihood
from pmglmm.integration.intercept.integrator import InterceptIntegrator
from pmglmm.integration.rows import RowIntegrator

NodeChoice = int | Literal["auto"]
MOST_POINTS = 125_000  # of a product rule; more would add time and no accuracy
MOST_NODES = 300  # Gauss-Hermite's smallest weight underflows soon after


def check_nodes(n_nodes: NodeChoice) -> int | None:
    """The number of nodes, or None for "auto"."""
    if isinstance(n_nodes, str) and n_nodes == "auto":
        return None
    return check_count('n_nodes, unless it is "auto",', n_nodes, most=MOST_NODES)


def refuse_heavy_tails(mixings: Iterable[str]) -> None:
    """For a model that has more effects than one intercept."""
    for mixing in mixings:
        if mixing != "normal":
            raise ValueError(
                f'mixing="{mixing}" needs a model whose only effect is one intercept, as in '
                '(1|g). Use mixing="normal" with slopes or several terms.'
            )


def is_within(inner: ClusterTerm, outer: ClusterTerm) -> bool:
    """Whether each cluster of `inner` lies in one cluster of `outer`."""
    parent = np.empty(inner.n_clusters, np.int64)
    parent[inner.codes] = outer.codes
    return bool((parent[inner.codes] == outer.codes).all())


def _check_points(n_nodes: int | None, n_effects: int) -> None:
    if n_nodes and n_nodes**n_effects > MOST_POINTS:
        raise ValueError(
            f"n_nodes={n_nodes} gives {n_nodes**n_effects:,} nodes for {n_effects} effects, and "
            f'the most is {MOST_POINTS:,}. Use fewer, or n_nodes="auto".'
        )


def build_quadrature(
    response: Response, terms: tuple[ClusterTerm, ...], family: Family, n_nodes: int | None
) -> Integrator | None:
    """An integrator for several effects, or None if quadrature cannot serve them."""
    from pmglmm.integration.multivariate.integrator import MOST_EFFECTS, MultivariateIntegrator
    from pmglmm.integration.nested.integrator import NestedIntegrator

    if not all(term.is_independent for term in terms):
        return None
    n_effects = sum(term.n_effects for term in terms)
    ranked = sorted(terms, key=lambda term: term.n_in_all)
    if not all(is_within(b, a) for a, b in pairwise(ranked)):
        return None
    predictors = {k for term in terms for k in term.predictor_of_effects}
    one_predictor = len(predictors) == 1 and family.adds_effects
    if (rank := sum(term.covariance.rank for term in terms)) < n_effects:
        same_clusters = ranked[0].n_in_all == ranked[-1].n_in_all
        if n_nodes == 1 or rank > MOST_EFFECTS or not (one_predictor and same_clusters):
            return None
        from pmglmm.integration.linked.low_rank import LowRankIntegrator

        _check_points(n_nodes, rank)
        return LowRankIntegrator(response, terms, family, n_nodes)
    nested = one_predictor and len(terms) > 1 and all(term.is_intercept for term in terms)
    if not nested and ranked[0].n_in_all != ranked[-1].n_in_all:
        return None
    if n_effects > MOST_EFFECTS and one_predictor:  # Laplace's own kernel is the quicker
        return None
    _check_points(n_nodes, n_effects)
    if nested:
        return NestedIntegrator(response, terms, family, n_nodes)
    if n_nodes or n_effects <= MOST_EFFECTS:
        return MultivariateIntegrator(response, terms, family, n_nodes)
    laplace = MultivariateIntegrator(response, terms, family, 1)
    laplace.description += f", since the exact rule serves up to {MOST_EFFECTS} effects"
    laplace.approximate = True
    return laplace


def build_integrator(
    response: Response, terms: tuple[ClusterTerm, ...], family: Family, n_nodes: NodeChoice
) -> Integrator:
    nodes = check_nodes(n_nodes)
    if isinstance(family, CorrelatedGaussian):
        from pmglmm.integration.correlated.integrator import CorrelatedIntegrator

        return CorrelatedIntegrator(response, terms, family)
    if not terms:
        return RowIntegrator(response, family)
    family.check_terms(terms)
    family = family.for_terms(terms)
    if not (family.quadratic and all(term.mixing == "normal" for term in terms)):
        return _by_structure(response, terms, family, nodes)
    from pmglmm.integration.gaussian.integrator import GaussianIntegrator

    if family.linear:
        return GaussianIntegrator(response, terms, family)
    exact = _by_structure(response, terms, family, 1)  # one node, since the integrand is normal
    exact.closed_form, exact.approximate, exact.has_coarse = True, False, False
    exact.description = GaussianIntegrator.description
    return exact


def _by_structure(
    response: Response, terms: tuple[ClusterTerm, ...], family: Family, nodes: int | None
) -> Integrator:
    if len(terms) == 1 and terms[0].is_intercept:
        return InterceptIntegrator(response, terms[0], family, nodes)
    refuse_heavy_tails(term.mixing for term in terms)
    if (quadrature := build_quadrature(response, terms, family, nodes)) is not None:
        return quadrature
    if nodes not in (None, 1):
        raise ValueError(
            f"n_nodes={nodes} is not feasible for these effects: quadrature serves up to three "
            'effects of one factor, or three nested intercepts. Use n_nodes=1 or "auto", which '
            "give Laplace's approximation."
        )
    from pmglmm.integration.laplace.integrator import LaplaceIntegrator

    return LaplaceIntegrator(response, terms, family)


def build_likelihood(problem: Problem, family: Family, n_nodes: NodeChoice) -> Likelihood:
    return build_integrator(problem.response, problem.terms, family, n_nodes).over(problem)
