"""Which way of integrating serves which structure of effects."""

from collections.abc import Iterable
from importlib import import_module
from typing import Literal

from pmglmm.core.errors import check_count
from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families import Family
from pmglmm.integration.base import Integrator, Likelihood
from pmglmm.likelihood.intercept import InterceptIntegrator

NodeChoice = int | Literal["auto"]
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


def build_integrator(
    response: Response, terms: tuple[ClusterTerm, ...], family: Family, n_nodes: NodeChoice
) -> Integrator:
    nodes = check_nodes(n_nodes)
    if not terms:
        from pmglmm.integration.rows import RowIntegrator

        return RowIntegrator(response, family)
    if family.integrator is not None:
        own = import_module(f"pmglmm.likelihood.{family.integrator}")
        return own.build(response, terms, family, nodes)
    if family.linear and all(term.mixing == "normal" for term in terms):
        from pmglmm.integration.gaussian.integrator import GaussianIntegrator

        return GaussianIntegrator(response, terms, family)
    if len(terms) == 1 and terms[0].z is None:
        return InterceptIntegrator(response, terms[0], family, nodes)
    refuse_heavy_tails(term.mixing for term in terms)
    from pmglmm.likelihood.quadrature import build_quadrature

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
