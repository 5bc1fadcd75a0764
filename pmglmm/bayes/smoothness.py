"""Which priors a polynomial may stand for. Others can hide a spike or a hole between its points."""

from typing import Any

from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors

from pmglmm.bayes.graphs.values import distribution_name
from pmglmm.bayes.ops.integrated import Integrated

# Densities that are analytic within their bounds, and have one peak at most.
SMOOTH = {
    *("Normal", "HalfNormal", "TruncatedNormal", "MultivariateNormal", "LogNormal", "Logistic"),
    *("StudentT", "HalfStudentT", "Cauchy", "HalfCauchy", "Exponential", "Gamma", "InverseGamma"),
    *("Beta", "Dirichlet", "Uniform", "Flat", "HalfFlat", "ZeroSumNormal"),
    *("_lkjcholeskycov", "LKJCorr", "LKJCorrRV"),
}


def has_smooth_prior(model: Any) -> bool:
    """Whether that is certain of a PyMC model. A potential of the user's could be anything."""
    made = [x for x in ancestors(model.free_RVs) if x.owner]
    names = {distribution_name(x) for x in made if isinstance(x.owner.op, MeasurableOp)}
    return names <= SMOOTH and all(
        x.owner and isinstance(x.owner.op, Integrated) for x in model.potentials
    )
