"""The marginal likelihood: picks the kernel for a structure, and owns its memory layout."""

from pmglmm.likelihood.base import Evaluation, Integrator, Likelihood
from pmglmm.likelihood.choice import NodeChoice, build_integrator, build_likelihood, check_nodes

__all__ = [
    "Evaluation",
    "Integrator",
    "Likelihood",
    "NodeChoice",
    "build_integrator",
    "build_likelihood",
    "check_nodes",
]
