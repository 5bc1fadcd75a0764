"""Which structures of effects, beyond one intercept, quadrature serves."""

from pmglmm.families import Family
from pmglmm.likelihood.base import Integrator
from pmglmm.problem import ClusterTerm, Response


def build_quadrature(
    response: Response, terms: tuple[ClusterTerm, ...], family: Family, n_nodes: int | None
) -> Integrator | None:
    """An integrator for these terms, or None if quadrature cannot serve them."""
    return None
