"""The likelihood with some terms integrated out, and the effects of the others given."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.covariance.base import Covariance
from pmglmm.families import Family
from pmglmm.integration.choice import NodeChoice, build_integrator
from pmglmm.integration.crossed.design import EffectDesign, effect_places
from pmglmm.integration.laplace.structure import by_factor


class GivenTerm(NamedTuple):
    covariance: Covariance
    places: np.ndarray  # (n_clusters, n_effects), among the given effects
    scale: np.ndarray  # the places of its own, in the `scale` of all terms


class Gradients(NamedTuple):
    """Of the total log-likelihood. `d_scale` is that of all terms, and zero for the given ones."""

    loglik: float
    d_eta: np.ndarray
    d_scale: np.ndarray
    d_aux: np.ndarray
    n_doubtful: int


def scale_owners(terms: Sequence[ClusterTerm]) -> np.ndarray:
    """The term of each value of `scale`."""
    return np.repeat(range(len(terms)), [term.covariance.n_scale for term in terms])


class GivenEffects:
    """`integrated` has the positions of some terms, or of none. Effects are on `eta`'s scale."""

    def __init__(
        self,
        response: Response,
        terms: Sequence[ClusterTerm],
        family: Family,
        integrated: Sequence[int],
        n_nodes: NodeChoice = "auto",
    ) -> None:
        self.integrated = tuple(integrated)
        self.given = tuple(i for i in range(len(terms)) if i not in integrated)
        self.integrator = build_integrator(
            response, tuple(terms[i] for i in integrated), family, n_nodes
        )
        given, owner = [terms[i] for i in self.given], scale_owners(terms)
        self.design, self.own_scale = EffectDesign.of(given), np.isin(owner, integrated)
        self.terms = [
            GivenTerm(terms[i].covariance, places, np.flatnonzero(owner == i))
            for i, places in zip(self.given, effect_places(given), strict=True)
        ]

    def join(self, effects: Sequence[np.ndarray]) -> np.ndarray:
        """The vector of the given effects, from those of every term."""
        return np.concatenate([np.empty(0), *(effects[i].ravel() for i in self.given)])

    def __call__(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, level: int = 0
    ) -> Gradients:
        """At an `eta` that includes the given effects."""
        found = self.integrator.by_cluster(eta, scale[self.own_scale], aux, level=level)
        d_scale = np.zeros(len(scale))
        d_scale[self.own_scale] = found.d_scale.sum(axis=0)
        loglik, d_aux = float(found.loglik.sum()), found.d_aux.sum(axis=0)
        return Gradients(loglik, found.d_eta.reshape(eta.shape), d_scale, d_aux, found.n_doubtful)


def given_smaller_factors(
    response: Response, terms: Sequence[ClusterTerm], family: Family
) -> GivenEffects:
    """The largest factor is integrated out if quadrature can do that exactly, and else none."""
    largest = GivenEffects(response, terms, family, by_factor(terms)[0])
    return largest if largest.integrator.refinable else GivenEffects(response, terms, family, ())
