"""Which structures of effects, beyond one intercept, quadrature serves."""

from itertools import pairwise

import numpy as np

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.integration.base import Integrator
from pmglmm.kernels.product_rule import MOST_EFFECTS
from pmglmm.likelihood.nested import NestedIntegrator
from pmglmm.likelihood.slopes import SlopesIntegrator

MOST_POINTS = 125_000  # of a product rule; more would add time and no accuracy


def is_within(inner: ClusterTerm, outer: ClusterTerm) -> bool:
    """Whether each cluster of `inner` lies in one cluster of `outer`."""
    parent = np.empty(inner.n_clusters, np.int64)
    parent[inner.codes] = outer.codes
    return bool((parent[inner.codes] == outer.codes).all())


def build_quadrature(
    response: Response, terms: tuple[ClusterTerm, ...], family: Family, n_nodes: int | None
) -> Integrator | None:
    """An integrator for these terms, or None if quadrature cannot serve them."""
    n_effects = sum(term.n_effects for term in terms)
    ranked = sorted(terms, key=lambda term: term.n_in_all)
    if n_effects > MOST_EFFECTS or not all(is_within(b, a) for a, b in pairwise(ranked)):
        return None
    nested = len(terms) > 1 and all(term.z is None for term in terms)
    if not nested and ranked[0].n_in_all != ranked[-1].n_in_all:
        return None
    if n_nodes and n_nodes**n_effects > MOST_POINTS:
        raise ValueError(
            f"n_nodes={n_nodes} gives {n_nodes**n_effects:,} nodes for {n_effects} effects, and "
            f'the most is {MOST_POINTS:,}. Use fewer, or n_nodes="auto" for the exact integral.'
        )
    return (NestedIntegrator if nested else SlopesIntegrator)(response, terms, family, n_nodes)
